import { defineContract, RemoteError } from 'securecall';
import { describe, expect, it } from 'vitest';
import { serve } from '../contracts/serve.js';
import { recordingLogger } from '../support/logs.js';
import { connect, failureOf, id } from '../support/world.js';

class Overdrawn extends Error {
  name = 'Overdrawn';
  code = 'OVERDRAWN';
  constructor(readonly missing) {
    super(`short by ${missing}`);
  }
}

const throwing = (thrown) => ({
  fail() {
    throw thrown;
  },
});

describe('what a method throws', () => {
  it("arrives with its name, message, code and cause, and with the caller's stack", async () => {
    const thrown = Object.assign(new RangeError('too far', { cause: new Error('the root') }), { code: 7, secret: 1 });
    thrown.stack = 'RangeError: too far\n    at /srv/secret/path.js';
    const { stub } = await connect(throwing(thrown));
    async function myOwnCode() {
      await stub.fail();
    }
    const error = await failureOf(myOwnCode());
    expect(error).toMatchObject({ name: 'RangeError', message: 'too far', code: 7, cause: { message: 'the root' } });
    expect(error).toMatchObject({ outcome: 'ran', object: 'thing', method: 'fail' });
    expect(error.secret).toBeUndefined();
    expect(error.stack).toContain('myOwnCode');
    expect(error.stack).not.toContain('/srv/secret');
  });

  it.each([
    [[Overdrawn], [Overdrawn], true],
    [[Overdrawn], [], false],
    [[], [Overdrawn], false],
  ])('is an instance, with its fields, only if both ends declare its class (%#)', async (ours, theirs, declared) => {
    const { stub } = await connect(throwing(new Overdrawn(5n)), {
      server: { errors: ours },
      client: { errors: theirs },
    });
    const error = await failureOf(stub.fail());
    expect(error).toMatchObject({ name: 'Overdrawn', code: 'OVERDRAWN', message: 'short by 5' });
    expect([error instanceof Overdrawn, error.missing]).toEqual([declared, declared ? 5n : undefined]);
  });

  it.each(['text', undefined, { password: 'hunter2' }])('is an Error even if it was %j', async (thrown) => {
    const error = await failureOf((await connect(throwing(thrown))).stub.fail());
    expect(error).toBeInstanceOf(Error);
    expect(error.outcome).toBe('ran');
    expect(error.message).not.toContain('hunter2');
  });

  it('cannot drive a terminal or forge a line', async () => {
    const error = await failureOf((await connect(throwing(new Error('a\nb\x1b[2J')))).stub.fail());
    expect(error.message).toBe('a\\u{a}b\\u{1b}[2J');
  });

  it('can be masked, and is hidden if the mask itself fails', async () => {
    const maskError = (error) => (error.message === 'break' ? error.no.such : new Error('something went wrong'));
    const impl = { fail: (text) => Promise.reject(new Error(text)) };
    const { stub } = await connect(impl, { server: { maskError } });
    expect((await failureOf(stub.fail('dsn=postgres://secret'))).message).toBe('something went wrong');
    expect(await failureOf(stub.fail('break'))).toMatchObject({ code: 'INTERNAL', outcome: 'ran' });
  });

  it('is hidden, and logged with the mistake, if the mask is async', async () => {
    const { logger, errors } = recordingLogger();
    const { stub } = await connect(throwing(new Error('secret')), { server: { maskError: async () => {}, logger } });
    expect(await failureOf(stub.fail())).toMatchObject({ code: 'INTERNAL', message: 'thing.fail: the method failed' });
    expect(errors).toMatchObject([{ error: 'maskError must not be async', thrown: 'secret' }]);
  });

  it('is not blamed for a failure that came before the method', async () => {
    const around = () => Promise.reject(new Error('no database'));
    const { stub } = await serve(defineContract('thing', { work: {} }), { work() {} }, { exported: { around } });
    expect((await failureOf(stub.work())).message).toBe('thing.work: the call failed before its method ran');
  });

  it('never claims that the method did not run, and is not sent again', async () => {
    let runs = 0;
    const fail = () => Promise.reject(new RemoteError('UNAVAILABLE', `run ${++runs}`, { outcome: 'not-run' }));
    const { stub } = await connect({ fail }, { exported: { methods: { fail: { idempotent: true } } } });
    expect(await failureOf(stub.fail())).toMatchObject({ code: 'UNAVAILABLE', outcome: 'ran' });
    expect(runs).toBe(1);
  });

  it('is wrapped if it came from a call further downstream', async () => {
    const ledger = await connect({ post: () => 1 }, { exported: { name: 'ledger', allow: [id('nobody')] } });
    const error = await failureOf((await connect({ pay: () => ledger.stub.post() })).stub.pay());
    expect(error).toMatchObject({ code: 'DOWNSTREAM_FAILED', outcome: 'ran', cause: { code: 'ACCESS_DENIED' } });
    expect(error.message).toContain('ledger.post');
  });
});

it('reports a result that cannot travel with its path, as a call that ran', async () => {
  const { stub } = await connect({ get: () => ({ list: [new WeakMap()] }) });
  const error = await failureOf(stub.get());
  expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', outcome: 'ran' });
  expect(error.message).toContain('result.list[0]');
});
