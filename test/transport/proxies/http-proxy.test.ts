import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { createClient, RemoteRef } from 'securecall';
import { createTestPki } from 'securecall/testing';
import { afterEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { isExempt } from '../../../src/support/node/no-proxy.js';
import { fakeClock } from '../../support/fake-clock.js';
import { failureOf, id, mirror, pki, startClient, startServer } from '../../support/world.js';
import { startConnectProxy } from './stand-ins.js';

afterEach(() => void vi.unstubAllEnvs());

function setEnvironment(variables) {
  for (const name of ['https_proxy', 'HTTPS_PROXY', 'no_proxy', 'NO_PROXY']) vi.stubEnv(name, variables[name]);
}

async function scene({ pems, host, ...serverOptions } = {}) {
  const server = await startServer(serverOptions);
  const proxy = await startConnectProxy(server.port, pems);
  const exported = server.exportObject(mirror(), { methods: { whoami: {} }, allow: 'anyone' });
  const ref = host ? RemoteRef.fromJSON({ ...exported.toJSON(), endpoints: [`wss://${host}/`] }) : exported;
  const call = async (options) => (await (await startClient('alice', options)).stub(ref).whoami()).name;
  return { server, proxy, call };
}

describe('`httpProxy`', () => {
  it('carries TLS from end to end, and leaves the name for the proxy to resolve', async () => {
    const identity = await pki.identity('bank', { hosts: ['bank.test'] });
    const { proxy, call } = await scene({ identity, host: 'bank.test' });
    expect(await call({ httpProxy: proxy.url, headers: { 'X-Api-Key': 'key' } })).toBe(id('alice'));
    expect(proxy.seen).toEqual([
      { target: 'bank.test:443', headers: { host: 'bank.test:443', connection: 'keep-alive' } },
    ]);
  });

  it('writes an IPv6 address in brackets', async () => {
    const { proxy, call } = await scene({ host: '[::1]:1099' });
    await call({ httpProxy: new URL(proxy.url) });
    expect(proxy.seen[0].target).toBe('[::1]:1099');
  });

  it('cannot lead the client to another server', async () => {
    const { proxy, call } = await scene({ host: 'bank.test' });
    expect((await failureOf(call({ httpProxy: proxy.url }))).reason).toBe('host-name-mismatch');
  });

  it('carries ws://, and leaves a Unix socket alone', async () => {
    const plain = await scene({ tls: false });
    const options = { httpProxy: plain.proxy.url, allowPlaintext: true };
    expect(await plain.call(options)).toBe('anonymous');
    const directory = await mkdtemp(join(tmpdir(), 'securecall-'));
    onTestFinished(() => rm(directory, { recursive: true }));
    expect(await (await scene({ socketPath: join(directory, 'socket') })).call(options)).toBe('anonymous');
    expect(plain.proxy.seen).toHaveLength(1);
  });

  it("verifies an https proxy against the client's roots, under the proxy's own name", async () => {
    const identity = await pki.identity('bank', { hosts: ['bank.test'] });
    const outcomeWith = async (pems) => {
      const { proxy, call } = await scene({ identity, host: 'bank.test', pems });
      return call({ httpProxy: proxy.url }).catch((error) => error.reason);
    };
    vi.stubEnv('NODE_TLS_REJECT_UNAUTHORIZED', '0');
    expect(await outcomeWith(await pki.issue('proxy'))).toBe(id('alice'));
    expect(await outcomeWith(await pki.issue('proxy', { hosts: ['bank.test'] }))).toBe('proxy-unreachable');
    expect(await outcomeWith(await (await createTestPki()).issue('proxy'))).toBe('proxy-unreachable');
  });

  it('gives the password in its URL to the proxy, and to no error', async () => {
    const { proxy, call } = await scene();
    proxy.refusal = { status: 407 };
    const error = await failureOf(call({ httpProxy: proxy.url.replace('//', '//me%40corp:hunter2%3A%@') }));
    expect(proxy.seen[0].headers['proxy-authorization']).toBe(`Basic ${btoa('me@corp:hunter2:%')}`);
    expect(error).toMatchObject({ code: 'CONNECT_FAILED', reason: 'proxy-refused', outcome: 'not-run' });
    expect(error.message).toContain(`the proxy ${proxy.url} answered HTTP 407`);
    expect(inspect(error)).not.toContain('hunter2');
  });

  it('is never bypassed when it is down, and its Retry-After counts', async () => {
    const { proxy, call } = await scene();
    proxy.refusal = { status: 503, headers: { 'retry-after': 7 } };
    const busy = await failureOf(call({ httpProxy: proxy.url }));
    expect(busy).toMatchObject({ code: 'UNAVAILABLE', message: expect.stringContaining('try again in 7 s') });
    proxy.server.close();
    const down = await failureOf(call({ httpProxy: proxy.url }));
    expect(down).toMatchObject({ code: 'CONNECT_FAILED', reason: 'proxy-unreachable' });
  });

  it('is given up on, and hung up on, after connectTimeoutMs', async () => {
    const { proxy, call } = await scene();
    const clock = fakeClock();
    proxy.refusal = 'silence';
    const failed = failureOf(call({ httpProxy: proxy.url, clock }));
    await expect.poll(() => proxy.open).toBe(1);
    await clock.advance(10_000);
    expect((await failed).reason).toBe('connect-timeout');
    await expect.poll(() => proxy.open).toBe(0);
  });

  it.each([
    true,
    '',
    'proxy.test:3128',
    'socks5://me:hunter2@proxy.test',
    'ftp://proxy.test/',
    'http://me:hunter2@proxy.test/proxy.pac',
  ])('is refused as %j', (httpProxy) => {
    expect(() => createClient({ httpProxy })).toThrow(/^createClient: httpProxy must be 'env' or a URL [^@]*$/);
  });

  it('is refused beside createSocket', () => {
    expect(() => createClient({ httpProxy: 'env', createSocket() {} })).toThrow(/only one of them/);
  });
});

describe("`httpProxy: 'env'`", () => {
  it.each([
    ['HTTPS_PROXY, even for loopback', (url) => ({ HTTPS_PROXY: url }), 1],
    ['a value without a scheme', (url) => ({ HTTPS_PROXY: url.replace('http://', '') }), 1],
    ['the lower-case name first', (url) => ({ https_proxy: url, HTTPS_PROXY: 'not a URL' }), 1],
    ['a NO_PROXY that lists other hosts', (url) => ({ HTTPS_PROXY: url, NO_PROXY: 'localhost' }), 1],
    ['a NO_PROXY that lists the host', (url) => ({ HTTPS_PROXY: url, NO_PROXY: 'a.test, 127.0.0.1' }), 0],
    ['no_proxy', (url) => ({ HTTPS_PROXY: url, no_proxy: '*' }), 0],
    ['an empty environment', () => ({}), 0],
  ])('follows %s', async (_name, variables, tunnels) => {
    const { proxy, call } = await scene();
    setEnvironment(variables(proxy.url));
    expect(await call({ httpProxy: 'env' })).toBe(id('alice'));
    expect(proxy.seen).toHaveLength(tunnels);
  });

  it('is the only way in which the variables count', async () => {
    const { proxy, call } = await scene();
    setEnvironment({ HTTPS_PROXY: proxy.url });
    await call({});
    expect(proxy.seen).toHaveLength(0);
    setEnvironment({ NO_PROXY: '*' });
    await call({ httpProxy: proxy.url });
    expect(proxy.seen).toHaveLength(1);
  });

  it('refuses a proxy that it cannot use, and does not show it', () => {
    setEnvironment({ HTTPS_PROXY: 'socks5://me:hunter2@proxy.test' });
    expect(() => createClient({ httpProxy: 'env' })).toThrow(/HTTPS_PROXY is not a URL [^@]*$/);
  });

  // Asked directly, since an exempt host would be dialled.
  it.each([
    ['bank.test', ['bank.test', 'eu.bank.test', 'bank.test.'], ['mybank.test', 'bank.test.org', 'test']],
    ['.Bank.Test', ['bank.test', 'eu.bank.test'], ['mybank.test']],
    ['*.bank.test', ['eu.bank.test'], ['mybank.test']],
    ['a.test:1099,b.test:443', ['a.test'], ['b.test']],
    ['10.0.0.0/8 192.168.1.1', ['10.9.8.7', '192.168.1.1'], ['11.0.0.1', '192.168.1.10', '::1']],
    ['0:0:0:0:0:0:0:1,fd00::/8,[fe80::2]:1099,[fe80::3]:443', ['::1', 'fd12::1', 'fe80::2'], ['::2', 'fe80::3']],
    ['0.0.1,10.0.0.0/33,.,,', [], ['127.0.0.1', '10.0.0.0', 'bank.test', 'bank.test.']],
  ])('reads NO_PROXY=%s', (list, exempt, others) => {
    expect([...exempt, ...others].filter((host) => isExempt(list, host, 1099))).toEqual(exempt);
  });
});
