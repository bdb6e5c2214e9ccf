// eslint-disable-next-line @typescript-eslint/triple-slash-reference -- an import cannot bring in an ambient module
/// <reference path="../../types/without-fast-check.d.ts" preserve="true" />
import type { Arbitrary } from 'fast-check';
import type { Constraint, SimpleConstraint, TimeBounds } from '../constraints/constraint.js';
import type { ScopedMethods } from '../constraints/delegation-scope.js';
import { parseConstraint } from '../constraints/parse.js';
import { normalizePrincipal, principalType } from '../constraints/principal.js';
import type { Offer } from '../negotiation/offer.js';
import { AuthenticationPermission } from '../negotiation/permission.js';
import { checkOptions, invalidArgument, isStringList } from '../support/options.js';
import { fastCheck } from './fast-check.js';

/** The world that generated values are drawn from. Give every arbitrary of a property the same options. */
export interface ArbitraryOptions {
  /** The principals of clients, and of servers unless `servers` is given. Default: a few of each type. */
  principals?: readonly string[];
  /** The principals of servers. Default: `principals` if given, or else a few. */
  servers?: readonly string[];
  /** The moment that absolute times lie around. Pass the same moment to `negotiate`. Default: 0. */
  now?: number;
}

// There are few names and few times, so that generated constraints and offers often meet.
const CLIENTS = [
  'spiffe://dev.test/alice',
  'spiffe://dev.test/bob',
  'x500:CN=alice,O=Dev',
  'jwt:https://login.example#alice',
  'email:alice@dev.test',
  'dns:alice.dev.test',
  'uri:https://dev.test/alice',
];
const SERVERS = ['spiffe://dev.test/bank', 'spiffe://dev.test/gateway', 'dns:bank.example'];
const SCOPES: readonly ScopedMethods[] = [
  { balance: {} },
  { balance: {}, post: { '0.amount': { max: 100, min: 1 } } },
  { post: { '0.account': { equals: 'alice' }, '0.amount': { max: { bigint: '100' } } } },
  { read: { '0': { prefix: 'alice/' }, '1': { oneOf: ['json', 'text'] } } },
];
const MINUTE_MS = 60_000;

type World = Required<ArbitraryOptions>;

function worldOf(options: ArbitraryOptions = {}): World {
  checkOptions(options, ['principals', 'servers', 'now'], 'arbitraries');
  const { principals = CLIENTS, servers = options.principals ?? SERVERS, now = 0 } = options;
  if (!Number.isFinite(now)) throw invalidArgument('arbitraries: now must be milliseconds since the epoch');
  const checked = (names: readonly string[], where: string): string[] => {
    if (!isStringList(names) || names.length === 0) throw invalidArgument(`${where} must list at least one principal`);
    return [...new Set(names.map((name) => normalizePrincipal(name, where)))];
  };
  return {
    principals: checked(principals, 'arbitraries: principals'),
    servers: checked(servers, 'arbitraries: servers'),
    now,
  };
}

function someOf(names: readonly string[]): Arbitrary<string[]> {
  return fastCheck().subarray([...names], { minLength: 1, maxLength: Math.min(names.length, 3) });
}

function minutes(min: number, max: number, base: number): Arbitrary<number> {
  return fastCheck()
    .integer({ min, max })
    .map((count) => base + count * MINUTE_MS);
}

function timeBounds(base: number): Arbitrary<TimeBounds> {
  const fc = fastCheck();
  const [start, stop] = [minutes(-2, 3, base), minutes(0, 10, base)];
  const ordered = (low = -Infinity, high = Infinity): boolean => low <= high;
  return fc
    .record({ minStart: start, maxStart: start, minStop: stop, maxStop: stop }, { requiredKeys: [] })
    .filter((b) => ordered(b.minStart, b.maxStart) && ordered(b.minStop, b.maxStop) && ordered(b.minStart, b.maxStop));
}

