import { RemoteRef, withOptions } from 'securecall';
import { describe, expect, it } from 'vitest';
import { startProxy } from '../../support/faulty-proxy.js';
import { Flag, Kind, message, rawClient, rawServer } from '../../support/raw-peer.js';
import { AT_REST, connect, failureOf, gate, startClient, startServer } from '../../support/world.js';

const GOING = { code: 'UNAVAILABLE', message: 'going', outcome: 'not-run' };

/** A server that treats each call as `handle` says, and a stub with a plain method and an idempotent one. */
async function scripted(handle) {
  const calls = [];
  const raw = await rawServer({
    async onPeer(peer) {
      for (let call; (call = await peer.next(Kind.CALL).catch(() => undefined));) {
        handle(peer, call.id, calls.push(call));
      }
    },
  });
  const client = await startClient(undefined, { maxBackoffMs: 2 });
  const stub = client.stub(RemoteRef.fromJSON(raw.reference({ pay: {}, read: { idempotent: true } })));
  return { stub, client, calls, repeats: () => calls.map(({ flags }) => Boolean(flags & Flag.REPEAT)) };
}

describe('a call whose connection is lost', () => {
  it('is not sent again, and its outcome is unknown', async () => {
    const { stub, calls } = await scripted((peer) => peer.terminate());
    expect(await failureOf(stub.pay())).toMatchObject({ code: 'CONNECTION_LOST', outcome: 'unknown' });
    expect(calls).toHaveLength(1);
  });

  it('is sent again if it had not left the process', async () => {
    const server = await startServer();
    const proxy = await startProxy(server);
    let runs = 0;
    const client = await startClient('alice');
    const stub = client.stub(proxy.route(server.exportObject({ pay: () => ++runs }, { methods: { pay: {} } })));
    await stub.pay();
    // The reset is read in this turn of the event loop, and the call would leave at its end.
    const answer = await new Promise((resolve) =>
      setTimeout(() => {
        proxy.endAll('reset');
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 100);
        resolve(stub.pay().catch((error) => error));
      }),
    );
    expect(answer).toBe(2);
  });

  it('is sent again if the server said, in closing, that it had not begun it', async () => {
    const { stub, repeats } = await scripted((peer, id, count) =>
      count === 1 ? peer.send(Kind.CLOSE, 0, [GOING]) : peer.send(Kind.RESULT, id, ['paid']),
    );
    expect(await stub.pay()).toBe('paid');
    expect(repeats()).toEqual([false, false]);
  });

  it('is given up as not run if the server keeps saying so', async () => {
    const { stub, calls } = await scripted((peer) => peer.send(Kind.CLOSE, 0, [GOING]));
    expect(await failureOf(stub.pay())).toMatchObject({ code: 'UNAVAILABLE', outcome: 'not-run' });
    expect(calls).toHaveLength(6);
  });

  it('still gets an answer that arrived just before, however much came ahead of it', async () => {
    const { stub } = await scripted((peer, id) => {
      const noise = Array.from({ length: 10_000 }, () => message(Kind.PONG));
      peer.sendFrame(Buffer.concat([...noise, message(Kind.RESULT, id, ['paid'])]));
      peer.ws.close();
    });
    expect(await stub.pay()).toBe('paid');
  });

  it('is not called not-run by a server that closes while running it', async () => {
    const server = await startServer();
    const begun = gate();
    const pay = () => (begun.open(), gate().opened);
    const ref = server.exportObject({ pay }, { methods: { pay: { allow: 'anyone' } } });
    const peer = await rawClient(server);
    const answer = peer.call(ref, 'pay');
    await begun.opened;
    peer.sendFrame(Uint8Array.of(1, 2, 3));
    expect((await answer).error).toMatchObject({ code: 'PROTOCOL_ERROR', outcome: 'unknown' });
  });
});

