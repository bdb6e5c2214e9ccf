import { byReference, currentCall } from 'securecall';
import { createTestPki } from 'securecall/testing';
import { describe, expect, it } from 'vitest';
import { follow, mayDelegate, startGateway, startLedger, stubOf } from '../../credentials/grants/scene.js';
import { fakeClock } from '../../support/fake-clock.js';
import { rawClient } from '../../support/raw-peer.js';
import { connect, failureOf, gate, id, identityOf, issuer, pki } from '../../support/world.js';
import { credentialFolder } from '../../credentials/files/files.js';

/** Has `act` cut a caller off. Gives the reasons with which its stream ends and its next call is refused. */
async function cutOff(stub, bystander, act) {
  const [stream, unrelated] = await Promise.all([follow(stub.watch()), follow(bystander.watch())]);
  await act();
  const reasons = [(await stream.ended).reason, (await failureOf(stub.whoami())).reason];
  await bystander.whoami();
  expect(unrelated.error).toBeUndefined();
  return reasons;
}

const twice = (reason) => [reason, reason];

describe.each([
  ['directly', (ledger) => ledger, (reason) => reason],
  ['through a gateway', startGateway, () => 'grant-untrusted'],
])(
  'a caller that reaches the ledger %s loses its stream and its calls, and no one else does',
  (_, route, reasonFor) => {
    /** Only the ledger's trust changes: a gateway goes on believing in the caller. */
    async function start({ files = {}, identity, clock, everyRoot = pki.trust }) {
      const folder = await credentialFolder({ roots: pki.caPem, ...files });
      const ledger = await startLedger({ clock, server: { trust: folder.trust } });
      const front = await route(ledger, { server: { trust: everyRoot } });
      const alice = await stubOf('alice', front, { ...mayDelegate(), ...(identity && { identity }) });
      return { folder, ledger, cut: async (act) => cutOff(alice, await stubOf('bob', front, mayDelegate()), act) };
    }

    it('when a CRL lists it', async () => {
      const { folder, cut } = await start({ files: { crl: await pki.crl([]) } });
      const crl = await pki.crl([await identityOf('alice')]);
      expect(await cut(() => folder.write({ crl }))).toEqual(twice(reasonFor('certificate-revoked')));
    });

    it('when its root is removed', async () => {
      const partner = await createTestPki({ name: 'Partner CA' });
      const roots = pki.caPem + partner.caPem;
      const everyRoot = (await credentialFolder({ roots })).trust;
      const { folder, cut } = await start({ files: { roots }, identity: await partner.identity('alice'), everyRoot });
      const remove = () => folder.write({ roots: pki.caPem }).then(() => folder.trust.reload());
      expect(await cut(remove)).toEqual(twice(reasonFor('certificate-untrusted')));
    });

    it('when a certificate on its path expires', async () => {
      // Ahead of the others, whose grants must have begun however long the start takes.
      const clock = fakeClock(Date.now() + 60_000);
      const branch = await pki.intermediate('Branch', { notAfter: clock.now() + 120_000 });
      const { cut } = await start({ clock, identity: await branch.identity('alice') });
      expect(await cut(() => clock.advance(120_250))).toEqual(twice(reasonFor('certificate-expired')));
    });

    it('when its principal is revoked', async () => {
      const { ledger, cut } = await start({});
      expect(await cut(() => ledger.server.revoke({ principal: id('alice') }))).toEqual(twice('principal-revoked'));
    });
  },
);

it('a certificate that expires is refused on the connection that it opened', async () => {
  const clock = fakeClock();
  const identity = await pki.identity('alice', { notAfter: clock.now() + 60_000 });
  const ledger = await startLedger({ clock });
  const peer = await rawClient(ledger.server, { identity });
  const { login } = await peer.login({ token: await issuer.token('alice') });
  await clock.advance(identity.notAfter - clock.now() - 1);
  expect((await peer.call(ledger.ref, 'whoami')).error).toBeUndefined();
  await clock.advance(1);
  for (const each of [0, 1, login]) {
    expect((await peer.call(ledger.ref, 'whoami', [], { login: each })).error.reason).toBe('certificate-expired');
  }
});

it('a client leaves a server whose certificate is revoked', async () => {
  const { trust, write } = await credentialFolder({ roots: pki.caPem, crl: await pki.crl([]) });
  const ledger = await startLedger();
  const stub = await stubOf('alice', ledger, { trust });
  const stream = await follow(stub.watch());
  await write({ crl: await pki.crl([await identityOf('ledger')]) });
  await trust.reload();
  expect((await stream.ended).reason).toBe('server-certificate-revoked');
  expect(await failureOf(stub.whoami())).toMatchObject({ outcome: 'not-run', reason: 'server-certificate-revoked' });
  expect(ledger.calls).toEqual([]);
});

