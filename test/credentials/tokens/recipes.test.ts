import { describe, expect, it } from 'vitest';
import { mayDelegate, startGateway, startLedger, stubOf } from '../grants/scene.js';
import { rawClient } from '../../support/raw-peer.js';
import { id, identityOf } from '../../support/world.js';
import { accepting, signingKey } from './callers.js';
import { httpServer } from './fixtures.js';
import { recipe } from './recipes.js';

// Each entry is given keys and endpoints from here, so that no provider is contacted.
const key = await signingKey();
const { jwks } = key;

describe.each([
  ['Keycloak', { sub: '5d1c0e7a', typ: 'Bearer', azp: 'storefront' }, { azp: 'gateway' }],
  ['Okta', { sub: 'carol@bank.example', cid: '0oa4storefront' }, { cid: '0oa9gateway', scp: ['ledger:post'] }],
  ['Auth0', { sub: 'auth0|6f21', azp: 'Sp4mX9' }, { azp: 'Gw7kQ2', act: { sub: 'Gw7kQ2', act: { sub: 'Sp4mX9' } } }],
])('the recipe for %s', (provider, user, exchanged) => {
  async function setUp(changes = exchanged) {
    const {
      gateway: [atGateway],
      ledger: [atLedger],
    } = recipe(provider, { 'spiffe://bank.example': 'spiffe://dev.test' });
    const tokenFor = ({ issuer, audience }, more = {}) => key.sign({ iss: issuer, aud: audience, ...user, ...more });
    const site = await httpServer(async ({ form }) => ({
      access_token: await tokenFor(atLedger, { aud: form.audience, ...changes }),
    }));
    const ledger = await startLedger({ server: { jwt: [{ ...atLedger, jwks }] } });
    const exchange = { ...atGateway.exchange, tokenEndpoint: site.url };
    const gateway = await startGateway(ledger, { server: { jwt: [{ ...atGateway, jwks, exchange }] } });
    const stub = await stubOf(undefined, gateway, { token: await tokenFor(atGateway), ...mayDelegate() });
    return { atGateway, atLedger, tokenFor, ledger, gateway, stub, name: `jwt:${atLedger.issuer}#${user.sub}` };
  }

  it('shows the ledger the user, with the gateway as the one actor', async () => {
    const { stub, name } = await setUp();
    expect(await stub.whoami()).toMatchObject({ name, actors: (await identityOf('gateway')).principals });
  });

  it("takes the user's own token at the ledger, with no actor", async () => {
    const { ledger, atLedger, tokenFor, name } = await setUp();
    const stub = await stubOf(undefined, ledger, { token: await tokenFor(atLedger) });
    expect(await stub.whoami()).toMatchObject({ name, actors: [] });
  });

  it('takes an exchanged token from nobody else, at the ledger or back at the gateway', async () => {
    const { ledger, gateway, atLedger, atGateway, tokenFor } = await setUp();
    for (const [{ server }, entry] of [
      [ledger, atLedger],
      [gateway, atGateway],
    ]) {
      for (const identity of [null, 'alice']) {
        const peer = await rawClient(server, { identity });
        expect((await peer.login({ token: await tokenFor(entry, exchanged) })).error.reason).toBe('token-actor');
      }
    }
  });

  it('does not pass on a token that still names the front end', async () => {
    const { stub, ledger } = await setUp({});
    await expect(stub.whoami()).rejects.toMatchObject({ reason: 'exchange-no-actor' });
    expect(ledger.events).toEqual([]);
  });
});

it.each([
  [
    'Cognito',
    { aud: undefined, client_id: '4k9shop', token_use: 'access', scope: 'openid bank/pay' },
    [
      [{ client_id: '7m2other' }, 'token-audience'],
      [{ client_id: undefined, aud: '4k9shop', token_use: 'id' }, 'token-audience'],
      [{ scope: 'shop/browse' }, 'token-claims'],
    ],
  ],
  [
    'GitHub Actions',
    { repository_owner_id: '4071', ref: 'refs/heads/main' },
    [
      [{ repository_owner_id: '40711' }, 'token-claims'],
      [{ ref: undefined }, 'token-claims'],
    ],
  ],
  [
    'Google',
    { email: 'shop@bank-prod.iam.gserviceaccount.com', email_verified: true },
    [[{ email: 'shop@other.iam.gserviceaccount.com' }, 'token-claims']],
  ],
])('the recipe for %s admits its own callers and no others', async (provider, own, others) => {
  const [entry] = recipe(provider).jwt;
  const who = await accepting({ ...entry, jwks });
  const claims = { iss: entry.issuer, aud: entry.audience, sub: 'shop', ...own };
  expect(await who(key.sign(claims))).toBe(`jwt:${entry.issuer}#shop`);
  for (const [change, reason] of others) expect(await who(key.sign({ ...claims, ...change }))).toBe(reason);
});

it('the recipe for Entra ID admits each listed tenant under its own name, with one fetch of the keys', async () => {
  const [entry] = recipe('Entra ID').jwt;
  const [first, second] = entry.tenants;
  const iss = (tenant) => entry.issuer.replace('{tenantid}', tenant);
  const [shared, firstOnly] = [await signingKey({ issuer: entry.issuer }), await signingKey({ issuer: iss(first) })];
  const site = await httpServer(() => ({ keys: [shared.jwk, firstOnly.jwk] }));
  const who = await accepting({ ...entry, jwks: site.url });
  const as = (tenant, tid, signer = shared) =>
    who(signer.sign({ iss: iss(tenant), tid, aud: entry.audience, sub: 'x' }));

  for (const tenant of entry.tenants) expect(await as(tenant, tenant)).toBe(`jwt:${iss(tenant)}#x`);
  expect(await as(first, first, firstOnly)).toBe(`jwt:${iss(first)}#x`);
  expect(site.requests).toHaveLength(1);
  expect(await as(second, second, firstOnly)).toBe('token-unknown-key');
  expect([await as(first, second), await as(first, undefined)]).toEqual(['token-claims', 'token-claims']);
  expect([await as('other', 'other'), await as('{tenantid}', first)]).toEqual(['token-issuer', 'token-issuer']);
});

it('the recipe for SPIFFE verifies with the token keys of a bundle, and not with its authorities', async () => {
  const [entry] = recipe('SPIFFE').jwt;
  const [signer, authority] = [await signingKey({ use: 'jwt-svid' }), await signingKey({ use: 'x509-svid' })];
  const site = await httpServer(() => ({ keys: [authority.jwk, signer.jwk], spiffe_refresh_hint: 300 }));
  const who = await accepting({ ...entry, jwks: site.url });
  const svid = { iss: entry.issuer, aud: [entry.audience], sub: id('shop') };
  expect(await who(signer.sign(svid))).toBe(`jwt:${entry.issuer}#${id('shop')}`);
  expect(await who(authority.sign(svid))).toBe('token-unknown-key');
});
