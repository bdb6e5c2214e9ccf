import { inspect } from 'node:util';
import { callContext, clientCredentials, currentCall, Delegation, refOf } from 'securecall';
import { describe, expect, it, onTestFinished } from 'vitest';
import { fakeClock } from '../../support/fake-clock.js';
import { startProvider } from '../../support/oidc.js';
import { rawClient } from '../../support/raw-peer.js';
import { vendorIssuer, VENDORS } from '../../support/vendor-tokens.js';
import { failureOf, id, identityOf, issuer, pki } from '../../support/world.js';
import { DELEGATED, mayDelegate, MINUTE, on, startGateway, startLedger, stubOf } from '../grants/scene.js';

/** A gateway that exchanges its callers' tokens at a real OpenID provider, and a ledger that takes the results. */
async function exchanging({ actor = 'gateway', clock } = {}) {
  const provider = await startProvider({ audience: 'gateway', algorithm: 'ES256' });
  onTestFinished(provider.close);
  const atLedger = { issuer: provider.issuer, audience: 'ledger', actorNames: { gateway: id(actor) } };
  const ledger = await startLedger({
    clock,
    server: { jwt: [atLedger] },
    exported: { actors: [id('gateway'), id(actor)] },
  });
  const exchange = { ...provider.client('gateway'), audience: 'ledger' };
  const gateway = await startGateway(ledger, { clock, server: { jwt: [{ ...provider.jwt, exchange }] } });
  const source = (user) => clientCredentials({ issuer: provider.issuer, ...provider.client(user) });
  const as = (user, options = mayDelegate()) =>
    stubOf(undefined, gateway, { token: source(user), ...on(clock), ...options });
  return { provider, ledger, gateway, source, as };
}