describe('server.revoke', () => {
  it("by token id spares the subject's other tokens", async () => {
    const ledger = await startLedger();
    const withToken = async (jti) =>
      stubOf(undefined, ledger, { token: await issuer.token('alice', { claims: { jti } }) });
    const reasons = await cutOff(await withToken('lost'), await withToken('kept'), () =>
      ledger.server.revoke({ tokenId: 'lost' }),
    );
    expect(reasons).toEqual(twice('token-revoked'));
  });

  it.each(['alice', 'a*', '*b', ' two\nlines '])('reaches the subject %j of a token', async (subject) => {
    const ledger = await startLedger();
    const withToken = async (name) => stubOf(undefined, ledger, { token: () => issuer.token(name) });
    const revoke = () => ledger.server.revoke({ principal: issuer.principal(subject) });
    expect(await cutOff(await withToken(subject), await withToken('bob'), revoke)).toEqual(twice('principal-revoked'));
  });

  it('takes the id of a grant from an audit event', async () => {
    const ledger = await startLedger();
    const gateway = await startGateway(ledger);
    const [alice, elsewhere] = await Promise.all([1, 2].map(() => stubOf('alice', gateway, mayDelegate())));
    await alice.whoami();
    const [tokenId] = ledger.events[0].tokenIds;
    expect(await cutOff(alice, elsewhere, () => ledger.server.revoke({ tokenId }))).toEqual(twice('token-revoked'));
  });

  it.each(['gateway', 'middle'])('reaches the actor %s, and spares the caller', async (actor) => {
    const ledger = await startLedger({ exported: { actors: [id('gateway'), id('middle')] } });
    const middle = await startGateway(ledger, { name: 'middle', exported: { actors: [id('gateway')] } });
    const gateway = await startGateway(middle, { client: mayDelegate('middle') });
    const alice = await stubOf('alice', gateway, mayDelegate('gateway', { hops: 1 }));
    const revoke = () => ledger.server.revoke({ principal: id(actor) });
    expect(await cutOff(alice, await stubOf('alice', ledger), revoke)).toEqual(twice('principal-revoked'));
  });

  it.each(['gateway', 'edge'])('reaches the actor %s in a token', async (actor) => {
    const ledger = await startLedger({ exported: { actors: [id('gateway'), id('edge')] } });
    const peer = await rawClient(ledger.server, { identity: 'gateway' });
    const act = { sub: id('gateway'), act: { sub: id('edge') } };
    const { login } = await peer.login({ token: await issuer.token('alice', { claims: { act } }) });
    expect((await peer.call(ledger.ref, 'whoami', [], { login })).error).toBeUndefined();
    ledger.server.revoke({ principal: id(actor) });
    expect((await peer.call(ledger.ref, 'whoami', [], { login })).error.reason).toBe('principal-revoked');
  });

  it("at a gateway also ends what it is doing in the caller's name", async () => {
    const ledger = await startLedger();
    const gateway = await startGateway(ledger);
    const stream = await follow((await stubOf('alice', gateway, mayDelegate())).watch());
    gateway.server.revoke({ principal: 'x500:CN=alice, O=Dev' });
    expect((await stream.ended).reason).toBe('principal-revoked');
    await expect.poll(() => ledger.server.stats()).toMatchObject({ streams: 0, calls: 0 });
  });

  it('aborts the signal of a call that is running', async () => {
    const [started, aborted] = [gate(), gate()];
    function wait() {
      const { signal } = currentCall();
      signal.addEventListener('abort', () => aborted.open(signal.reason));
      started.open();
      return aborted.opened;
    }
    const { stub, server } = await connect({ wait });
    const failure = failureOf(stub.wait());
    await started.opened;
    server.revoke({ principal: id('client') });
    expect((await aborted.opened).reason).toBe('principal-revoked');
    expect(await failure).toMatchObject({ reason: 'principal-revoked', outcome: 'unknown' });
  });

  it("stops the server from calling the caller's callbacks", async () => {
    let listener;
    const { stub, server } = await connect({ listen: (callback) => void (listener = callback) });
    await stub.listen(byReference(() => 'heard'));
    expect(await listener()).toBe('heard');
    server.revoke({ principal: id('client') });
    expect((await failureOf(listener())).reason).toBe('principal-revoked');
  });

  it('lasts until the time given, and the present lifts it', async () => {
    const clock = fakeClock();
    const ledger = await startLedger({ clock });
    const peer = await rawClient(ledger.server, { identity: 'alice' });
    const reason = async () => (await peer.call(ledger.ref, 'whoami')).error?.reason;
    ledger.server.revoke({ principal: id('alice'), until: clock.now() + 5000 });
    expect(await reason()).toBe('principal-revoked');
    await clock.advance(5000);
    expect(await reason()).toBeUndefined();
    ledger.server.revoke({ principal: id('alice') });
    expect(await reason()).toBe('principal-revoked');
    ledger.server.revoke({ principal: id('alice'), until: clock.now() });
    expect(await reason()).toBeUndefined();
  });

  it.each([
    [{}],
    [{ principal: 'alice' }],
    [{ principal: id('team/*') }],
    [{ principal: issuer.principal('*') }],
    [{ principal: id('alice'), tokenId: 'a' }],
    [{ principal: id('alice'), tokenId: 7 }],
    [{ tokenId: '' }],
    [{ tokenId: undefined }],
    [{ tokenId: 'a', until: Date.now() / 1000 + 60 }],
    [{ tokenId: 'a', until: NaN }],
    [{ jti: 'a' }],
  ])('refuses what would revoke nothing (%#)', async (revocation) => {
    const { server } = await startLedger();
    expect(() => server.revoke(revocation)).toThrow(expect.objectContaining({ code: 'INVALID_ARGUMENT' }));
  });
});
