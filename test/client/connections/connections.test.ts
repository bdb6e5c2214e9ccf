import { once } from 'node:events';
import { createServer as createTcpServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { createRegistry, RemoteRef, currentCall, withOptions } from 'securecall';
import { describe, expect, it, onTestFinished } from 'vitest';
import { fakeClock } from '../../support/fake-clock.js';
import { startProxy } from '../../support/faulty-proxy.js';
import { Kind, rawClient, rawServer } from '../../support/raw-peer.js';
import { failureOf, gate, issuer, mirror, startClient, startServer } from '../../support/world.js';

const ANYONE = { allow: 'anyone' };
// Shorter than any other of the client's periods, so that a heartbeat is the first thing that the clock runs.
const HEARTBEAT_MS = 100;

async function callRaw(raw, options = {}) {
  const client = await startClient(undefined, { timeoutMs: Infinity, ...options });
  return { client, stub: client.stub(RemoteRef.fromJSON(raw.reference())) };
}

/** A client on a clock of its own, whose call to `wait` is running behind a proxy. */
async function waitingCall(serverOptions = {}) {
  const [started, finish, clock] = [gate(), gate(), fakeClock()];
  const server = await startServer(serverOptions);
  const wait = () => (started.open(currentCall().signal), finish.opened);
  const ref = server.exportObject({ wait, echo: (value) => value }, { methods: { wait: {}, echo: {} } });
  const proxy = await startProxy(server);
  const client = await startClient('alice', { clock, heartbeatMs: HEARTBEAT_MS, timeoutMs: Infinity });
  const stub = client.stub(proxy.route(ref));
  const answer = stub.wait().catch((error) => error);
  return { server, client, proxy, clock, stub, answer, finish, signal: await started.opened };
}

describe('heartbeats', () => {
  it('fail a call with outcome unknown within three periods of a silent drop', async () => {
    const { proxy, clock, answer, client } = await waitingCall();
    proxy.endAll('silence');
    await clock.advance(2 * HEARTBEAT_MS);
    expect(client.stats().calls).toBe(1);
    await clock.advance(HEARTBEAT_MS);
    expect(await answer).toMatchObject({ code: 'CONNECTION_LOST', reason: 'heartbeat-timeout', outcome: 'unknown' });
    expect(client.stats()).toMatchObject({ connections: 0, calls: 0 });
  });

  it('let a server forget a client that has vanished, and signal its methods', async () => {
    const clock = fakeClock();
    const { proxy, server, signal } = await waitingCall({ clock, heartbeatMs: HEARTBEAT_MS });
    proxy.endAll('silence');
    await clock.advance(3 * HEARTBEAT_MS);
    expect(signal.reason).toMatchObject({ code: 'CONNECTION_LOST', reason: 'heartbeat-timeout' });
    expect(server.stats().connections).toBe(0);
  });

  it('notice a drop although calls keep being made', async () => {
    const { proxy, clock, stub, answer } = await waitingCall();
    proxy.endAll('silence');
    for (let beat = 0; beat < 3; beat++) {
      stub.echo('x'.repeat(30_000 - beat * 9000)).catch(() => undefined);
      await clock.advance(HEARTBEAT_MS);
    }
    expect(await answer).toMatchObject({ reason: 'heartbeat-timeout' });
  });

  it('keep a connection whose peer does nothing but answer them', async () => {
    const [raw, clock] = [await rawServer(), fakeClock()];
    const answer = (await callRaw(raw, { clock, heartbeatMs: HEARTBEAT_MS })).stub.ask();
    const peer = await raw.accept();
    const { id } = await peer.next(Kind.CALL);
    await clock.advance(HEARTBEAT_MS);
    for (let round = 0; round < 5; round++) {
      await clock.advance(HEARTBEAT_MS);
      await peer.next(Kind.PING);
      peer.send(Kind.PONG);
      await peer.settled();
      await clock.advance(HEARTBEAT_MS);
    }
    peer.send(Kind.RESULT, id, ['at last']);
    expect(await answer).toBe('at last');
  });

  it('do not blame the peer when this process was too busy to read its answer', async () => {
    const [raw, clock] = [await rawServer(), fakeClock()];
    const answer = (await callRaw(raw, { clock, heartbeatMs: HEARTBEAT_MS })).stub.ask();
    const peer = await raw.accept();
    const { id } = await peer.next(Kind.CALL);
    await clock.advance(2 * HEARTBEAT_MS);
    await peer.next(Kind.PING);
    // As after a long pause: a timer is due, and the answer lies unread in the socket.
    await new Promise((resolve) =>
      setTimeout(() => {
        peer.send(Kind.PONG);
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 100);
        resolve(clock.advance(HEARTBEAT_MS));
      }),
    );
    peer.send(Kind.RESULT, id, ['still here']);
    expect(await answer).toBe('still here');
  });
});

