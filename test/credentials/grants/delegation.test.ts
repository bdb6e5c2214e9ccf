import { inspect } from 'node:util';
import {
  AuthenticationPermission,
  byReference,
  ClientAuthentication,
  currentCall,
  Delegation,
  DelegationAbsoluteTime,
  DelegationRelativeTime,
  withConstraints,
} from 'securecall';
import { describe, expect, it } from 'vitest';
import { fakeClock } from '../../support/fake-clock.js';
import { failureOf, id, identityOf, pki, startClient, startServer } from '../../support/world.js';
import {
  DELEGATED,
  follow,
  mayDelegate,
  MINUTE,
  on,
  startGateway,
  startLedger,
  startRecorder,
  stubOf,
} from './scene.js';

describe('calling as the caller', () => {
  it.each(['rsa', 'ecdsa', 'ed25519'])(
    'the ledger sees alice, and the gateway as actor, with %s keys',
    async (keyType) => {
      const [alice, own] = await Promise.all(['alice', 'gateway'].map((name) => pki.identity(name, { keyType })));
      const ledger = await startLedger();
      const gateway = await startGateway(ledger, { server: { identity: own }, client: { identity: own } });
      const stub = await stubOf(undefined, gateway, { identity: alice, ...mayDelegate() });
      expect(await stub.whoami()).toEqual({ name: id('alice'), principals: alice.principals, actors: own.principals });
      expect(await stub.asItself()).toMatchObject({ name: id('gateway'), actors: [] });
      expect(ledger.server.stats().connections).toBe(1);
    },
  );

  it('works for a caller whose certificate comes from an intermediate CA', async () => {
    const identity = await (await pki.intermediate('Branch')).identity('carol');
    const stub = await stubOf(undefined, await startGateway(await startLedger()), { identity, ...mayDelegate() });
    expect((await stub.whoami()).name).toBe(id('carol'));
  });

  it('`allow` judges the caller, and never lends it the rights of the gateway', async () => {
    const ledger = await startLedger({ exported: { allow: [id('alice'), id('gateway')] } });
    const gateway = await startGateway(ledger);
    expect((await (await stubOf('alice', gateway, mayDelegate())).whoami()).name).toBe(id('alice'));
    const error = await failureOf((await stubOf('bob', gateway, mayDelegate())).whoami());
    expect(error).toMatchObject({ code: 'DOWNSTREAM_FAILED', reason: 'not-allowed', cause: { code: 'ACCESS_DENIED' } });
    expect(ledger.calls).toHaveLength(1);
  });

  it("a method's `actors` replaces the object's", async () => {
    const ledger = await startLedger({ exported: { methods: { audit: { actors: [id('auditor')] } } } });
    const stub = await stubOf('alice', await startGateway(ledger), mayDelegate());
    await stub.whoami();
    expect((await failureOf(stub.audit())).reason).toBe('actor-not-allowed');
  });

  it('a refused delegated call is not made again as the gateway, or anonymously', async () => {
    const ledger = await startLedger({ exported: { allow: 'anyone', actors: [] } });
    const stub = await stubOf('alice', await startGateway(ledger), mayDelegate());
    expect((await failureOf(stub.whoami())).reason).toBe('actor-not-allowed');
    expect(ledger.calls).toEqual([]);
  });

  it('asCaller throws without a grant', async () => {
    const ledger = await startLedger();
    const gateway = await startGateway(ledger, { exported: { require: [], prefer: [Delegation.YES] } });
    const error = await failureOf((await stubOf('alice', gateway)).whoami());
    expect(error).toMatchObject({ code: 'ACCESS_DENIED', reason: 'no-grant' });
    expect(ledger.events).toEqual([]);
  });

  it('a gateway whose client has another certificate cannot use the grant, and does not show it', async () => {
    const ledger = await startLedger();
    const gateway = await startGateway(ledger, { client: { identity: await identityOf('other') } });
    const error = await failureOf((await stubOf('alice', gateway, mayDelegate())).whoami());
    expect(error.reason).toBe('grant-wrong-delegate');
    expect(ledger.server.stats().connections).toBe(0);
  });

  it('an object that a delegated call returns is still called as the caller', async () => {
    const ledger = await startServer({}, 'ledger');
    const account = () => byReference({ owner: () => currentCall().caller.principals }, { methods: { owner: {} } });
    const ref = ledger.exportObject({ account }, { actors: [id('gateway')], methods: { account: {} } });
    const stub = (await startClient('gateway')).stub(ref);
    const owner = async () => (await currentCall().asCaller(stub).account()).owner();
    const front = (await startServer({}, 'gateway')).exportObject({ owner }, { ...DELEGATED, methods: { owner: {} } });
    expect(await (await stubOf('alice', { ref: front }, mayDelegate())).owner()).toContain(id('alice'));
  });

  it('a stub that the gateway keeps serves until the grant ends, and no longer', async () => {
    const clock = fakeClock();
    const ledger = await startLedger({ clock });
    const own = await stubOf('gateway', ledger, on(clock));
    let kept;
    const keep = () => void (kept = currentCall().asCaller(own));
    const ref = (await startServer(on(clock), 'gateway')).exportObject(
      { keep },
      { ...DELEGATED, methods: { keep: {} } },
    );
    const alice = await startClient('alice', { ...on(clock), ...mayDelegate('gateway', { lifetimeMs: 10_000 }) });
    await alice.stub(ref).keep();
    await alice.close();
    await clock.advance(9000);
    expect((await kept.whoami()).name).toBe(id('alice'));
    await clock.advance(1000);
    expect(await failureOf(kept.whoami())).toMatchObject({ reason: 'grant-expired', outcome: 'not-run' });
    expect(inspect(kept, { depth: Infinity, showHidden: true })).not.toContain('eyJ');
  });
});

