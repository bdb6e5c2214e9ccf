import { AsyncLocalStorage } from 'node:async_hooks';
import { inspect } from 'node:util';
import {
  AuthenticationPermission,
  byReference,
  callContext,
  ClientAuthentication,
  createServer,
  currentCall,
  refOf,
  RemoteRef,
  withConstraints,
  withOptions,
} from 'securecall';
import { describe, expect, it, onTestFinished } from 'vitest';
import { follow } from '../../credentials/grants/scene.js';
import { fakeClock } from '../../support/fake-clock.js';
import { recordingLogger } from '../../support/logs.js';
import { failureOf, id, identityOf, issuer, startClient } from '../../support/world.js';
import { MINUTE, startShop, times, who } from './scene.js';

describe("a stub's token", () => {
  it('serves each user as herself over one connection, and is verified once', async () => {
    const { shop, stub } = await startShop();
    const tokens = await times(5, (n) => issuer.token(`user${n}`));
    const seen = await times(50, (n) => withOptions(stub, { token: tokens[n % 5] }).who());
    expect(seen).toEqual(seen.map((_, n) => `user${n % 5}`));
    expect(await stub.who()).toBe('web');
    expect(shop.stats()).toMatchObject({ connections: 1, logins: 5 });
  });

  it('is never taken for another token that claims the same subject', async () => {
    const { stub, as } = await startShop();
    const real = await issuer.token('alice', { claims: { tenant: 'a' } });
    expect(await withOptions(stub, { token: real }).claims()).toMatchObject({ tenant: 'a' });
    expect(await (await as('alice', { claims: { tenant: 'b' } })).claims()).toMatchObject({ tenant: 'b' });
    const forged = real.replace(/[^.]+$/, (await issuer.token('mallory')).split('.')[2]);
    for (const token of [forged, () => forged]) {
      expect(await failureOf(withOptions(stub, { token }).who())).toMatchObject({ reason: 'token-signature' });
    }
    expect(await withOptions(stub, { token: real }).claims()).toMatchObject({ tenant: 'a' });
  });

  it("never falls back to the client's certificate, to its token or to none", async () => {
    const { stub, as, shop } = await startShop({ client: { token: await issuer.token('service') } });
    const failing = {
      'token-expired': await as('alice', { expiresInMs: -MINUTE }),
      'token-malformed': withOptions(stub, { token: 'opaque' }),
      'token-source': withOptions(stub, { token: () => Promise.reject(new Error('no session')) }),
    };
    for (const [reason, each] of Object.entries(failing)) {
      expect(await failureOf(each.who())).toMatchObject({ reason, outcome: 'not-run' });
    }
    expect(await failureOf(withOptions(stub, { token: () => undefined }).who())).toMatchObject({
      reason: 'token-malformed',
    });
    const anonymous = withConstraints(await as('alice'), { require: [ClientAuthentication.NO] });
    expect(await failureOf(anonymous.who())).toMatchObject({ code: 'UNSUPPORTED_CONSTRAINT' });
    const bob = await as('bob');
    await bob.who();
    shop.revoke({ principal: issuer.principal('bob') });
    expect(await failureOf(bob.who())).toMatchObject({ code: 'UNAUTHENTICATED' });
    expect(shop.stats().connections).toBe(1);
  });

  it.each([undefined, null, '', 7])('cannot be %j', async (token) => {
    const { stub, as } = await startShop();
    for (const each of [stub, await as('alice')]) expect(() => withOptions(each, { token })).toThrow(/token must be/);
  });

  it('needs a stub of a client', async () => {
    const { ref } = await startShop();
    const unbound = RemoteRef.fromJSON(ref.toJSON());
    expect(() => withOptions(unbound, { token: 'a.b.c' })).toThrow(/client\.stub/);
  });

  it('stays on derived stubs, until another replaces it', async () => {
    const { as, web } = await startShop();
    const alice = withConstraints(withOptions(await as('alice'), { timeoutMs: 5000 }), { require: ['Integrity.YES'] });
    expect([await alice.who(), await web.stub(alice).who()]).toEqual(['alice', 'alice']);
    expect(await withOptions(alice, { token: await issuer.token('bob') }).who()).toBe('bob');
  });

  it('stays on the objects that arrive in results, items and callbacks', async () => {
    const cart = () => byReference({ who }, { methods: { who: {} } });
    const impl = {
      cart,
      async *carts() {
        yield cart();
      },
      give: (callback) => callback(cart()),
    };
    const { as } = await startShop({ impl });
    await times(2, async (n) => {
      const user = await as(`user${n}`);
      const seen = [await (await user.cart()).who(), await user.give((each) => each.who())];
      for await (const each of user.carts()) seen.push(await each.who());
      expect(seen).toEqual(Array(3).fill(`user${n}`));
    });
  });

  it('cannot be put on a callback', async () => {
    const { stub } = await startShop({ impl: { ask: (callback) => withOptions(callback, { token: 'a.b.c' })() } });
    expect(await failureOf(stub.ask(() => 1))).toMatchObject({ message: expect.stringContaining("someone else's") });
  });

  it('shows in explain(), and its text shows nowhere', async () => {
    const { stub } = await startShop();
    const token = await issuer.token('alice');
    const alice = withOptions(stub, { token });
    const context = await callContext(alice, 'who');
    expect(context.attempts.map(({ offer }) => offer.client)).toEqual([[issuer.principal('alice')]]);
    expect(context.explain()).toMatch(/the stub's token, via\s+spiffe:..dev.test.web/);
    const printed = [alice, refOf(alice), context].map((each) => inspect(each, { depth: 20, showHidden: true }));
    expect([...printed, context.explain(), JSON.stringify(alice)].join()).not.toContain(token.split('.')[2]);
  });
});

describe("where a stub's token goes", () => {
  it('is not to a host that only a peer named', async () => {
    const { ref } = await startShop({ server: { host: '127.0.0.1' } });
    const elsewhere = JSON.parse(JSON.stringify(ref).replace(/localhost|127\.0\.0\.1/g, 'other.invalid'));
    const { as } = await startShop({ impl: { next: () => RemoteRef.fromJSON(elsewhere) } });
    const error = await failureOf((await (await as('alice')).next()).who());
    expect(error.message).toContain('a token goes only to hosts that the program named');
  });

  it('is not over plain text, unless tokens are allowed there', async () => {
    const server = await createServer({ tls: false, jwt: [issuer.jwt] });
    onTestFinished(() => server.close({ graceMs: 0 }));
    const ref = server.exportObject({ who }, { allow: 'anyone', methods: { who: {} } });
    const token = await issuer.token('alice');
    const call = async (allowPlaintext) =>
      withOptions((await startClient('web', { allowPlaintext })).stub(ref), { token }).who();
    expect((await failureOf(call(true))).message).toContain('a token needs TLS');
    expect(await call('with-tokens')).toBe('alice');
  });

  it('is through the certificate only where a permission lets that be shown', async () => {
    const { connect } = AuthenticationPermission;
    const users = connect({ as: `jwt:${issuer.issuer}#*`, to: id('server') });
    const via = async (...permissions) => (await (await startShop({ client: { permissions } })).as('alice')).via();
    expect(await via(users, connect({ as: id('web'), to: id('server') }))).toContain(id('web'));
    expect(await via(users, connect({ as: id('web'), to: id('other') }))).toEqual([]);
    expect(await via(users)).toEqual([]);
    expect(await failureOf(via(connect({ as: id('web'), to: id('server') })))).toMatchObject({ outcome: 'not-run' });
  });

  it('is never shown with a certificate that a permission keeps from that server', async () => {
    const { connect } = AuthenticationPermission;
    const permissions = [connect({ as: `jwt:${issuer.issuer}#*` }), connect({ as: id('web'), to: id('other') })];
    const { shop, as, refusals } = await startShop({ client: { permissions } });
    // The server would refuse the connection, and so tell that it had seen the certificate.
    shop.revoke({ principal: id('web') });
    expect([await (await as('alice')).who(), refusals()]).toEqual(['alice', []]);
  });

  it('is not past a server that has revoked the certificate', async () => {
    const { shop, as } = await startShop();
    shop.revoke({ principal: id('web') });
    expect(await failureOf((await as('alice')).who())).toMatchObject({ code: 'UNAUTHENTICATED' });
  });

  it('is to a server that asks for no certificate', async () => {
    const { as } = await startShop({ server: { trust: undefined } });
    const alice = await as('alice');
    expect([await alice.who(), await alice.via()]).toEqual(['alice', []]);
  });

  it('is through the certificate that it is bound to', async () => {
    const [web, batch] = [await identityOf('web'), await identityOf('batch')];
    const { as } = await startShop({ client: { identity: [web, batch] } });
    expect(await (await as('alice', { boundTo: batch })).via()).toContain(id('batch'));
  });
});

describe("a stub's token source", () => {
  it('runs in the context of its withOptions, so one function serves each request as its own user', async () => {
    const { shop, stub } = await startShop();
    const session = new AsyncLocalStorage();
    const token = () => session.getStore();
    const tokens = await times(3, (n) => issuer.token(`user${n}`));
    const stubs = Array.from({ length: 30 }, (_, n) => session.run(tokens[n % 3], () => withOptions(stub, { token })));
    const seen = await session.run(tokens[0], () => times(30, (n) => stubs[n].who()));
    expect(seen).toEqual(seen.map((_, n) => `user${n % 3}`));
    expect(shop.stats().logins).toBe(3);
  });

  it('is asked again when the server refuses its token', async () => {
    const { stub } = await startShop();
    const tokens = [await issuer.token('alice', { expiresInMs: -MINUTE }), await issuer.token('alice')];
    expect(await withOptions(stub, { token: () => tokens.shift() }).who()).toBe('alice');
  });

  async function subscribers() {
    const clock = fakeClock();
    const scene = await startShop({ clock });
    const sign = (subject = 'alice', claims = {}) =>
      issuer.token(subject, { now: clock.now(), expiresInMs: 10 * MINUTE, claims });
    const first = await sign();
    /** A source that gives the first token, and later what `next` gives. */
    const after = (next) => withOptions(scene.stub, { token: () => (clock.elapsed() < MINUTE ? first : next()) });
    return { ...scene, clock, sign, first, after };
  }

  it('keeps a stream going past the expiry at which that of the same token as text ends', async () => {
    const { clock, stub, sign, first, after } = await subscribers();
    const [renewed, fixed] = [after(sign), withOptions(stub, { token: first })];
    const streams = [await follow(renewed.watch()), await follow(fixed.watch())];
    await clock.advance(25 * MINUTE);
    expect(await streams[1].ended).toMatchObject({ reason: 'token-expired' });
    expect([await renewed.who(), streams[0].error]).toEqual(['alice', undefined]);
  });

  it('renews its own stream, though another source gave the token first', async () => {
    const { clock, sign, after } = await subscribers();
    await after(() => Promise.reject(new Error('that request is over'))).who();
    const stream = await follow(after(sign).watch());
    await clock.advance(15 * MINUTE);
    expect(stream.error).toBeUndefined();
  });

  it("does not lend its new token to a stub that gives the old one, nor to an ended session's stream", async () => {
    const { clock, stub, sign, first, after } = await subscribers();
    await follow(after(() => sign('alice', { role: 'admin' })).watch());
    const ended = await follow(after(() => Promise.reject(new Error('logged out'))).watch());
    await clock.advance(8 * MINUTE);
    expect(await withOptions(stub, { token: () => first }).claims()).not.toHaveProperty('role');
    await clock.advance(3 * MINUTE);
    expect(await ended.ended).toMatchObject({ reason: 'token-expired' });
  });

  it('renews a login for its running calls alone', async () => {
    const { clock, stub, sign, first, after } = await subscribers();
    const stream = await follow(after(() => sign('alice', { role: 'admin' })).watch());
    await clock.advance(8 * MINUTE);
    expect(await withOptions(stub, { token: () => first }).claims()).not.toHaveProperty('role');
    await clock.advance(3 * MINUTE);
    expect(stream.error).toBeUndefined();
  });

  it("calls as the new subject once it gives one, and ends the old subject's streams", async () => {
    const { clock, sign, after } = await subscribers();
    const user = after(() => sign('bob'));
    const stream = await follow(user.watch());
    await clock.advance(11 * MINUTE);
    expect([await user.who(), (await stream.ended).reason]).toEqual(['bob', 'token-expired']);
  });

  it('is warned of, and no server is blamed, when it gives another subject', async () => {
    const { logger, warnings } = recordingLogger();
    const { stub } = await startShop({ client: { logger } });
    const tokens = [await issuer.token('alice', { expiresInMs: -MINUTE })];
    expect(await withOptions(stub, { token: () => tokens.pop() ?? issuer.token('bob') }).who()).toBe('bob');
    expect(warnings.map(({ message }) => message)).toEqual(['a token source now gives another subject']);
  });

  it("sees the call that was being served, and not another user's", async () => {
    const inner = await startShop();
    const tokens = { alice: await issuer.token('alice'), bob: await issuer.token('bob') };
    const token = () => tokens[currentCall().caller.claims.sub];
    const { as } = await startShop({ impl: { pass: () => withOptions(inner.stub, { token }).who() } });
    expect(await Promise.all(['alice', 'bob'].map(async (name) => (await as(name)).pass()))).toEqual(['alice', 'bob']);
  });
});
