import { createClient, RemoteRef } from 'securecall';
import { describe, expect, it } from 'vitest';
import { Flag, Kind, message, rawServer, verbatim } from '../../support/raw-peer.js';
import { connect, failureOf, gate, pki, startClient, startServer } from '../../support/world.js';
import { BOMBS, MIB, SPARSE_KEY_HEAD, startSmallHeap, times } from '../../server/connections/small-heap.js';

const ask = await startSmallHeap();

/** What a client in the small heap makes of a server that answers its call like this. */
async function outcomeOf(answer, welcome = {}) {
  const onPeer = (peer) =>
    peer.next(Kind.CALL).then(
      ({ id }) => answer(peer, id),
      () => undefined,
    );
  return ask({ reference: (await rawServer({ onPeer, welcome })).reference() });
}

describe('a client with 256 MiB of heap', () => {
  const malformed = (outcome) => ({ code: 'PROTOCOL_ERROR', reason: 'malformed-message', outcome });
  const over = (reason, outcome) => ({ code: 'LIMIT_EXCEEDED', reason, outcome });
  const result =
    (values, flags = 0) =>
    (peer, id) =>
      peer.send(Kind.RESULT, id, values, flags);
  const error = { $: ['error', { name: 'E', message: '' }] };
  const attached = Flag.TAGGED | Flag.ATTACHMENTS;

  it.each(Object.entries(BOMBS))('refuses a result of %s', async (_, bomb) => {
    expect(await outcomeOf(result([bomb()]))).toEqual(over('max-buffered-bytes', 'ran'));
  });

  it.each([
    ['a result that is too large', result([new Uint8Array(4 * MIB)]), over('max-message-bytes', 'ran')],
    ['a result that is too deep', result([verbatim(Buffer.alloc(MIB, 0x91))]), over('max-depth', 'ran')],
    ['a result of too many errors', result([times(1001, () => error)], Flag.TAGGED), over('too-many-errors', 'ran')],
    [
      'a result of too many streams',
      result([times(4097, (i) => ['stream', i]), 0], attached),
      over('max-streams', 'ran'),
    ],
    ['a result that is only declared', result([verbatim([0xdd, 255, 255, 255, 255])]), malformed('ran')],
    ['a result that is missing', result([]), malformed('ran')],
    ['a failure with no message', (peer, id) => peer.send(Kind.ERROR, id, [7]), malformed('unknown')],
    ['a failure with a heavy head', (peer, id) => peer.send(Kind.ERROR, id, [SPARSE_KEY_HEAD]), malformed('unknown')],
    [
      'a failure of an unknown kind',
      (peer, id) => peer.send(Kind.ERROR, id, [{ code: 'NEW', message: '', outcome: 'maybe' }]),
      { code: 'INTERNAL', outcome: 'unknown' },
    ],
    ['a second welcome', (peer) => peer.send(Kind.WELCOME, 0, [{ server: 's', client: [] }]), malformed('unknown')],
    ['a broken frame', (peer) => peer.sendFrame(Uint8Array.of(1)), malformed('unknown')],
    ['a text frame', (peer) => peer.sendFrame('hello'), malformed('unknown')],
    ['bytes that are no WebSocket frame', (peer) => peer.ws._socket.write('HTTP/1.1 502'), malformed('unknown')],
    ['an oversized frame', (peer) => peer.sendFrame(new Uint8Array(5 * MIB)), over('max-message-bytes', 'unknown')],
  ])('turns %s into a typed error', async (_, answer, expected) => {
    expect(await outcomeOf(answer)).toEqual(expected);
  });

  it('takes nonsense in a welcome for silence', async () => {
    const odd = { toString: 1, valueOf: 1 };
    const welcome = { time: odd, limits: { maxMessageBytes: odd, maxLogins: -1 } };
    expect(await outcomeOf(result(['fine']), welcome)).toEqual({ result: 'fine' });
  });

  it('passes over answers to calls that it never made, and kinds that it may ignore', async () => {
    const noise = [Kind.RESULT, Kind.ERROR, Kind.ITEM, Kind.END, Kind.STOP, Kind.CANCEL, 200];
    const answer = (peer, id) =>
      peer.sendFrame(Buffer.concat([...noise.map((kind) => message(kind, 77)), message(Kind.RESULT, id, [1])]));
    expect(await outcomeOf(answer)).toEqual({ result: 1 });
  });

  it('leaves a server that floods it and never reads the answers', async () => {
    const frame = Buffer.concat(times(100_000, () => message(99)));
    const flood = (peer) => {
      peer.ws.pause();
      for (let i = 0; i < 20; i++) peer.sendFrame(frame);
    };
    expect(await outcomeOf(flood)).toEqual(over('max-buffered-bytes', 'unknown'));
  });
});

