import { decodeJwt } from 'jose';
import { clientCredentials } from 'securecall';
import { createTestIssuer, createTestPki } from 'securecall/testing';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { startProvider } from '../../support/oidc.js';
import { failure, httpServer, manualClock, verifierFor } from './fixtures.js';

async function start(options = {}) {
  const provider = await startProvider({ algorithm: 'ES256', ...options });
  onTestFinished(provider.close);
  const source = (clientId, more = {}) =>
    clientCredentials({ issuer: provider.issuer, ...provider.client(clientId), ...more });
  return { provider, source };
}

describe('with a real OpenID provider', () => {
  it.each(['client_secret_basic', 'client_secret_post'])('a token got by %s verifies', async (authMethod) => {
    const { provider, source } = await start({ authMethod, algorithm: 'RS256' });
    const verified = await verifierFor(provider.jwt).verify(await source('alice')());
    expect(verified.principal).toBe(provider.principal('alice'));
    expect(provider.requests.token).toBe(1);
  });

  it('audience, resource and scope reach the token', async () => {
    const { source } = await start();
    const claims = async (options) => decodeJwt(await source('alice', options)());
    expect(await claims({ audience: 'shop', scope: ['read', 'write'] })).toMatchObject({
      aud: 'shop',
      scope: 'read write',
    });
    expect(await claims({ resource: 'https://shop.test/' })).toMatchObject({ aud: 'https://shop.test/' });
  });

  it('a source shares calls that overlap, and never gives an old token', async () => {
    const { provider, source } = await start();
    const next = source('alice');
    const [one, two] = await Promise.all([next(), next()]);
    expect(two).toBe(one);
    expect(await next()).not.toBe(one);
    expect(provider.requests).toMatchObject({ discovery: 1, token: 2 });
  });

  it('a secret may end in the line break of its file', async () => {
    const { provider, source } = await start();
    const token = await source('alice', { clientSecret: `${provider.client('alice').clientSecret}\r\n` })();
    expect(decodeJwt(token).sub).toBe('alice');
  });

  it('a wrong secret says so', async () => {
    const { source } = await start();
    expect(await failure(source('alice', { clientSecret: 'not-the-secret' })(), 'not-the-secret')).toMatchObject({
      code: 'UNAUTHENTICATED',
      reason: 'token-request-refused',
      message: expect.stringContaining('invalid_client: check clientId and clientSecret'),
    });
  });

  it('an outage fails new tokens as UNAVAILABLE, spares old ones, and passes', async () => {
    const { provider, source } = await start();
    const { verify } = verifierFor(provider.jwt);
    const next = source('alice');
    const token = await next();
    await verify(token);
    provider.setDown(true);
    for (let attempt = 0; attempt < 2; attempt++) expect((await failure(next())).code).toBe('UNAVAILABLE');
    await verify(token);
    provider.setDown(false);
    await expect(verify(await next())).resolves.toBeDefined();
  });

  it('keys rotate with no token refused until its key is withdrawn', async () => {
    const { provider, source } = await start();
    const { verify } = verifierFor(provider.jwt);
    const tokens = [];
    for (let round = 0; round < 3; round++) {
      tokens.push(await source('alice')());
      await Promise.all(tokens.map((token) => verify(token)));
      await provider.rotateKeys({ keepOld: round < 2 });
    }
    await verify(await source('alice')());
    expect(provider.requests.jwks).toBe(4);
    expect((await failure(verify(tokens[0]))).reason).toBe('token-unknown-key');
  });

  it('an issuer under a private CA is reached with `trust`, and in no other way', async () => {
    const [pki, stranger] = [await createTestPki(), await createTestPki()];
    const { provider, source } = await start({ tls: await pki.identity('issuer') });
    const token = await source('alice', { trust: pki.trust })();
    await verifierFor({ ...provider.jwt, trust: pki.trust }).verify(token);

    vi.stubEnv('NODE_TLS_REJECT_UNAUTHORIZED', '0');
    onTestFinished(() => void vi.unstubAllEnvs());
    expect((await failure(source('alice')())).message).toContain('`trust`');
    const doubting = verifierFor({ ...provider.jwt, trust: stranger.trust });
    expect((await failure(doubting.verify(token))).code).toBe('UNAVAILABLE');
    expect(provider.requests).toEqual({ discovery: 2, token: 1, jwks: 1 });
  });
});

