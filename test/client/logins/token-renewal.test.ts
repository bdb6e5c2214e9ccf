import { SignJWT, UnsecuredJWT } from 'jose';
import { byReference, clientCredentials, currentCall, loadPolicy, RemoteRef, tokenFile } from 'securecall';
import { describe, expect, it, onTestFinished } from 'vitest';
import { follow, mayDelegate, MINUTE, on, startGateway, startLedger, stubOf } from '../../credentials/grants/scene.js';
import { fakeClock } from '../../support/fake-clock.js';
import { startProvider } from '../../support/oidc.js';
import { Kind, rawClient, rawServer } from '../../support/raw-peer.js';
import { connect, failureOf, issuer } from '../../support/world.js';
import { credentialFolder, steadyLoad } from '../../credentials/files/files.js';

const LIFETIME_MS = 10_000;
const brief = (clock, subject = 'alice') => issuer.token(subject, { now: clock.now(), expiresInMs: LIFETIME_MS });

/** A ledger, and a client whose source gives ten-second tokens for `source.subject` unless it is `down`. */
async function renewing() {
  const clock = fakeClock();
  const source = { subject: 'alice', down: false, asked: 0 };
  const token = () => (source.asked++, source.down ? Promise.reject(new Error('down')) : brief(clock, source.subject));
  const ledger = await startLedger({ clock, server: { limits: { maxFailedLogins: 1000 } } });
  return { clock, source, ledger, stub: await stubOf(undefined, ledger, { token, ...on(clock) }) };
}

/** Moves time on until a fresh login falls due, or by `ms`, and waits there until the server holds another token. */
async function untilRenewed(clock, stub, ms = undefined) {
  const { jti, exp } = await stub.claims();
  await clock.advance(ms ?? (exp * 1000 - clock.now()) * 0.7 + 1);
  await expect.poll(async () => (await stub.claims()).jti).not.toBe(jti);
}

describe('renewal in band', () => {
  it('tokens are replaced under load with no failed call, no refusal and no new connection', async () => {
    const { clock, source, ledger, stub } = await renewing();
    const load = steadyLoad(Array(4).fill(stub.whoami));
    for (let round = 0; round < 4; round++) await untilRenewed(clock, stub);
    await load.stop();
    expect([load.failures, ledger.refusals(), source.asked]).toEqual([[], [], 5]);
    expect(new Set(ledger.events.map(({ peer }) => peer)).size).toBe(1);
  });

  it('a stream outlives the token that it began with', async () => {
    const { clock, ledger, stub } = await renewing();
    const stream = await follow(stub.watch());
    for (let round = 0; round < 3; round++) await untilRenewed(clock, stub);
    expect(clock.elapsed()).toBeGreaterThan(2 * LIFETIME_MS);
    expect([stream.error, ledger.server.stats()]).toMatchObject([undefined, { streams: 1, logins: 1 }]);
  });

  it('so does a callback', async () => {
    const clock = fakeClock();
    let listener;
    const impl = { listen: (callback) => void (listener = callback), claims: () => currentCall().caller.claims };
    const client = { ...on(clock), identity: undefined, token: () => brief(clock) };
    const { stub } = await connect(impl, { server: on(clock), client });
    await stub.listen(byReference(() => 'heard'));
    for (let round = 0; round < 2; round++) await untilRenewed(clock, stub);
    expect(await listener()).toBe('heard');
  });

  it("another subject's token renews nothing: the stream ends with the old one, and new calls are the new subject's", async () => {
    const { clock, source, stub } = await renewing();
    const stream = await follow(stub.watch());
    source.subject = 'bob';
    await untilRenewed(clock, stub);
    expect((await stub.whoami()).name).toBe(issuer.principal('bob'));
    await clock.advance(LIFETIME_MS + 250 - clock.elapsed());
    expect((await stream.ended).reason).toBe('token-expired');
  });

  it('the server refuses such a renewal too', async () => {
    const ledger = await startLedger();
    const peer = await rawClient(ledger.server);
    const { login } = await peer.login({ token: await issuer.token('alice') });
    expect((await peer.login({ token: await issuer.token('bob') }, login)).error.reason).toBe('renewal-mismatch');
    expect((await peer.call(ledger.ref, 'whoami', [], { login })).result.name).toBe(issuer.principal('alice'));
  });

  it('a renewed token that has lost a role loses what `allow` gave it', async () => {
    const ledger = await startLedger({ exported: { allow: ({ claims }) => claims.role === 'teller' } });
    const peer = await rawClient(ledger.server);
    const { login } = await peer.login({ token: await issuer.token('alice', { claims: { role: 'teller' } }) });
    expect((await peer.call(ledger.ref, 'whoami', [], { login })).error).toBeUndefined();
    await peer.login({ token: await issuer.token('alice') }, login);
    expect((await peer.call(ledger.ref, 'whoami', [], { login })).error.reason).toBe('not-allowed');
  });

  it('a token file is followed through a symlink swap', async () => {
    const clock = fakeClock();
    const { path, write } = await credentialFolder({ token: await brief(clock) }, { swap: true });
    const ledger = await startLedger({ clock });
    const stub = await stubOf(undefined, ledger, { token: tokenFile(path('token')), ...on(clock) });
    const load = steadyLoad([stub.whoami, stub.whoami]);
    for (let round = 0; round < 3; round++) {
      await write({ token: await issuer.token('alice', { now: clock.now(), expiresInMs: 2 * LIFETIME_MS }) });
      await untilRenewed(clock, stub);
    }
    expect([load.failures, ledger.refusals()]).toEqual([[], []]);
  });

  it('a permission that a policy file takes back renews no grant, even for an open stream', async () => {
    const clock = fakeClock();
    const policyWith = (permissions) => JSON.stringify({ version: 1, client: { permissions } });
    const { path, write } = await credentialFolder({
      'policy.json': policyWith([{ delegate: { to: 'spiffe://dev.test/gateway' } }]),
    });
    const policy = await loadPolicy(path('policy.json'));
    onTestFinished(() => policy.close());
    const gateway = await startGateway(await startLedger({ clock }), { clock });
    const options = { ...on(clock), policy, ...mayDelegate('gateway', { lifetimeMs: LIFETIME_MS }) };
    const stream = await follow((await stubOf('alice', gateway, options)).watch());
    await write({ 'policy.json': policyWith([]) });
    await policy.reload();
    await clock.advance(LIFETIME_MS + 250);
    expect((await stream.ended).reason).toBe('grant-expired');
  });
});

