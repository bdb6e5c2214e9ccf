// The kit is held to real servers and clients: it must know of every call that they let happen.
import fc from 'fast-check';
import { AuthenticationPermission, createClient, currentCall } from 'securecall';
import { assertClientPromise, assertServerPromise, BrokenPromiseError } from 'securecall/testing';
import { expect, it } from 'vitest';
import { bearer, httpCaller } from '../server/http/caller.js';
import { policyWith } from '../policy/files.js';
import { id, identityOf, issuer, pki, startClient, startServer } from '../support/world.js';

const some = (values, maxLength = 3) => fc.subarray(values, { minLength: 1, maxLength });
const maybe = (arbitrary, freq = 2) => fc.option(arbitrary, { nil: undefined, freq });
const claims = (wanted) => ({ issuer: issuer.issuer, claims: wanted });

const NAMES = [id('alice'), id('staff/*'), id('staff/someone'), id('*'), 'x500:CN=alice,O=Dev', 'dns:localhost'];
const ENTRIES = [
  ...NAMES,
  ...[id('gateway'), issuer.principal('carol'), issuer.principal('someone'), issuer.principal('*')],
  ...[{ role: 'teller' }, { sub: 'carol' }, { sub: ['dave', 'someone'] }, { iss: issuer.issuer }].map(claims),
  ...[{ aud: 'test', scope: 'read' }, { realm: { tier: 1 } }, { sub: 'dave', role: 'guest' }].map(claims),
];
const REQUIREMENTS = [
  ...['ClientAuthentication.YES', 'Confidentiality.YES', 'Delegation.YES', 'Delegation.NO'],
  ...[{ ClientMinPrincipal: [id('alice')] }, { ClientMinPrincipalType: ['x500'] }, { ClientMaxPrincipalType: ['jwt'] }],
];
const rules = fc.record({
  allow: fc.oneof(fc.constantFrom('anyone', 'authenticated'), some(ENTRIES, 5), some(ENTRIES, 5)),
  deny: maybe(some(ENTRIES, 2)),
  actors: maybe(some([id('gateway'), id('*'), 'dns:localhost'])),
  require: maybe(some(REQUIREMENTS, 1)),
});
const token = fc.record({
  subject: fc.constantFrom('carol', 'dave'),
  extra: fc.constantFrom({}, { role: 'teller', scope: 'read' }, { role: 'guest', realm: { tier: 1 } }),
});
const route = fc.constantFrom('direct', 'plain', 'via', 'actor');
const caller = fc.oneof(
  fc.constant({}),
  { weight: 2, arbitrary: fc.record({ certificate: fc.constantFrom('alice', 'staff/bob'), delegates: fc.boolean() }) },
  { weight: 4, arbitrary: fc.record({ token, route }) },
);

/** Claims as text, without those that differ from one token to the next. */
function timeless(all) {
  const lasting = Object.entries(all).filter(([name]) => !['iat', 'exp', 'jti', 'nbf', 'cnf'].includes(name));
  return JSON.stringify(lasting.sort());
}

function isBroken(state) {
  return Promise.resolve()
    .then(state)
    .then(
      () => false,
      (error) => (error instanceof BrokenPromiseError ? true : Promise.reject(error)),
    );
}

/** A method that notes how it was called. */
function witness(seen) {
  return (stub) => {
    const { caller, asCaller } = currentCall();
    let delegates = true;
    try {
      asCaller(stub ?? seen.ref);
    } catch {
      delegates = false;
    }
    seen.push({ caller, delegates });
  };
}