describe('token exchange', () => {
  async function gateway(change = {}) {
    const { provider, source } = await start();
    const exchange = { ...provider.client('gateway'), audience: 'ledger', scope: 'read', ...change };
    const { verifier, verify } = verifierFor({ ...provider.jwt, exchange });
    const token = await source('alice')();
    const verified = await verify(token);
    const trade = () => verifier.exchange(token, verified);
    return { provider, verifier, trade, refusal: () => failure(trade(), token, exchange.clientSecret) };
  }

  it('gives a token that names the caller and each actor', async () => {
    const { provider, verifier, trade } = await gateway();
    expect(verifier.exchangeIssuers).toEqual([provider.issuer]);
    const ledger = verifierFor({
      issuer: provider.issuer,
      audience: ['ledger', 'archive'],
      actorNames: { gateway: 'spiffe://dev.test/gateway' },
      exchange: { ...provider.client('bob'), audience: 'archive', tokenEndpoint: `${provider.issuer}/token` },
    });
    const token = await trade();
    const verified = await ledger.verify(token);
    expect(verified).toMatchObject({
      principal: provider.principal('alice'),
      actors: ['spiffe://dev.test/gateway'],
      claims: { aud: 'ledger', scope: 'read' },
    });
    const further = await ledger.verify(await ledger.verifier.exchange(token, verified));
    expect(further.actors).toEqual([provider.principal('bob'), 'spiffe://dev.test/gateway']);
  });

  it.each([
    ['another subject', { sub: 'gateway' }, 'exchange-subject'],
    ['another issuer', { iss: 'https://other.test' }, 'exchange-subject'],
    ['no actor', { act: undefined }, 'exchange-no-actor'],
    ['an actor without a name', { act: {} }, 'exchange-no-actor'],
    ['no subject', { sub: undefined }, 'exchange-malformed'],
  ])('refuses a result with %s', async (_, claims, reason) => {
    const { provider, refusal } = await gateway();
    provider.exchangeClaims = claims;
    expect(await refusal()).toMatchObject({ code: 'UNAUTHENTICATED', reason });
  });

  it('tells a refusal from an outage', async () => {
    const { provider, refusal } = await gateway({ clientSecret: 'not-the-secret' });
    expect(await refusal()).toMatchObject({ code: 'UNAUTHENTICATED', reason: 'exchange-refused' });
    provider.setDown(true);
    expect(await refusal()).toMatchObject({ code: 'UNAVAILABLE', reason: 'issuer-unavailable' });
  });

  it.each([
    ['an error', 400, (echo) => JSON.stringify({ error: echo, error_description: echo })],
    ['a known error', 400, (echo) => JSON.stringify({ error: 'invalid_grant', error_description: echo })],
    ['broken JSON', 200, (echo) => echo],
    ['an opaque token', 200, (echo) => JSON.stringify({ access_token: echo })],
  ])('repeats nothing of %s that echoes the request', async (_, status, body) => {
    const site = await httpServer(({ form }, response) => {
      response.writeHead(status).end(body(`${form.client_secret} ${form.subject_token}`));
    });
    const { refusal } = await gateway({ tokenEndpoint: site.url, authMethod: 'client_secret_post' });
    expect((await refusal()).message).not.toContain('eyJ');
  });

  it('holds a burst to 64 connections, and frees them when the issuer hangs', async () => {
    const issuer = await createTestIssuer();
    const token = await issuer.token('alice');
    const delegated = await issuer.token('alice', { claims: { act: { sub: 'gateway' } } });
    const site = await httpServer(() => undefined);
    const clock = manualClock();
    const exchange = { clientId: 'gateway', clientSecret: 'secret', audience: 'ledger', tokenEndpoint: site.url };
    const { verifier, verify } = verifierFor({ ...issuer.jwt, exchange }, { clock });
    const verified = await verify(token);
    const burst = () => Array.from({ length: 300 }, () => verifier.exchange(token, verified));

    const stuck = burst().map((attempt) => failure(attempt));
    await expect.poll(() => site.requests.length).toBe(64);
    clock.advance(5000);
    expect(new Set((await Promise.all(stuck)).map(({ reason }) => reason))).toEqual(new Set(['issuer-unavailable']));
    site.answer = () => ({ access_token: delegated });
    expect(new Set(await Promise.all(burst()))).toEqual(new Set([delegated]));
    expect(site.requests).toHaveLength(364);
  });

  it('is off unless configured', async () => {
    const issuer = await createTestIssuer();
    const { verifier, verify } = verifierFor(issuer.jwt);
    const token = await issuer.token('alice');
    expect(verifier.exchangeIssuers).toEqual([]);
    expect((await failure(verifier.exchange(token, await verify(token)))).reason).toBe('exchange-not-configured');
  });
});

describe('clientCredentials', () => {
  const client = { clientId: 'alice', clientSecret: 'the-secret' };

  it('learns that a token endpoint wants the secret in the form, and remembers', async () => {
    const site = await httpServer(({ form }, response) => {
      if (form.client_secret === client.clientSecret) return { access_token: 'token' };
      response.writeHead(401).end();
    });
    const next = clientCredentials({ tokenEndpoint: site.url, ...client });
    expect([await next(), await next()]).toEqual(['token', 'token']);
    expect(site.requests.map(({ headers }) => 'authorization' in headers)).toEqual([true, false, false]);
  });

  it('does not carry the secret along a redirect', async () => {
    const site = await httpServer((_, response) => void response.writeHead(307, { location: '/moved' }).end());
    const error = await failure(clientCredentials({ tokenEndpoint: `${site.url}/?key=hidden`, ...client })(), 'hidden');
    expect(error.message).toContain('redirects are not followed');
    expect(site.requests).toHaveLength(1);
  });

  it('gives up after timeoutMs', async () => {
    const site = await httpServer(() => undefined);
    const error = await failure(clientCredentials({ tokenEndpoint: site.url, timeoutMs: 20, ...client })());
    expect(error).toMatchObject({ code: 'UNAVAILABLE', message: expect.stringContaining('within 20 ms') });
  });

  it.each([
    [{ issuer: undefined }, 'either issuer or tokenEndpoint'],
    [{ tokenEndpoint: 'https://issuer.test/token' }, 'not both'],
    [{ issuer: 'http://issuer.test' }, 'https'],
    [{ clientSecret: undefined }, 'clientSecret'],
    [{ client_id: 'alice' }, 'did you mean "clientId"'],
    [{ authMethod: 'basic' }, 'client_secret_basic'],
    [{ timeoutMs: 0 }, 'timeoutMs'],
  ])('refuses the options %j at once', (change, words) => {
    expect(() => clientCredentials({ issuer: 'https://issuer.test', ...client, ...change })).toThrow(
      expect.objectContaining({ code: 'INVALID_ARGUMENT', message: expect.stringContaining(words) }),
    );
  });
});