describe('permission', () => {
  it('a server that requires Delegation.YES gets nothing from a client without it', async () => {
    const recorder = await startRecorder({ require: [ClientAuthentication.YES, Delegation.YES] });
    const error = await failureOf((await stubOf('alice', recorder)).ask('secret'));
    expect(error).toMatchObject({ code: 'UNSUPPORTED_CONSTRAINT', outcome: 'not-run' });
    expect(error.message).toContain('AuthenticationPermission.delegate');
    expect(recorder.peers).toEqual([]);
  });

  it.each([
    ['to another server', { to: id('other') }],
    ['as another identity', { as: id('bob'), to: id('gateway') }],
  ])('one to delegate %s yields neither a grant nor a call', async (_, options) => {
    const recorder = await startRecorder({ require: [ClientAuthentication.YES, Delegation.YES] });
    const stub = await stubOf('alice', recorder, { permissions: [AuthenticationPermission.delegate(options)] });
    expect((await failureOf(stub.ask())).code).toBe('UNSUPPORTED_CONSTRAINT');
    expect([recorder.logins, recorder.calls]).toEqual([[], []]);
  });

  it('a grant is signed only where something asks for one and nothing forbids it', async () => {
    const indifferent = await startRecorder({ require: [ClientAuthentication.YES] });
    await (await stubOf('alice', indifferent, mayDelegate())).ask();
    const eager = await startRecorder({ require: [ClientAuthentication.YES], prefer: [Delegation.YES] });
    const stub = await stubOf('alice', eager, mayDelegate());
    await withConstraints(stub, { require: [Delegation.NO] }).ask();
    expect([indifferent.logins, eager.logins]).toEqual([[], []]);
    await stub.ask();
    expect(eager.logins).toHaveLength(1);
  });

  it('the grant names the whole certificate of the server, and the limits of the permission', async () => {
    const recorder = await startRecorder({ require: [ClientAuthentication.YES, Delegation.YES] });
    const limits = { servers: [id('ledger')], methods: ['post'], hops: 2 };
    await (await stubOf('alice', recorder, mayDelegate('gateway', limits))).ask();
    expect(recorder.logins[0].terms).toMatchObject({ delegate: (await identityOf('gateway')).principals, ...limits });
  });
});

