import { readFileSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import { Packr } from 'msgpackr';
import { RemoteRef } from 'securecall';
import { describe, expect, it } from 'vitest';
import { Flag, Kind, rawClient, rawServer, verbatim } from '../support/raw-peer.js';
import { connect, startClient } from '../support/world.js';

const times = (count, make) => Array.from({ length: count }, (_, n) => make(n));
const ROWS = times(100, (n) => ({ number: n, customer: { name: `c${n}` } }));
const withRecords = (value) => verbatim(new Packr({ useRecords: true }).pack(value));
const key = (text) => [0xa0 + text.length, ...Buffer.from(text)];
const definition = (id, ...keys) => [0xd4, 0x72, id, 0xdc, 0, keys.length, ...keys.flatMap(key)];

async function echoing(options = {}) {
  const received = [];
  const pair = await connect({ echo: (value) => (received.push(value), value) }, options);
  return { ...pair, received, raw: () => rawClient(pair.server, { identity: 'alice' }) };
}

describe('objects of a shape that recurs', () => {
  it.each(
    Object.entries({
      'with every small integer': ROWS,
      'with tagged values': times(20, (n) => ({ id: BigInt(n), at: new Date(n), tags: new Set([{ n }]) })),
      'beside a large byte array': { rows: ROWS, file: new Uint8Array(100_000).fill(0x40) },
      'without keys': times(20, () => ({})),
      'whose keys differ only in order': times(20, (n) => (n % 2 ? { a: 1, b: 2 } : { b: 3, a: 4 })),
      'among very many shapes': times(600, (n) => ({ [`k${n % 200}`]: n })),
      ...Object.fromEntries(
        ['__keys__', 'hasOwnProperty', '__proto__', 'constructor', '$', '1023', '', 'é', 'k'.repeat(32)].map((odd) => [
          `with the key "${odd}"`,
          times(20, (n) => (n % 2 ? { a: n } : { a: n, [odd]: { a: n } })),
        ]),
      ),
      ...Object.fromEntries(
        [16, 64, 65].map((size) => [
          `with ${size} keys`,
          times(20, () => Object.fromEntries(times(size, (n) => [`k${n}`, n]))),
        ]),
      ),
    }),
  )('arrive as they were sent: %s', async (_, value) => {
    const { stub } = await echoing();
    const text = (of) => JSON.stringify(of, (_, item) => (typeof item === 'bigint' ? `${item}` : item));
    const answer = await stub.echo(value);
    expect([isDeepStrictEqual(answer, value), text(answer)]).toEqual([true, text(value)]);
  });

  it('arrive as they were sent, whatever they are made of', async () => {
    const { stub } = await echoing();
    const name = fc.constantFrom('a', 'b', 'then', 'toJSON', 'toString', 'length', 'highByte', 'read', '_id', '@type');
    const { row } = fc.letrec((tie) => ({
      field: fc.oneof({ maxDepth: 2 }, fc.oneof(fc.nat(200), fc.string(), fc.bigInt()), tie('row')),
      row: fc.array(fc.tuple(name, tie('field')), { maxLength: 3 }).map(Object.fromEntries),
    }));
    const property = fc.asyncProperty(fc.array(row, { minLength: 1, maxLength: 4 }), async (rows) => {
      const value = times(12, () => rows);
      expect(isDeepStrictEqual(await stub.echo(value), value)).toBe(true);
    });
    await fc.assert(property);
  });

  it('arrive whole when a getter among them makes a call of its own', async () => {
    const { stub } = await echoing();
    const inner = [];
    const prying = {
      get number() {
        return (inner.push(stub.echo(times(20, (other) => ({ other })))), 7);
      },
    };
    expect(await stub.echo([...ROWS, prying, ...ROWS])).toEqual([...ROWS, { number: 7 }, ...ROWS]);
    expect(await inner.at(-1)).toEqual(times(20, (other) => ({ other })));
  });

  it('are sent as records only to a client that has said that it reads them', async () => {
    const { ref, raw } = await echoing();
    const peer = await raw();
    const echo = async () => {
      peer.sendFrame(peer.callMessage(ref, 'echo', [ROWS]).bytes);
      return { ...(await peer.next(Kind.RESULT)), size: peer.frameSizes.at(-1) };
    };
    const plain = await echo();
    peer.send(Kind.HELLO, 0, [{ flags: Flag.RECORDS }]);
    const compact = await echo();
    expect([plain.flags, plain.values, compact.flags, compact.values]).toEqual([0, [ROWS], Flag.RECORDS, [ROWS]]);
    expect(compact.size).toBeLessThan(plain.size / 2);
  });

  it.each([
    ['as records to a server that reads them', { flags: Flag.RECORDS }, Flag.RECORDS],
    ['as maps to any other server', {}, 0],
  ])('are sent %s', async (_, welcome, form) => {
    const raw = await rawServer({ welcome });
    const stub = (await startClient()).stub(RemoteRef.fromJSON(raw.reference()));
    const answer = stub.ask(ROWS, 5n, new Uint8Array(20_000));
    const peer = await raw.accept();
    const { id, flags, values } = await peer.next(Kind.CALL);
    expect([flags, values[1]]).toEqual([Flag.TAGGED | form, [ROWS, { $: ['bigint', '5'] }, Buffer.alloc(20_000)]]);
    // Plain maps of these keys alone would take 21 bytes a row.
    expect(peer.frameSizes.at(-1) - 20_000 > 21 * ROWS.length).toBe(form === 0);
    peer.send(Kind.RESULT, id, ['done']);
    expect(await answer).toBe('done');
  });
});

describe('records that a peer writes by hand', () => {
  const send = async (body, flags = Flag.RECORDS, options = {}) => {
    const { ref, raw, received } = await echoing(options);
    return { ...(await (await raw()).call(ref, 'echo', body, { flags })), received };
  };

  it('take over the byte of their id from their definition on, and can be defined again', async () => {
    const list = [
      0x96,
      0x40,
      ...definition(0x40, 'a'),
      1,
      0x40,
      2,
      0x41,
      ...definition(0x40, 'b', 'c'),
      3,
      4,
      0x40,
      5,
      6,
    ];
    const { result } = await send(verbatim([0x91, ...list]));
    expect(result).toEqual([64, { a: 1 }, { a: 2 }, 65, { b: 3, c: 4 }, { b: 5, c: 6 }]);
  });

  it('are forgotten at the end of their value, even of one that was refused', async () => {
    const { ref, raw } = await echoing();
    const peer = await raw();
    const call = (...bytes) => peer.call(ref, 'echo', verbatim([0x91, ...bytes]), { flags: Flag.RECORDS });
    expect(await call(...definition(0x40, 'a'), 1)).toEqual({ result: { a: 1 } });
    expect(await call(0x40)).toEqual({ result: 64 });
    // A list cannot be a key, which only the decoder finds.
    expect((await call(...definition(0x40, 'a'), 0x81, 0x90, 1)).error.code).toBe('PROTOCOL_ERROR');
    expect(await call(0x40)).toEqual({ result: 64 });
  });

  it('are read as in the example of docs/reference/protocol.md', async () => {
    const page = readFileSync(new URL('../../docs/reference/protocol.md', import.meta.url), 'utf8');
    const [, hex, json] = /`(92 d4 72[^`]+)` is `([^`]+)`/.exec(page);
    const { result } = await send(verbatim([0x91, ...Buffer.from(hex.replaceAll(' ', ''), 'hex')]));
    expect(result).toEqual(JSON.parse(json));
  });

  it('never set a prototype', async () => {
    const { received } = await send(verbatim([0x91, ...definition(0x40, '__proto__'), 0x81, ...key('admin'), 0xc3]));
    expect([Object.getPrototypeOf(received[0]), received[0].admin]).toEqual([Object.prototype, undefined]);
  });

  it.each([
    ['without the flag', [...definition(0x40, 'a'), 1], 'extension', 0],
    ['with an id that is too low', [...definition(0x3f, 'a'), 1], 'a record needs'],
    ['with an id that is too high', [...definition(0x80, 'a'), 1], 'a record needs'],
    ['with a two-byte id', [0xd5, 0x72, 0x60, 0, 0x91, ...key('a'), 1], 'extension'],
    ['with a whole number for a key', [...definition(0x40, '1023'), 1], 'a record needs'],
    ['with a key that is no string', [0xd4, 0x72, 0x40, 0x91, 0xcc, 0xff, 1], 'a record needs'],
    ['with keys that are no list', [0xd4, 0x72, 0x40, ...key('a'), 1], 'a record needs'],
    ['with 65 keys', [...definition(0x40, ...times(65, (n) => `k${n}`)), ...times(65, () => 1)], 'a record needs'],
    ['with half a definition', definition(0x40, 'a', 'b').slice(0, -2), 'cut short'],
    ['with too few values', [...definition(0x40, 'a', 'b'), 1], 'cut short'],
  ])('are refused %s', async (_, bytes, text, flags = Flag.RECORDS) => {
    const { error, received } = await send(verbatim([0x91, ...bytes]), flags);
    expect([error.code, error.message, received]).toEqual(['PROTOCOL_ERROR', expect.stringContaining(text), []]);
  });

  it('are refused in a head', async () => {
    const { ref, raw, received } = await echoing();
    const peer = await raw();
    peer.send(Kind.CALL, 1, [withRecords([1, ref.toJSON().object, 'echo', null, { a: 'b' }]), [1]], Flag.RECORDS);
    expect([(await peer.answer(1)).error.message, received]).toEqual([expect.stringContaining('extension'), []]);
  });

  it('count towards the depth', async () => {
    const { error } = await send(verbatim([0x91, ...definition(0x40, 'a'), ...times(200, () => 0x40), 1]));
    expect(error).toMatchObject({ code: 'LIMIT_EXCEEDED', reason: 'max-depth' });
  });

  it.each([
    [5000, undefined],
    [7000, 'max-buffered-bytes'],
  ])('weigh what maps would: %i of them', async (count, reason) => {
    const limits = { maxMessageBytes: 200_000, maxBufferedBytes: 2_000_000 };
    const args = [times(count, () => ({ a: 1, b: 1, c: 1, d: 1 }))];
    const asMaps = await send(args, 0, { server: { limits } });
    const asRecords = await send(withRecords(args), Flag.RECORDS, { server: { limits } });
    expect([asMaps.error?.reason, asRecords.error?.reason]).toEqual([reason, reason]);
  });
});
