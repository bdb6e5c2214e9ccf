import { isDeepStrictEqual } from 'node:util';
import { runInNewContext } from 'node:vm';
import { createClient } from 'securecall';
import { describe, expect, it } from 'vitest';
import { encode } from '../../src/wire/values/payload.js';
import { valueSettings } from '../../src/wire/values/settings.js';
import { Flag, rawClient } from '../support/raw-peer.js';
import { connect, failureOf, startClient, startServer } from '../support/world.js';
import { tag } from './chosen-keys.js';

class Money {
  constructor(readonly cents: bigint) {}
  toJSON() {
    return `${this.cents} cents`;
  }
}
const types = {
  Money: {
    is: (value) => value instanceof Money,
    encode: ({ cents }) => cents,
    decode: (cents) => new Money(BigInt(cents)),
  },
};

/** What arrives at the server, and what comes back from it. */
async function bothWays(value, options = {}) {
  let received;
  const { stub } = await connect({ swap: (given) => ((received = given), value) }, options);
  const result = await stub.swap(value);
  return [received, result];
}

describe('binary values and URLs', () => {
  const KINDS = [
    Int8Array,
    Uint8ClampedArray,
    Int16Array,
    Uint16Array,
    Int32Array,
    Uint32Array,
    Float32Array,
    Float64Array,
  ];

  it('arrive as themselves', async () => {
    const values = [
      ...[...KINDS, globalThis.Float16Array ?? Int8Array].flatMap((Kind) => [Kind.of(1.5, -2, 300), new Kind(0)]),
      ...[BigInt64Array.of(-1n), BigUint64Array.of(2n ** 63n), Uint8Array.of(1, 2).buffer, new ArrayBuffer(0)],
      new DataView(Uint8Array.of(3, 4).buffer),
    ];
    for (const arrived of await bothWays(values)) expect(isDeepStrictEqual(arrived, values)).toBe(true);
    const hrefs = ['https://a:b@bücher.example/é?q=1#top', 'mailto:a b@c', `data:,${'x'.repeat(5000)}`, 'file:///a'];
    const urls = hrefs.map((href) => new URL(href));
    for (const arrived of await bothWays(urls)) expect(arrived).toStrictEqual(urls);
  });

  it.each([4, 100_000])('carry only the %i elements that a view shows, in memory of their own', async (length) => {
    const memory = Float64Array.from({ length: length + 2 }, (_, index) => index);
    for (const view of [memory.subarray(1, -1), new DataView(memory.buffer, 8, 8 * length)]) {
      for (const { buffer } of await bothWays(view)) {
        expect(isDeepStrictEqual(new Float64Array(buffer), memory.slice(1, -1))).toBe(true);
      }
    }
  });

  it('arrive as the built-in class from a subclass or another realm', async () => {
    const source = '[Int16Array.of(1), new ArrayBuffer(1), new DataView(new ArrayBuffer(2))]';
    const [arrived] = await bothWays([...runInNewContext(source), new (class extends Float32Array {})(1)]);
    expect(arrived).toStrictEqual([...(0, eval)(source), new Float32Array(1)]);
  });

  it('count towards the size of a message', async () => {
    const error = await failureOf(bothWays(new Float64Array(600_000)));
    expect(error).toMatchObject({ reason: 'max-message-bytes', outcome: 'not-run' });
  });

  it('are refused at the sender if a URL has a host that the receiver would refuse', async () => {
    const error = await failureOf(bothWays(new URL(`https://${'a'.repeat(2048)}/`)));
    expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', message: expect.stringContaining('args[0] is a URL') });
  });

  it.each([
    ['binary', 'Function', Uint8Array.of(1)],
    ['binary', 'Int16Array', Uint8Array.of(1)],
    ['binary', 'ArrayBuffer', 2 ** 31],
    ['url', '/relative'],
    ['url', 'https://é.example/'],
    ['url', `https://${'a'.repeat(2048)}/`],
  ])('are refused if a peer spells them wrongly (%#)', async (name, ...parts) => {
    const { server, ref } = await connect({ take() {} });
    const peer = await rawClient(server, { identity: 'alice' });
    const { error } = await peer.call(ref, 'take', [tag(name, parts)], { flags: Flag.TAGGED });
    expect(error).toMatchObject({ code: 'PROTOCOL_ERROR', outcome: 'not-run' });
  });
});