describe('token exchange', () => {
  it('the ledger sees each user, with the gateway as actor, for one exchange each', async () => {
    const { provider, ledger, as } = await exchanging();
    const actors = (await identityOf('gateway')).principals;
    for (const user of ['alice', 'bob']) {
      const stub = await as(user);
      const seen = await Promise.all([stub.whoami(), stub.whoami(), stub.whoami()]);
      for (const each of seen) expect(each).toMatchObject({ principals: [provider.principal(user)], actors });
      expect(await stub.claims()).toMatchObject({ sub: user, aud: 'ledger', act: { sub: 'gateway' } });
    }
    expect([provider.requests.token, ledger.server.stats().connections]).toEqual([4, 1]);
  });

  it('nothing is exchanged until a method calls as the caller', async () => {
    const { provider, as } = await exchanging();
    expect((await (await as('alice')).asItself()).name).toBe(id('gateway'));
    expect(provider.requests.token).toBe(1);
  });

  it('an exchanged token does not go to a host that only the caller has named', async () => {
    const { ledger, gateway, source } = await exchanging();
    const ask = (stub) => currentCall().asCaller(stub).whoami();
    const ref = gateway.server.exportObject({ ask }, { ...DELEGATED, references: 'any', methods: { ask: {} } });
    const stub = await stubOf(undefined, { ref }, { token: source('alice'), ...mayDelegate() });
    expect((await failureOf(stub.ask(ledger.ref))).message).toContain('came from a peer');
    expect(ledger.server.stats().connections).toBe(0);
  });

  it('`act` must be the authenticated peer', async () => {
    const { ledger, as } = await exchanging({ actor: 'middle' });
    expect((await failureOf((await as('alice')).whoami())).reason).toBe('token-actor');
    expect(ledger.calls).toEqual([]);
  });

  it.each([
    ['exchange-no-actor', { act: undefined }],
    ['exchange-subject', { sub: 'bob' }],
  ])('an issuer that is set up wrongly gives %s, and no call', async (reason, claims) => {
    const { provider, ledger, as } = await exchanging();
    provider.exchangeClaims = claims;
    expect((await failureOf((await as('alice')).whoami())).reason).toBe(reason);
    expect(ledger.events).toEqual([]);
  });

  it.each([
    ['no permission', {}],
    ['a permission whose limits an exchange cannot keep', mayDelegate('gateway', { methods: ['whoami'] })],
  ])('a caller with %s does not delegate', async (_, options) => {
    const { gateway, as } = await exchanging();
    expect((await failureOf((await as('alice', options)).whoami())).code).toBe('UNSUPPORTED_CONSTRAINT');
    expect(gateway.events).toEqual([]);
  });

  it("a caller's offers have no delegation where the server cannot exchange its token", async () => {
    const ledger = await startLedger({ name: 'gateway', exported: { prefer: [Delegation.YES] } });
    const token = await issuer.token('alice');
    const { attempts } = await callContext(await stubOf(undefined, ledger, { token, ...mayDelegate() }), 'whoami');
    expect(attempts.map(({ offer }) => offer.delegation)).toEqual([undefined]);
    const { error } = await (await rawClient(ledger.server)).login({ token, exchange: true });
    expect(error.reason).toBe('exchange-not-configured');
  });

  it.each([
    ['requires', DELEGATED, 'UNSUPPORTED_CONSTRAINT'],
    ['prefers', { require: [], prefer: [Delegation.YES] }, 'ACCESS_DENIED'],
  ])('a caller is told that a server which %s delegation cannot exchange its token', async (_, exported, code) => {
    const gateway = await startGateway(await startLedger(), { exported });
    const stub = await stubOf(undefined, gateway, { token: await issuer.token('alice'), ...mayDelegate() });
    const error = await failureOf(stub.whoami());
    expect(error.code).toBe(code);
    expect(error.message).toMatch(/cannot exchange this token.*`exchange`/);
    expect(error.message).not.toMatch(/permission/i);
  });

  it('an exchanged token serves through an outage of the issuer, also for a new connection', async () => {
    const clock = fakeClock();
    const { provider, ledger, gateway, source } = await exchanging({ clock });
    const elsewhere = await startLedger({
      clock,
      server: { jwt: [{ issuer: provider.issuer, audience: 'ledger', actorNames: { gateway: id('gateway') } }] },
    });
    const [first, second] = [ledger, elsewhere].map(({ ref }) => gateway.client.stub(ref));
    const impl = {
      ask: (again) =>
        currentCall()
          .asCaller(again ? second : first)
          .whoami(),
    };
    const ref = gateway.server.exportObject(impl, { ...DELEGATED, methods: { ask: {} } });
    // The second ledger fetches the issuer's keys while it can.
    await (await rawClient(elsewhere.server)).login({ token: await source('bob')() });
    const stub = await stubOf(undefined, { ref }, { token: await source('alice')(), ...on(clock), ...mayDelegate() });
    await stub.ask(false);
    provider.setDown(true);
    await clock.advance(6.5 * MINUTE);
    expect((await stub.ask(true)).name).toBe(provider.principal('alice'));
  });
});

describe('a token with `act`', () => {
  const acting = (act) => issuer.token('alice', { claims: { act } });

  it.each([null, 'middle'])('is worth nothing to a thief (certificate: %s)', async (identity) => {
    const ledger = await startLedger({ exported: { actors: [id('gateway'), id('middle')] } });
    const peer = await rawClient(ledger.server, { identity });
    expect((await peer.login({ token: await acting({ sub: id('gateway') }) })).error.reason).toBe('token-actor');
  });

  it('needs every actor that it names to be listed', async () => {
    const ledger = await startLedger({ exported: { methods: { audit: { actors: [id('gateway'), id('edge')] } } } });
    const peer = await rawClient(ledger.server, { identity: 'gateway' });
    const { login } = await peer.login({ token: await acting({ sub: id('gateway'), act: { sub: id('edge') } }) });
    expect((await peer.call(ledger.ref, 'whoami', [], { login })).error.reason).toBe('actor-not-allowed');
    expect((await peer.call(ledger.ref, 'audit', [], { login })).result.actors.at(-1)).toBe(id('edge'));
  });

  it('cannot be delegated further', async () => {
    const exchange = {
      clientId: 'ledger',
      clientSecret: 'unused',
      audience: 'next',
      tokenEndpoint: 'https://issuer.test/token',
    };
    const ledger = await startLedger({ server: { jwt: [{ ...issuer.jwt, exchange }] } });
    const peer = await rawClient(ledger.server, { identity: 'gateway' });
    const { error } = await peer.login({ token: await acting({ sub: id('gateway') }), exchange: true });
    expect(error.reason).toBe('grant-no-hops');
  });
});

