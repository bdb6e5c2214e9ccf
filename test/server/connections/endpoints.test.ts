import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { rawClient } from '../../support/raw-peer.js';
import { failureOf, gate, id, pki, startClient, startServer } from '../../support/world.js';
import { send } from './http.js';

describe('endpoints', () => {
  it.each([
    [{ advertise: 'bank.example' }, 'wss://bank.example:PORT/'],
    [{ advertise: 'bank.example:8443', path: '/rpc' }, 'wss://bank.example:8443/rpc'],
    [{ advertise: '[2001:db8::1]:8443' }, 'wss://[2001:db8::1]:8443/'],
    [{ advertise: '2001:db8::1' }, 'wss://[2001:db8::1]:PORT/'],
    [{ advertise: 'wss://Edge.example/bank' }, 'wss://edge.example:443/bank'],
    [{ tls: false }, 'ws://127.0.0.1:PORT/'],
  ])('references carry %j as %s', async (options, url) => {
    const server = await startServer(options);
    expect(server.endpoints).toEqual([url.replace('PORT', String(server.port))]);
  });

  it('names the listening address as the certificate does', async () => {
    const server = await startServer({ identity: await pki.identity('bank', { hosts: ['localhost'] }) });
    expect(server.endpoints).toEqual([`wss://localhost:${server.port}/`]);
  });

  it('serves a port and a Unix socket at once, and each caller proves what its endpoint can carry', async () => {
    const directory = await mkdtemp(join(tmpdir(), 'securecall-'));
    onTestFinished(() => rm(directory, { recursive: true }));
    const socketPath = join(directory, 'bank.sock');
    const server = await startServer({ endpoints: [{}, { socketPath }] });
    expect(server.endpoints).toEqual([`wss://127.0.0.1:${server.port}/`, `unix:${socketPath}`]);

    expect((await rawClient(server, { identity: 'alice' })).welcome).toMatchObject({ secure: true });
    expect((await rawClient(`ws+unix:${socketPath}:/`)).welcome).toMatchObject({ secure: false, client: [] });
  });

  it.each([
    [{ advertise: 'https://bank.example' }, /advertise is a host/],
    [{ advertise: '' }, /is not an endpoint/],
    [{ path: 'rpc' }, /path must start/],
    [{ path: '/a/../b' }, /path must start/],
    [{ port: 70_000 }, /port must be/],
    [{ port: 1, endpoints: [{}] }, /port belongs inside each endpoint/],
    [{ origins: 'https://app.example' }, /origins must be a list/],
    [{ origins: ['*'] }, /exact origins/],
    [{ origins: ['https://*.example'] }, /exact origins/],
    [{ origins: ['null'] }, /exact origins/],
    [{ origins: ['https://app.example/page'] }, /exact origins/],
    [{ origins: ['https://app.example@other.example'] }, /exact origins/],
    [{ proxy: {} }, /principals must list/],
    [{ proxy: { principals: [] } }, /principals must list/],
    [{ proxy: { principals: [id('proxy')], certificateHeader: 'X-Cert:' } }, /name of a header/],
    [{ proxy: { principals: [id('proxy')] }, trust: undefined }, /needs `trust`/],
    [{ proxy: { principals: [id('proxy')] }, tls: false }, /a TLS endpoint that asks/],
    [{ proxy: { principals: [id('proxy')] }, clientCertificates: false }, /a TLS endpoint that asks/],
    [{ clientCertificates: true, trust: undefined }, /needs TLS and `trust`/],
    [{ clientCertificates: 'no' }, /must be a boolean/],
  ])('refuses %j', async (options, message) => {
    const error = await failureOf(startServer(options));
    expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', message: expect.stringMatching(message) });
  });

  it('tells a client that has the wrong path', async () => {
    const server = await startServer({ path: '/rpc' });
    const error = await failureOf((await startClient('alice')).naming.lookup(`//127.0.0.1:${server.port}/bank`));
    expect(error).toMatchObject({ code: 'CONNECT_FAILED', message: expect.stringContaining('HTTP 404') });
  });
});

describe('origins', () => {
  it('admits no page unless it is listed', async () => {
    const peer = await rawClient(await startServer(), { origin: 'https://127.0.0.1', identity: 'alice' });
    expect((await peer.closed).why).toMatchObject({ code: 'ACCESS_DENIED', reason: 'origin-not-allowed' });
  });

  it('compares scheme, host and port exactly, however the list spells them', async () => {
    const server = await startServer({ origins: ['https://App.example:443/'] });
    expect((await rawClient(server, { origin: 'https://app.example' })).welcome).toBeDefined();
    const others = ['http://app.example', 'https://app.example:8443', 'https://app.example.other.test', 'null'];
    for (const origin of others) {
      expect((await (await rawClient(server, { origin })).closed).why.reason).toBe('origin-not-allowed');
    }
  });
});

describe('probes', () => {
  const probe = async (server, path) => (await send(`https://127.0.0.1:${server.port}${path}`)).status;

  it('are answered without a certificate, and readiness follows `ready`', async () => {
    const server = await startServer();
    expect([await probe(server, '/healthz'), await probe(server, '/readyz?verbose')]).toEqual([200, 200]);
    server.ready = false;
    expect([await probe(server, '/healthz'), await probe(server, '/readyz')]).toEqual([200, 503]);
    expect([await probe(server, '/'), await probe(server, '/other')]).toEqual([426, 404]);
  });

  it('show a draining server as alive and not ready, until its last call is answered', async () => {
    const server = await startServer();
    const [started, finish] = [gate(), gate()];
    const slow = () => (started.open(), finish.opened);
    const ref = server.exportObject({ slow }, { methods: { slow: {} } });
    const answer = (await startClient('alice')).stub(ref).slow();
    await started.opened;
    const closed = server.close({ graceMs: 60_000 });

    expect([await probe(server, '/healthz'), await probe(server, '/readyz')]).toEqual([200, 503]);
    finish.open('done');
    expect(await answer).toBe('done');
    await closed;
  });
});
