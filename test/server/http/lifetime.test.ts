import { once } from 'node:events';
import { Agent } from 'node:http';
import { Readable } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { currentCall } from 'securecall';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { send } from '../connections/http.js';
import { credentialFolder } from '../../credentials/files/files.js';
import { fakeClock } from '../../support/fake-clock.js';
import { rawClient } from '../../support/raw-peer.js';
import { AT_REST, gate, id, issuer, pki } from '../../support/world.js';
import {
  bearer,
  exchange,
  httpCaller,
  problem,
  rawSocket,
  requestFor,
  serveHttp,
  sharedPort,
  urlOf,
} from './caller.js';

const callsOf = (server) => expect.poll(() => server.stats().calls);

/** A method that runs until its call is cut short. */
function listening() {
  const codes = [];
  const wait = () => {
    const { signal } = currentCall();
    codes.push('started');
    return new Promise((resolve) => signal.addEventListener('abort', () => resolve(codes.push(signal.reason.code))));
  };
  return { wait, codes, started: () => expect.poll(() => codes).toEqual(['started']) };
}

describe('before the body', () => {
  it('a caller who may not call is refused', async () => {
    const { post } = await serveHttp({ echo() {} }, { allow: [id('bob')] });
    const { sending, answer } = post.open('S/echo', { headers: { 'content-length': 1_000_000 } });
    sending.flushHeaders();
    expect(await answer()).toMatchObject({ ...problem(403, 'not-allowed'), headers: { connection: 'close' } });
  });

  it('a length past the limit is refused', async () => {
    const { post } = await serveHttp({ echo() {} });
    const { sending, answer } = post.open('S/echo', { headers: { 'content-length': 2 ** 30 } });
    sending.flushHeaders();
    expect(await answer()).toMatchObject({ ...problem(413, 'max-message-bytes'), headers: { connection: 'close' } });
  });

  it('a refused caller whose body never ends loses its connection', async () => {
    const clock = fakeClock();
    const { server } = await serveHttp({ echo() {} }, {}, { clock });
    const socket = rawSocket(server);
    socket.write(requestFor('S/echo').slice(0, -1));
    await once(socket, 'data');
    await clock.advance(1000);
    await expect.poll(() => socket.destroyed, { timeout: 5000 }).toBe(true);
  });
});

const colliding = (count) => Array.from({ length: count }, (_, n) => ({ $bigint: `${BigInt(n) << 64n}` }));
const objectWith = (count, keyOf) => Object.fromEntries(Array.from({ length: count }, (_, n) => [keyOf(n), 0]));

