// Refusals that ordinary use seldom meets, mostly because another check stands in front of them.
import { createPrivateKey, X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { createServer as createHttpsServer } from 'node:https';
import {
  AuthenticationPermission,
  callContext,
  createRegistry,
  currentCall,
  Delegation,
  DelegationRelativeTime,
  loadTrust,
  ServerAuthentication,
  ServerMinPrincipal,
  withConstraints,
} from 'securecall';
import { describe, expect, it, onTestFinished } from 'vitest';
import { CA, hasOpenssl, workshop } from '../../credentials/certificates/workshop.js';
import { DELEGATED, follow, mayDelegate, MINUTE, on, startLedger, stubOf } from '../../credentials/grants/scene.js';
import { handMade, now } from '../../credentials/grants/fixtures.js';
import { fakeClock } from '../../support/fake-clock.js';
import { describeWith } from '../../support/programs.js';
import { Kind, rawClient, verbatim } from '../../support/raw-peer.js';
import { failureOf, id, identityOf, issuer, mirror, pki, startClient, startServer } from '../../support/world.js';

const [alice, gateway, ledgerKey] = await Promise.all(
  ['alice', 'gateway', 'ledger'].map(async (name) => (await identityOf(name)).current),
);

describe('a server', () => {
  it('ends a stream whose login has been logged out', async () => {
    const server = await startServer();
    async function* count() {
      for (;;) yield 1;
    }
    const ref = server.exportObject({ count }, { methods: { count: {} } });
    const peer = await rawClient(server);
    const { login } = await peer.login({ token: await issuer.token('alice') });
    const [[, stream]] = (await peer.call(ref, 'count', [], { login })).attachments;
    peer.send(Kind.LOGOUT, login);
    peer.send(Kind.CREDIT, stream, [1]);
    const { kind, values } = await peer.next(({ kind }) => kind === Kind.ITEM || kind === Kind.END);
    expect([kind, values[0].reason]).toEqual([Kind.END, 'unknown-login']);
  });

  it('refuses a login that holds both a token and a grant, or neither', async () => {
    const peer = await rawClient((await startLedger()).server, { identity: 'gateway' });
    const both = { token: await issuer.token('alice'), actAs: [await handMade(alice, gateway)] };
    for (const fields of [both, {}]) expect((await peer.login(fields)).error?.code).toBe('PROTOCOL_ERROR');
  });

  it('measures a bound that counts from now anew for each call', async () => {
    const clock = fakeClock(now);
    const require = [Delegation.YES, new DelegationRelativeTime({ minStop: 4 * MINUTE })];
    const ledger = await startLedger({ clock, exported: { require } });
    const peer = await rawClient(ledger.server, { identity: 'alice' });
    const { login } = await peer.login({ grant: [await handMade(alice, ledgerKey)] });
    expect((await peer.call(ledger.ref, 'whoami', [], { login })).error).toBeUndefined();
    await clock.advance(2 * MINUTE);
    expect((await peer.call(ledger.ref, 'whoami', [], { login })).error?.reason).toBe('requirement-unmet');
  });

  it("holds a callback to the constraints of its stub, and never calls it in another's name", async () => {
    const codeOf = (task) =>
      Promise.resolve()
        .then(task)
        .catch(({ code }) => code);
    const asBob = { require: [ServerAuthentication.YES, new ServerMinPrincipal([id('bob')])] };
    const impl = {
      asksForBob: (callback) => codeOf(() => withConstraints(callback, asBob)()),
      asCaller: (callback) => codeOf(() => currentCall().asCaller(callback)()),
    };
    const ref = (await startServer()).exportObject(impl, { ...DELEGATED, methods: { asksForBob: {}, asCaller: {} } });
    const stub = await stubOf('alice', { ref }, mayDelegate('server'));
    expect(await stub.asksForBob(() => 'ran')).toBe('UNSUPPORTED_CONSTRAINT');
    expect(await stub.asCaller(() => 'ran')).toBe('UNSUPPORTED_OPERATION');
  });

  it('stops acting for a caller who has been revoked, though the next server has not heard of it', async () => {
    const ledger = await startLedger();
    const server = await startServer({}, 'gateway');
    const next = await stubOf('gateway', ledger);
    let kept;
    const keep = () => (kept = currentCall().asCaller(next)).whoami();
    const ref = server.exportObject({ keep }, { ...DELEGATED, methods: { keep: {} } });
    await (await stubOf('alice', { ref }, mayDelegate())).keep();
    expect((await kept.whoami()).name).toBe(id('alice'));
    server.revoke({ principal: id('alice') });
    expect((await failureOf(kept.whoami())).reason).toBe('principal-revoked');
  });

  it('turns away a caller who can change no name before it decodes the arguments', async () => {
    const server = await startServer();
    await createRegistry(server, { writers: [id('alice')] });
    const peer = await rawClient(server, { identity: 'bob' });
    expect((await peer.call('registry', 'bind', verbatim([0x91, 0xc1]))).error.code).toBe('ACCESS_DENIED');
  });

  it("never asks a registry's rule about an anonymous caller", async () => {
    const server = await startServer();
    await createRegistry(server, { writers: { 'open/': 'anyone', 'staff/': () => true } });
    const ref = server.exportObject(mirror(), { methods: { whoami: {} } });
    const { naming } = await startClient(undefined);
    await naming.bind(`//localhost:${server.port}/open/a`, ref);
    expect((await failureOf(naming.bind(`//localhost:${server.port}/staff/a`, ref))).code).toBe('ACCESS_DENIED');
  });
});

describe('a client', () => {
  it('keeps its certificate out of the handshake with a server that it may not authenticate to', async () => {
    const { cert, key } = await pki.issue('stranger');
    const https = createHttpsServer({ cert, key, ca: pki.caPem, requestCert: true, rejectUnauthorized: false });
    const shown = [];
    https.on('secureConnection', (socket) => shown.push(socket.getPeerCertificate().subject?.CN));
    await once(https.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void https.close());
    const server = await startServer({ server: https }, 'stranger');
    const ref = server.exportObject(mirror(), { methods: { whoami: { allow: 'anyone' } } });
    const permissions = [AuthenticationPermission.connect({ to: id('server') })];
    expect((await (await stubOf('alice', { ref }, { permissions })).whoami()).name).toBe('anonymous');
    expect(shown).toEqual([undefined]);
  });

  it('does not delegate by token exchange under a bound in time, which an exchange cannot keep', async () => {
    const exchange = { clientId: 'a', clientSecret: 'b', audience: 'next', tokenEndpoint: 'https://localhost/token' };
    const server = await startServer({ jwt: [{ ...issuer.jwt, exchange }] });
    const ref = server.exportObject(mirror(), { ...DELEGATED, methods: { whoami: {} } });
    const stub = await stubOf(undefined, { ref }, { token: await issuer.token('alice'), ...mayDelegate('server') });
    expect((await callContext(stub, 'whoami')).attempts[0].offer.delegation).toBeDefined();
    const bounded = withConstraints(stub, { require: [new DelegationRelativeTime({ maxStop: MINUTE })] });
    expect((await failureOf(callContext(bounded, 'whoami'))).message).toContain('cannot limit a delegation');
  });

  it.each([
    ['names another subject', () => ['mallory', {}]],
    ['is bound to another certificate', async () => ['alice', { boundTo: await identityOf('bob') }]],
  ])('does not renew a login with a token that %s', async (_, other) => {
    const clock = fakeClock();
    const ledger = await startLedger({ clock });
    let [subject, options] = ['alice', {}];
    let issued = 0;
    const token = () => (issued++, issuer.token(subject, { ...options, now: clock.now(), expiresInMs: 10 * MINUTE }));
    const stub = await stubOf(undefined, ledger, { token, ...on(clock) });
    const stream = await follow(stub.watch());
    [subject, options] = await other();
    await clock.advance(9 * MINUTE);
    await expect.poll(() => issued).toBeGreaterThan(1);
    await clock.advance(3 * MINUTE);
    expect((await stream.ended).reason).toBe('token-expired');
    expect(ledger.refusals()).toEqual(['token-expired']);
  });
});

describeWith('openssl', hasOpenssl, 'a certificate under a trusted root', () => {
  const { certify, read } = workshop();
  const CLIENT = ['extendedKeyUsage=clientAuth'];

  async function ledgerUnder() {
    const root = certify({ subject: '/CN=root', extensions: CA, key: 'RSA' });
    return { root, ledger: await startLedger({ server: { trust: await loadTrust([pki.caPem, root.pem]) } }) };
  }

  it('is refused in the handshake if it names no one', async () => {
    const { root, ledger } = await ledgerUnder();
    const leaf = certify({ issuer: root, subject: '/', extensions: [...CLIENT, 'subjectAltName=critical,RID:1.2.3'] });
    const peer = await rawClient(ledger.server, { identity: { cert: leaf.pem, key: read(leaf.keyFile) } });
    expect(peer.welcome).toBeUndefined();
    expect((await peer.closed).why.message).toContain('has no name');
  });

  it.each([
    ['names no one', { subject: '/', extensions: [...CLIENT, 'subjectAltName=critical,RID:1.2.3'] }, 'names no one'],
    ['has a key that grants do not use', { key: 'ED448', extensions: CLIENT }, 'its key must be'],
    [
      "has its issuer's name",
      { subject: '/CN=root', extensions: [...CLIENT, 'authorityKeyIdentifier=none'] },
      'names itself as its issuer',
    ],
    ['is signed with MD5', { extensions: CLIENT, args: ['-md5'] }, 'weak or unknown algorithm'],
  ])('signs no grant if it %s', async (_, options, words) => {
    const { root, ledger } = await ledgerUnder();
    const leaf = certify({ issuer: root, ...options });
    const privateKey = options.key ? alice.privateKey : createPrivateKey(read(leaf.keyFile));
    const link = await handMade({ chain: [new X509Certificate(leaf.pem)], privateKey }, gateway);
    const { error } = await (await rawClient(ledger.server, { identity: 'gateway' })).login({ actAs: [link] });
    expect(error).toMatchObject({ reason: 'grant-untrusted', message: expect.stringContaining(words) });
  });
});
