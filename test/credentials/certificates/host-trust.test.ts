import { clientCredentials, loadTrust } from 'securecall';
import { describe, expect, it, onTestFinished } from 'vitest';
import { startConnectProxy } from '../../transport/proxies/stand-ins.js';
import { recordingLogger } from '../../support/logs.js';
import { startProvider } from '../../support/oidc.js';
import { failureOf, id, mirror, pki, startClient, startServer } from '../../support/world.js';

const ALL = { crlsApplyTo: 'all' };

async function issuerWith(tls) {
  const provider = await startProvider({ tls, algorithm: 'ES256' });
  onTestFinished(() => provider.close());
  const { issuer } = provider;
  const tokenUnder = (trust, more) => clientCredentials({ issuer, trust, ...provider.client('alice'), ...more })();
  return { provider, issuer, tokenUnder };
}

describe("under crlsApplyTo: 'all'", () => {
  it('an issuer whose certificate is revoked is sent no secret, directly or through a tunnel', async () => {
    const tls = await pki.identity('issuer');
    const { provider, issuer, tokenUnder } = await issuerWith(tls);
    const trust = await loadTrust(pki.caPem, { crl: await pki.crl([tls]), ...ALL });
    const proxy = await startConnectProxy(Number(new URL(issuer).port));
    for (const httpProxy of [undefined, proxy.url]) {
      expect(await failureOf(tokenUnder(trust, { httpProxy }))).toMatchObject({
        reason: 'issuer-unavailable',
        message: expect.stringMatching(/its certificate .*issuer.* revoked/),
      });
    }
    expect([provider.requests, proxy.seen.length]).toEqual([{ discovery: 0, jwks: 0, token: 0 }, 1]);
  });

  it('a server takes no keys from an issuer whose CA is revoked', async () => {
    const branch = await pki.intermediate('Branch');
    const { issuer, tokenUnder } = await issuerWith(await branch.identity('issuer'));
    const token = await tokenUnder(pki.trust);
    const callWhenRevoked = async (revoked) => {
      const trust = await loadTrust(pki.caPem, { crl: await pki.crl(revoked), ...ALL });
      const server = await startServer({ jwt: [{ issuer, audience: 'bank', trust }] });
      const client = await startClient(undefined, { token });
      return client.stub(server.exportObject(mirror(), { methods: { whoami: {} } })).whoami();
    };
    expect((await callWhenRevoked([])).name).toBe(`jwt:${issuer}#alice`);
    expect((await failureOf(callWhenRevoked([branch.caPem]))).reason).toBe('issuer-unavailable');
  });

  it('`requireCrl` holds for an issuer, and so does the check of its host name', async () => {
    const covered = await loadTrust(pki.caPem, { crl: await pki.crl([]), requireCrl: true, ...ALL });
    const uncovered = await loadTrust(pki.caPem, { requireCrl: true, ...ALL });
    const { tokenUnder } = await issuerWith(await pki.identity('issuer'));
    expect(await tokenUnder(covered)).toMatch(/^eyJ/);
    expect((await failureOf(tokenUnder(uncovered))).message).toMatch(/CRL/);
    const misnamed = await issuerWith(await pki.identity('issuer', { hosts: ['elsewhere.test'] }));
    expect((await failureOf(misnamed.tokenUnder(covered))).message).toMatch(/does not match/);
  });

  it('a chain that is too long to check is refused', async () => {
    let ca = pki;
    for (let level = 0; level < 9; level++) ca = await ca.intermediate(`Level ${level}`);
    const { cert, key } = await ca.issue('issuer');
    const { tokenUnder } = await issuerWith({ current: { certPem: cert, keyPem: key } });
    expect(await tokenUnder(pki.trust)).toMatch(/^eyJ/);
    expect((await failureOf(tokenUnder(await loadTrust(pki.caPem, ALL)))).message).toContain('10 certificates');
  });

  it("a request does not borrow the sockets of a laxer trust's burst", async () => {
    const tls = await pki.identity('issuer');
    const { issuer, tokenUnder } = await issuerWith(tls);
    const strict = await loadTrust(pki.caPem, { crl: await pki.crl([tls]), ...ALL });
    const direct = { issuer: undefined, tokenEndpoint: `${issuer}/token`, timeoutMs: 30_000 };
    const burst = Promise.all(Array.from({ length: 66 }, () => tokenUnder(pki.trust, direct)));
    const tries = await Promise.all([1, 2, 3].map(() => tokenUnder(strict, direct).catch(({ reason }) => reason)));
    expect(tries).toEqual(Array(3).fill('issuer-unavailable'));
    await burst;
  });

  it('an https proxy whose certificate is revoked is asked for no tunnel', async () => {
    const server = await startServer();
    const ref = server.exportObject(mirror(), { methods: { whoami: {} } });
    const pems = await pki.issue('proxy');
    const proxy = await startConnectProxy(server.port, pems);
    const callWhenRevoked = async (revoked) => {
      const trust = await loadTrust(pki.caPem, { crl: await pki.crl(revoked), ...ALL });
      return (await startClient('alice', { trust, httpProxy: proxy.url })).stub(ref).whoami();
    };
    expect(await failureOf(callWhenRevoked([pems.cert]))).toMatchObject({
      reason: 'proxy-unreachable',
      message: expect.stringContaining('revoked'),
    });
    expect(proxy.seen).toEqual([]);
    expect((await callWhenRevoked([])).name).toBe(id('alice'));
  });
});

describe('CRLs that do not apply to an issuer', () => {
  it.each([
    ['are warned of once, when that is only the default', { crl: true }, 1],
    ['are warned of under `requireCrl`, even before any is given', { requireCrl: true }, 1],
    ['are not warned of when that is chosen', { crl: true, crlsApplyTo: 'peers' }, 0],
    ['are not warned of when there are none', {}, 0],
  ])('%s', async (_, { crl, ...options }, count) => {
    const tls = await pki.identity('issuer');
    const { tokenUnder } = await issuerWith(tls);
    const { logger, warnings } = recordingLogger();
    const trust = await loadTrust(pki.caPem, { ...options, crl: crl && (await pki.crl([tls])), logger });
    expect(await tokenUnder(trust)).toMatch(/^eyJ/);
    expect(warnings.filter(({ option }) => option === 'crlsApplyTo')).toHaveLength(count);
  });

  it('are not warned of while the trust verifies only peers', async () => {
    const { logger, warnings } = recordingLogger();
    const trust = await loadTrust(pki.caPem, { crl: await pki.crl([]), logger });
    const server = await startServer({ trust });
    const client = await startClient('alice', { trust, httpProxy: (await startConnectProxy(server.port)).url });
    await client.stub(server.exportObject(mirror(), { methods: { whoami: {} } })).whoami();
    expect(warnings).toEqual([]);
  });

  it.each([true, 'All', null])('cannot come of writing %s for `crlsApplyTo`', async (crlsApplyTo) => {
    await expect(loadTrust(pki.caPem, { crlsApplyTo })).rejects.toThrow("crlsApplyTo must be 'peers' or 'all'");
  });
});