describe('a token that is bound to a certificate', () => {
  it('serves the client that holds both', async () => {
    const ledger = await startLedger({ exported: { allow: [issuer.principal('alice')] } });
    const token = await issuer.token('alice', { boundTo: await identityOf('laptop') });
    expect((await (await stubOf('laptop', ledger, { token })).whoami()).name).toBe(issuer.principal('alice'));
  });

  it('serves no one else, not even under a certificate with the same names', async () => {
    const ledger = await startLedger();
    const token = await issuer.token('alice', { boundTo: await identityOf('laptop') });
    expect((await failureOf((await stubOf(undefined, ledger, { token })).whoami())).reason).toBe('token-binding');
    const twin = await rawClient(ledger.server, { identity: await pki.identity('laptop') });
    expect((await twin.login({ token })).error.reason).toBe('token-binding');
  });

  it('is not taken for a bearer token when the binding is of an unknown kind', async () => {
    const token = await issuer.token('alice', { claims: { cnf: { jkt: 'key' } } });
    const stub = await stubOf(undefined, await startLedger(), { token });
    expect((await failureOf(stub.whoami())).reason).toBe('token-binding');
  });
});

/** Every string that can be reached from a value by reading properties and collections. */
function reachableText(root) {
  const found = new Set([root]);
  for (const value of found) {
    if (Object(value) !== value || ArrayBuffer.isView(value)) continue;
    for (const key of Reflect.ownKeys(value)) found.add(Object.getOwnPropertyDescriptor(value, key).value);
    if (value instanceof Map || value instanceof Set) for (const entry of value.entries()) found.add(entry);
  }
  return [...found].filter((value) => typeof value === 'string').join('\n');
}

it('a method sees the claims of a token, and never the token or its exchange', async () => {
  const { gateway, source } = await exchanging();
  let seen;
  async function look() {
    const call = currentCall();
    const stub = call.asCaller(gateway.stub);
    await stub.whoami();
    const all = [call, stub, refOf(stub), await callContext(stub, 'whoami')];
    seen = inspect(all, { depth: 8, showHidden: true, getters: true }) + JSON.stringify(all) + reachableText(all);
  }
  const ref = gateway.server.exportObject({ look }, { ...DELEGATED, methods: { look: {} } });
  await (await stubOf(undefined, { ref }, { token: source('alice'), ...mayDelegate() })).look();
  expect(seen).toContain('"sub":"alice"');
  expect(seen).not.toMatch(/eyJ[\w-]+\.eyJ/);
});

describe.each(VENDORS)('a token in the shape of %s', (name) => {
  it('proves its subject to a server, which judges its claims and can revoke it', async () => {
    const vendor = await vendorIssuer(name);
    const allow = ({ principals, claims }) => principals[0] === vendor.principal && claims.iss === vendor.jwt.issuer;
    const ledger = await startLedger({ server: { jwt: [issuer.jwt, vendor.jwt] }, exported: { allow } });
    const stub = await stubOf(undefined, ledger, { token: await vendor.token() });
    expect((await stub.whoami()).principals).toEqual([vendor.principal]);

    const misdirected = await stubOf(undefined, ledger, { token: await vendor.token({ aud: 'another-api' }) });
    expect((await failureOf(misdirected.whoami())).reason).toBe('token-audience');

    const { jti, uti } = await stub.claims();
    const tokenId = jti ?? uti;
    ledger.server.revoke(tokenId ? { tokenId } : { principal: vendor.principal });
    expect((await failureOf(stub.whoami())).reason).toBe(tokenId ? 'token-revoked' : 'principal-revoked');
  });
});