describe('a body', () => {
  it.each([
    ['max-message-bytes', 413, { maxMessageBytes: 1000 }, `["${'x'.repeat(1000)}"]`],
    ['max-depth', 413, { maxDepth: 3 }, '[[[[]]]]'],
    ['max-buffered-bytes', 413, { maxBufferedBytes: 100_000 }, `[[${'{},'.repeat(2000)}0]]`],
    ['max-argument-bytes', 429, { maxArgumentBytes: 100_000 }, `[[${'{},'.repeat(2000)}0]]`],
    ['too-many-arguments', 413, {}, `[${'0,'.repeat(10_000)}0]`],
    ['too-many-errors', 413, {}, `[[${'{"$error":{"message":""}},'.repeat(1001)}0]]`],
    ['colliding-keys', 413, {}, [{ $set: colliding(2000) }]],
    ['colliding-keys', 413, {}, [{ $map: colliding(2000).map((key) => [key, 0]) }]],
    ['colliding-keys', 413, {}, new Array(100).fill({ $set: colliding(200) })],
    ['max-buffered-bytes', 413, { maxBufferedBytes: 200_000 }, [objectWith(1000, (n) => n * 1000)]],
    ['max-buffered-bytes', 413, { maxBufferedBytes: 2e6 }, [objectWith(30, (n) => `k${n}`.padEnd(17_000))]],
  ])('is held to %s, even if it does not state its length', async (reason, status, limits, body) => {
    const echo = vi.fn();
    const { post, server } = await serveHttp({ echo }, {}, { limits });
    const chunked = { headers: { 'transfer-encoding': 'chunked' } };
    expect(await post('S/echo', body, chunked)).toMatchObject(problem(status, reason));
    expect(echo).not.toHaveBeenCalled();
    expect((await post('S/echo', '[[["\\"[[[["]]]', chunked)).status).toBe(200);
    await expect.poll(() => server.stats()).toMatchObject(AT_REST);
  });

  it.each([
    ['its deadline', 1000, ({ clock }) => clock.advance(1000), problem(503, 'deadline-exceeded')],
    ['30 seconds', 90_000, ({ clock }) => clock.advance(30_000), problem(503, 'body-too-slow')],
    [
      'revocation',
      90_000,
      ({ clock, server }) => (server.revoke({ principal: id('alice') }), clock.advance(250)),
      problem(401, 'principal-revoked'),
    ],
    [
      'revocation just before its end',
      90_000,
      ({ server, sending }) => (server.revoke({ principal: id('alice') }), sending.end(']')),
      problem(401, 'principal-revoked'),
    ],
    [
      'a forced unexport',
      90_000,
      ({ server, ref }) => server.unexportObject(ref, { force: true }),
      problem(404, 'no-such-object'),
    ],
    [
      'the end of the grace period',
      90_000,
      ({ server }) => server.close({ graceMs: 0 }) && undefined,
      problem(503, 'shutting-down'),
    ],
  ])('that is still arriving counts as a call, and ends with %s', async (what, timeoutMs, end, expected) => {
    const echo = vi.fn();
    const clock = what.includes('grace') ? undefined : fakeClock();
    const { post, server, ref } = await serveHttp({ echo }, {}, { clock });
    const { sending, answer } = post.open('S/echo', { headers: { 'securecall-timeout-ms': timeoutMs } });
    sending.write('[1');
    await expect.poll(() => server.stats()).toMatchObject({ calls: 1, bufferedBytes: 2 });
    expect(await server.unexportObject(ref)).toBe(false);
    await end({ clock, server, ref, sending });
    expect(await answer()).toMatchObject(expected);
    sending.destroy();
    expect(echo).not.toHaveBeenCalled();
    await expect.poll(() => server.stats()).toMatchObject(AT_REST);
  });

  it('that comes a byte at a time counts for the memory that this takes', async () => {
    const { post } = await serveHttp({ echo() {} }, {}, { limits: { maxBufferedBytes: 100_000 } });
    const { sending, answer } = post.open('S/echo');
    for (const byte of `["${'x'.repeat(1000)}"]`) sending.write(byte);
    sending.end();
    expect(await answer()).toMatchObject(problem(413, 'max-buffered-bytes'));
  });

  it('that is cut off runs nothing and leaves nothing behind', async () => {
    const echo = vi.fn();
    const { post, server } = await serveHttp({ echo });
    const { sending } = post.open('S/echo', { headers: { 'content-length': 10 } });
    sending.write('[1]');
    await callsOf(server).toBe(1);
    sending.destroy();
    await expect.poll(() => server.stats()).toMatchObject({ ...AT_REST, connections: 0 });
    expect(echo).not.toHaveBeenCalled();
  });
});

