// What a server says on the wire to a peer that presents what no real client would.
import { decodeJwt } from 'jose';
import { ClientAuthentication, Delegation, DelegationRelativeTime } from 'securecall';
import { createTestPki } from 'securecall/testing';
import { describe, expect, it } from 'vitest';
import { handMade, now } from './fixtures.js';
import { fakeClock } from '../../support/fake-clock.js';
import { Kind, rawClient } from '../../support/raw-peer.js';
import { id, identityOf, issuer } from '../../support/world.js';
import { DELEGATED, mayDelegate, MINUTE, startLedger, startRecorder, stubOf } from './scene.js';

const [alice, bob, gateway, middle, ledgerKey] = await Promise.all(
  ['alice', 'bob', 'gateway', 'middle', 'ledger'].map(async (name) => (await identityOf(name)).current),
);

/** A grant that alice's real client has given to the gateway. */
async function realGrant(terms = {}) {
  const recorder = await startRecorder({ require: [ClientAuthentication.YES, Delegation.YES] });
  await (await stubOf('alice', recorder, mayDelegate('gateway', terms))).ask();
  return recorder.logins[0].grant;
}

/** Logs in at a ledger as `presenter` and calls it. Gives the refusal, after checking that it is the only effect. */
async function refusalOf(fields, { presenter = 'gateway', ...options } = {}) {
  const ledger = await startLedger(options);
  const peer = await rawClient(ledger.server, { identity: presenter });
  const { login, error: atLogin } = await peer.login(fields);
  const { error: atCall } = await peer.call(ledger.ref, 'whoami', [], { login });
  const error = atLogin ?? atCall;
  expect([atCall?.outcome, ledger.calls, ledger.refusals()[0]]).toEqual(['not-run', [], error.reason]);
  return `${error.code} ${error.reason}`;
}

function altered(link, change) {
  const [header, , signature] = link.split('.');
  return [header, Buffer.from(JSON.stringify({ ...decodeJwt(link), ...change })).toString('base64url'), signature].join(
    '.',
  );
}

it('a grant in the hands of its delegate is accepted', async () => {
  const ledger = await startLedger();
  const peer = await rawClient(ledger.server, { identity: 'gateway' });
  const { login } = await peer.login({ actAs: await realGrant() });
  expect((await peer.call(ledger.ref, 'whoami', [], { login })).result.name).toBe(id('alice'));
});

describe('a grant is refused, with its own reason', () => {
  it('when another service uses it, even a listed actor', async () => {
    const options = { presenter: 'middle', exported: { actors: [id('gateway'), id('middle')] } };
    expect(await refusalOf({ actAs: await realGrant() }, options)).toBe('UNAUTHENTICATED grant-wrong-delegate');
  });

  it('when it comes without a certificate', async () => {
    const refusal = await refusalOf({ actAs: await realGrant() }, { presenter: null });
    expect(refusal).toBe('UNAUTHENTICATED grant-needs-certificate');
  });

  it('after its window', async () => {
    const actAs = await realGrant();
    const clock = fakeClock(Math.round(decodeJwt(actAs[0]).exp * 1000));
    expect(await refusalOf({ actAs }, { clock })).toBe('UNAUTHENTICATED grant-expired');
  });

  it('after its window, also under a login that was accepted within it', async () => {
    const actAs = await realGrant();
    const clock = fakeClock(Math.round(decodeJwt(actAs[0]).exp * 1000) - 1);
    const ledger = await startLedger({ clock });
    const peer = await rawClient(ledger.server, { identity: 'gateway' });
    const { login } = await peer.login({ actAs });
    expect((await peer.call(ledger.ref, 'whoami', [], { login })).error).toBeUndefined();
    await clock.advance(1);
    expect((await peer.call(ledger.ref, 'whoami', [], { login })).error.reason).toBe('grant-expired');
  });

  it('before its window', async () => {
    const actAs = [await handMade(alice, gateway, { claims: { nbf: (now + MINUTE) / 1000 } })];
    expect(await refusalOf({ actAs }, { clock: fakeClock(now) })).toBe('UNAUTHENTICATED grant-not-yet-valid');
  });

  it.each([{ methods: ['audit'] }, { servers: [id('payroll')] }])('outside its scope %j', async (scope) => {
    expect(await refusalOf({ actAs: await realGrant(scope) })).toBe('ACCESS_DENIED grant-out-of-scope');
  });

  it.each([
    ['time', { exp: (now + 6 * MINUTE) / 1000 }],
    ['methods', { methods: ['whoami', 'audit'] }],
    ['servers', { servers: undefined }],
    ['hops', { hops: 1 }],
  ])('when a hop widens its %s', async (_, wider) => {
    const scope = { methods: ['whoami'], servers: [id('ledger')] };
    const parent = await handMade(alice, gateway, { claims: { ...scope, hops: 1 } });
    const actAs = [parent, await handMade(gateway, middle, { parent, claims: { ...scope, ...wider } })];
    const options = { presenter: 'middle', clock: fakeClock(now), exported: { actors: [id('gateway'), id('middle')] } };
    expect(await refusalOf({ actAs }, options)).toBe('UNAUTHENTICATED grant-widened');
  });

  it('when it is passed on without leave', async () => {
    const [parent] = await realGrant();
    const actAs = [parent, await handMade(gateway, middle, { parent })];
    expect(await refusalOf({ actAs }, { presenter: 'middle' })).toBe('UNAUTHENTICATED grant-no-hops');
  });

  it('when it is altered', async () => {
    const [link] = await realGrant({ methods: ['audit'] });
    expect(await refusalOf({ actAs: [altered(link, { methods: ['whoami'] })] })).toBe('UNAUTHENTICATED grant-altered');
  });

  it("when the gateway signs it with its own key under alice's certificate", async () => {
    const actAs = [await handMade({ chain: alice.chain, privateKey: gateway.privateKey }, gateway)];
    expect(await refusalOf({ actAs })).toBe('UNAUTHENTICATED grant-altered');
  });

  it('when its signer has the right name under another root', async () => {
    const { current } = await (await createTestPki()).identity('alice');
    expect(await refusalOf({ actAs: [await handMade(current, gateway)] })).toBe('UNAUTHENTICATED grant-untrusted');
  });

  it.each(['gateway', null])('as a bearer token (presenter: %s)', async (presenter) => {
    expect(await refusalOf({ token: (await realGrant())[0] }, { presenter })).toBe('UNAUTHENTICATED grant-as-token');
  });

  it('when it is a token', async () => {
    expect(await refusalOf({ actAs: [await issuer.token('alice')] })).toBe('UNAUTHENTICATED grant-malformed');
  });

  it.each([[undefined], [[id('middle')]]])(
    'at an export whose `actors` is %j, though anyone may call',
    async (actors) => {
      const refusal = await refusalOf({ actAs: await realGrant() }, { exported: { actors, allow: 'anyone' } });
      expect(refusal).toBe('ACCESS_DENIED actor-not-allowed');
    },
  );
});

