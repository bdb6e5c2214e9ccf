import { runInNewContext } from 'node:vm';
import { createClient, RemoteRef } from 'securecall';
import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { Flag, Kind, rawClient, rawServer } from '../support/raw-peer.js';
import { connect, failureOf, startClient } from '../support/world.js';
import { tag, times } from './chosen-keys.js';

const caught = async (thrown, options = {}) =>
  failureOf((await connect({ fail: () => Promise.reject(thrown) }, options)).stub.fail());

describe('what is thrown keeps its name, message, code and cause, and nothing else', () => {
  const far = (source) => runInNewContext(`Object.assign(${source}, { code: 7, secret: 1, cause: new Error('root') })`);

  it.each([
    ['a record', { name: 'Frozen', message: 'no', code: 7, secret: 1, cause: new Error('root') }, 'Frozen'],
    ['an error of another realm', far(`new RangeError('no')`), 'RangeError'],
    ['one with a tag of its own', far(`new (class extends Error { [Symbol.toStringTag] = 'Tagged' })('no')`), 'Error'],
    ['one made without its constructor', far(`Object.create(TypeError.prototype), { message: 'no' }`), 'TypeError'],
  ])('%s', async (_, thrown, name) => {
    const error = await caught(thrown);
    expect(error).toMatchObject({ name, message: 'no', code: 7, cause: { message: 'root' }, outcome: 'ran' });
    expect([error instanceof Error, error.secret]).toEqual([true, undefined]);
  });
});

describe('an AggregateError', () => {
  const source = `new AggregateError([new TypeError('a'), 'b', new AggregateError([{ message: 'c', code: 3 }])], 'all')`;

  it.each([(0, eval)(source), runInNewContext(source)])('keeps its errors (%#)', async (thrown) => {
    const error = await caught(thrown);
    expect(error).toBeInstanceOf(AggregateError);
    expect(error.errors).toMatchObject([
      { name: 'TypeError' },
      { message: 'b' },
      { errors: [{ message: 'c', code: 3 }] },
    ]);
  });

  it('keeps the first thousand, and may hold itself', async () => {
    expect((await caught(new AggregateError(times(5000, String)))).errors).toHaveLength(1000);
    const circle = new AggregateError([], 'round');
    circle.errors.push(circle, circle, circle);
    expect((await caught(circle)).errors[0].errors[0].message).toBe('round');
  });

  it('is the only error whose `errors` travel unasked', async () => {
    expect(await caught(Object.assign(new Error('bad'), { errors: [new Error('private')] }))).not.toHaveProperty(
      'errors',
    );
  });

  it('from a peer cannot hold errors without number', async () => {
    const { server, ref } = await connect({ take() {} });
    const value = tag('error', [{ name: 'E', message: '', errors: times(10_000, () => ({ name: 'E', message: '' })) }]);
    const peer = await rawClient(server, { identity: 'alice' });
    expect((await peer.call(ref, 'take', [value], { flags: Flag.TAGGED })).error.reason).toBe('too-many-errors');
  });
});

describe('`errors` as an object', () => {
  function minified(name) {
    class Overdrawn extends Error {
      name = this.constructor.name;
      missing = 5n;
    }
    return Object.defineProperty(Overdrawn, 'name', { value: name });
  }

  it('names classes on the wire, whatever a minifier calls them', async () => {
    const [AtServer, AtClient] = [minified('e'), minified('Overdrawn')];
    for (const errors of [{ Overdrawn: AtClient }, [AtClient]]) {
      const error = await caught(new AtServer(), { server: { errors: { Overdrawn: AtServer } }, client: { errors } });
      expect([error instanceof AtClient, error.name, error.missing]).toEqual([true, 'Overdrawn', 5n]);
    }
  });

  it('takes a class of another realm', async () => {
    const Far = runInNewContext('(class extends Error { missing = 5 })');
    const options = { errors: { Far } };
    const error = await caught(new Far('far'), { server: options, client: options });
    expect([error instanceof Far, error.message, error.missing]).toEqual([true, 'far', 5]);
  });

  it('loses only the field whose type the receiver lacks', async () => {
    const errors = { Overdrawn: minified('e') };
    const types = { Pattern: { is: (value) => value instanceof RegExp, encode: String, decode: RegExp } };
    const thrown = Object.assign(new errors.Overdrawn('short'), { pattern: /a/ });
    const error = await caught(thrown, { server: { errors, types }, client: { errors } });
    expect([error.message, error.missing, error.pattern]).toEqual(['short', 5n, undefined]);
  });

  it.each([[{ Overdrawn: class {} }], [new Map([['E', RangeError]])], [RangeError], [null]])(
    'must hold classes of errors (%#)',
    (errors) => expect(() => createClient({ errors })).toThrow('errors must be a list of classes that extend Error'),
  );
});