function constraint({ principals, servers, now }: World): Arbitrary<Constraint> {
  const fc = fastCheck();
  const types = [...new Set(principals.map(principalType))];
  const yesOrNo = (type: SimpleConstraint['type'], weight: number): [Arbitrary<unknown>, number] => [
    fc.constantFrom(`${type}.YES`, `${type}.YES`, `${type}.YES`, `${type}.NO`),
    weight,
  ];
  const valued = (type: SimpleConstraint['type'], value: Arbitrary<unknown>): [Arbitrary<unknown>, number] => [
    fc.record({ [type]: value }),
    1,
  ];
  // Most other constraints lie dormant without client authentication or delegation, so those two come more often.
  const kinds = [
    yesOrNo('ClientAuthentication', 4),
    yesOrNo('Delegation', 3),
    yesOrNo('ServerAuthentication', 2),
    yesOrNo('Confidentiality', 1),
    yesOrNo('Integrity', 1),
    yesOrNo('PostQuantum', 1),
    valued('ClientMinPrincipal', someOf(principals)),
    valued('ClientMaxPrincipal', someOf(principals)),
    valued('ClientMinPrincipalType', someOf(types)),
    valued('ClientMaxPrincipalType', someOf(types)),
    valued('ServerMinPrincipal', someOf(servers)),
    valued('DelegationRelativeTime', timeBounds(0)),
    valued('DelegationAbsoluteTime', timeBounds(now)),
    valued('DelegationScope', fc.constantFrom(...SCOPES)),
    valued('ConnectionRelativeTime', minutes(1, 10, 0)),
    valued('ConnectionAbsoluteTime', minutes(1, 10, Math.max(now, 0))),
  ];
  const simple = kinds.map(([arbitrary, weight]) => ({ arbitrary, weight }));
  const alternatives = kinds.map(([kind]) =>
    fc.record({ ConstraintAlternatives: fc.array(kind, { minLength: 2, maxLength: 3 }) }),
  );
  return fc
    .oneof({ withCrossShrink: true }, ...simple, { arbitrary: fc.oneof(...alternatives), weight: 4 })
    .map((json) => parseConstraint(json));
}

function offer({ principals, servers, now }: World): Arbitrary<Offer> {
  const fc = fastCheck();
  const mostlyTrue = fc.constantFrom(true, true, true, false);
  const window = fc.record({ notBefore: minutes(-2, 0, now), notAfter: minutes(1, 10, now) });
  return fc
    .record({
      client: fc.option(someOf(principals), { freq: 3 }),
      server: fc.oneof(fc.constant('any' as const), someOf(servers), someOf(servers), fc.constant([])),
      integrity: mostlyTrue,
      confidentiality: mostlyTrue,
      grant: fc.option(window, { freq: 2 }),
      hybrid: fc.boolean(),
      scopes: fc.option(fc.subarray([...SCOPES], { maxLength: 2 }), { freq: 2 }),
    })
    .map(({ client, grant, hybrid, scopes, ...rest }) => ({
      client: client ?? [],
      ...rest,
      ...(hybrid && rest.confidentiality && { postQuantum: true }),
      ...(client &&
        grant && { delegation: { ...grant }, ...(scopes && { delegationScopes: structuredClone(scopes) }) }),
    }));
}

function permission({ principals, servers }: World): Arbitrary<AuthenticationPermission> {
  const fc = fastCheck();
  const patterns = (names: readonly string[]): Arbitrary<string[]> => {
    const parents = names.flatMap((name) => /^spiffe:\/\/.+\//.exec(name)?.[0].concat('*') ?? []);
    return someOf([...new Set([...names, ...parents])]);
  };
  const parties = { as: patterns(principals), to: patterns(servers) };
  return fc.oneof(
    fc.record(parties, { requiredKeys: [] }).map((options) => AuthenticationPermission.connect(options)),
    fc.record(parties, { requiredKeys: ['to'] }).map((options) => AuthenticationPermission.delegate(options)),
  );
}

/** fast-check arbitraries for the inputs of `negotiate`. Using any of them needs the package `fast-check`. */
export const arbitraries = {
  /** One of the clients' principals. */
  principal(this: void, options?: ArbitraryOptions): Arbitrary<string> {
    return fastCheck().constantFrom(...worldOf(options).principals);
  },
  /** One to three of the clients' principals, as one credential might prove. */
  principals(this: void, options?: ArbitraryOptions): Arbitrary<string[]> {
    return someOf(worldOf(options).principals);
  },
  /** A constraint of any type. */
  constraint(this: void, options?: ArbitraryOptions): Arbitrary<Constraint> {
    return constraint(worldOf(options));
  },
  /** Up to five constraints, for `require` or `prefer`. */
  constraints(this: void, options?: ArbitraryOptions): Arbitrary<Constraint[]> {
    return fastCheck().array(constraint(worldOf(options)), { maxLength: 5 });
  },
  /** An offer: anonymous, authenticated or delegating, with or without protection. */
  offer(this: void, options?: ArbitraryOptions): Arbitrary<Offer> {
    return offer(worldOf(options));
  },
  /** One to three endpoints with one to four offers each. */
  endpoints(this: void, options?: ArbitraryOptions): Arbitrary<Offer[][]> {
    const fc = fastCheck();
    return fc.array(fc.array(offer(worldOf(options)), { minLength: 1, maxLength: 4 }), { minLength: 1, maxLength: 3 });
  },
  /** A permission to connect or to delegate. */
  permission(this: void, options?: ArbitraryOptions): Arbitrary<AuthenticationPermission> {
    return permission(worldOf(options));
  },
  /** Up to three permissions. */
  permissions(this: void, options?: ArbitraryOptions): Arbitrary<AuthenticationPermission[]> {
    return fastCheck().array(permission(worldOf(options)), { maxLength: 3 });
  },
};
