import { byReference, constrained, currentCall, Integrity, refOf, RemoteRef, withOptions } from 'securecall';
import { runAs } from 'securecall/testing';
import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { recordingLogger } from '../support/logs.js';
import { rawClient } from '../support/raw-peer.js';
import { AT_REST, connect, failureOf, gate, id, startClient } from '../support/world.js';

const NEVER = () => new Promise(() => undefined);

/** A method `read` behind `authorize`, with a note of all that happens to its calls. */
async function guarded(authorize, { exported = {}, method = {}, server = {} } = {}) {
  const [steps, events] = [[], []];
  const interceptors = [(_call, next) => (steps.push('interceptor'), next())];
  const pair = await connect(
    { read: (account) => (steps.push('method'), account) },
    {
      exported: { ...exported, methods: { read: { authorize, ...method } } },
      server: { interceptors, audit: (event) => events.push(event), auditCalls: true, ...server },
    },
  );
  return { ...pair, steps, decisions: () => events.map(({ decision, reason }) => reason ?? decision) };
}

describe('admission', () => {
  it('is repeated after a validator, even a synchronous one', async () => {
    const steps = [];
    const args = z.tuple([]).refine(() => (pair.server.revoke({ principal: id('client') }), true));
    const pair = await connect({ read: () => steps.push('method') }, { exported: { methods: { read: { args } } } });
    expect(await failureOf(pair.stub.read())).toMatchObject({ reason: 'principal-revoked', outcome: 'not-run' });
    expect(steps).toEqual([]);
  });

  it.each([1, 2])(
    'logs what `allow` throws when asked for time number %i, and keeps it from the caller',
    async (nth) => {
      const { logger, errors } = recordingLogger();
      let asked = 0;
      const allow = () => {
        if (++asked === nth) throw new Error('no\ndirectory');
        return true;
      };
      const { stub, steps } = await guarded(() => true, { exported: { allow }, server: { logger } });
      const error = await failureOf(stub.read());
      expect(error).toMatchObject({ code: 'ACCESS_DENIED', reason: 'allow-failed', outcome: 'not-run' });
      expect([error.message.includes('directory'), steps]).toEqual([false, []]);
      expect(errors).toEqual([
        { message: 'allow threw', method: 'read', error: expect.stringMatching(/^no.+directory$/) },
      ]);
    },
  );
});

describe('authorize', () => {
  it('does not admit a caller whom it has itself revoked', async () => {
    const { stub, server, steps } = await guarded(() => (server.revoke({ principal: id('client') }), true));
    expect(await failureOf(stub.read())).toMatchObject({ reason: 'principal-revoked', outcome: 'not-run' });
    expect(steps).toEqual([]);
  });

  it('is not asked if a validator gives something other than a list of arguments', async () => {
    const method = { args: z.tuple([z.string()]).transform(([account]) => account) };
    const { stub, steps } = await guarded(() => steps.push('authorize') > 0, { method });
    expect((await failureOf(stub.read('savings'))).message).toContain('must give the argument list');
    expect(steps).toEqual([]);
  });

  it('gets the call and the validated arguments, after allow and before interceptors', async () => {
    const seen = [];
    const authorize = async ({ caller, method }, account) =>
      seen.push([caller === currentCall().caller, method, account]) > 0;
    const method = { args: z.tuple([z.string().trim()]), allow: [id('client')] };
    const { stub, ref, steps, decisions } = await guarded(authorize, { method });
    expect(await stub.read(' mine ')).toBe('mine');
    await failureOf(stub.read(7));
    await failureOf((await startClient('bob')).stub(ref).read('mine'));
    expect([seen, steps]).toEqual([[[true, 'read', 'mine']], ['interceptor', 'method']]);
    expect(decisions()).toEqual(['allowed', 'validation-failed', 'not-allowed']);
  });

  it.each([false, undefined, 1, 'true', {}, Promise.resolve(1)])(
    'admits only on true, and not on %j',
    async (verdict) => {
      const { stub, steps, decisions } = await guarded(() => verdict);
      expect(await failureOf(stub.read())).toMatchObject({ code: 'ACCESS_DENIED', outcome: 'not-run' });
      expect([steps, decisions()]).toEqual([[], ['not-authorized']]);
    },
  );

  it.each([
    ['throws', () => JSON.parse('secret')],
    ['rejects', async () => JSON.parse('secret')],
  ])('gives UNAVAILABLE if it %s, and only the log has the error', async (_, authorize) => {
    const { logger, errors } = recordingLogger();
    const { stub, steps, decisions } = await guarded(authorize, { server: { logger } });
    const error = await failureOf(stub.read());
    expect(error).toMatchObject({
      code: 'UNAVAILABLE',
      outcome: 'not-run',
      message: expect.not.stringContaining('secret'),
    });
    expect([steps, decisions(), errors[0].error.includes('secret')]).toEqual([[], ['authorize-failed'], true]);
  });

  it('must pass for both the object and the method', async () => {
    const exported = { authorize: async (_call, account) => account.startsWith('a') };
    const { stub } = await guarded((_call, account) => account.endsWith('z'), { exported });
    const outcomes = await Promise.allSettled(['az', 'ab', 'bz'].map((account) => stub.read(account)));
    expect(outcomes.map(({ status }) => status)).toEqual(['fulfilled', 'rejected', 'rejected']);
  });

  it('must be a function', async () => {
    for (const authorize of [true, null]) await expect(guarded(authorize)).rejects.toThrow('authorize');
  });
});