describe("a validator's refusal", () => {
  async function refusal(args, ...given) {
    const { stub } = await connect({ take() {} }, { exported: { methods: { take: { args } } } });
    return failureOf(stub.take(...given));
  }
  const reporting = (...issues) => ({ '~standard': { version: 1, validate: () => ({ issues }) } });

  it('lists its issues, each with a path and a message', async () => {
    const args = z.tuple([z.object({ to: z.string('to whom?'), parts: z.array(z.number().positive('too little')) })]);
    const error = await refusal(args, { to: 5, parts: [1, -1] });
    expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', reason: 'validation-failed', outcome: 'not-run' });
    expect(error.message).toContain('args[0].to: to whom?; args[0].parts[1]: too little');
    expect(error.issues).toStrictEqual([
      { path: [0, 'to'], message: 'to whom?' },
      { path: [0, 'parts', 1], message: 'too little' },
    ]);
  });

  it.each([
    ['Invalid type: Expected number but received "hunter2"', 'Invalid type: Expected number'],
    ['Invalid email: Received "HUNTER2"', 'Invalid email'],
    ['must be a number (was "hunter2")', 'must be a number'],
    ['must be a string (was missing)', 'must be a string (was missing)'],
    ['hunter2 is too weak, and 90210 too far', '… is too weak, and … too far'],
  ])('never echoes the input: %s', async (message, expected) => {
    const input = { login: { password: 'hunter2', zip: 90210 } };
    const path = [
      { key: 0, input },
      { key: 'login', input },
    ];
    const error = await refusal(reporting({ message, path, input }), input);
    expect(error.issues).toStrictEqual([{ path: [0, 'login'], message: expected }]);
    expect(error.message).not.toMatch(/hunter2/i);
  });

  it('fits in a head, however much is wrong', async () => {
    const issue = {
      message: '語'.repeat(5000),
      path: [Symbol(), { key: null }, ...times(100, () => '語'.repeat(500))],
    };
    const { issues } = await refusal(reporting(...times(1000, () => issue)));
    expect([issues.length, issues[0].path.length, issues[0].message.length]).toEqual([3, 32, 301]);
    expect((await refusal(z.tuple([z.array(z.string('no'))]), times(5000, Number))).issues).toHaveLength(100);
  });

  it('from a peer is taken as text', async () => {
    const issues = [7, { path: 'a', message: 'b' }, { path: ['\n', {}], message: '\x1b[2J', more: 1 }];
    const failure = { code: 'INVALID_ARGUMENT', message: 'no', outcome: 'not-run', issues };
    const onPeer = async (peer) => peer.send(Kind.ERROR, (await peer.next(Kind.CALL)).id, [failure]);
    const raw = await rawServer({ onPeer });
    const error = await failureOf((await startClient()).stub(RemoteRef.fromJSON(raw.reference())).ask());
    expect(error.issues).toStrictEqual([{ path: ['\\u{a}', '?'], message: '\\u{1b}[2J' }]);
  });
});

it('an error with a function in a field arrives without its fields', async () => {
  class Failed extends Error {
    retry = () => undefined;
  }
  const errors = { Failed };
  const fail = () => Promise.reject(new Failed('it failed'));
  const error = await failureOf((await connect({ fail }, { server: { errors }, client: { errors } })).stub.fail());
  expect([error.message, error.retry]).toEqual(['it failed', undefined]);
});