describe('expiry', () => {
  it('is checked on each call, to the millisecond', async () => {
    const clock = fakeClock();
    const ledger = await startLedger({ clock });
    const peer = await rawClient(ledger.server);
    const { login } = await peer.login({ token: await brief(clock) });
    await clock.advance(LIFETIME_MS - 1);
    expect((await peer.call(ledger.ref, 'whoami', [], { login })).error).toBeUndefined();
    await clock.advance(1);
    const { error } = await peer.call(ledger.ref, 'whoami', [], { login });
    expect(error).toMatchObject({ code: 'UNAUTHENTICATED', reason: 'token-expired', outcome: 'not-run' });
  });

  it('ends a silent stream, and the calls after it say why', async () => {
    const clock = fakeClock();
    const ledger = await startLedger({ clock });
    const stub = await stubOf(undefined, ledger, { token: await brief(clock), ...on(clock) });
    const stream = await follow(stub.watch());
    await clock.advance(LIFETIME_MS + 250);
    expect(await stream.ended).toMatchObject({ code: 'UNAUTHENTICATED', reason: 'token-expired' });
    expect((await failureOf(stub.whoami())).reason).toBe('token-expired');
    await expect.poll(() => ledger.server.stats()).toMatchObject({ streams: 0, calls: 0, logins: 0 });
  });

  it('has a small tolerance by default, and the error gives the gap', async () => {
    const clock = fakeClock();
    const ledger = await startLedger({ clock, server: { jwt: [{ ...issuer.jwt, clockToleranceMs: undefined }] } });
    const expired = async (ms) => {
      const token = await issuer.token('alice', { now: clock.now(), expiresInMs: -ms });
      return (await stubOf(undefined, ledger, { token })).whoami();
    };
    expect((await expired(3000)).name).toBe(issuer.principal('alice'));
    expect((await failureOf(expired(7000))).message).toMatch(/expired 7 s ago .*tolerance 5 s/);
  });
});

describe('a token source', () => {
  it('that fails for a while costs no call', async () => {
    const { clock, source, ledger, stub } = await renewing();
    const stream = await follow(stub.watch());
    await Promise.all([stub.whoami(), stub.claims()]);
    source.down = true;
    await clock.advance(9000);
    await stub.whoami();
    expect(source.asked).toBe(3);
    source.down = false;
    await untilRenewed(clock, stub, 300);
    await clock.advance(2000);
    expect([stream.error, ledger.refusals()]).toEqual([undefined, []]);
  });

  it('that stays down is named once the token has expired, and used again when it is back', async () => {
    const { clock, source, stub } = await renewing();
    await stub.whoami();
    source.down = true;
    await clock.advance(LIFETIME_MS);
    expect(await failureOf(stub.whoami())).toMatchObject({ code: 'UNAVAILABLE', reason: 'token-source' });
    source.down = false;
    await clock.advance(5000);
    expect((await stub.whoami()).name).toBe(issuer.principal('alice'));
  });

  it('is asked at once when its token is revoked, so that the call still succeeds', async () => {
    const { ledger, stub } = await renewing();
    const { jti } = await stub.claims();
    ledger.server.revoke({ tokenId: jti });
    expect((await stub.claims()).jti).not.toBe(jti);
  });

  it('is asked less and less often when no token of its helps', async () => {
    const { clock, source, ledger, stub } = await renewing();
    ledger.server.revoke({ principal: issuer.principal('alice') });
    for (let step = 0; step < 100; step++) await failureOf(stub.whoami()).then(() => clock.advance(100));
    expect(source.asked).toBeLessThan(14);
  });
});