describe('reconnection', () => {
  it.each(['close', 'reset'])('keeps a stub and its token working after a %s', async (ending) => {
    const server = await startServer();
    const proxy = await startProxy(server);
    const client = await startClient(undefined, { token: await issuer.token('bob') });
    const stub = client.stub(proxy.route(server.exportObject(mirror(), { methods: { whoami: {} } })));
    for (let round = 0; round < 3; round++) {
      expect((await stub.whoami()).name).toBe(issuer.principal('bob'));
      proxy.endAll(ending);
      await expect.poll(() => client.stats().connections).toBe(0);
    }
    expect(proxy.met.connections).toBe(3);
  });

  it('finds a named object again after its server and registry have restarted, even during a rest', async () => {
    async function start(label: string) {
      const server = await startServer({ advertise: proxy.url });
      const ref = server.exportObject({ label: () => label }, { methods: { label: {} } });
      await (await createRegistry(server)).bind('thing', ref);
      return (proxy.target = server);
    }
    const proxy = await startProxy({ port: 0 }, () => (down ? { ending: 'close', afterBytes: 1 } : {}));
    let down = false;
    const [first, clock] = [await start('first'), fakeClock()];
    const client = await startClient('alice', { clock, registries: [proxy.url], timeoutMs: Infinity });
    const stub = await client.naming.lookup('thing');
    /** Moves the clock on, through every rest, until the call has settled. */
    async function patiently(call) {
      let outcome;
      call.then(
        (result) => (outcome = result),
        (error) => (outcome = error.code),
      );
      while (!outcome) await sleep(1).then(() => clock.advance(1));
      return outcome;
    }
    expect(await stub.label()).toBe('first');
    down = true;
    await first.close();
    await start('second');
    expect(await patiently(stub.label())).toBe('CONNECT_FAILED');
    down = false;
    expect(await patiently(stub.label())).toBe('second');
  });

  /** A server that takes each connection, and a way to learn how long the client rests after it hangs up. */
  async function flapping(options = {}) {
    const [raw, clock] = [await rawServer(), fakeClock()];
    const { stub } = await callRaw(raw, { clock, heartbeatMs: 1e9, idleTimeoutMs: 1e9, ...options });
    let answer = failureOf(stub.ask());
    return async function restAfter(livedMs: number) {
      const peer = await raw.accept();
      await peer.next(Kind.CALL);
      await clock.advance(livedMs);
      peer.terminate();
      await answer;
      answer = failureOf(stub.ask());
      await expect.poll(() => clock.pending(), { interval: 1 }).toHaveLength(1);
      const [restMs] = clock.pending();
      await clock.advance(restMs + 0.001);
      return restMs;
    };
  }

  it('rests twice as long each time that a server accepts and hangs up, up to a cap, with jitter', async () => {
    const restAfter = await flapping({ maxBackoffMs: 1000 });
    const shares = [];
    for (const ceiling of [50, 100, 200, 400, 800, 1000, 1000, 1000]) shares.push((await restAfter(0)) / ceiling);
    expect(shares.filter((share) => share < 0.5 || share > 1)).toEqual([]);
    expect(new Set(shares).size).toBe(shares.length);
  });

  it('goes back to short rests only after a connection has lasted ten seconds', async () => {
    const restAfter = await flapping();
    for (let round = 0; round < 4; round++) await restAfter(0);
    expect(await restAfter(9_900)).toBeGreaterThanOrEqual(400);
    expect(await restAfter(10_001)).toBeLessThanOrEqual(50);
  });

  it('dials once for any number of calls to an address that is down', async () => {
    const server = await startServer();
    const proxy = await startProxy(server, () => ({ ending: 'close', afterBytes: 1 }));
    const stub = (await startClient('alice')).stub(
      proxy.route(server.exportObject(mirror(), { methods: { whoami: {} } })),
    );
    for (const dials of [1, 2, 3]) {
      const errors = await Promise.all(Array.from({ length: 100 }, () => failureOf(stub.whoami())));
      expect(new Set(errors.map(({ code, outcome }) => `${code} ${outcome}`))).toEqual(
        new Set(['CONNECT_FAILED not-run']),
      );
      expect(proxy.met.connections).toBe(dials);
    }
  });
});

