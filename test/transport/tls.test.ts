import { once } from 'node:events';
import { createServer as createHttpsServer } from 'node:https';
import { createServer as createTcpServer } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { ClientAuthentication, RemoteRef, ServerAuthentication, ServerMinPrincipal, withConstraints } from 'securecall';
import { createTestPki } from 'securecall/testing';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { fakeClock } from '../support/fake-clock.js';
import { rawClient } from '../support/raw-peer.js';
import { failureOf, id, identityOf, issuer, mirror, pki, startClient, startServer } from '../support/world.js';

const DAY_MS = 86_400_000;
const foreign = await createTestPki({ name: 'Foreign CA' });
const at = (ref, ...endpoints) => RemoteRef.fromJSON({ ...ref.toJSON(), endpoints });

async function serve(options, method = {}) {
  const server = await startServer(options);
  const impl = mirror();
  return { server, impl, ref: server.exportObject(impl, { methods: { whoami: method } }) };
}

async function listening(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return server;
}

const hasIpv6 = await new Promise((resolve) => {
  const server = createTcpServer().on('error', () => resolve(false));
  server.listen(0, '::1', () => server.close(() => resolve(true)));
});

describe.each(['rsa', 'ecdsa', 'ed25519'])('with %s certificates', async (keyType) => {
  const ca = await createTestPki({ keyType });
  const { trust } = ca;
  const identity = await ca.identity('server');

  it('both ends authenticate, also through an intermediate', async () => {
    const { ref } = await serve({ identity, trust });
    const client = await startClient(undefined, { trust, identity: await (await ca.intermediate()).identity('alice') });
    const require = [ServerAuthentication.YES, new ServerMinPrincipal([id('server')])];
    const stub = withConstraints(client.stub(ref), { require });
    for (let i = 0; i < 2; i++) expect((await stub.whoami()).name).toBe(id('alice'));
  });

  it.each([
    ['certificate-expired', /expired/, () => ca.issue('alice', { notAfter: Date.now() - DAY_MS })],
    ['certificate-not-yet-valid', /not valid yet/, () => ca.issue('alice', { notBefore: Date.now() + DAY_MS })],
    ['certificate-usage', /not meant for this use/, () => ca.issue('alice', { usage: 'server' })],
    ['certificate-untrusted', /unknown issuer/, () => foreign.issue('alice', { keyType })],
  ])('a client is told %s, and is never taken for anonymous', async (reason, message, issue) => {
    const { server } = await serve({ identity, trust }, { allow: 'anyone' });
    const peer = await rawClient(server, { identity: await issue(), ca: ca.caPem });
    expect(peer.welcome).toBeUndefined();
    expect((await peer.closed).why).toMatchObject({ code: 'UNAUTHENTICATED', reason });
    expect((await peer.closed).why.message).toMatch(message);
  });
});

it('tells the application why its certificate was refused', async () => {
  const { ref } = await serve();
  const client = await startClient(undefined, { identity: await foreign.identity('alice') });
  const error = await failureOf(client.stub(ref).whoami());
  expect(error).toMatchObject({ code: 'UNAUTHENTICATED', reason: 'certificate-untrusted', outcome: 'not-run' });
  expect(error.message).toMatch(/CN=alice.*unknown issuer; add its root/);
});

it('says so when the server asks for no certificate', async () => {
  const { ref } = await serve({ trust: undefined });
  const error = await failureOf((await startClient('alice')).stub(ref).whoami());
  expect(error).toMatchObject({ code: 'UNAUTHENTICATED', reason: 'certificate-not-seen' });
});

