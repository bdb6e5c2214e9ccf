import { clientCredentials } from 'securecall';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { startProvider } from '../../support/oidc.js';
import { failureOf, identityOf, mirror, pki, startClient, startServer } from '../../support/world.js';
import { startConnectProxy } from './stand-ins.js';

async function scene(tls) {
  const provider = await startProvider({ tls, algorithm: 'ES256' });
  onTestFinished(() => provider.close());
  const proxy = await startConnectProxy(Number(new URL(provider.issuer).port));
  const { issuer } = provider;
  const reach = { issuer, trust: pki.trust, httpProxy: proxy.url };
  const tokenWith = (options) => clientCredentials({ ...reach, ...provider.client('alice'), ...options });
  return { provider, proxy, reach, tokenWith };
}

describe('requests to an issuer', () => {
  it.each(['https', 'http'])('go through `httpProxy` for metadata, keys and tokens, over %s', async (scheme) => {
    const { provider, proxy, reach, tokenWith } = await scene(scheme === 'https' && (await identityOf('issuer')));
    const server = await startServer({ jwt: [{ ...reach, audience: 'bank' }] });
    const client = await startClient(undefined, { token: tokenWith() });
    const { name } = await client.stub(server.exportObject(mirror(), { methods: { whoami: {} } })).whoami();
    expect(name).toBe(`jwt:${provider.issuer}#alice`);
    expect(provider.requests).toEqual({ discovery: 2, jwks: 1, token: 1 });
    expect(proxy.seen.map(({ target }) => target)).toEqual(Array(4).fill(new URL(provider.issuer).host));
  });

  it('still verify the issuer inside the tunnel', async () => {
    const { provider, tokenWith } = await scene(await pki.identity('issuer', { hosts: ['elsewhere.test'] }));
    expect((await failureOf(tokenWith()())).message).toMatch(/does not match/);
    expect((await failureOf(tokenWith({ trust: undefined })())).message).toMatch(/give the CA of the issuer/);
    expect(provider.requests.discovery).toBe(0);
  });

  it('fail as an outage, and do not go directly, when the proxy refuses or falls silent', async () => {
    const { provider, proxy, tokenWith } = await scene(await identityOf('issuer'));
    proxy.refusal = { status: 407 };
    expect(await failureOf(tokenWith()())).toMatchObject({
      reason: 'issuer-unavailable',
      message: expect.stringContaining(`the proxy ${proxy.url} answered HTTP 407`),
    });
    proxy.refusal = 'silence';
    expect((await failureOf(tokenWith({ timeoutMs: 200 })())).message).toContain('no answer within');
    await expect.poll(() => proxy.open).toBe(0);
    expect(provider.requests.discovery).toBe(0);
  });

  it('never leave the machine without TLS, and follow NO_PROXY', async () => {
    const { tokenWith } = await scene(undefined);
    onTestFinished(() => void vi.unstubAllEnvs());
    vi.stubEnv('https_proxy', 'http://proxy.test:3128');
    vi.stubEnv('no_proxy', 'localhost');
    expect((await failureOf(tokenWith({ httpProxy: 'env' })())).message).toMatch(/has no TLS.*NO_PROXY/);
    vi.stubEnv('no_proxy', '127.0.0.1');
    expect(await tokenWith({ httpProxy: 'env' })()).toMatch(/^ey/);
  });
});