describe('the window', () => {
  const BASE = [ClientAuthentication.YES, Delegation.YES];
  async function windowFor({ require = [], prefer = [] }, terms = {}, clock = fakeClock()) {
    const recorder = await startRecorder({ require: [...BASE, ...require], prefer }, { clock });
    await (await stubOf('alice', recorder, { ...on(clock), ...mayDelegate('gateway', terms) })).ask();
    const [{ notBefore, notAfter }] = recorder.logins;
    return [notBefore, notAfter].map((time) => Math.round(time - clock.now()));
  }
  const relative = (bounds) => [new DelegationRelativeTime(bounds)];

  it.each([
    ['five minutes by default', {}, {}, [0, 5 * MINUTE]],
    ['as long as the permission says', {}, { lifetimeMs: 60 * MINUTE }, [0, 60 * MINUTE]],
    ['cut short by a requirement', { require: relative({ maxStop: 30_000 }) }, {}, [0, 30_000]],
    ['cut short by a preference', { prefer: relative({ maxStop: 30_000 }) }, {}, [0, 30_000]],
    ['begun later', { require: relative({ minStart: MINUTE }) }, {}, [MINUTE, 5 * MINUTE]],
    ['begun earlier', { require: relative({ maxStart: -10_000 }) }, {}, [-10_000, 5 * MINUTE - 10_000]],
    ['not stretched by what the server prefers', { prefer: relative({ minStop: 600 * MINUTE }) }, {}, [0, 5 * MINUTE]],
  ])('is %s', async (_, hints, terms, expected) => {
    expect(await windowFor(hints, terms)).toEqual(expected);
  });

  it('keeps to absolute bounds', async () => {
    const clock = fakeClock();
    const require = [new DelegationAbsoluteTime({ maxStop: clock.now() + 45_000 })];
    expect(await windowFor({ require }, {}, clock)).toEqual([0, 45_000]);
  });

  it('a server that requires more time than the permission gives gets no grant', async () => {
    const error = await failureOf(windowFor({ require: relative({ minStop: 10 * MINUTE }) }));
    expect(error.code).toBe('UNSUPPORTED_CONSTRAINT');
    expect(error.message).toContain('DelegationRelativeTime');
  });

  it('comes from the permission for this server, wherever that is listed', async () => {
    const clock = fakeClock();
    const recorder = await startRecorder({ require: [...BASE, ...relative({ minStop: 10 * MINUTE })] }, { clock });
    const permissions = [mayDelegate('other'), mayDelegate('gateway', { lifetimeMs: 20 * MINUTE })].flatMap(
      (each) => each.permissions,
    );
    await (await stubOf('alice', recorder, { ...on(clock), permissions })).ask();
    expect(recorder.logins[0].notAfter - clock.now()).toBeCloseTo(20 * MINUTE, 0);
  });

  it('goes on meeting a bound that counts from now, with no refusal', async () => {
    const clock = fakeClock();
    const exported = { require: [Delegation.YES, ...relative({ minStop: 40_000 })] };
    const gateway = await startGateway(await startLedger({ clock }), { clock, exported });
    const stub = await stubOf('alice', gateway, { ...on(clock), ...mayDelegate('gateway', { lifetimeMs: MINUTE }) });
    for (let step = 0; step < 8; step++) {
      await stub.whoami();
      await clock.advance(9000);
    }
    expect(gateway.refusals()).toEqual([]);
  });
});

describe('scope', () => {
  it('a grant for some methods serves for no other', async () => {
    const ledger = await startLedger();
    const stub = await stubOf('alice', await startGateway(ledger), mayDelegate('gateway', { methods: ['whoami'] }));
    await stub.whoami();
    expect((await failureOf(stub.audit())).reason).toBe('grant-out-of-scope');
    expect(ledger.calls).toHaveLength(1);
  });

  it('a grant for some servers serves at no other', async () => {
    const through = async (name) => {
      const gateway = await startGateway(await startLedger({ name }));
      return (await stubOf('alice', gateway, mayDelegate('gateway', { servers: [id('books/*')] }))).whoami();
    };
    expect((await through('books/eu')).name).toBe(id('alice'));
    expect((await failureOf(through('payroll'))).reason).toBe('grant-out-of-scope');
  });
});

