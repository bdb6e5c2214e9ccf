// A setting is all that constraints ask of a call besides the caller's names: the transport, the server and the grant.
import { GRANT_TOLERANCE_MS } from '../../access/admission.js';
import { alternativesOf, countedType } from '../../constraints/constraint.js';
import { includesScope, type ScopedMethods } from '../../constraints/delegation-scope.js';
import type { Sourced } from '../../constraints/sourced.js';
import type { GrantWindow, Offer } from '../../negotiation/offer.js';
import { absoluteBounds } from '../../negotiation/satisfaction.js';
import { listsIn } from '../../testing/simulated-call.js';
import type { Budget } from './budget.js';
import { conditionOf, findNames, not, someName, type Condition } from './name-sets.js';

export type Setting = Omit<Offer, 'client'>;

const THIS_SERVER = 'dns:this-server';
export const GRANT_LIFETIME_MS = 5 * 60_000;
const TIME_TYPES = ['DelegationAbsoluteTime', 'DelegationRelativeTime'];
// A type that is not listed is never taken to be harmless.
const COVERED_TYPES = [
  ...['ClientAuthentication', 'ServerAuthentication', 'Integrity', 'Confidentiality', 'Delegation', 'PostQuantum'],
  ...['ServerMinPrincipal', 'DelegationScope', 'ConnectionAbsoluteTime', 'ConnectionRelativeTime', ...TIME_TYPES],
];

/** Makes the test of whether `settingsFor` gives a setting for every way in which a requirement can turn out. */
export function coverage(all: readonly Sourced[]): (requirement: Sourced) => boolean {
  // How absolute bounds lie to relative ones changes with the time of the call.
  const isMixed = TIME_TYPES.every((type) => ofType(all, type).length > 0);
  const types = COVERED_TYPES.filter((type) => !isMixed || type !== 'DelegationAbsoluteTime');
  return ({ constraint }) => types.includes(countedType(constraint));
}

/** The most ordinary settings come first. */
export function settingsFor(
  before: readonly Sourced[],
  after: readonly Sourced[],
  now: number,
  budget: Budget,
): Setting[] {
  const all = [...before, ...after];
  const exchanges = ofType(all, 'PostQuantum').length > 0 ? [{}, { postQuantum: true }] : [{}];
  const transports: Setting[] = [
    ...serversFor(before, after, budget).flatMap((server) =>
      exchanges.map((exchange) => ({ server, integrity: true, confidentiality: true, ...exchange })),
    ),
    { server: [], integrity: false, confidentiality: false },
  ];
  const [windows, scopes] = [windowsFor(all, now, budget), scopesFor(before, after, budget)];
  budget.spend(transports.length * windows.length * scopes.length);
  const grants = windows.flatMap((delegation) => scopes.map((delegationScopes) => ({ delegation, delegationScopes })));
  return [{}, ...grants].flatMap((grant) => transports.map((transport) => ({ ...transport, ...grant })));
}

function ofType(requirements: readonly Sourced[], ...types: string[]): Sourced[] {
  return requirements.filter(({ constraint }) => types.includes(countedType(constraint)));
}

/**
 * Gives a set of names that meets `after`, and for each condition of `before` a set that also breaks that condition.
 */
function setsFor(names: string[], before: Condition[], after: Condition[], budget: Budget): (readonly string[])[] {
  return [[], ...before.map((condition) => [not(condition)])]
    .map((more) => findNames([], names, [...after, ...more], budget))
    .filter((set) => set !== undefined);
}

function serversFor(before: readonly Sourced[], after: readonly Sourced[], budget: Budget): (readonly string[])[] {
  const conditions = (side: readonly Sourced[]): Condition[] =>
    ofType(side, 'ServerMinPrincipal').map(({ constraint }) => conditionOf(constraint));
  const servers = setsFor(listsIn(after, 'ServerMinPrincipal').flat(), conditions(before), conditions(after), budget);
  return servers.map((server) => (server.length > 0 ? server : [THIS_SERVER]));
}

/**
 * A requirement asks that the grant have that very scope, so scopes are searched like names. A scope's name is its
 * place in a list.
 */
function scopesFor(before: readonly Sourced[], after: readonly Sourced[], budget: Budget): ScopedMethods[][] {
  const choices = (side: readonly Sourced[]): ScopedMethods[][] =>
    ofType(side, 'DelegationScope').map(({ constraint }) =>
      alternativesOf(constraint).map(({ value }) => value as ScopedMethods),
    );
  const scopes = choices(after).flat();
  const conditions = (side: readonly Sourced[]): Condition[] =>
    choices(side).map((wanted) => someName((place) => includesScope(wanted, scopes[Number(place)]!)));
  const sets = setsFor(Object.keys(scopes), conditions(before), conditions(after), budget);
  return sets.map((places) => places.map((place) => scopes[Number(place)]!));
}

/** Grants that start and stop on either side of every bound. */
function windowsFor(requirements: readonly Sourced[], now: number, budget: Budget): GrantWindow[] {
  const bounds = ofType(requirements, ...TIME_TYPES).flatMap(({ constraint }) => absoluteBounds(constraint, now));
  const around = (least: number, most: number): number[] =>
    [0, GRANT_TOLERANCE_MS, GRANT_TOLERANCE_MS + 1].flatMap((by) => [least - by, most + by]).filter(Number.isFinite);
  const starts = new Set([now, ...bounds.flatMap(({ minStart, maxStart }) => around(minStart, maxStart))]);
  const stops = new Set(bounds.flatMap(({ minStop, maxStop }) => around(minStop, maxStop)));
  budget.spend(starts.size * stops.size);
  return [...starts].flatMap((notBefore) => {
    const begun = Math.max(notBefore, now);
    const possible = [begun + GRANT_LIFETIME_MS, ...stops].filter((notAfter) => notAfter > begun);
    return possible.map((notAfter) => ({ notBefore, notAfter }));
  });
}