it('breaks the promise that a caller stays out exactly when a real server lets that caller in', async () => {
  const { policy, change } = await policyWith({});
  const options = { policy, http: true, logger: { debug() {}, info() {}, warn() {}, error() {} } };
  const servers = {
    tls: await startServer(options),
    plain: await startServer({ ...options, endpoints: [{ tls: false }] }),
  };
  const outcomes = new Set();

  async function seenByServer(exported, { certificate, delegates, token, route }) {
    const server = route === 'plain' ? servers.plain : servers.tls;
    const seen = [];
    try {
      seen.ref = server.exportObject({ probe: witness(seen) }, { ...exported, service: true });
    } catch (error) {
      if (error.reason === 'export-unservable') return undefined;
      throw error;
    }
    const holder = certificate ?? (['via', 'actor'].includes(route) ? 'gateway' : undefined);
    const acting = route === 'actor' && { act: { sub: id('gateway') } };
    const identity = holder && (await identityOf(holder));
    const text =
      token && (await issuer.token(token.subject, { claims: { ...token.extra, ...acting }, boundTo: identity }));
    const client = createClient({
      trust: pki.trust,
      logger: options.logger,
      identity,
      token: text,
      allowPlaintext: 'with-tokens',
      permissions: [AuthenticationPermission.delegate({ to: id('server') })],
      require: [
        `ClientAuthentication.${certificate || token ? 'YES' : 'NO'}`,
        `Delegation.${delegates ? 'YES' : 'NO'}`,
        ...(token ? [{ ClientMinPrincipalType: ['jwt'] }] : []),
      ],
    });
    await client
      .stub(seen.ref)
      .probe()
      .catch((error) => expect(error.outcome).toBe('not-run'));
    await client.close();
    const overSocket = seen.length;
    if (!delegates) await (await httpCaller(server, holder))('S/probe', [], text ? bearer(text) : {});
    await server.unexportObject(seen.ref);
    expect(seen.length, 'both carriers decide alike').toBe(delegates ? overSocket : 2 * overSocket);
    return seen;
  }

  async function property(code, file, who) {
    await change({ S: JSON.parse(JSON.stringify(file ?? {})) });
    const exported = { name: 'S', ...code, methods: { probe: {} } };
    const seen = await seenByServer(exported, who);
    if (!seen) return;
    const encrypted = who.route !== 'plain';
    const name = who.token ? issuer.principal(who.token.subject) : who.certificate && id(who.certificate);
    const given = {
      principals: [name ?? [], id('gateway')].flat(),
      claims: who.token ? [{ aud: 'test', ...who.token.extra }] : [],
    };
    const letsIn = (isThatCall) =>
      isBroken(() =>
        assertServerPromise('it stays out', { exported, policy, runs: 1, ...given }, (call) => !isThatCall(call)),
      );
    const isOnRoute = (call) => call.encrypted === encrypted && call.delegates === !!who.delegates;
    const firstId = (names = []) => names.find((each) => each.startsWith('spiffe:'));
    const isOnlyToken = who.token && ['direct', 'plain'].includes(who.route);
    outcomes.add(
      `${seen.length > 0 ? 'in' : 'out'} ${who.route ?? (who.delegates ? 'grant' : name ? 'certificate' : 'anonymous')}`,
    );

    for (const { caller: real } of seen) {
      // The kit's certificates need not have a real one's other names.
      const isAlike = ({ principals, claims, actors, via }) =>
        (name ? principals.includes(name) : principals.length === 0) &&
        timeless(claims) === timeless(real.claims) &&
        firstId(actors) === firstId(real.actors) &&
        firstId(via) === firstId(real.via);
      expect(await letsIn((call) => isOnRoute(call) && isAlike(call.caller)), 'the kit missed a call').toBe(true);
    }
    // Without a certificate, the kit can make the very call that was refused.
    if (seen.length === 0 && (isOnlyToken || !name)) {
      const sent = who.token ? { iss: issuer.issuer, sub: who.token.subject, ...given.claims[0] } : {};
      const isSame = ({ principals, claims, via }) =>
        principals.join() === (name ?? '') && via.length === 0 && timeless(claims) === timeless(sent);
      expect(await letsIn((call) => isOnRoute(call) && isSame(call.caller)), 'the kit made up a call').toBe(false);
    }
  }

  await fc.assert(fc.asyncProperty(rules, maybe(rules), caller, property), {
    numRuns: 2 * fc.readConfigureGlobal().numRuns,
  });
  const kinds = ['actor', 'anonymous', 'certificate', 'direct', 'grant', 'plain', 'via'];
  expect([...outcomes].sort()).toEqual(['in', 'out'].flatMap((verdict) => kinds.map((kind) => `${verdict} ${kind}`)));
});

it('breaks the promise that a client never calls in some way, when a real client does', async () => {
  const wishes = fc.subarray([...REQUIREMENTS, 'Confidentiality.NO', 'ClientAuthentication.NO'], { maxLength: 2 });
  const [identity, carol] = [await identityOf('alice'), await issuer.token('carol')];
  const { connect, delegate } = AuthenticationPermission;
  const permissions = [
    delegate({ to: id('server') }),
    delegate({ to: id('other') }),
    connect({ as: id('*') }),
    connect(),
  ];
  const client = fc.record({
    credentials: fc.constantFrom({ identity }, { token: carol }, { identity, token: carol }),
    permissions: fc.subarray(permissions),
    allowPlaintext: fc.constantFrom(false, true, 'with-tokens'),
    require: maybe(some(REQUIREMENTS, 1)),
    prefer: wishes,
  });
  const servers = [await startServer({ tls: false, identity: undefined, trust: undefined }), await startServer()];
  const ways = new Set();

  async function property({ credentials, ...rest }, prefer, encrypted) {
    const options = { trust: pki.trust, ...credentials, ...rest };
    const seen = [];
    seen.ref = servers[Number(encrypted)].exportObject(
      { probe: witness(seen) },
      { allow: 'anyone', prefer, methods: { probe: {} } },
    );
    const real = await startClient(undefined, options);
    await real
      .stub(seen.ref)
      .probe()
      .catch((error) => expect(error.outcome).toBe('not-run'));
    await real.close();
    for (const { caller, delegates } of seen) {
      const isThatCall = (call) =>
        call.principals.join() === caller.principals.join() &&
        call.encrypted === encrypted &&
        call.delegates === delegates;
      const state = () =>
        assertClientPromise(
          'it never does',
          { client: options, principals: [id('server')], runs: 50 },
          (call) => !isThatCall(call),
        );
      expect(await isBroken(state)).toBe(true);
      ways.add(delegates ? 'delegating' : (caller.principals[0]?.split(':')[0] ?? 'anonymous'));
    }
  }

  await fc.assert(
    fc.asyncProperty(
      client,
      fc.oneof(wishes, fc.constant(['ClientAuthentication.YES', 'Delegation.YES'])),
      fc.boolean(),
      property,
    ),
  );
  expect([...ways].sort()).toEqual(['anonymous', 'delegating', 'jwt', 'x500']);
});
