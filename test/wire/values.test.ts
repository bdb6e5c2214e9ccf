import { runInNewContext } from 'node:vm';
import { inspect, isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { Flag, rawClient } from '../support/raw-peer.js';
import { connect, failureOf } from '../support/world.js';

/** A stub whose `echo` gives back its argument, and what the server has received. */
async function echoing(options = {}) {
  const received = [];
  const pair = await connect({ echo: (value) => (received.push(value), value) }, options);
  return { ...pair, echo: pair.stub.echo, received };
}

// Node's comparison knows -0, NaN and prototypes, and is not misled by a key named `constructor`.
function expectSame(actual, expected): void {
  expect(isDeepStrictEqual(actual, expected), `${inspect(actual)} is not ${inspect(expected)}`).toBe(true);
}

const nest = (depth: number, wrap = (inner) => [inner]) => (depth === 0 ? 0 : wrap(nest(depth - 1, wrap)));

describe('a value arrives as it was sent, in both directions', () => {
  it.each(
    Object.entries({
      nothing: [undefined, null, { a: undefined }, [undefined, null]],
      numbers: [
        0,
        -0,
        NaN,
        Infinity,
        -Infinity,
        0.1,
        5e-324,
        Number.MAX_VALUE,
        2 ** 31,
        -(2 ** 31) - 1,
        2 ** 53,
        2 ** 64,
      ],
      bigints: [0n, 1n, -1n, 2n ** 63n, -(2n ** 64n), 7n ** 5000n],
      strings: [
        '',
        '\0',
        'é😀',
        '\ufeffmark',
        '\ud800',
        'a\udc00b',
        `${'é'.repeat(70_000)}\ud83d`,
        `\ufeff${'x'.repeat(99)}`,
      ],
      dates: [new Date(0), new Date(-1), new Date(8.64e15), new Date(1_700_000_000_123)],
      bytes: [
        new Uint8Array(0),
        Uint8Array.of(1, 2, 3, 4).subarray(1, 3),
        Buffer.from('buffer'),
        new Uint8Array(70_000),
      ],
      collections: [
        new Map(),
        new Set(),
        new Map([[{ k: 1n }, new Set([NaN, undefined])]]),
        new Map([['__proto__', 1]]),
      ],
      'keys that mean something to JavaScript': JSON.parse(
        '[{"__proto__":{"admin":true}},{"constructor":{"prototype":1}},{"toJSON":1,"hasOwnProperty":2,"then":3},{"__proto_":1}]',
      ),
      'keys that look like tags': [{ $: ['bigint', 'ff'] }, { $: ['attachment', 0], other: 1n }, { $: { $: 1 } }],
      'other odd keys': [{ '': 1 }, { '\ud800': 1 }, { '\ufeffa': 1 }, { 1023: 1, 4294967295: 2, '-1': 3, '01': 4 }],
      'large collections': [
        Object.fromEntries(Array.from({ length: 70_000 }, (_, i) => [i * 3, i])),
        new Set(Array.from({ length: 200_000 }, (_, i) => i)),
      ],
    }),
  )('%s', async (_, values) => {
    const { echo, received } = await echoing();
    for (const value of values) {
      expectSame(await echo(value), value);
      expectSame(received.pop(), value);
    }
    expect({}).not.toHaveProperty('admin');
  });

  it('on either side of each size at which its encoding or its buffer changes', async () => {
    const { echo } = await echoing();
    const around = (...edges) => edges.flatMap((edge) => [edge - 1, edge, edge + 1]);
    const numbers = around(32, 64, 128, 256, 2 ** 15, 2 ** 16, 2 ** 31, 2 ** 32).flatMap((n) => [n, -n, { n }]);
    expectSame(await echo(numbers), numbers);
    for (const size of around(16, 32, 64, 128, 256, 16_384, 65_536)) {
      const list = Array.from({ length: size }, (_, n) => n);
      const record = Object.fromEntries(list.slice(0, 300).map((n) => [`k${n}`, n]));
      const texts = ['a'.repeat(size), `${'a'.repeat(size - 2)}é`, { ['k'.repeat(size)]: 1 }];
      for (const value of [...texts, Uint8Array.from(list), list, record]) {
        expect(isDeepStrictEqual(await echo(value), value), `${size}`).toBe(true);
      }
    }
  });

  it('if a getter in it removes a key or shortens its list', async () => {
    const { echo } = await echoing();
    const row = {
      get a() {
        list.length = 1;
        return delete this.b;
      },
      b: 'removed',
      c: 'kept',
    };
    const list = [row, 'removed'];
    expectSame(await echo([list, 'after']), [[{ a: true, b: undefined, c: 'kept' }, undefined], 'after']);
  });

  it('whatever it is made of', async () => {
    const { echo } = await echoing();
    const text = fc.oneof(
      fc.string({ unit: 'binary' }),
      fc.string({ unit: fc.constantFrom('\ud800', '\udfff', '\ufeff', 'a', '"') }),
      fc.constantFrom('$', '__proto__', 'constructor', 'then', 'toJSON', 'hasOwnProperty', '0', '1023'),
    );
    const leaves = [
      fc.constantFrom(undefined, null, true, -0),
      fc.double(),
      fc.integer(),
      fc.bigInt(),
      fc.uint8Array(),
    ];
    const { value } = fc.letrec((tie) => ({
      value: fc.oneof({ maxDepth: 4 }, fc.oneof(text, fc.date({ noInvalidDate: true }), ...leaves), tie('holder')),
      holder: fc.oneof(
        fc.array(tie('value')),
        fc.array(tie('value')).map((items) => new Set(items)),
        fc.array(fc.tuple(text, tie('value'))).map((entries) => Object.fromEntries(entries)),
        fc.array(fc.tuple(tie('value'), tie('value'))).map((entries) => new Map(entries)),
      ),
    }));
    await fc.assert(fc.asyncProperty(value, async (sent) => expectSame(await echo(sent), sent)));
  });

  it('with the order of its keys, and without being changed at the sender', async () => {
    const { echo } = await echoing();
    const sent = Object.freeze({ z: Object.freeze([1n]), $: 2, a: new Date(0) });
    expect(Object.keys(await echo(sent))).toEqual(['z', '$', 'a']);
    expect(sent.z).toEqual([1n]);
  });

  it('as it was when the call was made', async () => {
    const { echo } = await echoing();
    const [list, bytes] = [[1], Uint8Array.of(1)];
    const answer = echo([list, bytes]);
    list[0] = bytes[0] = 2;
    expect(await answer).toEqual([[1], Uint8Array.of(1)]);
  });

  it('in bytes that share no memory with other messages', async () => {
    const { echo } = await echoing();
    const [, bytes] = await Promise.all([echo('a secret'), echo(Uint8Array.of(1, 2, 3))]);
    expect(bytes.buffer.byteLength).toBe(3);
  });

  it('if it comes from another realm', async () => {
    const { echo } = await echoing();
    const source = '({ list: [1], date: new Date(5), map: new Map([[1, new Set([2])]]), bytes: Uint8Array.of(3) })';
    expectSame(await echo(runInNewContext(source)), (0, eval)(source));
    expect(await echo(runInNewContext('new RangeError("far")'))).toMatchObject({ name: 'RangeError', message: 'far' });
  });

  it('if it is nested as deep as the limit allows', async () => {
    const { echo } = await echoing();
    expectSame(await echo(nest(127)), nest(127));
    const sets = nest(63, (inner) => new Set([inner]));
    expectSame(await echo(sets), sets);
  });
});

describe('a value arrives a little plainer', () => {
  it('with holes as undefined, an object without a prototype as an ordinary one, and shared parts as copies', async () => {
    const { echo } = await echoing();
    expectSame(await echo(Object.assign(new Array(3), { 1: 1n })), [undefined, 1n, undefined]);
    expectSame(await echo(Object.assign(Object.create(null), { a: 1, [Symbol()]: 2 })), { a: 1 });
    expect((await echo(new Date(NaN))).getTime()).toBeNaN();
    const shared = { n: 1 };
    const [first, second] = await echo([shared, shared]);
    expect([first, second, first === second]).toEqual([shared, shared, false]);
  });

  it('if it is an error: with its name, message, code and cause, and without its stack or other fields', async () => {
    const { echo } = await echoing();
    const sent = Object.assign(new TypeError('two\nlines', { cause: new Error('root') }), { code: 'E_X', secret: 1 });
    sent.stack = 'at /home/someone/private.js';
    const { error } = await echo({ error: sent });
    expect(error).toBeInstanceOf(Error);
    expect(error).toMatchObject({
      name: 'TypeError',
      message: 'two\\u{a}lines',
      code: 'E_X',
      cause: { message: 'root' },
    });
    expect(error).not.toHaveProperty('secret');
    expect(error.stack).not.toContain('private.js');
  });
});

describe('a value that cannot travel is refused at the sender, with the path to it', () => {
  class Account {}
  const circle = { name: 'circle' };
  circle.self = circle;
  const doubling = (depth: number) => nest(depth, (inner) => [inner, inner]);
  const repeated = (item) => new Array(100_000).fill(item);

  it.each(
    [
      [{ user: { tags: [1, Symbol()] } }, 'args[0].user.tags[1] is a symbol'],
      [{ 'odd key\n': new Account() }, 'args[0]["odd key\\u{a}"] is an instance of Account'],
      [new Map([['k', /x/]]), 'args[0].k is an instance of RegExp'],
      [new Set([1, new WeakMap()]), 'args[0][1] is an instance of WeakMap'],
      [{ $: [Promise.resolve()] }, 'args[0].$[0] is an instance of Promise'],
      [[new SharedArrayBuffer(1)], 'args[0][0] is an instance of SharedArrayBuffer'],
      [Object(1), 'args[0] is an instance of Number'],
      [runInNewContext('new (class Far {})()'), 'args[0] is an instance of Far'],
      [{ a: { then() {} } }, 'args[0].a.then is a function named "then"'],
      [{ a: { $: 1, then() {} } }, 'args[0].a.then is a function named "then"'],
    ].map(([value, text]) => ({ value, text })),
  )('$text', async ({ value, text }) => {
    const { echo, server } = await echoing();
    const error = await failureOf(echo(value));
    expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', outcome: 'not-run' });
    expect(error.message).toContain(text);
    expect(server.stats().connections).toBe(0);
  });

  it.each([
    ['a cycle', () => circle, 'max-depth', /args\[0\]\.self\.self.* is circular or nested too deeply/],
    ['one level too many', () => nest(128), 'max-depth', /args\[0\]\[0\]/],
    ['a vast sparse array', () => new Array(2 ** 32 - 1), 'max-message-bytes', /args is too large/],
    ['parts shared 2^100 times', () => doubling(100), 'max-message-bytes', /args is too large/],
    ['a long key many times', () => repeated({ ['k'.repeat(100_000)]: 1 }), 'max-message-bytes', /args is too large/],
    ['a long bigint many times', () => repeated(1n << 400_000n), 'max-message-bytes', /args is too large/],
  ])('%s', async (_, make, reason, text) => {
    const error = await failureOf((await echoing()).echo(make()));
    expect(error).toMatchObject({ code: 'LIMIT_EXCEEDED', reason, message: expect.stringMatching(text) });
  });

  it('one byte over maxMessageBytes, and no sooner', async () => {
    const { stub, server } = await connect({ take: () => 'taken' }, { client: { limits: { maxMessageBytes: 2000 } } });
    // The list of arguments takes one byte, and the header of the array three.
    expect(await failureOf(stub.take(new Uint8Array(1997)))).toMatchObject({ reason: 'max-message-bytes' });
    expect(server.stats().connections).toBe(0);
    expect(await stub.take(new Uint8Array(1996))).toBe('taken');
  });

  it('also if it is a result', async () => {
    const { stub } = await connect({ find: () => ({ rows: [new Account()] }) });
    expect((await failureOf(stub.find())).message).toContain('result.rows[0] is an instance of Account');
  });
});

describe('what a peer writes by hand', () => {
  async function sendRaw(value, options = {}) {
    const { server, ref, received } = await echoing();
    const peer = await rawClient(server, { identity: 'alice' });
    return { ...(await peer.call(ref, 'echo', [value], options)), received };
  }

  it.each([0, Flag.TAGGED])('never sets a prototype (flags %i)', async (flags) => {
    const { received } = await sendRaw(JSON.parse('{"__proto__":{"admin":true}}'), { flags });
    expect(Object.getPrototypeOf(received[0])).toBe(Object.prototype);
    expect(received[0].admin).toBeUndefined();
  });

  it("never reaches the decoder's extensions", async () => {
    const { error, received } = await sendRaw(new Date());
    expect([error.message, received]).toEqual([expect.stringContaining('extension'), []]);
  });

  it('never makes an object that `await` would call', async () => {
    const callback = { version: 1, server: '', object: '1', name: 'f', endpoints: [], methods: {}, callable: true };
    const { error } = await sendRaw({ then: { $: ['attachment', 0] } }, { attachments: [['loan', callback]] });
    expect(error.message).toContain('a function is named "then"');
  });
});