describe('a running call', () => {
  it('is aborted when its caller hangs up', async () => {
    const { wait, codes, started } = listening();
    const { post } = await serveHttp({ wait });
    const { sending } = post.open('S/wait');
    sending.end('[]');
    await started();
    sending.destroy();
    await expect.poll(() => codes).toEqual(['started', 'CANCELLED']);
  });

  it('is answered at its deadline, and counts until its method returns', async () => {
    const [clock, { open, opened }, began] = [fakeClock(), gate(), gate()];
    const { post, server } = await serveHttp(
      { wait: () => (began.open(), opened) },
      {},
      { clock, limits: { maxCalls: 1 } },
    );
    const answer = post('S/wait');
    await began.opened;
    await clock.advance(30_000);
    expect(await answer).toMatchObject(problem(500, 'deadline-exceeded', 'unknown'));
    expect(await post('S/wait')).toMatchObject(problem(429, 'max-calls'));
    open();
    await callsOf(server).toBe(0);
  });

  it('has a stream that comes after its deadline closed, and not read', async () => {
    const [clock, { open, opened }, began] = [fakeClock(), gate(), gate()];
    const { post, server } = await serveHttp({ late: () => (began.open(), opened) }, {}, { clock });
    const answer = post('S/late');
    await began.opened;
    await clock.advance(30_000);
    await answer;
    const stream = Readable.from(['unread']);
    open(stream);
    await expect.poll(() => server.stats()).toMatchObject(AT_REST);
    expect([stream.destroyed, stream.readableDidRead]).toEqual([true, false]);
  });

  it('is sent no item once its caller would be refused', async () => {
    let isAllowed = true;
    async function* items() {
      yield 'public';
      isAllowed = false;
      yield 'secret';
    }
    const { post } = await serveHttp({ items }, { allow: () => isAllowed });
    expect((await post('S/items')).lines).toMatchObject([{ item: 'public' }, { problem: { reason: 'not-allowed' } }]);
  });

  it('is sent no result whose JSON is past maxMessageBytes', async () => {
    const { post } = await serveHttp({ text: () => '\0'.repeat(200) }, {}, { limits: { maxMessageBytes: 1000 } });
    expect(await post('S/text')).toMatchObject(problem(500, 'max-message-bytes', 'ran'));
  });

  it('loses its stream when its caller is revoked', async () => {
    async function* silent() {
      yield await new Promise(() => undefined);
    }
    const { post, server } = await serveHttp({ silent });
    const { sending, response, answer } = post.open('S/silent');
    sending.end('[]');
    await response;
    server.revoke({ principal: id('alice') });
    expect((await answer()).lines).toMatchObject([{ problem: { reason: 'principal-revoked', outcome: 'ran' } }]);
  });

  it('is waited for by a closing server, which takes no other', async () => {
    const { open, opened } = gate();
    const { post, server } = await serveHttp({ wait: () => opened, ping() {} });
    const running = post('S/wait');
    await callsOf(server).toBe(1);
    const idle = await httpCaller(server, 'bob');
    await idle('S/ping');
    const closing = server.close({ graceMs: 60_000 });
    expect(await post('S/ping')).toMatchObject({ ...problem(503, 'shutting-down'), headers: { connection: 'close' } });
    open('done');
    expect(await running).toMatchObject({ body: { result: 'done' }, headers: { connection: 'close' } });
    await closing;
    await expect.poll(() => server.stats().connections).toBe(0);
  });
});

describe('a result that is ready', () => {
  it('reaches a caller who closed its half of the connection with the request', async () => {
    const { server } = await serveHttp({ ping: () => 'pong' }, { allow: 'anyone' });
    const socket = rawSocket(server);
    await once(socket, 'secureConnect');
    socket.end(requestFor('S/ping'));
    expect((await socket.toArray()).join('')).toContain('{"result":"pong"}');
  });

  it('reaches its caller although the server closes in the same turn', async () => {
    const stop = () => (queueMicrotask(() => void server.close({ graceMs: 0 })), 'stopping');
    const { server, post } = await serveHttp({ stop });
    expect((await post('S/stop')).body).toEqual({ result: 'stopping' });
  });
});

