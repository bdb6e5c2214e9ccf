// This file finds the callers and actors that one set of rules lets pass and another does not, leaving the setting
// aside.
import { callerOf, type Caller } from '../../access/allow.js';
import type { Rules } from '../../access/rules.js';
import type { Sourced } from '../../constraints/sourced.js';
import { issuerMatcher, tokenRulesIn, type CallerRule } from '../../constraints/token-rule.js';
import { holds } from '../../negotiation/satisfaction.js';
import type { SampleNames } from '../../testing/sample-names.js';
import {
  allowLists,
  claimsOfToken,
  describeToken,
  joinClaims,
  leastClaims,
  type Claims,
} from '../../testing/sample-tokens.js';
import { isToken } from '../../testing/simulated-call.js';
import type { Budget } from './budget.js';
import { conditionOf, findNames, isOnClientNames, not, someName } from './name-sets.js';

export interface CallerSearch {
  readonly before: Rules;
  readonly after: Rules;
  /** The requirements of `before` that `after` does not repeat. */
  readonly dropped: readonly Sourced[];
  readonly names: SampleNames;
  readonly budget: Budget;
}

/** Why the earlier rules refused a call, and the words for all the calls that they refused for the same reason. */
export interface Cause {
  readonly rule: 'allow' | 'deny' | 'actors' | 'require' | 'prefer';
  readonly who: string;
}

/** Something that the later rules let pass. There is a `cause` if the earlier rules refuse it. */
export type Permitted<T> = T & { readonly cause?: Cause };

export interface SampleCredential {
  readonly principals: readonly string[];
  readonly claims?: Claims;
}

export type Hops = readonly (readonly string[])[];

const STEPS_FOR_A_TOKEN = 10;
const NO_SETTING = { server: [], integrity: false, confidentiality: false };

const permits = ({ allow }: Rules, caller: Caller): boolean => allow.every((rule) => rule.permits(caller));
const denies = ({ deny }: Rules, caller: Caller): boolean => deny.some((rule) => rule.matches(caller));
const onNames = (list: readonly Sourced[]): Sourced[] => list.filter(({ constraint }) => isOnClientNames(constraint));

export function unmetCause({ constraint }: Sourced): Cause {
  return { rule: 'require', who: `calls that do not meet ${constraint.toString()}` };
}

export function* anonymousCallers({ before, after }: CallerSearch): Generator<Permitted<SampleCredential>> {
  if (!permits(after, callerOf([]))) return;
  yield { principals: [], ...(!permits(before, callerOf([])) && { cause: { rule: 'allow', who: 'anonymous' } }) };
}

export function* certificateCallers({
  before,
  after,
  dropped,
  names,
  budget,
}: CallerSearch): Generator<Permitted<SampleCredential>> {
  const all = [...names.keys()].filter((name) => !isToken(name));
  const [isAllowed, wasAllowed] = [after, before].map((rules) => (name: string) => permits(rules, callerOf([name])));
  const passes = [
    someName(isAllowed!),
    not(someName((name) => denies(after, callerOf([name])))),
    ...onNames(after.constraints.require).map(({ constraint }) => conditionOf(constraint)),
  ];
  function* found(start: string[], more: typeof passes, cause?: Cause): Generator<Permitted<SampleCredential>> {
    const principals = findNames(start, all, [...passes, ...more], budget);
    if (principals) yield { principals, ...(cause && { cause }) };
  }

  yield* found([], []);
  for (const name of all) {
    const who = names.get(name)!;
    if (isAllowed!(name)) yield* found([name], [not(someName(wasAllowed!))], { rule: 'allow', who });
    if (denies(before, callerOf([name]))) yield* found([name], [], { rule: 'deny', who });
  }
  for (const each of onNames(dropped)) yield* found([], [not(conditionOf(each.constraint))], unmetCause(each));
}

/**
 * More claims only match more rules. So it is enough to try the least claims that `allow` asks for, joined with the
 * least that a dropped `deny` asked for.
 */
