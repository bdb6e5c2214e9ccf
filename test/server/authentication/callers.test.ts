import {
  AuthenticationPermission,
  callContext,
  ClientAuthentication,
  ClientMaxPrincipalType,
  ClientMinPrincipal,
  currentCall,
  ServerAuthentication,
  ServerMinPrincipal,
  withConstraints,
} from 'securecall';
import { createTestIssuer, createTestPki } from 'securecall/testing';
import { describe, expect, it } from 'vitest';
import { fakeClock } from '../../support/fake-clock.js';
import { failureOf, id, identityOf, issuer, mirror, startClient, startServer } from '../../support/world.js';

const ANONYMOUS = { require: [ClientAuthentication.NO] };
const BY_TOKEN = { require: [ClientAuthentication.YES, new ClientMaxPrincipalType(['jwt'])] };

async function serve(method = {}, options = {}, name = 'server') {
  const refusals = [];
  const server = await startServer({ audit: (event) => refusals.push(event), ...options }, name);
  const impl = mirror();
  return { server, impl, refusals, ref: server.exportObject(impl, { methods: { whoami: method } }) };
}

const nameAt = async (ref, client) => (await (await client).stub(ref).whoami()).name;

it('takes anonymous, certificate and token callers on one port', async () => {
  const { ref } = await serve({ allow: 'anyone' });
  const clients = [startClient(), startClient('alice'), startClient(undefined, { token: await issuer.token('bob') })];
  const names = await Promise.all(clients.map((client) => nameAt(ref, client)));
  expect(names).toEqual(['anonymous', id('alice'), issuer.principal('bob')]);
});

it("shows a method all of a certificate's names, and a token's claims", async () => {
  const server = await startServer();
  const ref = server.exportObject({ caller: () => currentCall().caller }, { methods: { caller: {} } });
  expect(await (await startClient('alice')).stub(ref).caller()).toEqual({
    principals: ['x500:CN=alice,O=Dev', id('alice'), 'dns:localhost'],
    claims: {},
    actors: [],
  });
  const token = await issuer.token('bob', { claims: { scope: 'read' } });
  expect((await (await startClient(undefined, { token })).stub(ref).caller()).claims.scope).toBe('read');
});

describe('a client with several credentials', () => {
  const everything = async (options) =>
    startClient(undefined, {
      identity: [await identityOf('alice'), await identityOf('bob')],
      token: await issuer.token('carol'),
      ...options,
    });

  it('offers each, and then none', async () => {
    const { ref } = await serve({ allow: 'anyone' });
    const { attempts } = await callContext((await everything()).stub(ref), 'whoami');
    expect(attempts.map(({ offer }) => offer.client[0])).toEqual([
      'x500:CN=alice,O=Dev',
      'x500:CN=bob,O=Dev',
      issuer.principal('carol'),
      undefined,
    ]);
  });

  it.each([
    [id('bob'), 1],
    [issuer.principal('carol'), 2],
  ])('falls back to %s, and does not try the refused ones for every call', async (allowed, refused) => {
    const clock = fakeClock();
    const { ref, refusals } = await serve({ allow: [allowed] });
    const stub = (await everything({ clock })).stub(ref);
    for (let i = 0; i < 20; i++) expect((await stub.whoami()).name).toBe(allowed);
    expect(refusals).toHaveLength(refused);
  });

  it('returns to the better credential once it is accepted', async () => {
    const clock = fakeClock();
    let allowed = [id('bob')];
    const { ref } = await serve({ allow: ({ principals }) => allowed.some((name) => principals.includes(name)) });
    const stub = (await everything({ clock })).stub(ref);
    expect((await stub.whoami()).name).toBe(id('bob'));
    allowed = [id('alice'), id('bob')];
    await clock.advance(5000);
    expect((await stub.whoami()).name).toBe(id('alice'));
  });

  it('falls back from a certificate that the server does not trust', async () => {
    const { ref } = await serve();
    const foreign = await (await createTestPki({ name: 'Foreign CA' })).identity('alice');
    expect(await nameAt(ref, everything({ identity: [foreign] }))).toBe(issuer.principal('carol'));
  });

  it('reports why the best attempt failed, and the others too', async () => {
    const { ref, impl } = await serve({ allow: [id('dave')] });
    const error = await failureOf(nameAt(ref, everything()));
    expect(error).toMatchObject({ code: 'ACCESS_DENIED', outcome: 'not-run' });
    expect(error.message).toMatch(/alice.*bob.*carol/);
    expect(impl.calls).toEqual([]);
  });

  it('does not try another after the method has run', async () => {
    let runs = 0;
    const fail = () => Promise.reject(Object.assign(new Error(`${++runs}`), { code: 'ACCESS_DENIED' }));
    const ref = (await startServer()).exportObject({ fail }, { methods: { fail: {} } });
    await failureOf((await everything()).stub(ref).fail());
    expect(runs).toBe(1);
  });

  it('follows a preference, although a connection with another credential is open', async () => {
    const { ref } = await serve();
    const client = await everything();
    const stub = client.stub(ref);
    expect((await stub.whoami()).name).toBe(id('alice'));
    expect((await withConstraints(stub, { prefer: [new ClientMinPrincipal([id('bob')])] }).whoami()).name).toBe(
      id('bob'),
    );
    expect((await withConstraints(stub, BY_TOKEN).whoami()).name).toBe(issuer.principal('carol'));
    expect((await stub.whoami()).name).toBe(id('alice'));
    expect(client.stats().connections).toBe(3);
  });

  it('uses only those that a connect permission names', async () => {
    const { ref } = await serve();
    const permissions = [AuthenticationPermission.connect({ as: id('bob') })];
    expect(await nameAt(ref, everything({ permissions }))).toBe(id('bob'));
  });

  it('shows none to a server that its connect permission does not name', async () => {
    const seen = [];
    const audited = { auditCalls: true, audit: ({ principals }) => seen.push(...principals) };
    const { ref, server } = await serve({ allow: 'anyone' }, audited, 'stranger');
    const permissions = [AuthenticationPermission.connect({ to: id('server') })];
    expect(await nameAt(ref, everything({ permissions }))).toBe('anonymous');
    expect([seen, server.stats().logins]).toEqual([[], 0]);
    expect(await nameAt((await serve()).ref, everything({ permissions }))).toBe(id('alice'));
  });

  it('shows none to a server that lacks a required principal', async () => {
    const { ref, server, impl } = await serve({}, {}, 'stranger');
    const require = [ServerAuthentication.YES, new ServerMinPrincipal([id('server')])];
    const error = await failureOf(nameAt(ref, everything({ require })));
    expect(error).toMatchObject({ code: 'UNSUPPORTED_CONSTRAINT', outcome: 'not-run' });
    expect(error.message).toContain(id('stranger'));
    expect([impl.calls, server.stats().logins]).toEqual([[], 0]);
  });

  it('keeps anonymous calls off the connections that carry its identities', async () => {
    const server = await startServer();
    const ref = server.exportObject({ peer: () => currentCall().peer }, { methods: { peer: { allow: 'anyone' } } });
    const stub = (await everything()).stub(ref);
    const peers = [];
    for (const constraints of [{}, BY_TOKEN, ANONYMOUS]) peers.push(await withConstraints(stub, constraints).peer());
    expect(new Set(peers).size).toBe(3);
  });
});

