// This file makes tokens that meet rules on claims, for the tools that try rules out.
import type { Caller } from '../access/allow.js';
import type { Rules } from '../access/rules.js';
import { elementsOf, isScope, type ClaimRule } from '../constraints/claims.js';
import { jwtPrincipal } from '../constraints/principal.js';
import { TENANT_PLACEHOLDER, tokenRulesIn, type CallerRule, type TokenRule } from '../constraints/token-rule.js';
import { isRecord } from '../support/options.js';

export type Claims = Caller['claims'];

const SOME_TENANT = 'some-tenant';

/** The lists among a method's `allow` rules. */
export function allowLists({ allow }: Rules): (readonly CallerRule[])[] {
  return allow.flatMap(({ rule }) => (typeof rule === 'object' ? [rule] : []));
}

/** Every entry of a method's `allow` and `deny` lists. */
export function entriesOf(rules: Rules): CallerRule[] {
  return [...allowLists(rules).flat(), ...rules.deny.flatMap(({ rule }) => rule)];
}

export function tokenRulesOf(rules: Rules): TokenRule[] {
  return tokenRulesIn(entriesOf(rules));
}

/** The principal of some subject of a rule's issuer. */
export function subjectOf({ issuer = 'https://stranger.test' }: TokenRule): string {
  return jwtPrincipal(issuer.split(TENANT_PLACEHOLDER).join(SOME_TENANT), 'someone');
}

function issuerAndSubject(principal: string): { iss: string; sub: string } {
  const end = principal.indexOf('#');
  const iss = principal.slice('jwt:'.length, end).replace(/%2[35]/g, decodeURIComponent);
  return { iss, sub: principal.slice(end + 1) };
}

/** The principal of a token with these claims. An issuer or subject that the claims lack is taken from `fallback`. */
export function holderOf(fallback: string, { iss, sub }: Claims): string {
  const own = issuerAndSubject(fallback);
  const subject = typeof sub === 'string' || typeof sub === 'number' ? String(sub) : own.sub;
  return jwtPrincipal(typeof iss === 'string' ? iss : own.iss, subject);
}

/**
 * Adds the claims that follow from a principal. Gives nothing if `iss` or `sub` differs from the principal's, as in no
 * real token.
 */
export function claimsOfToken(principal: string, claims: Claims): Claims | undefined {
  const own = issuerAndSubject(principal);
  const all = { ...own, ...(own.iss.includes(SOME_TENANT) && { tid: SOME_TENANT }), ...claims };
  return all.iss === own.iss && typeof all.sub !== 'object' && String(all.sub) === own.sub ? all : undefined;
}

/**
 * Gives the least claims that meet a rule, one set for each choice among its lists. Any claims that meet the rule
 * include one of these sets.
 */
export function* leastClaims(rule: ClaimRule): Generator<Claims> {
  const [first, ...rest] = Object.entries(rule);
  if (!first) {
    yield {};
    return;
  }
  const [name, wanted] = first;
  for (const others of leastClaims(Object.fromEntries(rest))) {
    for (const value of isRecord(wanted) ? leastClaims(wanted) : [wanted].flat()) yield { [name]: value, ...others };
  }
}

/** Gives claims that include both sets. With `apart`, two nested claims of one name stay two elements of a list. */
export function joinClaims(one: Claims, other: Claims, apart = false, depth = 0): Claims {
  const joined = new Map(Object.entries(one));
  for (const [name, value] of Object.entries(other)) {
    const own = joined.get(name);
    const scope = isScope(name, depth);
    if (own === undefined) joined.set(name, value);
    else if (isRecord(own) && isRecord(value) && !apart) joined.set(name, joinClaims(own, value, apart, depth + 1));
    else if (own !== value) {
      const elements = [...new Set([...elementsOf(own, scope), ...elementsOf(value, scope)])];
      joined.set(name, scope && elements.every((each) => typeof each === 'string') ? elements.join(' ') : elements);
    }
  }
  return Object.fromEntries(joined);
}

export function firstOf<T>(items: Iterable<T>, count: number): T[] {
  const first: T[] = [];
  for (const item of items) {
    first.push(item);
    if (first.length === count) break;
  }
  return first;
}

/** For people: the callers whose token is from this issuer and has these claims. */
export function describeToken(issuer: string | undefined, claims: Claims): string {
  return `${issuer ?? 'a token'} with ${JSON.stringify(claims)}`;
}
