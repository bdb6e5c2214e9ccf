import { once } from 'node:events';
import { createServer as createHttpServer } from 'node:http';
import { createServer as createHttpsServer } from 'node:https';
import { connect as connectTls } from 'node:tls';
import express from 'express';
import Fastify from 'fastify';
import { Confidentiality, createRegistry, createServer, ServerMinPrincipal, withConstraints } from 'securecall';
import { createTestPki } from 'securecall/testing';
import { describe, expect, it, onTestFinished } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { rawClient } from '../../support/raw-peer.js';
import { failureOf, id, issuer, mirror, pki, startClient, startServer } from '../../support/world.js';
import { send } from './http.js';

const WHOAMI = { methods: { whoami: {} } };
const site = await pki.issue('site');
const ASKING = { ca: pki.caPem, requestCert: true, rejectUnauthorized: false };

function expressApp() {
  const app = express();
  app.get('/rpc', (_request, response) => response.send('a page'));
  app.post('/echo', express.text({ type: () => true, limit: '1mb' }), (request, response) => {
    response.send(request.body);
  });
  return app;
}

async function listening(http) {
  await once(http.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => http.close().closeAllConnections());
  return http;
}

const withExpress = (tls = {}) => listening(createHttpsServer({ ...site, ...tls }, expressApp()));

async function withFastify(tls = {}, options = {}) {
  const app = Fastify({ https: { ...site, ...tls }, forceCloseConnections: true, ...options });
  app.get('/rpc', async () => 'a page');
  app.post('/echo', async (request) => request.body);
  await app.listen({ host: '127.0.0.1', port: 0 });
  onTestFinished(() => app.close());
  return app.server;
}

const urlOf = (http, path, scheme = 'https') => `${scheme}://127.0.0.1:${http.address().port}${path}`;
const attach = (http, options = {}) => startServer({ server: http, path: '/rpc', identity: undefined, ...options });

async function echoThrough(url: string): Promise<string> {
  const socket = new WebSocket(url, { ca: pki.caPem });
  onTestFinished(() => socket.terminate());
  await once(socket, 'open');
  socket.send('hello');
  return String((await once(socket, 'message'))[0]);
}

describe.each([
  ['Express', withExpress],
  ['Fastify', withFastify],
  ['Fastify with HTTP/2', (tls = {}) => withFastify({ ...tls, allowHTTP1: true }, { http2: true })],
])('on the port and path of %s', (_name, start) => {
  it('serves names and calls by certificate and by token, while the routes go on working', async () => {
    const http = await start(ASKING);
    const server = await attach(http);
    await (await createRegistry(server)).bind('mirror', server.exportObject(mirror(), WHOAMI));
    const registries = [urlOf(http, '/rpc', 'wss')];
    const alice = await (await startClient('alice', { registries })).naming.lookup('mirror');
    const withToken = await startClient(undefined, { registries, token: await issuer.token('bob') });

    expect((await alice.whoami()).name).toBe(id('alice'));
    expect((await (await withToken.naming.lookup('mirror')).whoami()).name).toBe(issuer.principal('bob'));
    expect(await send(urlOf(http, '/rpc'))).toEqual({ status: 200, body: 'a page' });
    expect((await send(urlOf(http, '/healthz'))).status).toBe(404);
  });

  it('leaves a request that offers another upgrade to the routes, with its whole body', async () => {
    const http = await start();
    await attach(http);
    const body = 'é'.repeat(200_000);
    const headers = { connection: 'Upgrade, HTTP2-Settings', upgrade: 'h2c', 'content-type': 'text/plain' };
    const answer = await send(urlOf(http, '/echo'), { method: 'POST', headers, body });
    expect([answer.status, answer.body === body]).toEqual([200, true]);
  });

  it("leaves the application's server running when it closes", async () => {
    const http = await start();
    await (await attach(http)).close();
    expect(http.listenerCount('upgrade')).toBe(0);
    expect((await send(urlOf(http, '/rpc'))).body).toBe('a page');
    expect((await rawClient(await attach(http))).welcome.secure).toBe(true);
  });
});