describe('an instance with a toJSON()', () => {
  class Row {
    connection = { password: 'made-up' };
    constructor(readonly data) {}
    toJSON() {
      return this.data;
    }
  }

  it('travels as what that gives, and so do the values in that', async () => {
    const sent = [new Row({ credit: new Money(5n), since: new Date(0), owner: new Row(new Money(1n)) }), new Row(null)];
    const expected = [{ credit: '5 cents', since: new Date(0), owner: '1 cents' }, null];
    expect(await bothWays(sent)).toStrictEqual([expected, expected]);
  });

  it('is refused with its path if that cannot travel', async () => {
    expect((await failureOf(bothWays({ row: new Row({ a: /x/ }) }))).message).toContain('args[0].row.a is an instance');
  });

  it('is asked again if it gives another of its class', async () => {
    expect((await bothWays(new Row(new Row('inner'))))[0]).toBe('inner');
  });

  it('is not asked if it is an error or a collection', async () => {
    const toJSON = () => 'converted';
    const [[error, map]] = await bothWays([
      Object.assign(new Error('e'), { toJSON }),
      Object.assign(new Map(), { toJSON }),
    ]);
    expect([error instanceof Error, map instanceof Map]).toEqual([true, true]);
  });
});

describe('a class in `types`', () => {
  const both = { server: { types }, client: { types } };

  it('arrives as an instance, wherever it is', async () => {
    const value = { prices: new Map([[new Money(1n), [new Money(2n)]]]), row: { toJSON: () => new Money(3n) } };
    const expected = { ...value, row: new Money(3n) };
    expect(await bothWays(value, both)).toStrictEqual([expected, expected]);
  });

  it('goes through streams and callbacks', async () => {
    async function* doubled(items, double) {
      for await (const item of items) yield double(item);
    }
    const { stub } = await connect({ doubled }, both);
    async function* source() {
      yield new Money(2n);
    }
    const arrived = [];
    for await (const item of stub.doubled(source(), ({ cents }) => new Money(2n * cents))) arrived.push(item);
    expect(arrived).toStrictEqual([new Money(4n)]);
  });

  it("goes through a server's own calls", async () => {
    const ref = (await startServer({ types }, 'ledger')).exportObject(
      { total: () => new Money(7n) },
      { methods: { total: {} } },
    );
    const gateway = (await startServer({ types })).exportObject(
      { ask: (stub) => stub.total() },
      { methods: { ask: {} } },
    );
    expect(await (await startClient('alice', { types })).stub(gateway).ask(ref)).toStrictEqual(new Money(7n));
  });

  it('can be a built-in class, or a subclass of one', async () => {
    class Day extends Date {}
    const types = {
      RegExp: {
        is: (value) => value instanceof RegExp,
        encode: ({ source }) => source,
        decode: (text) => RegExp(text),
      },
      Day: { is: (value) => value instanceof Day, encode: (day) => new Date(day), decode: (date) => new Day(date) },
    };
    const [arrived] = await bothWays([/a/, new Day(5), new Date(5)], { server: { types }, client: { types } });
    expect(arrived.map(({ constructor }) => constructor)).toEqual([RegExp, Day, Date]);
  });

  it('is refused by name where the receiver has not declared it', async () => {
    const refused = { code: 'INVALID_ARGUMENT', reason: 'unknown-type', message: expect.stringContaining('"Money"') };
    expect(await failureOf(bothWays(new Money(1n), { client: { types } }))).toMatchObject({
      ...refused,
      outcome: 'not-run',
    });
    expect(await failureOf(bothWays(new Money(1n), { server: { types } }))).toMatchObject({
      ...refused,
      outcome: 'ran',
    });
  });

  it('is refused if its decode throws, without what that said', async () => {
    const error = await failureOf(bothWays(new Money('no number'), both));
    expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', reason: 'decode-failed', outcome: 'not-run' });
    expect(error.message).not.toContain('no number');
  });

  it("is refused if its decode makes a peer's callback something that `await` would call", async () => {
    const Box = { is: (value) => 'boxed' in value, encode: ({ boxed }) => boxed, decode: (then) => ({ then }) };
    const options = { server: { types: { Box } }, client: { types: { Box } } };
    const { stub } = await connect({ take: () => 'taken' }, options);
    expect((await failureOf(stub.take({ boxed() {} }))).message).toContain('a function is named "then"');
  });

  it.each([[[types.Money]], [new Map(Object.entries(types))], [{ Money }], [{ Money: null }], [null]])(
    'must be declared in full (%#)',
    (types) => expect(() => createClient({ types })).toThrow(/types must be|must have the functions/),
  );
});

it('refuses a symbol key with its path where symbols are strict', () => {
  const limits = { maxDepth: 8, maxMessageBytes: 1000 };
  const strict = {
    ...valueSettings({}, { limits, logger: console, isAttachment: () => false }, ''),
    strict: true,
  };
  const filter = { where: [{ id: 1 }, { id: 1, [Symbol('ne')]: 1 }] };
  expect(() => encode([filter], 'args', strict)).toThrow('args[0].where[1] is an object with the key Symbol(ne)');
  expect(encode([{ [Symbol.iterator]() {} }], 'args', strict).bytes).toEqual(Uint8Array.of(0x91, 0x80));
});
