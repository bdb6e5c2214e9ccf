// What HTTP's specifications, and the proxies that follow them, expect of a server.
import { once } from 'node:events';
import { propagation } from '@opentelemetry/api';
import { currentCall } from 'securecall';
import { openTelemetry } from 'securecall/opentelemetry';
import { describe, expect, it, onTestFinished } from 'vitest';
import { fakeClock } from '../../support/fake-clock.js';
import { gate, id, issuer, pki } from '../../support/world.js';
import { bearer, exchange, httpCaller, rawSocket, requestFor, serveHttp, sharedPort, urlOf } from './caller.js';

const ping = () => 'pong';
const metadata = () => currentCall().metadata;

it('ends a connection with its next answer while the server is not ready', async () => {
  const { server, post } = await serveHttp({ ping });
  for (const [ready, connection] of [
    [true, 'keep-alive'],
    [false, 'close'],
    [true, 'keep-alive'],
  ]) {
    server.ready = ready;
    expect(await post('S/ping')).toMatchObject({ status: 200, headers: { connection } });
  }
});

it('sends a space on a quiet stream every heartbeatMs, before a line that is still JSON', async () => {
  const [clock, { open, opened }] = [fakeClock(), gate()];
  async function* quiet() {
    yield await opened;
  }
  const { post } = await serveHttp({ quiet }, {}, { clock, heartbeatMs: 1000 });
  const { sending, response } = post.open('S/quiet');
  sending.end('[]');
  const body = (await response).setEncoding('utf8');
  let text = '';
  body.on('data', (chunk) => (text += chunk));
  for (const spaces of [' ', '  ']) {
    await clock.advance(1000);
    await expect.poll(() => text).toBe(spaces);
  }
  open(1);
  await once(body, 'end');
  expect(text).toBe('  {"item":1}\n{"done":true}\n');
});

it('challenges as RFC 6750 says, with an error code only for a caller who sent a token', async () => {
  const { server, post: alice } = await serveHttp({ ping }, { allow: [issuer.principal('bob')] });
  const post = await httpCaller(server);
  const challengeFor = async (caller, options = {}) => {
    const { status, headers } = await caller('S/ping', [], options);
    return [status, headers['www-authenticate']];
  };
  const realm = 'Bearer realm="securecall"';
  expect(await challengeFor(post)).toEqual([401, realm]);
  expect(await challengeFor(post, { headers: { authorization: 'Basic YTpi' } })).toEqual([401, realm]);
  expect(await challengeFor(post, bearer('bad'))).toEqual([401, `${realm}, error="invalid_token"`]);
  const eve = bearer(await issuer.token('eve'));
  expect(await challengeFor(post, eve)).toEqual([403, `${realm}, error="insufficient_scope"`]);
  expect(await challengeFor(alice)).toEqual([403, undefined]);
});

describe.each(['its own', 'a shared'])('on %s port, a caller who sends Expect: 100-continue', (port) => {
  async function scene() {
    const shared = port === 'a shared' && (await sharedPort((request, response) => request.pipe(response)));
    const { server } = await serveHttp({ ping }, { allow: [id('alice')] }, shared ? { server: shared } : {});
    async function ask(name, path, length = 2) {
      const { sending, answer } = (await httpCaller(server, name)).open(path, {
        headers: { expect: '100-continue', 'content-length': length },
      });
      let wasAsked = false;
      sending.on('continue', () => ((wasAsked = true), sending.end('[]')));
      const { status } = await answer();
      sending.destroy();
      return [status, wasAsked];
    }
    return { server, shared, ask };
  }

  it('is asked for the body only once admitted', async () => {
    const { ask } = await scene();
    expect(await ask('alice', 'S/ping')).toEqual([200, true]);
    expect(await ask('bob', 'S/ping')).toEqual([403, false]);
    expect(await ask('alice', 'S/ping', 2 ** 30)).toEqual([413, false]);
  });

  it('is served as before on any other path', async () => {
    const { server, shared, ask } = await scene();
    expect(await ask('alice', 'healthz')).toEqual([200, true]);
    if (!shared) return;
    shared.once('checkContinue', (_, response) => response.writeHead(417).end());
    expect(await ask('alice', 'upload')).toEqual([417, false]);
    await server.close();
    expect(shared.listenerCount('checkContinue')).toBe(0);
  });
});