describe("beside the application's own WebSockets", () => {
  it.each([
    ['a path of their own, added before', { path: '/chat' }, '/chat', true],
    ['a path of their own, added after', { path: '/chat' }, '/chat', false],
    ['every path, ours too', {}, '/rpc', true],
  ])('both work when those have %s', async (_name, options, path, before) => {
    const http = await withExpress(ASKING);
    const heard: string[] = [];
    const addChat = () =>
      new WebSocketServer({ server: http, ...options }).on('connection', (socket, request) => {
        heard.push(request.url);
        socket.on('message', (data) => socket.send(`chat: ${data}`));
      });
    if (before) addChat();
    const ref = (await attach(http)).exportObject(mirror(), WHOAMI);
    if (!before) addChat();

    expect((await (await startClient('alice')).stub(ref).whoami()).name).toBe(id('alice'));
    expect(await echoThrough(urlOf(http, path, 'wss'))).toBe('chat: hello');
    expect(heard).toEqual([path]);
  });

  it('takes two servers under two paths, and refuses two under one', async () => {
    const http = await withExpress();
    const [first, second] = [await attach(http), await attach(http, { path: '/other' })];
    expect((await failureOf(attach(http))).message).toMatch(/another endpoint has the path \/rpc/);
    const ids = [(await rawClient(first)).welcome.server, (await rawClient(second)).welcome.server];
    expect(ids[0]).not.toBe(ids[1]);
    await first.close();
    expect((await rawClient(second)).welcome.server).toBe(ids[1]);
  });
});

describe("client certificates on the application's server", () => {
  it('tells the caller when that server does not ask for them', async () => {
    const ref = (await attach(await withExpress())).exportObject(mirror(), WHOAMI);
    const error = await failureOf((await startClient('alice')).stub(ref).whoami());
    expect(error).toMatchObject({ code: 'UNAUTHENTICATED', reason: 'certificate-not-seen' });
  });

  it('refuses an export that needs them when that server does not ask for them', async () => {
    const server = await attach(await withExpress(), { jwt: [] });
    expect(() => server.exportObject(mirror(), WHOAMI)).toThrow(/no endpoint of this server could serve/);
  });

  it('refuses one that only the application trusts', async () => {
    const other = await createTestPki({ name: 'Other CA' });
    const server = await attach(await withExpress({ ...ASKING, ca: [pki.caPem, other.caPem] }));
    const peer = await rawClient(server, { identity: await other.issue('alice') });
    expect((await peer.closed).why).toMatchObject({ code: 'UNAUTHENTICATED', reason: 'certificate-untrusted' });
  });

  it("judges ServerMinPrincipal by the application's certificate, not by `identity`", async () => {
    const server = await startServer({ server: await withExpress(ASKING) });
    const alice = await rawClient(server, { identity: 'alice' });
    const callAs = (name) => {
      const require = [new ServerMinPrincipal([id(name)])];
      return alice.call(server.exportObject(mirror(), { ...WHOAMI, require }), 'whoami');
    };
    expect((await callAs('site')).result.name).toBe(id('alice'));
    expect((await callAs('server')).error.reason).toBe('requirement-unmet');
  });
});

describe.each(['TLSv1.2', 'TLSv1.3'])('a resumed %s session', (maxVersion) => {
  /** Connects with `pems`, and then again with nothing but that session's ticket. */
  async function resume(pems) {
    const http = await withExpress({ ...ASKING, maxVersion });
    const server = await attach(http);
    const address = { host: '127.0.0.1', port: http.address().port, ca: pki.caPem };
    const first = connectTls({ ...address, ...pems }).resume();
    const [session] = await once(first, 'session');
    first.end();
    const second = connectTls({ ...address, session });
    await once(second, 'secureConnect');
    expect(second.isSessionReused()).toBe(true);
    const impl = mirror();
    const ref = server.exportObject(impl, WHOAMI);
    return { impl, ref, peer: await rawClient(server, { createConnection: () => second }) };
  }

  it('is anonymous if it never showed a certificate', async () => {
    const { impl, ref, peer } = await resume({});
    expect(peer.welcome.client).toEqual([]);
    expect((await peer.call(ref, 'whoami', [], { login: 1 })).error.reason).toBe('unknown-login');
    expect((await peer.call(ref, 'whoami', [], { login: 0 })).error.reason).toBe('anonymous');
    expect(impl.calls).toEqual([]);
  });

  it('is refused if it showed an untrusted one', async () => {
    const { peer } = await resume(await (await createTestPki()).issue('alice'));
    expect((await peer.closed).why.reason).toBe('certificate-untrusted');
  });

  it('is refused, and not taken for anonymous, if `trust` lacks the intermediate that it has lost', async () => {
    const { peer } = await resume(await (await pki.intermediate()).issue('alice'));
    expect((await peer.closed).why.reason).toBe('certificate-untrusted');
  });

  it('is still the caller who showed a trusted one', async () => {
    const { ref, peer } = await resume(await pki.issue('alice'));
    expect((await peer.call(ref, 'whoami', [], { login: 1 })).result.name).toBe(id('alice'));
  });
});