it('shares one connection among objects, stubs and concurrent calls', async () => {
  const { server, ref } = await serve();
  const other = server.exportObject(mirror(), { methods: { whoami: { allow: 'anyone' } } });
  const client = await startClient('alice');
  await Promise.all(Array.from({ length: 50 }, (_, i) => client.stub(i % 2 ? ref : other).whoami()));
  expect([client.stats().connections, server.stats().connections]).toEqual([1, 1]);
});

describe('a token', () => {
  it('is fetched and verified once, and its expiry is checked on each call', async () => {
    const clock = fakeClock();
    const { ref, server, impl } = await serve({}, { clock, heartbeatMs: 1e9 });
    const text = await issuer.token('alice', { expiresInMs: 120_000 });
    let fetched = 0;
    const stub = (await startClient(undefined, { token: () => (fetched++, text) })).stub(ref);
    await Promise.all(Array.from({ length: 30 }, () => stub.whoami()));
    expect([fetched, server.stats().logins]).toEqual([1, 1]);
    await clock.advance(125_000);
    expect(await failureOf(stub.whoami())).toMatchObject({ code: 'UNAUTHENTICATED', reason: 'token-expired' });
    expect(impl.calls).toHaveLength(30);
  });

  const sharedSecret = async () => {
    const [, claims, signature] = (await issuer.token('alice')).split('.');
    return [Buffer.from('{"alg":"HS256"}').toString('base64url'), claims, signature].join('.');
  };

  it.each([
    ['issuer', async () => (await createTestIssuer({ issuer: 'https://other.test' })).token('alice')],
    ['audience', () => issuer.token('alice', { audience: 'another' })],
    ['algorithm', sharedSecret],
    ['key', async () => (await createTestIssuer()).token('alice')],
  ])('with the wrong %s is refused for that reason, and never quoted', async (what, make) => {
    const { ref, impl, refusals } = await serve();
    const token = await make();
    const error = await failureOf(nameAt(ref, startClient(undefined, { token })));
    expect(error).toMatchObject({ code: 'UNAUTHENTICATED', outcome: 'not-run' });
    expect(error.message).toContain(what);
    expect(error.stack + JSON.stringify(refusals)).not.toContain(token.split('.')[1]);
    expect(impl.calls).toEqual([]);
    expect(await nameAt(ref, startClient('bob'))).toBe(id('bob'));
  });
});
