// Each test floods a server with 256 MiB of heap, which must serve another client all the while.
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { Flag, Kind, message, verbatim } from '../../support/raw-peer.js';
import { over, sendCalls, serve } from './serve.js';
import { listOf, MIB, times } from './small-heap.js';

// Within the limit on characters, and about 100 KB once decoded.
const HEAVY_METADATA = Object.fromEntries(times(2700, (i) => [`k${i.toString(36)}`.slice(-3), '']));

describe('one connection', () => {
  it('may have 16,384 calls in flight, and cancelling those that still run makes no room', async () => {
    const { ref, raw, bystander } = await serve();
    const peer = await raw();
    const ids = sendCalls(peer, ref, 16_385, 'hold');
    expect((await peer.answer(ids.at(-1))).error).toMatchObject(over('max-calls'));
    expect(await bystander.held()).toBe(16_384);
    peer.send(Kind.CANCEL, ids[0]);
    expect((await peer.call(ref, 'echo')).error).toMatchObject(over('max-calls'));
    await bystander.release();
    expect(await peer.call(ref, 'echo', [1])).toEqual({ result: 1 });
  });

  it('may hold 64 MiB of arguments', async () => {
    const { ref, raw, bystander } = await serve();
    const peer = await raw();
    const ids = sendCalls(peer, ref, 18, 'hold', ['x'.repeat(4_000_000)]);
    expect((await peer.answer(ids[16])).error).toMatchObject(over('max-buffered-bytes'));
    expect(await bystander.held()).toBe(16);
  });

  it('cannot hold more than that in metadata', async () => {
    const { ref, raw, bystander } = await serve();
    const peer = await raw();
    const calls = times(600, () => peer.callMessage(ref, 'hold', [], { metadata: HEAVY_METADATA }));
    for (const { bytes } of calls) peer.sendFrame(bytes);
    expect((await peer.answer(calls.at(-1).id)).error).toMatchObject(over('max-buffered-bytes'));
    expect(await bystander.held()).toBeGreaterThan(100);
  });

  it('cannot keep metadata in memory through the objects that it borrows', async () => {
    const { ref, raw, bystander } = await serve();
    const peer = await raw();
    const before = await bystander.heapUsed();
    await Promise.all(times(300, () => peer.call(ref, 'lend', [], { metadata: HEAVY_METADATA })));
    expect((await bystander.stats()).references).toBe(300);
    expect((await bystander.heapUsed()) - before).toBeLessThan(10 * MIB);
  });

  it('cannot hold more than that in the references of stream items that wait to be read', async () => {
    const { ref, raw } = await serve();
    const peer = await raw();
    const methods = Object.fromEntries(times(36, (i) => [i.toString(36).toUpperCase(), {}]));
    const references = times(5000, () => [
      'ref',
      { version: 1, server: '', object: 'a', name: 'a', endpoints: [], methods },
    ]);
    const item = (stream) => message(Kind.ITEM, stream, [references, 0], Flag.TAGGED | Flag.ATTACHMENTS);
    for (let stream = 1; stream <= 12; stream++) {
      const attachments = [['stream', stream]];
      peer.sendFrame(peer.callMessage(ref, 'readOne', [{ $: ['attachment', 0] }], { attachments }).bytes);
      await peer.next(({ kind, id }) => kind === Kind.CREDIT && id === stream);
      peer.sendFrame(Buffer.concat([message(Kind.ITEM, stream, [0]), item(stream)]));
    }
    await peer.settled();
    const stopped = peer.unread.filter(({ kind }) => kind === Kind.STOP).map(({ id }) => id);
    expect(stopped).toContain(12);
    expect(stopped).not.toContain(1);
  });

  it('may lend 16,384 callbacks', async () => {
    const { ref, raw, bystander } = await serve();
    const peer = await raw();
    const loan = (i) => ['loan', { version: 1, server: '', object: `${i}`, name: 'f', endpoints: [], methods: {} }];
    const callbacks = times(16_384, (i) => ({ $: ['attachment', i] }));
    peer.sendFrame(peer.callMessage(ref, 'hold', [callbacks], { attachments: times(16_384, loan) }).bytes);
    const { error } = await peer.call(ref, 'hold', [], { attachments: [loan('one more')] });
    expect(await bystander.held()).toBe(1);
    expect(error).toMatchObject(over('max-references'));
  });
});