describe('a server takes as delegation to itself', () => {
  const at = { exported: DELEGATED, clock: fakeClock(now) };

  it('no grant that names another server', async () => {
    const refusal = await refusalOf({ grant: await realGrant() }, { ...at, presenter: 'alice' });
    expect(refusal).toBe('UNAUTHENTICATED grant-wrong-delegate');
  });

  it('no grant that someone else has signed', async () => {
    const grant = [await handMade(alice, ledgerKey)];
    expect(await refusalOf({ grant }, { ...at, presenter: 'bob' })).toBe('UNAUTHENTICATED grant-wrong-signer');
  });

  it("no grant in one user's name with a call in another's", async () => {
    const [forAlice, forBob] = await Promise.all(
      [alice, bob].map((user) => handMade(user, gateway, { claims: { hops: 1 } })),
    );
    const grant = [forBob, await handMade(gateway, ledgerKey, { parent: forBob })];
    expect(await refusalOf({ actAs: [forAlice], grant }, at)).toBe('UNAUTHENTICATED grant-wrong-signer');
  });

  it('no grant whose window breaks its requirements', async () => {
    const exported = { require: [Delegation.YES, new DelegationRelativeTime({ maxStop: MINUTE })] };
    const refusal = await refusalOf(
      { grant: [await handMade(alice, ledgerKey)] },
      { ...at, exported, presenter: 'alice' },
    );
    expect(refusal).toBe('UNSUPPORTED_CONSTRAINT requirement-unmet');
  });

  it('no call that comes without one', async () => {
    const refusal = await refusalOf({ token: await issuer.token('alice') }, { exported: DELEGATED });
    expect(refusal).toBe('UNSUPPORTED_CONSTRAINT requirement-unmet');
  });
});

describe('a login', () => {
  it("cannot be renewed with another user's grant, and goes on as it was", async () => {
    const ledger = await startLedger({ clock: fakeClock(now) });
    const peer = await rawClient(ledger.server, { identity: 'gateway' });
    const { login } = await peer.login({ actAs: [await handMade(alice, gateway)] });
    expect((await peer.login({ actAs: [await handMade(bob, gateway)] }, login)).error.reason).toBe('renewal-mismatch');
    expect((await peer.call(ledger.ref, 'whoami', [], { login })).result.name).toBe(id('alice'));
  });

  it('that is renewed with a narrower grant loses what the old one allowed', async () => {
    const ledger = await startLedger({ clock: fakeClock(now) });
    const peer = await rawClient(ledger.server, { identity: 'gateway' });
    const { login } = await peer.login({ actAs: [await handMade(alice, gateway)] });
    expect((await peer.call(ledger.ref, 'audit', [], { login })).error).toBeUndefined();
    await peer.login({ actAs: [await handMade(alice, gateway, { claims: { methods: ['whoami'] } })] }, login);
    expect((await peer.call(ledger.ref, 'audit', [], { login })).error.reason).toBe('grant-out-of-scope');
  });

  it('counts only on its own connection, and only until it is logged out', async () => {
    const ledger = await startLedger();
    const [peer, other] = await Promise.all([1, 2].map(() => rawClient(ledger.server, { identity: 'gateway' })));
    const { login } = await peer.login({ actAs: await realGrant() });
    expect((await other.call(ledger.ref, 'whoami', [], { login })).error.reason).toBe('unknown-login');
    peer.send(Kind.LOGOUT, login);
    expect((await peer.call(ledger.ref, 'whoami', [], { login })).error.reason).toBe('unknown-login');
  });

  it("bad credentials of a gateway's users do not cost it the connection", async () => {
    const ledger = await startLedger({ server: { limits: { maxFailedLogins: 2 } } });
    const peer = await rawClient(ledger.server, { identity: 'gateway' });
    for (let i = 0; i < 5; i++) await peer.login({ actAs: ['no grant'] });
    expect((await peer.login({ actAs: await realGrant() })).error).toBeUndefined();
  });
});