describe('the keys of a real issuer', () => {
  async function start() {
    const clock = fakeClock();
    const provider = await startProvider({ algorithm: 'ES256', lifetimeSeconds: 3600 });
    onTestFinished(provider.close);
    const ledger = await startLedger({ clock, server: { jwt: [{ ...provider.jwt, maxStaleMs: MINUTE }] } });
    const source = clientCredentials({ issuer: provider.issuer, ...provider.client('alice') });
    const call = async (token = source) => (await stubOf(undefined, ledger, { token })).whoami();
    return { clock, provider, ledger, source, call };
  }

  it('rotate under load: each new key is fetched once, and no call fails', async () => {
    const { provider, ledger, source, call } = await start();
    const stub = await stubOf(undefined, ledger, { token: source });
    const load = steadyLoad([stub.whoami, stub.whoami]);
    await load.more();
    for (let round = 0; round < 3; round++) {
      await provider.rotateKeys({ keepOld: round > 0 });
      await Promise.all([call(), call(), call(), load.more()]);
    }
    expect([load.failures, ledger.refusals(), provider.requests.jwks]).toEqual([[], [], 4]);
  });

  it('serve through an outage for a bounded time; then logins are UNAVAILABLE until it is over', async () => {
    const { clock, provider, ledger, source, call } = await start();
    const token = await source();
    const loggedIn = await stubOf(undefined, ledger, { token });
    await loggedIn.whoami();
    provider.setDown(true);
    await clock.advance(5.5 * MINUTE);
    expect((await call(token)).name).toBe(provider.principal('alice'));
    await clock.advance(MINUTE);
    expect(await failureOf(call(token))).toMatchObject({ code: 'UNAVAILABLE', reason: 'issuer-unavailable' });
    expect((await loggedIn.whoami()).name).toBe(provider.principal('alice'));
    provider.setDown(false);
    await expect.poll(() => clock.advance(2000).then(() => call(token))).toMatchObject({ actors: [] });
  });

  it('are not fetched for every made-up key id', async () => {
    const { provider, ledger, source, call } = await start();
    await call();
    const [, ...rest] = (await source()).split('.');
    const peer = await rawClient(ledger.server);
    for (let kid = 0; kid < 8; kid++) {
      const header = Buffer.from(JSON.stringify({ alg: 'ES256', kid: `${kid}` })).toString('base64url');
      expect((await peer.login({ token: [header, ...rest].join('.') })).error.reason).toBe('token-unknown-key');
    }
    expect(provider.requests.jwks).toBe(2);
  });
});

describe('a server refuses a token', () => {
  const claims = { iss: issuer.issuer, aud: issuer.audience, sub: 'alice', exp: Date.now() / 1000 + 3600 };
  const without = (claim) => () => issuer.token('alice', { claims: { [claim]: undefined } });
  const keyAsSecret = Buffer.from(JSON.stringify(issuer.jwks.keys[0]));

  it.each([
    ['without exp', 'token-claims', without('exp')],
    ['without sub', 'token-claims', without('sub')],
    ['without iss', 'token-issuer', without('iss')],
    ['without aud', 'token-audience', without('aud')],
    ['of another issuer', 'token-issuer', () => issuer.token('alice', { claims: { iss: 'https://other.test' } })],
    ['for another audience', 'token-audience', () => issuer.token('alice', { audience: 'other' })],
    ['that is not signed', 'token-algorithm', () => new UnsecuredJWT(claims).encode()],
    [
      'with a shared secret',
      'token-algorithm',
      () => new SignJWT(claims).setProtectedHeader({ alg: 'HS256' }).sign(keyAsSecret),
    ],
    ['that is too large', 'token-too-large', () => 'x'.repeat(40_000)],
    ['that is far too large', 'login-too-large', () => 'x'.repeat(100_000)],
  ])('%s, with %s, and goes on serving', async (_, reason, make) => {
    const ledger = await startLedger();
    const peer = await rawClient(ledger.server);
    expect((await peer.login({ token: await make() })).error.reason).toBe(reason);
    expect((await peer.login({ token: await issuer.token('alice') })).error).toBeUndefined();
  });

  it('in a URL or a header', async () => {
    const ledger = await startLedger();
    const token = await issuer.token('alice');
    const url = `${ledger.server.endpoints[0]}?access_token=${token}`;
    const peer = await rawClient(url, { headers: { authorization: `Bearer ${token}` } });
    expect((await peer.call(ledger.ref, 'whoami')).error.reason).toBe('anonymous');
  });
});

it('a client sends its token in band, and nothing of it in the HTTP request', async () => {
  const server = await rawServer();
  const token = await issuer.token('alice');
  const ref = RemoteRef.fromJSON(server.reference({ ask: { require: ['ClientAuthentication.YES'] } }));
  (await stubOf(undefined, { ref }, { token })).ask().catch(() => undefined);
  expect((await (await server.accept()).next(Kind.LOGIN)).values).toEqual([{ token }]);
  const [{ url, rawHeaders }] = server.requests;
  expect([url, ...rawHeaders].join()).not.toContain('eyJ');
});