it('serves a request whose target is a whole URL', async () => {
  const { server } = await serveHttp({ ping }, { allow: 'anyone' });
  const absolute = (path) => requestFor(path, ['Connection: close']).replace('/', `${urlOf(server).toUpperCase()}/`);
  expect(await exchange(server, absolute('S/ping?a=/b'))).toContain('"pong"');
  expect(await exchange(server, absolute('readyz'))).toMatch(/^HTTP\/1.1 200/);
});

it("lets a listed page read a refusal's headers", async () => {
  const origin = 'https://app.example';
  const { server } = await serveHttp({ ping }, {}, { origins: [origin] });
  const { headers } = await (await httpCaller(server))('S/ping', [], { headers: { origin } });
  expect(headers['access-control-expose-headers']).toBe('Retry-After, WWW-Authenticate');
});

describe('trace headers', () => {
  it('have room for 8,192 bytes of baggage beside the metadata, and are dropped past that room', async () => {
    const { post } = await serveHttp({ metadata });
    const [traceparent, note] = ['00-1-2-01', 'x'.repeat(4000)];
    const given = async (baggage) =>
      (await post('S/metadata', [], { headers: { baggage, traceparent, 'securecall-metadata-note': note } })).body
        .result;
    const baggage = 'a='.padEnd(8192, 'x');
    expect(await given(baggage)).toEqual({ baggage, traceparent, note });
    expect(await given(baggage.padEnd(11_000, 'x'))).toEqual({ traceparent, note });
  });

  it('are those that the propagator reads, but never a credential', async () => {
    const extracted = [];
    propagation.setGlobalPropagator({
      fields: () => [],
      inject() {},
      extract(context, carrier, { keys, get }) {
        const names = keys(carrier).filter((name) => /^(uberctx-|authorization|cookie)/.test(name));
        extracted.push(
          Object.fromEntries(['X-Trace', ...names].map((name) => [name, get(carrier, name.toLowerCase())])),
        );
        return context;
      },
    });
    onTestFinished(() => propagation.disable());
    const { post } = await serveHttp({ metadata }, {}, { telemetry: openTelemetry() });
    const { headers } = bearer(await issuer.token('bob'));
    Object.assign(headers, { 'x-trace': '1', 'uberctx-user': 'u', cookie: 'c', 'x-other': 'o' });
    expect((await post('S/metadata', [], { headers })).body.result).toEqual({ 'x-trace': '1', 'uberctx-user': 'u' });
    expect(extracted.at(-1)).toEqual({ 'X-Trace': '1', 'uberctx-user': 'u' });
  });
});

describe.each(['result', 'stream'])('callers who do not read a %s', (method) => {
  // More than the system's buffers take on loopback.
  const LARGE = 16 * 2 ** 20;
  const text = 'x'.repeat(LARGE);
  const impl = {
    result: () => text,
    async *stream() {
      yield text;
    },
  };

  it('lose their oldest connections at maxUnreadBytes, the one who holds the most first', async () => {
    const limits = { maxMessageBytes: 2 * LARGE, maxUnreadBytes: 4.5 * LARGE };
    const { server, audited } = await serveHttp(impl, {}, { limits, auditCalls: true });
    async function stall(name) {
      const socket = rawSocket(server, await pki.issue(name));
      socket.write(requestFor(`S/${method}`));
      await once(socket, 'readable');
      expect(server.stats().bufferedBytes).toBeLessThan(limits.maxUnreadBytes);
      return socket;
    }
    const sockets = [];
    for (const name of ['alice', 'eve', 'eve', 'eve', 'eve']) sockets.push(await stall(name));
    await expect.poll(() => server.stats().connections).toBe(3);
    expect([audited.length, Math.round(server.stats().bufferedBytes / LARGE)]).toEqual([5, 3]);

    const isWhole = (socket) =>
      new Promise((resolve) => {
        let bytes = 0;
        socket.on('data', ({ length }) => (bytes += length) > LARGE && resolve(true)).on('close', () => resolve(false));
      });
    expect(await Promise.all(sockets.map(isWhole))).toEqual([true, false, false, true, true]);
    await expect.poll(() => server.stats().bufferedBytes).toBe(0);
  });
});

it('sends one answer that is larger than maxUnreadBytes', async () => {
  const { post } = await serveHttp({ text: () => 'x'.repeat(5000) }, {}, { limits: { maxUnreadBytes: 1000 } });
  expect((await post('S/text')).body.result).toHaveLength(5000);
});