describe('a server', () => {
  const impostor = async (pems) => {
    const https = await listening(createHttpsServer(pems));
    const requests = [];
    https.on('upgrade', (request, socket) => requests.push(request) && socket.destroy());
    return { url: `wss://127.0.0.1:${https.address().port}`, requests };
  };

  it.each([
    ['server-certificate-expired', () => pki.issue('server', { notAfter: Date.now() - DAY_MS })],
    ['server-certificate-untrusted', () => foreign.issue('server')],
    ['server-certificate-usage', () => pki.issue('server', { usage: 'client' })],
    ['host-name-mismatch', () => pki.issue('server', { hosts: ['bank.example'] })],
  ])('is sent nothing after %s, and the call goes to no plain endpoint', async (reason, issue) => {
    const { url, requests } = await impostor(await issue());
    const { ref, server, impl } = await serve({ tls: false }, { allow: 'anyone' });
    const options = { token: await issuer.token('alice'), allowPlaintext: 'with-tokens' };
    const client = await startClient('alice', options);
    const error = await failureOf(client.stub(at(ref, url, server.endpoints[0])).whoami());
    expect(error).toMatchObject({ name: 'ConnectError', code: 'CONNECT_FAILED', reason, outcome: 'not-run' });
    expect([requests, impl.calls]).toEqual([[], []]);
  });

  it('is verified even with NODE_TLS_REJECT_UNAUTHORIZED=0', async () => {
    vi.stubEnv('NODE_TLS_REJECT_UNAUTHORIZED', '0');
    const quiet = vi.spyOn(process, 'emitWarning').mockImplementation(() => undefined);
    onTestFinished(() => void (vi.unstubAllEnvs(), quiet.mockRestore()));
    const { ref } = await serve({ identity: await foreign.identity('server') });
    const error = await failureOf((await startClient('alice')).stub(ref).whoami());
    expect(error.reason).toBe('server-certificate-untrusted');
  });

  it('is left when its certificate expires on an open connection', async () => {
    const clock = fakeClock();
    const { ref } = await serve({ identity: await pki.identity('server', { notAfter: Date.now() + 30_000 }) });
    const stub = (await startClient('alice', { clock, heartbeatMs: 1e9 })).stub(ref);
    await stub.whoami();
    await clock.advance(32_000);
    const failure = failureOf(stub.whoami());
    await clock.advance(100);
    expect((await failure).reason).toBe('server-certificate-expired');
  });

  it.for(['127.0.0.1', 'localhost', '[::1]'])('is reached at %s', async (host, { skip }) => {
    if (host === '[::1]' && !hasIpv6) skip('this machine has no IPv6 loopback');
    const { ref, server } = await serve({ host: host === '[::1]' ? '::1' : '127.0.0.1' });
    const stub = (await startClient('alice')).stub(at(ref, `wss://${host}:${server.port}`));
    expect((await stub.whoami()).name).toBe(id('alice'));
  });

  it('is told a host name, and never an address, as the TLS server name', async () => {
    const https = await listening(createHttpsServer(await pki.issue('server')));
    const names = [];
    https.on('secureConnection', (socket) => names.push(socket.servername));
    const { ref } = await serve({ server: https });
    for (const host of ['127.0.0.1', 'localhost']) {
      const client = await startClient(undefined, { token: await issuer.token('alice') });
      await client.stub(at(ref, `wss://${host}:${https.address().port}`)).whoami();
    }
    expect(names).toEqual([false, 'localhost']);
  });

  describe('without a host name', () => {
    const pinned = (name) => ({ require: [ServerAuthentication.YES, new ServerMinPrincipal([id(name)])] });
    const nameless = async (method) => serve({ identity: await pki.identity('server', { hosts: [] }) }, method);

    it('is accepted for a required principal, but not for other calls on that client', async () => {
      const stub = (await startClient('alice')).stub((await nameless()).ref);
      expect((await withConstraints(stub, pinned('server')).whoami()).name).toBe(id('alice'));
      expect((await failureOf(withConstraints(stub, pinned('other')).whoami())).code).toBe('UNSUPPORTED_CONSTRAINT');
      const error = await failureOf(stub.whoami());
      expect(error.reason).toBe('host-name-mismatch');
      expect(error.message).toMatch(/not for 127\.0\.0\.1 but for .*spiffe:\/\/dev\.test\/server/);
    });

    it.each([
      ['a preference', {}, { prefer: pinned('server').require }],
      ["its own reference's word", pinned('server'), {}],
    ])('is not accepted for %s', async (_, method, constraints) => {
      const stub = (await startClient('alice', constraints)).stub((await nameless(method)).ref);
      expect((await failureOf(stub.whoami())).reason).toBe('host-name-mismatch');
    });
  });
});

describe('TLS sessions', () => {
  it.each(['TLSv1.3', 'TLSv1.2'])('of %s give no identity to whoever resumes them', async (maxVersion) => {
    const { server, ref, impl } = await serve();
    const { certPem: cert, keyPem: key } = (await identityOf('alice')).current;
    for (const pems of [{ cert, key }, {}]) {
      let session;
      const first = (options) => connectTls({ ...options, path: undefined }).on('session', (data) => (session = data));
      await (await rawClient(server, { ...pems, maxVersion, createConnection: first })).settled();
      const second = await rawClient(server, { session, maxVersion });
      expect(second.welcome.client).toEqual([]);
      for (const login of [0, 1]) {
        expect((await second.call(ref, 'whoami', [], { login })).error.code).toBe('UNAUTHENTICATED');
      }
    }
    expect(impl.calls).toEqual([]);
  });

  it('are never resumed by the client, and an anonymous attempt shows nothing of it', async () => {
    const asking = { ca: pki.caPem, requestCert: true, rejectUnauthorized: false };
    const https = await listening(createHttpsServer({ ...(await pki.issue('server')), ...asking }));
    const seen = [];
    https.on('secureConnection', (socket) =>
      socket.once('data', (request) => {
        const [line, ...fields] = request.toString().trim().split('\r\n');
        const headers = fields.map((field) => field.split(':')[0].toLowerCase()).sort();
        seen.push({ resumed: socket.isSessionReused(), name: socket.getPeerCertificate().subject?.CN, line, headers });
      }),
    );
    const { ref, server } = await serve({ server: https }, { allow: 'anyone' });
    const stub = (await startClient('alice', { token: await issuer.token('alice') })).stub(ref);
    await stub.whoami();
    expect((await withConstraints(stub, { require: [ClientAuthentication.NO] }).whoami()).principals).toEqual([]);
    const ws = ['key', 'protocol', 'version'].map((name) => `sec-websocket-${name}`);
    const plain = { resumed: false, line: 'GET / HTTP/1.1', headers: ['connection', 'host', ...ws, 'upgrade'] };
    expect(seen).toEqual([
      { ...plain, name: 'alice' },
      { ...plain, name: undefined },
    ]);
    expect(server.stats().logins).toBe(0);
  });
});