describe('an idle connection', () => {
  it('is closed by the client, and opened again by the next call', async () => {
    const clock = fakeClock();
    const server = await startServer();
    const client = await startClient('alice', { clock, heartbeatMs: 1e9 });
    const stub = client.stub(server.exportObject(mirror(), { methods: { whoami: {} } }));
    await stub.whoami();
    await clock.advance(59_000);
    expect(client.stats().connections).toBe(1);
    await clock.advance(3000);
    await expect.poll(() => [client.stats().connections, server.stats().connections]).toEqual([0, 0]);
    expect((await stub.whoami()).name).toMatch(/alice/);
  });

  it('is closed by the server, whatever heartbeats and refused calls pass over it', async () => {
    const clock = fakeClock();
    const peer = await rawClient(await startServer({ clock, idleTimeoutMs: 4000 }));
    for (let second = 0; second < 4; second++) {
      await clock.advance(1000);
      await peer.settled();
      await peer.call('nothing', 'here');
    }
    await clock.advance(1000);
    expect((await peer.closed).why).toMatchObject({ code: 'UNAVAILABLE', reason: 'idle', outcome: 'not-run' });
  });

  it('is not one on which a call is running', async () => {
    const clock = fakeClock();
    const server = await startServer({ clock, idleTimeoutMs: 1000, heartbeatMs: 1e9 });
    const [started, finish] = [gate(), gate()];
    const ref = server.exportObject({ wait: () => (started.open(), finish.opened) }, { methods: { wait: ANYONE } });
    const client = await startClient(undefined, { clock, idleTimeoutMs: 1000, heartbeatMs: 1e9 });
    const answer = client.stub(ref).wait();
    await started.opened;
    await clock.advance(10_000);
    finish.open('done');
    expect(await answer).toBe('done');
  });
});

describe('connecting', () => {
  it('offers no compression, and accepts none', async () => {
    const raw = await rawServer();
    (await callRaw(raw)).stub.ask().catch(() => undefined);
    await raw.accept();
    expect(raw.requests[0].headers).not.toHaveProperty('sec-websocket-extensions');
    expect((await rawClient(await startServer(), { perMessageDeflate: true })).ws.extensions).toBe('');
  });

  it('gives up on a server that never begins TLS', async () => {
    const [mute, clock] = [createTcpServer(), fakeClock()];
    await once(mute.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void mute.close());
    const reference = { ...(await rawServer()).reference(), endpoints: [`wss://127.0.0.1:${mute.address().port}/`] };
    const failure = failureOf((await callRaw({ reference: () => reference }, { clock })).stub.ask());
    const [socket] = await once(mute, 'connection');
    const closed = once(socket.resume(), 'close');
    await clock.advance(10_000);
    expect(await failure).toMatchObject({ code: 'CONNECT_FAILED', reason: 'connect-timeout', outcome: 'not-run' });
    await closed;
  });

  it('gives up on a server that never sends its welcome, having sent it no call', async () => {
    const [raw, clock] = [await rawServer({ welcome: false }), fakeClock()];
    const failure = failureOf((await callRaw(raw, { clock })).stub.ask());
    const peer = await raw.accept();
    await clock.advance(10_000);
    expect(await failure).toMatchObject({ code: 'CONNECT_FAILED', reason: 'connect-timeout', outcome: 'not-run' });
    await peer.closed;
    expect(peer.unread.map(({ kind }) => kind)).not.toContain(Kind.CALL);
  });
});

it('ends each of many calls at its own deadline, in whatever order they were made and answered', async () => {
  const [raw, clock] = [await rawServer(), fakeClock()];
  const { stub, client } = await callRaw(raw, { clock });
  const timeouts = Array.from({ length: 60 }, (_, i) => 10 * (1 + ((i * 37) % 60)));
  const ends = timeouts.map((timeoutMs) =>
    withOptions(stub, { timeoutMs })
      .ask(timeoutMs)
      .catch(() => clock.elapsed()),
  );
  const peer = await raw.accept();
  for (let left = timeouts.length; left > 0; left--) {
    const { id, values } = await peer.next(Kind.CALL);
    if (values[1][0] % 30 === 0) peer.send(Kind.RESULT, id, ['answered']);
  }
  await expect.poll(() => client.stats().calls).toBe(40);
  await clock.advance(600);
  expect(await Promise.all(ends)).toEqual(timeouts.map((ms) => (ms % 30 === 0 ? 'answered' : ms)));
});