describe('a client', () => {
  it('refuses calls past maxCalls, while connecting and once connected', async () => {
    const finish = gate();
    const { stub, server } = await connect({ wait: () => finish.opened }, { client: { limits: { maxCalls: 3 } } });
    const calls = times(3, () => stub.wait());
    const refusal = { code: 'LIMIT_EXCEEDED', reason: 'max-calls', outcome: 'not-run' };
    expect(await failureOf(stub.wait())).toMatchObject(refusal);
    await expect.poll(() => server.stats().calls).toBe(3);
    expect(await failureOf(stub.wait())).toMatchObject(refusal);
    finish.open(1);
    expect(await Promise.all([...calls, calls[2].then(() => stub.wait())])).toEqual([1, 1, 1, 1]);
  });

  it('refuses calls past maxBufferedBytes while the server does not read', async () => {
    const raw = await rawServer({ onPeer: (peer) => peer.ws.pause() });
    const client = await startClient(undefined, { limits: { maxBufferedBytes: 8 * MIB } });
    const stub = client.stub(RemoteRef.fromJSON(raw.reference()));
    const error = await Promise.race(times(40, () => failureOf(stub.ask(new Uint8Array(MIB)))));
    expect(error).toMatchObject({ code: 'LIMIT_EXCEEDED', reason: 'max-buffered-bytes', outcome: 'not-run' });
    expect(client.stats().bufferedBytes).toBeLessThanOrEqual(8 * MIB + 1000);
  });

  it('takes messages over 4 MiB when both ends allow them', async () => {
    const limits = { maxMessageBytes: 8 * MIB };
    const { stub } = await connect({ echo: (value) => value }, { client: { limits }, server: { limits } });
    expect(await stub.echo('x'.repeat(7 * MIB))).toHaveLength(7 * MIB);
  });
});

it.each([
  [{ maxMesageBytes: 1 }, /did you mean "maxMessageBytes"/],
  [{ maxCalls: 0 }, /limits.maxCalls must be a number above zero/],
  [{ maxCalls: NaN }, /limits.maxCalls must be a number above zero/],
  [{ maxStreams: '10' }, /limits.maxStreams must be a number above zero/],
  [{ maxDepth: 1001 }, /limits.maxDepth is at most 1000/],
  [{ maxMessageBytes: Infinity }, /limits.maxMessageBytes is at most/],
])('refuses the limits %o at both ends', async (limits, cause) => {
  expect(() => createClient({ trust: pki.trust, limits })).toThrow(cause);
  await expect(startServer({ limits })).rejects.toThrow(cause);
});

describe('a client at maxConnections', () => {
  async function twoServers() {
    const [arrived, release] = [gate(), gate()];
    const impl = { ping: () => 'pong', hold: () => (arrived.open(), release.opened) };
    const client = await startClient('alice', { limits: { maxConnections: 1 } });
    const stubOf = async () =>
      client.stub((await startServer()).exportObject(impl, { methods: { ping: {}, hold: {} } }));
    return { client, first: await stubOf(), second: await stubOf(), arrived, release };
  }

  it('closes an idle connection to open another', async () => {
    const { client, first, second } = await twoServers();
    for (const stub of [first, second, first]) expect(await stub.ping()).toBe('pong');
    expect(client.stats().connections).toBe(1);
  });

  it('refuses a call that needs one more while the others are opening or in use', async () => {
    const { first, second, arrived, release } = await twoServers();
    const refusal = { code: 'LIMIT_EXCEEDED', reason: 'max-connections', outcome: 'not-run' };
    const held = first.hold();
    expect(await failureOf(second.ping())).toMatchObject(refusal);
    await arrived.opened;
    expect(await failureOf(second.ping())).toMatchObject(refusal);
    release.open('done');
    expect(await held).toBe('done');
    expect(await second.ping()).toBe('pong');
  });
});