describe('connections', () => {
  it('are limited, and an idle anonymous one gives way', async () => {
    const { server, post } = await serveHttp({ ping() {} }, { allow: 'anyone' }, { limits: { maxConnections: 1 } });
    expect((await (await httpCaller(server))('S/ping')).status).toBe(200);
    expect((await post('S/ping')).status).toBe(200);
    expect(await (await httpCaller(server, 'bob'))('S/ping')).toMatchObject(problem(429, 'max-connections'));
  });

  it('outlive handshakeTimeoutMs once a call has been admitted, and end after too many bad tokens', async () => {
    const clock = fakeClock();
    const { server } = await serveHttp(
      { peer: () => currentCall().peer },
      {},
      { clock, limits: { maxFailedLogins: 2 } },
    );
    const post = await httpCaller(server);
    const token = bearer(await issuer.token('bob'));
    const { body } = await post('S/peer', [], token);
    await clock.advance(11_000);
    expect((await post('S/peer', [], token)).body).toEqual(body);
    for (const connection of ['keep-alive', 'close'])
      expect((await post('S/peer', [], bearer('bad'))).headers).toMatchObject({ connection });
  });

  it('count only bad tokens in a row, and none from a gateway with a certificate', async () => {
    const { server, post: gateway } = await serveHttp({ ping() {} }, {}, { limits: { maxFailedLogins: 2 } });
    const stranger = await httpCaller(server);
    for (const token of [await issuer.token('bob'), 'bad', await issuer.token('carol'), 'bad'])
      expect((await stranger('S/ping', [], bearer(token))).headers.connection).toBe('keep-alive');
    for (const options of [{}, bearer('bad'), bearer('bad')])
      expect((await gateway('S/ping', [], options)).headers.connection).toBe('keep-alive');
  });

  it('end with the first answer after maxConnectionAgeMs', async () => {
    const clock = fakeClock();
    const { post } = await serveHttp({ ping() {} }, {}, { clock, maxConnectionAgeMs: 1000 });
    expect((await post('S/ping')).headers.connection).toBe('keep-alive');
    await clock.advance(1000);
    expect(await post('S/ping')).toMatchObject({ status: 200, headers: { connection: 'close' } });
  });

  it('keep no more than maxLogins tokens, and none for over a minute', async () => {
    const clock = fakeClock();
    const { server, post } = await serveHttp({ ping() {} }, {}, { clock, limits: { maxLogins: 2 } });
    for (const name of 'abc') expect((await post('S/ping', [], bearer(await issuer.token(name)))).status).toBe(200);
    expect(server.stats().logins).toBe(2);
    await clock.advance(60_000);
    expect(server.stats().logins).toBe(0);
  });

  it('keep no more tokens than fit maxBufferedBytes', async () => {
    const { server, post } = await serveHttp({ ping() {} }, {}, { limits: { maxBufferedBytes: 20_000 } });
    for (const name of 'abc') {
      const token = await issuer.token(name, { claims: { padding: 'x'.repeat(6000) } });
      expect((await post('S/ping', [], bearer(token))).status).toBe(200);
    }
    expect(server.stats().logins).toBe(2);
  });

  it("stay on HTTP/1.1 when a client offers HTTP/2 with each request, as Java's does", async () => {
    const clock = fakeClock();
    const { server } = await serveHttp({ peer: () => currentCall().peer }, { allow: 'anyone' }, { tls: false, clock });
    const agent = new Agent({ keepAlive: true });
    onTestFinished(() => agent.destroy());
    const headers = { 'content-type': 'application/json', connection: 'Upgrade', upgrade: 'h2c' };
    const call = () => send(`${urlOf(server)}/S/peer`, { method: 'POST', agent, headers, body: '[]' });
    const first = await call();
    expect(first.status).toBe(200);
    expect(await call()).toEqual(first);
    await clock.advance(11_000);
    expect(await call()).toEqual(first);
  });

  it('run one request at a time', async () => {
    const ping = vi.fn();
    const { server, audited } = await serveHttp({ ping }, { allow: 'anyone' });
    expect(await exchange(server, requestFor('S/ping').repeat(2))).toMatch(/^HTTP\/1.1 200 .*connection: close/s);
    expect(ping).toHaveBeenCalledOnce();
    expect(audited).toMatchObject([{ reason: 'pipelined' }]);
  });

  it('do not become a WebSocket while a call is still to be answered', async () => {
    const { server } = await serveHttp({ wait: listening().wait }, { allow: 'anyone' });
    const socket = rawSocket(server);
    socket.write(requestFor('S/wait'));
    await callsOf(server).toBe(1);
    const key = `Sec-WebSocket-Key: ${btoa('sixteen bytes ok')}`;
    const upgrade = ['GET / HTTP/1.1', 'Host: s', 'Connection: Upgrade', 'Upgrade: websocket', key];
    socket.write(
      [...upgrade, 'Sec-WebSocket-Version: 13', 'Sec-WebSocket-Protocol: securecall.v1', '', ''].join('\r\n'),
    );
    const answer = await new Promise((resolve) => socket.on('data', resolve).on('close', () => resolve('none')));
    expect(String(answer)).toBe('none');
    await expect.poll(() => server.stats()).toMatchObject({ ...AT_REST, connections: 0 });
  });

  it('run nothing behind their last answer, and end in a flood of requests', async () => {
    const ping = vi.fn();
    const { server, audited } = await serveHttp({ ping }, { allow: 'anyone' });
    await exchange(server, requestFor('S/missing') + requestFor('S/ping').repeat(100));
    expect(ping).not.toHaveBeenCalled();
    expect(audited.map(({ reason }) => reason)).toEqual(['no-such-method', ...new Array(17).fill('pipelined')]);
  });

  it('end if their caller leaves short answers unread', async () => {
    const clock = fakeClock();
    let called = gate();
    const ping = () => (called.open(), 'x'.repeat(15_000));
    const { server } = await serveHttp({ ping }, { allow: 'anyone' }, { clock });
    const socket = rawSocket(server).pause();
    async function isStuck() {
      for (let turn = 0; turn < 50 && server.stats().bufferedBytes > 0; turn++) await nextTurn();
      return server.stats().bufferedBytes > 0;
    }
    do {
      called = gate();
      socket.write(requestFor('S/ping'));
      await called.opened;
    } while (!(await isStuck()));
    await clock.advance(330_000);
    await expect.poll(() => server.stats()).toMatchObject({ ...AT_REST, connections: 0 });
  });

  it('end with the first answer after the certificate has changed', async () => {
    const files = await credentialFolder(await pki.issue('server'));
    const { post } = await serveHttp({ ping() {} }, {}, { identity: files.identity });
    expect((await post('S/ping')).headers.connection).toBe('keep-alive');
    await files.write(await pki.issue('server'));
    await files.identity.reload();
    expect(await post('S/ping')).toMatchObject({ status: 200, headers: { connection: 'close' } });
  });

  it('do not count if their caller leaves while its token is verified', async () => {
    const [asked, keys] = [gate(), gate()];
    const jwt = [{ ...issuer.jwt, jwks: () => (asked.open(), keys.opened) }];
    const { server, post, audited } = await serveHttp({ ping() {} }, {}, { jwt, auditCalls: true });
    const { sending } = (await httpCaller(server)).open('S/ping', bearer(await issuer.token('bob')));
    sending.end('[]');
    await asked.opened;
    sending.destroy();
    await post('S/ping');
    keys.open(issuer.jwks);
    await expect.poll(() => server.stats().logins).toBe(1);
    expect([audited.length, server.stats()]).toMatchObject([1, { calls: 0, connections: 1 }]);
  });
});

