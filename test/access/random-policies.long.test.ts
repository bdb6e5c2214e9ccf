import fc from 'fast-check';
import { AuthenticationPermission, callContext, currentCall, withConstraints } from 'securecall';
import { expect, it } from 'vitest';
import { satisfies } from '../negotiation/model.js';
import { id, identityOf, issuer, startClient, startServer } from '../support/world.js';

const [alice, bob, server] = await Promise.all(['alice', 'bob', 'server'].map(identityOf));
const NAMES = [id('alice'), id('bob'), 'x500:CN=alice,O=Dev', 'dns:localhost', issuer.principal('carol')];

const some = (values) => fc.subarray(values, { minLength: 1 });
const either = (type) => fc.constantFrom(`${type}.YES`, `${type}.YES`, `${type}.NO`);
const types = some(['x500', 'spiffe', 'dns', 'jwt']);
const name = fc.constantFrom(...NAMES).map((each) => ({ ClientMinPrincipal: [each] }));
const constraint = fc.oneof(
  { arbitrary: either('ClientAuthentication'), weight: 3 },
  { arbitrary: either('Delegation'), weight: 3 },
  ...['ServerAuthentication', 'Integrity', 'Confidentiality'].map(either),
  name,
  fc.record({ ConstraintAlternatives: fc.tuple(name, name) }),
  fc.record({ ClientMaxPrincipal: some(NAMES) }),
  fc.record({ ClientMinPrincipalType: types }),
  fc.record({ ClientMaxPrincipalType: types }),
  fc.constant({ ServerMinPrincipal: [id('server')] }),
);
const constraints = fc.record({
  require: fc.array(constraint, { maxLength: 1 }),
  prefer: fc.array(constraint, { maxLength: 3 }),
});
const world = fc.record({
  method: constraints,
  allow: fc.oneof(fc.constantFrom('anyone', 'authenticated'), some(NAMES)),
  client: constraints,
  stub: constraints,
  identities: fc.shuffledSubarray(['alice', 'bob']),
  hasToken: fc.boolean(),
  mayDelegate: fc.boolean(),
});

it('lets the server see what the context predicted, under random policies over real TLS', async () => {
  const listening = await startServer({ endpoints: [{ tls: false }, {}] });
  const token = await issuer.token('carol');
  const outcomes = new Set();

  const property = async ({ method, allow, client, stub, identities, hasToken, mayDelegate }) => {
    const seen = [];
    const probe = (other) => {
      const { caller, asCaller } = currentCall();
      const delegated = succeeds(() => asCaller(other));
      seen.push({ client: caller.principals, delegated });
    };
    let ref;
    try {
      ref = listening.exportObject({ probe }, { methods: { probe: { ...method, allow } } });
    } catch (error) {
      return void expect(error.reason).toBe('export-unservable');
    }
    const caller = await startClient(undefined, {
      ...client,
      identity: identities.map((each) => ({ alice, bob })[each]),
      token: hasToken ? token : undefined,
      permissions: mayDelegate ? [AuthenticationPermission.delegate({ to: id('server') })] : [],
      allowPlaintext: 'with-tokens',
    });
    const remote = withConstraints(caller.stub(ref), stub);
    const context = await callContext(remote, 'probe').catch(() => undefined);
    const error = await remote.probe(ref).catch((failure) => failure);
    await caller.close();

    // `allow` is the server's secret, so the call goes on to the next attempt, but never from TLS to none.
    const admits = ({ client }) => !Array.isArray(allow) || allow.some((each) => client.includes(each));
    const offers = (context?.attempts ?? []).map(({ offer }) => offer);
    const isOpen = (offer, index) => offer.integrity || !offers.slice(0, index).some(({ integrity }) => integrity);
    const predicted = offers.filter(isOpen).find(admits);
    if (!predicted) {
      outcomes.add(error.code);
      expect(error).toMatchObject({ code: context ? 'ACCESS_DENIED' : 'UNSUPPORTED_CONSTRAINT', outcome: 'not-run' });
      return void expect(seen).toEqual([]);
    }
    expect([error, seen]).toEqual([undefined, [{ client: predicted.client, delegated: !!predicted.delegation }]]);
    const actual = { ...predicted, server: predicted.integrity ? server.current.principals : [] };
    for (const json of [method, client, stub].flatMap(({ require }) => require)) {
      expect(satisfies(json, actual, predicted.delegation, Date.now()), JSON.stringify(json)).toBe(true);
    }
    outcomes.add(seen[0].delegated ? 'delegated' : (seen[0].client[0]?.split(':')[0] ?? 'anonymous'));
    if (predicted !== offers[0]) outcomes.add('fell back');
  };
  await fc.assert(fc.asyncProperty(world, property), { numRuns: 2 * fc.readConfigureGlobal().numRuns });
  expect([...outcomes].sort()).toEqual([
    'ACCESS_DENIED',
    'UNSUPPORTED_CONSTRAINT',
    'anonymous',
    'delegated',
    'fell back',
    'jwt',
    'x500',
  ]);
});

function succeeds(task) {
  try {
    task();
    return true;
  } catch {
    return false;
  }
}