describe('a call to an idempotent method', () => {
  it('is repeated after a lost connection, and marked as a repeat', async () => {
    const { stub, repeats } = await scripted((peer, id, count) =>
      count < 3 ? peer.terminate() : peer.send(Kind.RESULT, id, [7]),
    );
    expect(await stub.read()).toBe(7);
    expect(repeats()).toEqual([false, true, true]);
  });

  it('is sent three times at most', async () => {
    const { stub, calls } = await scripted((peer) => peer.terminate());
    expect(await failureOf(stub.read())).toMatchObject({ code: 'CONNECTION_LOST', outcome: 'unknown' });
    expect(calls).toHaveLength(3);
  });

  it('stays unknown when its repeat is refused', async () => {
    const refusal = { code: 'NO_SUCH_METHOD', message: 'gone', outcome: 'not-run' };
    const { stub } = await scripted((peer, id, count) =>
      count === 1 ? peer.terminate() : peer.send(Kind.ERROR, id, [refusal]),
    );
    expect(await failureOf(stub.read())).toMatchObject({ code: 'NO_SUCH_METHOD', outcome: 'unknown' });
  });

  it.each([
    { code: 'INTERNAL', outcome: 'ran', thrown: true },
    { code: 'UNAVAILABLE', outcome: 'unknown', thrown: true },
    { code: 'DEADLINE_EXCEEDED', outcome: 'unknown' },
    { code: 'LIMIT_EXCEEDED', outcome: 'not-run' },
  ])('is not repeated after $code with outcome $outcome', async (failure) => {
    const { stub, calls } = await scripted((peer, id) => peer.send(Kind.ERROR, id, [{ ...failure, message: 'no' }]));
    expect(await failureOf(stub.read())).toMatchObject({ code: failure.code, outcome: failure.outcome });
    expect(calls).toHaveLength(1);
  });

  it('runs only once if the reference was wrong to call it idempotent', async () => {
    const server = await startServer();
    const proxy = await startProxy(server);
    let runs = 0;
    const ref = server.exportObject({ pay: () => (runs++, proxy.endAll('reset')) }, { methods: { pay: {} } });
    const json = proxy.route(ref).toJSON();
    json.methods.pay.idempotent = true;
    const error = await failureOf((await startClient('alice')).stub(RemoteRef.fromJSON(json)).pay());
    expect(error).toMatchObject({ code: 'UNSUPPORTED_OPERATION', reason: 'not-idempotent', outcome: 'unknown' });
    expect(runs).toBe(1);
  });
});

describe('the outcome', () => {
  const MIB = 1024 * 1024;
  const nested = (depth) => (depth === 0 ? 0 : [nested(depth - 1)]);
  const aborted = { signal: AbortSignal.abort() };
  const cases: [string, string, string, (stub, pair) => Promise<unknown>, object?][] = [
    ['an unknown method', 'NO_SUCH_METHOD', 'not-run', (stub) => stub.missing()],
    ['a denied caller', 'ACCESS_DENIED', 'not-run', (stub) => stub.give(), { exported: { allow: () => false } }],
    ['an argument that cannot travel', 'INVALID_ARGUMENT', 'not-run', (stub) => stub.give(Symbol())],
    [
      'an argument too deep for the server',
      'LIMIT_EXCEEDED',
      'not-run',
      (stub) => stub.give('big', nested(9)),
      { server: { limits: { maxDepth: 5 } } },
    ],
    ['a signal that was aborted before', 'CANCELLED', 'not-run', (stub) => withOptions(stub, aborted).give()],
    [
      'a client that was closed before',
      'CANCELLED',
      'not-run',
      (stub, { client }) => client.close().then(() => stub.give()),
    ],
    [
      'a server that was closed before',
      'CONNECT_FAILED',
      'not-run',
      (stub, { server }) => server.close().then(() => stub.give()),
    ],
    [
      'an object that was unexported',
      'NO_SUCH_OBJECT',
      'not-run',
      (stub, { server, ref }) => server.unexportObject(ref).then(() => stub.give()),
    ],
    ['a result that cannot travel', 'INVALID_ARGUMENT', 'ran', (stub) => stub.give('symbol')],
    [
      'a result too large for the server',
      'LIMIT_EXCEEDED',
      'ran',
      (stub) => stub.give('big'),
      { server: { limits: { maxMessageBytes: MIB / 2 } } },
    ],
    [
      'a result too large for the client',
      'LIMIT_EXCEEDED',
      'ran',
      (stub) => stub.give('big'),
      { client: { limits: { maxMessageBytes: MIB / 2 } } },
    ],
    [
      'a result too deep for the client',
      'LIMIT_EXCEEDED',
      'ran',
      (stub) => stub.give('deep'),
      { client: { limits: { maxDepth: 5 } } },
    ],
  ];

  it.each(cases)('of %s is %s, %s', async (_, code, outcome, act, options) => {
    let runs = 0;
    const results = { symbol: Symbol(), big: new Uint8Array(MIB), deep: nested(9) };
    const pair = await connect({ give: (what) => (runs++, results[what]) }, options);
    expect(await failureOf(act(pair.stub, pair))).toMatchObject({ code, outcome });
    expect(runs).toBe(outcome === 'ran' ? 1 : 0);
    await expect.poll(() => pair.client.stats()).toMatchObject(AT_REST);
  });

  it.each([
    ['the client closes', 'CANCELLED', ({ client }) => client.close()],
    ['the server closes', 'UNAVAILABLE', ({ server }) => server.close({ graceMs: 0 })],
    ['its object is unexported', 'NO_SUCH_OBJECT', ({ server, ref }) => server.unexportObject(ref, { force: true })],
    ['its signal is aborted', 'CANCELLED', (_, controller) => controller.abort()],
  ])('of a running call is unknown when %s', async (_, code, interrupt) => {
    const [started, controller] = [gate(), new AbortController()];
    const pair = await connect({ wait: () => (started.open(), gate().opened) });
    const failure = failureOf(withOptions(pair.stub, { signal: controller.signal }).wait());
    await started.opened;
    await interrupt(pair, controller);
    expect(await failure).toMatchObject({ code, outcome: 'unknown' });
  });
});