describe('anonymous connections', () => {
  const limits = { maxAnonymousConnections: 1 };
  const peer = () => currentCall().peer;

  it('are limited apart from the others, and a busy one does not give way', async () => {
    const { open, opened } = gate();
    const { server, post } = await serveHttp({ wait: () => opened, peer }, { allow: 'anyone' }, { limits });
    const waiting = (await httpCaller(server))('S/wait');
    await callsOf(server).toBe(1);
    expect(await (await httpCaller(server))('S/peer')).toMatchObject(problem(429, 'max-anonymous-connections'));
    expect((await post('S/peer')).status).toBe(200);
    open();
    expect((await waiting).status).toBe(200);
  });

  it('stop giving way once they have shown a token', async () => {
    const { server } = await serveHttp({ peer }, { allow: 'anyone' }, { limits });
    const first = await httpCaller(server);
    const { body } = await first('S/peer');
    await first('S/peer', [], bearer(await issuer.token('bob')));
    expect((await (await httpCaller(server))('S/peer')).status).toBe(200);
    expect((await first('S/peer')).body).toEqual(body);
  });

  it('stop giving way once they have become WebSockets', async () => {
    const { server, ref } = await serveHttp({ peer }, { allow: 'anyone' }, { limits });
    const socket = rawSocket(server);
    socket.write(requestFor('S/peer'));
    await once(socket, 'data');
    const upgraded = await rawClient(server, { createConnection: () => socket });
    expect(server.stats().connections).toBe(1);
    expect((await (await httpCaller(server))('S/peer')).status).toBe(200);
    expect(await upgraded.call(ref, 'peer')).toHaveProperty('result');
  });

  it("give way on a shared port without cutting off the application's answer", async () => {
    const asked = gate();
    const https = await sharedPort((_, response) => asked.open(response));
    const { server } = await serveHttp({ peer }, { allow: 'anyone' }, { limits, server: https });
    const first = await httpCaller(server);
    await first('S/peer');
    const page = first('page');
    const response = await asked.opened;
    expect((await (await httpCaller(server))('S/peer')).status).toBe(200);
    response.end('a page');
    expect((await page).text).toBe('a page');
    expect((await first('S/peer')).status).toBe(200);
    expect(server.stats().connections).toBe(1);
  });
});