describe('a server without TLS', () => {
  it('is shared only on request, and then declares what it lacks', async () => {
    const http = await listening(createHttpServer(expressApp()));
    expect((await failureOf(attach(http))).message).toMatch(/that server has no TLS/);
    const ref = (await attach(http, { tls: false })).exportObject(mirror(), { ...WHOAMI, allow: 'anyone' });
    const stub = (await startClient('alice', { allowPlaintext: true })).stub(ref);

    expect((await stub.whoami()).name).toBe('anonymous');
    const error = await failureOf(withConstraints(stub, { require: [Confidentiality.YES] }).whoami());
    expect(error.code).toBe('UNSUPPORTED_CONSTRAINT');
    const headers = { connection: 'Upgrade', upgrade: 'h2c' };
    expect((await send(urlOf(http, '/echo', 'http'), { method: 'POST', headers, body: 'hi' })).body).toBe('hi');
  });
});

it.each([
  ['with its head', 'Content-Length: 4\r\n\r\nlamp', ''],
  ['later', 'Content-Length: 4\r\n\r\n', 'lamp'],
  ['in chunks', 'Transfer-Encoding: chunked\r\n\r\n2\r\nla\r\n', '2\r\nmp\r\n0\r\n\r\n'],
])('serves a POST that offers h2c and whose body comes %s, and the next request too', async (_, first, rest) => {
  const http = await withExpress();
  await attach(http);
  const socket = connectTls({ host: '127.0.0.1', port: http.address().port, ca: pki.caPem });
  onTestFinished(() => void socket.destroy());
  let received = '';
  socket.on('data', (chunk) => (received += chunk));

  socket.write(`POST /echo HTTP/1.1\r\nHost: localhost\r\nConnection: Upgrade\r\nUpgrade: h2c\r\n${first}`);
  await once(http, 'request');
  socket.write(rest);
  await expect.poll(() => received).toMatch(/^HTTP\/1.1 200 .*\r\n\r\nlamp$/s);
  socket.write('GET /rpc HTTP/1.1\r\nHost: localhost\r\n\r\n');
  await expect.poll(() => received).toMatch(/lampHTTP\/1.1 200 .*\r\n\r\na page$/s);
});

it('drops a request for another upgrade that has more headers than Node keeps, and serves nothing of it', async () => {
  const http = await withExpress();
  await attach(http);
  const served = [];
  http.on('request', ({ url }) => served.push(url));
  const padding = Object.fromEntries(Array.from({ length: 1100 }, (_, n) => [`x${n}`, '1']));
  const headers = { host: 'localhost', connection: 'Upgrade', upgrade: 'h2c', ...padding };
  const body = 'GET /rpc HTTP/1.1\r\nHost: localhost\r\n\r\n';
  await send(urlOf(http, '/echo'), { method: 'POST', headers, body }).catch(() => undefined);
  expect(served).toEqual([]);
});

it("is attached before Fastify listens, and drains in Fastify's preClose hook", async () => {
  const app = Fastify({ https: site });
  const server = await attach(app.server);
  app.addHook('preClose', () => server.close());
  await app.listen({ host: '127.0.0.1', port: 0 });
  const peer = await rawClient(server);
  await app.close();
  expect((await peer.closed).why.reason).toBe('shutting-down');
});

describe('mistakes in attaching', () => {
  it('names the remedy for an app in the place of its server', async () => {
    for (const app of [express(), Fastify()]) {
      expect((await failureOf(createServer({ server: app }))).message).toMatch(/server must be an https\.Server/);
    }
  });

  it('makes references once the server listens, and says so before', async () => {
    const http = createHttpsServer(site);
    const ref = (await attach(http)).exportObject(mirror(), WHOAMI);
    expect(() => ref.toJSON()).toThrow(/let it listen first/);
    await listening(http);
    expect(ref.toJSON().endpoints).toEqual([urlOf(http, '/rpc', 'wss')]);
  });

  it('refuses a proxy whose certificate that server would never see', async () => {
    const error = await failureOf(attach(await withExpress(), { proxy: { principals: [id('proxy')] } }));
    expect(error.message).toMatch(/requestCert: true/);
  });
});