describe('many connections', () => {
  it('cannot fill the heap with arguments between them, even by leaving while their calls run', async () => {
    const { ref, raw, bystander, stubOf } = await serve();
    const refusals = new Set();
    for (let round = 0; round < 8; round++) {
      const peer = await raw();
      sendCalls(peer, ref, 4, 'hold', verbatim(Buffer.concat([Uint8Array.of(0x91), listOf(180_000, [0x80]).bytes])));
      await peer.settled();
      for (const { kind, values } of peer.unread) if (kind === Kind.ERROR) refusals.add(values[0].reason);
      peer.terminate();
    }
    expect([...refusals]).toEqual(['max-argument-bytes']);
    await bystander.release();
    expect(await (await stubOf('alice')).count(times(180_000, () => ({})))).toBe(1);
  });
});

describe('a caller', () => {
  it('with a frame full of slow calls does not keep others waiting', async () => {
    const { ref, raw, bystander } = await serve();
    const peer = await raw();
    const before = await bystander.spins();
    sendCalls(peer, ref, 500, 'spin');
    // Had the frame been handled in one go, all of its calls would have run, or none.
    const seen = new Set();
    while (!seen.has(500)) seen.add((await bystander.spins()) - before);
    expect(seen.size).toBeGreaterThan(2);
  });

  it('who leaves after such a frame has the rest of its calls dropped', async () => {
    const { ref, raw, bystander } = await serve();
    const peer = await raw();
    const before = await bystander.spins();
    const [first] = sendCalls(peer, ref, 5000, 'spin');
    await peer.answer(first);
    peer.ws.close();
    await expect.poll(() => bystander.stats()).not.toHaveProperty('queuedCalls');
    expect((await bystander.spins()) - before).toBeLessThan(5000);
  });
});

describe('a peer that never reads', () => {
  /** What the server holds once it has stopped growing. */
  async function plateau(bystander) {
    await expect.poll(async () => (await bystander.stats()).bufferedBytes).toBeGreaterThan(10_000);
    let [last, now] = [-1, 0];
    while (now !== last) [last, now] = [now, (await sleep(100).then(() => bystander.stats())).bufferedBytes];
    return now;
  }

  it('has its calls left unread, and gets every answer when it does read', async () => {
    const { ref, raw, bystander } = await serve();
    const peer = await raw();
    peer.ws.pause();
    const ids = sendCalls(peer, ref, 100, 'bytes', [MIB]);
    expect(await plateau(bystander)).toBeLessThan(18 * MIB);
    peer.ws.resume();
    for (const id of ids) expect((await peer.answer(id)).result.length).toBe(MIB);
  });

  it('holds no slot of a method with its calls that wait', async () => {
    const { ref, raw, bystander } = await serve();
    const peer = await raw();
    peer.ws.pause();
    const ids = sendCalls(peer, ref, 100, 'bytesInTurn', [MIB]);
    expect(await plateau(bystander)).toBeLessThan(18 * MIB);
    expect(await bystander.bytesInTurn(1)).toHaveLength(1);
    peer.ws.resume();
    for (const id of ids) expect((await peer.answer(id)).result.length).toBe(MIB);
  });

  it('cannot make a stream pile up by giving it endless credit', async () => {
    const { ref, raw, bystander } = await serve();
    const peer = await raw();
    const [[, stream]] = (await peer.call(ref, 'endless')).attachments;
    peer.ws.pause();
    peer.send(Kind.CREDIT, stream, [Infinity]);
    expect(await plateau(bystander)).toBeLessThan(2 * MIB);
  });

  it('gets little room for refusals if none of its calls was ever admitted', async () => {
    const { raw, bystander } = await serve();
    const peer = await raw();
    peer.ws.pause();
    const frame = Buffer.concat(times(100_000, () => message(99)));
    for (let i = 0; i < 10; i++) peer.sendFrame(frame);
    // The count includes the frame at which the server stopped reading.
    expect((await plateau(bystander)) - frame.length).toBeLessThan(100_000);
  });

  it('has the small answers behind its backlog kept in one frame, not in one each', async () => {
    const { ref, raw, bystander } = await serve();
    const peer = await raw();
    peer.ws.pause();
    sendCalls(peer, ref, 15, 'bytes', [MIB]);
    await plateau(bystander);
    for (let ping = 1001; ping <= 1200; ping++) await bystander.echo(peer.send(Kind.PING, ping));
    peer.ws.resume();
    await peer.settled();
    expect(peer.unread.filter(({ kind }) => kind === Kind.PONG).length).toBeGreaterThanOrEqual(200);
    expect(peer.frameSizes.filter((size) => size < 100).length).toBeLessThan(20);
  });
});