export function* tokenCallers({
  before,
  after,
  dropped,
  names,
  budget,
}: CallerSearch): Generator<Permitted<SampleCredential>> {
  const denied = (rules: Rules): CallerRule[] => rules.deny.flatMap(({ rule }) => rule);
  const kept = new Set(denied(after).map((rule) => JSON.stringify(rule)));
  const allowedClaims = claimsOf(allowLists(after).flat());
  const pardonedClaims = claimsOf(denied(before).filter((rule) => !kept.has(JSON.stringify(rule))));

  for (const [name, label] of [...names].filter(([name]) => isToken(name))) {
    const principals = [name];
    const breaks = ({ constraint }: Sourced): boolean =>
      !holds(constraint, { ...NO_SETTING, client: principals }, false);
    if (onNames(after.constraints.require).some(breaks)) continue;
    const passing = (claims: Claims): Caller | undefined => {
      budget.spend(STEPS_FOR_A_TOKEN);
      const caller = tokenCaller(name, claims);
      return caller && permits(after, caller) && !denies(after, caller) ? caller : undefined;
    };
    for (const [claims, who] of passing({}) ? [[{}, label] as const] : allowedClaims(name)) {
      const caller = passing(claims);
      if (!caller) continue;
      const causes = onNames(dropped).filter(breaks).map(unmetCause);
      if (!permits(before, caller)) causes.push({ rule: 'allow', who });
      if (denies(before, callerOf(principals))) causes.push({ rule: 'deny', who: label });
      yield { principals, claims };
      for (const cause of causes) yield { principals, claims, cause };
      for (const [more, who] of pardonedClaims(name)) {
        const both = [false, true].map((apart) => joinClaims(claims, more, apart)).find(passing);
        if (both) yield { principals, claims: both, cause: { rule: 'deny', who } };
      }
    }
  }
}

/** The nearest actor has a certificate. Only a caller with a token can name earlier actors that have no certificate. */
export function* newActors(
  { before, after, names, budget }: CallerSearch,
  byToken: boolean,
): Generator<{ hops: Hops; cause: Cause }> {
  const certificateNames = [...names.keys()].filter((name) => !isToken(name));
  const [isListed, wasListed] = [after, before].map(
    (rules) => (name: string) => rules.actors.every((matches) => matches([name])),
  );
  const [isDenied, wasDenied] = [after, before].map(
    (rules) => (name: string) => denies(rules, callerOf([], {}, [name])),
  );
  const passes = [someName(isListed!), not(someName(isDenied!))];
  const nearest = findNames([], certificateNames, passes, budget);
  if (!nearest) return;
  for (const [name, label] of names) {
    if (isDenied!(name) || (isToken(name) && !(byToken && isListed!(name)))) continue;
    const rule = isListed!(name) && !wasListed!(name) ? 'actors' : wasDenied!(name) && 'deny';
    if (!rule) continue;
    const hops = isToken(name) ? [nearest, [name]] : [findNames([name], certificateNames, passes, budget)!];
    yield { hops, cause: { rule, who: `calls through ${label}` } };
  }
}

/** The caller as a server sees it, if a token can have both this principal and these claims. */
export function tokenCaller(name: string, claims: Claims): Caller | undefined {
  const all = claimsOfToken(name, claims);
  return all && callerOf([name], all);
}

/**
 * Makes a function that gives the least claims with which a token's principal meets one of these rules, each with its
 * description.
 */
function claimsOf(entries: readonly CallerRule[]): (name: string) => Generator<readonly [Claims, string]> {
  const rules = tokenRulesIn(entries).map((rule) => ({ ...rule, isFromIssuer: issuerMatcher(rule.issuer) }));
  return function* (name) {
    for (const { issuer, claims, isFromIssuer } of rules) {
      if (isFromIssuer(name)) for (const least of leastClaims(claims)) yield [least, describeToken(issuer, least)];
    }
  };
}
