import { readFileSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import { RemoteRef } from 'securecall';
import { describe, expect, it } from 'vitest';
import { Flag, Kind, rawClient, rawServer, verbatim } from '../support/raw-peer.js';
import { connect, failureOf, id, startClient } from '../support/world.js';

const OFFER = { flags: Flag.RECORDS, shapes: true };
const times = (count, make) => Array.from({ length: count }, (_, n) => make(n));

async function echoing(options = {}) {
  const received = [];
  const impl = {
    echo: (value) => (received.push(value), value),
    secret: (value) => void received.push(value),
    async *rows(count) {
      for (let n = 0; n < count; n++) yield { n, [`k${n % 5}`]: { n } };
    },
    relay: (callback, value) => callback(value),
  };
  const pair = await connect(impl, { ...options, exported: { methods: { secret: { allow: [id('bob')] } } } });
  return { ...pair, received, raw: () => rawClient(pair.server, { identity: 'alice' }) };
}

/** A peer that has had a call admitted, and has shared these shapes. */
async function sharing(shapes, options = {}) {
  const pair = await echoing(options);
  const peer = await pair.raw();
  await peer.call(pair.ref, 'rows', [0]);
  shapes.forEach((keys, number) => peer.send(Kind.SHAPE, number, [keys]));
  const call = (bytes, method = 'echo') => peer.call(pair.ref, method, verbatim(bytes), { flags: Flag.SHAPES });
  return { ...pair, peer, call };
}

describe('objects whose shape recurs from call to call', () => {
  it('arrive as they were sent, in any order of calls', async () => {
    const { stub } = await echoing();
    const key = fc.constantFrom('a', 'b', 'then', 'toString', 'length', 'highByte', 'read', '$', '7', '__proto__');
    const { row } = fc.letrec((tie) => ({
      field: fc.oneof({ maxDepth: 2 }, fc.oneof(fc.nat(200), fc.string(), fc.bigInt()), tie('row')),
      row: fc.array(fc.tuple(key, tie('field')), { maxLength: 3 }).map(Object.fromEntries),
    }));
    const property = fc.asyncProperty(fc.array(row, { maxLength: 4 }), async (rows) => {
      const values = [...rows, rows, ...rows, rows, ...rows].map((value) => [value]);
      expect(isDeepStrictEqual(await Promise.all(values.map((value) => stub.echo(value))), values)).toBe(true);
    });
    await fc.assert(property);
  });

  it.each([
    ['shapes', 300, 1],
    ['keys', 40, 60],
  ])('still arrive when they have more %s than a connection shares', async (_, shapes, keys) => {
    const { stub, server } = await echoing();
    for (let shape = 0; shape < shapes; shape++) {
      const value = Object.fromEntries(times(keys, (n) => [`s${shape}k${n}`, n + 60]));
      expect(await Promise.all(times(3, () => stub.echo(value)))).toEqual(times(3, () => value));
    }
    expect(server.stats().connections).toBe(1);
  });

  it('arrive in streams that are read late, and through callbacks', async () => {
    const { stub } = await echoing();
    const stream = await stub.rows(40);
    const items = [(await stream.next()).value];
    for (let n = 0; n < 4; n++) expect(await stub.relay((value) => ({ got: value }), { n })).toEqual({ got: { n } });
    for await (const item of stream) items.push(item);
    expect(items).toEqual(times(40, (n) => ({ n, [`k${n % 5}`]: { n } })));
  });

  it('arrive when a call that was refused has shared their shape', async () => {
    const { stub, received } = await echoing();
    await stub.echo(0);
    for (const n of [1, 2, 3]) expect((await failureOf(stub.secret({ n }))).code).toBe('ACCESS_DENIED');
    expect([await stub.echo({ n: 4 }), received]).toEqual([{ n: 4 }, [0, { n: 4 }]]);
  });

  it.each([
    ['without their keys to a client that offers shapes', OFFER, [Flag.RECORDS, Flag.SHAPES, Flag.SHAPES], 1],
    ['with their keys to one that offers only records', { flags: Flag.RECORDS }, times(3, () => Flag.RECORDS), 0],
    ['as maps to one that offers shapes but no records', { shapes: true }, [0, 0, 0], 0],
  ])('are sent %s', async (_, hello, forms, shapes) => {
    const { ref, raw } = await echoing();
    const peer = await raw();
    peer.send(Kind.HELLO, 0, [hello]);
    const flags = [];
    for (const n of [1, 2, 3]) {
      peer.sendFrame(peer.callMessage(ref, 'echo', [{ n }]).bytes);
      flags.push((await peer.next(Kind.RESULT)).flags);
    }
    expect([flags, peer.unread]).toEqual([
      forms,
      times(shapes, () => ({ kind: 19, flags: 0, id: 0, values: [['n']] })),
    ]);
  });

  it('are not shared by a client until one of its calls has had a result', async () => {
    const raw = await rawServer({ welcome: OFFER });
    const stub = (await startClient()).stub(RemoteRef.fromJSON(raw.reference()));
    const answers = times(4, (n) => stub.ask({ n }).catch(({ code }) => code));
    const peer = await raw.accept();
    for (let left = 4; left > 0; left--) {
      const call = await peer.next();
      if (call.kind === Kind.HELLO) left++;
      else expect([call.kind, call.flags]).toEqual([Kind.CALL, Flag.RECORDS]);
    }
    peer.terminate();
    expect(await Promise.all(answers)).toEqual(times(4, () => 'CONNECTION_LOST'));
  });

  it("are not shared by a client that has only had a service's hints", async () => {
    const raw = await rawServer({ welcome: OFFER });
    const stub = (await startClient()).service(raw.url, 'S');
    for (const n of [1, 2, 3]) void failureOf(stub.ask({ n }));
    const peer = await raw.accept();
    peer.send(Kind.RESULT, (await peer.next(Kind.CALL)).id, [JSON.stringify({ methods: { ask: {} } })]);
    for (let left = 3; left > 0; left--) expect((await peer.next(Kind.CALL)).flags & Flag.SHAPES).toBe(0);
  });

  it('are refused at the sender if their keys alone are too many for one message', async () => {
    const { stub, server } = await echoing({ client: { limits: { maxMessageBytes: 2000 } } });
    const error = await failureOf(stub.echo(times(100, () => ({ ['k'.repeat(30)]: 1 }))));
    expect([error.reason, server.stats().connections]).toEqual(['max-message-bytes', 0]);
  });
});

describe('shapes that a peer shares by hand', () => {
  it('are read as in the example of docs/reference/protocol.md', async () => {
    const page = readFileSync(new URL('../../docs/reference/protocol.md', import.meta.url), 'utf8');
    const [, keys, hex, json] = /if shape 0 is `([^`]+)`, then `([^`]+)` is `([^`]+)`/.exec(page);
    const [count, number, ...body] = Buffer.from(hex.replaceAll(' ', ''), 'hex');
    const { call } = await sharing([JSON.parse(keys)]);
    expect(await call([count, number, 0x91, ...body])).toEqual({ result: JSON.parse(json) });
  });

  it('give their ids by their place in the list, and only for one value', async () => {
    const { call, peer, ref } = await sharing([['a'], ['b', 'c']]);
    expect(await call([2, 1, 0, 0x91, 0x40, 0x41, 1, 0x42])).toEqual({ result: { b: { a: 1 }, c: 66 } });
    expect(await peer.call(ref, 'echo', verbatim([0x91, 0x40]))).toEqual({ result: 64 });
  });

  it('belong to their connection', async () => {
    const { raw, ref, call } = await sharing([['a']]);
    const body = [1, 0, 0x91, 0x40, 1];
    expect(await call(body)).toEqual({ result: { a: 1 } });
    const { error } = await (await raw()).call(ref, 'echo', verbatim(body), { flags: Flag.SHAPES });
    expect(error.message).toContain('never sent');
  });

  it.each([
    ['that has made no call', () => undefined],
    ['whose calls were all refused', (peer, ref) => peer.call(ref, 'secret')],
  ])('end the connection of a peer %s', async (_, before) => {
    const { raw, ref } = await echoing();
    const peer = await raw();
    await before(peer, ref);
    peer.send(Kind.SHAPE, 0, [['a']]);
    expect((await peer.closed).why).toMatchObject({
      code: 'PROTOCOL_ERROR',
      message: expect.stringContaining('admitted'),
    });
  });

  it.each([
    ['the key __proto__', [['__proto__']]],
    ['the key constructor', [['constructor']]],
    ['the key of a tag', [['$']]],
    ['a whole number for a key', [['1023']]],
    ['a key that is no string', [[['a']]]],
    ['a long key', [['k'.repeat(32)]]],
    ['no list', ['a']],
    ['65 keys', [times(65, (n) => `k${n}`)]],
    ['129 shapes', times(129, () => ['a'])],
    ['1,025 keys in all', [...times(16, () => times(64, (n) => `k${n}`)), ['a']]],
  ])('end the connection with %s', async (_, shapes) => {
    const { peer } = await sharing(shapes.slice(0, -1));
    await peer.settled();
    peer.send(Kind.SHAPE, shapes.length - 1, [shapes.at(-1)]);
    expect((await peer.closed).why).toMatchObject({
      code: 'PROTOCOL_ERROR',
      message: expect.stringContaining('shape'),
    });
  });

  it.each([0, 2])('cannot be changed or skipped: number %i after 0', async (number) => {
    const { peer } = await sharing([['a']]);
    peer.send(Kind.SHAPE, number, [['b']]);
    expect((await peer.closed).why.message).toContain('the next number');
  });

  it.each([
    ['a shape that was not shared', [1, 1, 0x91, 0x40, 1], 'never sent'],
    ['a list that is cut short', [3, 0, 0], 'too long'],
    ['a list of 65', [65, ...times(65, () => 0), 0x90], 'too long'],
    ['no list', [], 'too long'],
    ['a definition', [1, 0, 0x91, 0xd4, 0x72, 0x40, 0x91, 0xa1, 0x62, 1], 'extension'],
    ['too few values', [1, 0, 0x91, 0x40], 'cut short'],
    ['too great a depth', [1, 0, 0x91, ...times(200, () => 0x40), 1], 'too deeply'],
  ])('fail a call with %s, and only that call', async (_, bytes, text) => {
    const { call, received } = await sharing([['a']]);
    expect([(await call(bytes)).error.message, received]).toEqual([expect.stringContaining(text), []]);
    expect(await call([1, 0, 0x91, 0x40, 1])).toEqual({ result: { a: 1 } });
  });

  it('are not looked at for a call that is refused', async () => {
    const { call } = await sharing([]);
    expect((await call([1, 9, 0xc1], 'secret')).error.code).toBe('ACCESS_DENIED');
  });

  it.each([
    [5000, undefined],
    [7000, 'max-buffered-bytes'],
  ])('weigh what maps would: %i records', async (count, reason) => {
    const limits = { maxMessageBytes: 200_000, maxBufferedBytes: 2_000_000 };
    const { call } = await sharing([['a', 'b', 'c', 'd']], { server: { limits } });
    const rows = times(count, () => [0x40, 1, 1, 1, 1]).flat();
    expect((await call([1, 0, 0x91, 0xdc, count >> 8, count & 255, ...rows])).error?.reason).toBe(reason);
  });
});