describe('reuse and renewal', () => {
  const HINTS = { require: [ClientAuthentication.YES, Delegation.YES] };
  const brief = (clock) => ({ ...on(clock), ...mayDelegate('gateway', { lifetimeMs: 10_000 }) });

  it('one grant serves many calls and stubs', async () => {
    const recorder = await startRecorder(HINTS);
    const client = await startClient('alice', mayDelegate());
    await Promise.all(Array.from({ length: 50 }, () => client.stub(recorder.ref).ask()));
    await client.stub(recorder.ref).ask();
    expect([recorder.logins.length, recorder.calls.length]).toEqual([1, 51]);
  });

  it('the next call renews a grant that is near its end, under the same login', async () => {
    const clock = fakeClock();
    const recorder = await startRecorder(HINTS, { clock });
    const stub = await stubOf('alice', recorder, brief(clock));
    await stub.ask();
    await clock.advance(8000);
    await stub.ask();
    await expect.poll(() => recorder.logins).toHaveLength(2);
    const [first, second] = recorder.logins;
    expect([second.number, Math.round(second.notAfter - first.notAfter)]).toEqual([first.number, 8000]);
  });

  it('a caller that has stopped calling signs no more grants', async () => {
    const clock = fakeClock();
    const recorder = await startRecorder(HINTS, { clock });
    await (await stubOf('alice', recorder, brief(clock))).ask();
    await clock.advance(30_000);
    await expect.poll(() => recorder.logouts).toHaveLength(1);
    expect(recorder.logins).toHaveLength(1);
  });

  it('a renewal that is never answered does not keep the connection busy', async () => {
    const clock = fakeClock();
    const recorder = await startRecorder(HINTS, { clock });
    const client = await startClient('alice', { ...brief(clock), idleTimeoutMs: 20_000 });
    const stub = client.stub(recorder.ref);
    await stub.ask();
    await clock.advance(8000);
    recorder.answers = false;
    await stub.ask();
    await expect.poll(() => recorder.logins).toHaveLength(2);
    await clock.advance(40_000);
    await expect.poll(() => client.stats()).toMatchObject({ connections: 0, logins: 0 });
  });

  it('a stream through the gateway outlives many grants', async () => {
    const clock = fakeClock();
    const ledger = await startLedger({ clock });
    const gateway = await startGateway(ledger, { clock });
    const stub = await stubOf('alice', gateway, brief(clock));
    const stream = await follow(stub.watch());
    const grantAt = async ({ events }) => (await stub.whoami(), events.at(-1).tokenIds[0]);
    for (let round = 1; round <= 3; round++) {
      const old = await grantAt(ledger);
      await clock.advance(round * 7001 - clock.elapsed());
      await expect.poll(() => grantAt(gateway)).not.toBe(old);
      // The gateway passes the new grant on when its own login next falls due.
      await clock.advance(1500);
      await expect.poll(() => grantAt(ledger)).not.toBe(old);
    }
    expect(clock.elapsed()).toBeGreaterThan(20_000);
    expect([stream.error, gateway.refusals(), ledger.refusals()]).toEqual([undefined, [], []]);
    expect([gateway.server.stats().logins, ledger.server.stats().logins]).toEqual([1, 1]);
  });

  it("a gateway whose login falls due before its caller's still passes the new grant on in time", async () => {
    const clock = fakeClock();
    const lateClock = fakeClock(clock.now());
    const ledger = await startLedger({ clock });
    const stub = await stubOf('alice', await startGateway(ledger, { clock }), brief(lateClock));
    const stream = await follow(stub.watch());
    await clock.advance(7001);
    await lateClock.advance(7001);
    await clock.advance(5000);
    await stub.whoami();
    expect([stream.error, ledger.refusals(), ledger.server.stats().logins]).toEqual([undefined, [], 1]);
  });
});

describe('further hops', () => {
  async function chain({ alice = { hops: 1 }, gateway = mayDelegate('middle'), actors = ['gateway', 'middle'] }) {
    const ledger = await startLedger({ exported: { actors: actors.map(id) } });
    const middle = await startGateway(ledger, { name: 'middle', exported: { actors: [id('gateway')] } });
    const front = await startGateway(middle, { client: gateway });
    return { ledger, middle, stub: await stubOf('alice', front, mayDelegate('gateway', alice)) };
  }

  it('the ledger sees every actor, the nearest first', async () => {
    const { name, actors } = await (await chain({})).stub.whoami();
    expect([name, ...actors.filter((each) => each.startsWith('spiffe:'))]).toEqual(
      ['alice', 'middle', 'gateway'].map(id),
    );
  });

  it.each([
    ["the caller's leave", { alice: { hops: 0 } }],
    ["the gateway's own permission", { gateway: {} }],
  ])('a hop needs %s', async (_, options) => {
    const { stub, middle } = await chain(options);
    expect((await failureOf(stub.whoami())).cause.code).toBe('UNSUPPORTED_CONSTRAINT');
    expect(middle.events).toEqual([]);
  });

  it.each(['gateway', 'middle'])('`actors` must list each of them, not only %s', async (listed) => {
    const { stub } = await chain({ actors: [listed] });
    expect((await failureOf(stub.whoami())).reason).toBe('actor-not-allowed');
  });

  it('a hop may narrow the scope', async () => {
    const { stub, ledger } = await chain({ gateway: mayDelegate('middle', { methods: ['whoami'] }) });
    await stub.whoami();
    expect((await failureOf(stub.audit())).reason).toBe('grant-out-of-scope');
    expect(ledger.refusals()).toEqual(['grant-out-of-scope']);
  });

  it("a gateway with wider permissions passes on no more than the caller's grant", async () => {
    const gateway = mayDelegate('middle', { methods: ['whoami', 'audit'], lifetimeMs: 60 * MINUTE, hops: 5 });
    const { stub } = await chain({ alice: { hops: 1, methods: ['whoami'] }, gateway });
    expect((await stub.whoami()).name).toBe(id('alice'));
    expect((await failureOf(stub.audit())).reason).toBe('grant-out-of-scope');
  });
});