describe('a call that waits for authorize', () => {
  it('counts against the limits, until it is cancelled', async () => {
    const { stub, server } = await guarded((_call, account) => account === 'quick' || NEVER(), {
      server: { limits: { maxCalls: 2 } },
    });
    const controller = new AbortController();
    const waiting = [1, 2].map(() => failureOf(withOptions(stub, { signal: controller.signal }).read('slow')));
    expect((await failureOf(stub.read('quick'))).reason).toBe('max-calls');
    expect(server.stats().bufferedBytes).toBeGreaterThan(0);
    controller.abort();
    await Promise.all(waiting);
    await expect.poll(() => server.stats()).toMatchObject(AT_REST);
    expect(await stub.read('quick')).toBe('quick');
  });

  it('ends at its deadline, even if the caller does not cancel', async () => {
    const { server, ref } = await guarded(NEVER);
    const { error } = await (await rawClient(server, { identity: 'alice' })).call(ref, 'read', [], { timeoutMs: 20 });
    expect(error).toMatchObject({ code: 'DEADLINE_EXCEEDED', outcome: 'not-run' });
    await expect.poll(() => server.stats()).toMatchObject(AT_REST);
  });

  it('is refused if its caller is revoked meanwhile', async () => {
    const [asked, answer] = [gate(), gate()];
    const { stub, server, steps, decisions } = await guarded(() => (asked.open(), answer.opened));
    const refused = failureOf(stub.read());
    await asked.opened;
    server.revoke({ principal: id('client') });
    answer.open(true);
    expect(await refused).toMatchObject({ reason: 'principal-revoked', outcome: 'not-run' });
    expect(steps).toEqual([]);
    expect(decisions()).not.toContain('allowed');
  });
});

describe('an object from a method that has authorize', () => {
  async function bank(own = {}) {
    const owners = new Map([['savings', id('client')]]);
    const authorize = ({ caller, method }, account) =>
      method.startsWith('open') && caller.principals.includes(owners.get(account));
    const open = () => byReference({ balance: () => 100 }, { methods: { balance: {} }, ...own });
    const impl = { open, openFor: (_account, callback) => callback(open()) };
    const pair = await connect(impl, { exported: { methods: { open: { authorize }, openFor: { authorize } } } });
    const bob = await startClient('bob');
    return { ...pair, owners, asBob: (stub) => bob.stub(RemoteRef.fromJSON(refOf(stub).toJSON())).balance() };
  }

  it('admits only those who could make that call now', async () => {
    const { stub, owners, asBob, server } = await bank();
    const account = await stub.open('savings');
    expect([await account.balance(), (await failureOf(asBob(account))).reason]).toEqual([100, 'not-authorized']);
    owners.clear();
    expect((await failureOf(account.balance())).reason).toBe('not-authorized');
    expect(server.stats().bufferedBytes).toBeGreaterThan(0);
    account[Symbol.dispose]();
    await expect.poll(() => server.stats()).toMatchObject(AT_REST);
  });

  it('does so too if it was handed to a callback', async () => {
    const { stub, asBob } = await bank();
    const use = async (account) => [await account.balance(), (await failureOf(asBob(account))).reason];
    expect(await stub.openFor('savings', use)).toEqual([100, 'not-authorized']);
  });

  it('admits nobody while the call itself is still waiting for authorize', async () => {
    const authorize = (_call, callback) => callback(byReference({ balance: () => 100 }, { methods: { balance: {} } }));
    const { stub } = await guarded(authorize);
    let early;
    await failureOf(stub.read(async (account) => void (early = await failureOf(account.balance()))));
    expect(early.reason).toBe('not-authorized');
  });

  it('is judged by the arguments as they were authorized, even if an interceptor replaces them', async () => {
    const seen = [];
    const authorize = (_call, account) => seen.push(account) > 0;
    const open = () => byReference({ balance: () => 100 }, { methods: { balance: {} } });
    const interceptors = [(_call, next, args) => (args.fill('replaced'), next())];
    const { stub } = await connect(
      { open },
      { exported: { methods: { open: { authorize } } }, server: { interceptors } },
    );
    await (await stub.open('savings')).balance();
    expect(seen).toEqual(['savings', 'savings']);
  });

  it('follows an authorize of its own instead', async () => {
    const { stub, asBob } = await bank({ authorize: () => true });
    expect(await asBob(await stub.open('savings'))).toBe(100);
  });
});

describe('runAs', () => {
  it('gives currentCall() that caller, also after an await, and only inside', async () => {
    const caller = { principals: [id('alice')], claims: { scope: 'read' }, actors: [id('gateway')] };
    const later = async () => (await null, constrained({ require: [Integrity.YES] }, () => currentCall().caller));
    expect(await runAs(caller, later)).toEqual(caller);
    expect(runAs({}, () => currentCall().caller)).toEqual({ principals: [], claims: {}, actors: [] });
    expect(currentCall).toThrow('only inside');
  });

  it('lends no identity, and refuses what is no caller', async () => {
    const { stub } = await connect({ who: () => currentCall().caller.principals });
    expect(await runAs({ principals: [id('alice')] }, () => stub.who())).toContain(id('client'));
    expect(() => runAs({ principals: [id('alice')] }, () => currentCall().asCaller(stub))).toThrow('has not delegated');
    for (const caller of [{ principal: 'x' }, { principals: id('alice') }, { principals: ['alice'] }]) {
      expect(() => runAs(caller, currentCall)).toThrow('runAs');
    }
  });
});
