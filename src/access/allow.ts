import { principalMatcher } from '../constraints/principal.js';
import { refusalMatcher } from '../constraints/refused-names.js';
import { claimsLacking, tokenMatcher } from '../constraints/token-matcher.js';
import type { CallerRule } from '../constraints/token-rule.js';
import { dropPromise } from '../support/maybe-async.js';
import { invalidArgument, isRecord } from '../support/options.js';

/** Who is calling. */
export interface Caller {
  /** The names that the caller has proved. Empty: anonymous. */
  readonly principals: readonly string[];
  /** The claims of the caller's token. Empty without one. */
  readonly claims: Readonly<Record<string, unknown>>;
  /** The principals of the services that act for the caller, the nearest first. Empty when it calls for itself. */
  readonly actors: readonly string[];
  /** The principals of the certificate through which the caller's token came. Empty without both. */
  readonly via?: readonly string[];
}

/**
 * Who may call: anyone, any authenticated caller, those who match an entry of a list, or the authenticated callers
 * for whom a synchronous function returns `true`. An entry is a principal pattern (exact, ending in `/*`, or
 * `jwt:<issuer>#*`) or `{ issuer, claims }`.
 */
export type Allow = 'anyone' | 'authenticated' | readonly CallerRule[] | ((caller: Caller) => boolean);

const A_LIST = 'a list of principal patterns and { issuer, claims } rules';

export function compileAllow(rule: Allow, where: string): (caller: Caller) => boolean {
  if (rule === 'anyone') return () => true;
  if (rule === 'authenticated') return isAuthenticated;
  // Only `true` admits, because the promise of an async predicate is truthy whatever the predicate decides.
  if (typeof rule === 'function') return (caller) => isAuthenticated(caller) && dropPromise(rule(caller)) === true;
  if (!Array.isArray(rule)) {
    throw invalidArgument(`${where} must be 'anyone', 'authenticated', a function or ${A_LIST}`);
  }
  const matches = principalMatcher(patternsAmong(rule), where);
  const hasToken = tokenMatcher(rule, where);
  return (caller) => matches(caller.principals) || hasToken(caller);
}

/** Makes a function that names the claims which kept a caller's token from matching an entry for its issuer. */
export function compileLacking(rule: Allow, where: string): (caller: Caller) => string[] {
  return claimsLacking(Array.isArray(rule) ? rule : [], where);
}

/**
 * Makes a function that tells whether `deny` matches any name of a caller, or of a service that acts for the caller.
 */
export function compileDeny(
  rule: readonly CallerRule[],
  where: string,
): (caller: Caller, carried?: readonly string[]) => boolean {
  if (!Array.isArray(rule)) throw invalidArgument(`${where} must be ${A_LIST}`);
  const matches = refusalMatcher(patternsAmong(rule), where);
  const hasToken = tokenMatcher(rule, where);
  return (caller, carried = []) => matches([...caller.principals, ...caller.actors, ...carried]) || hasToken(caller);
}

// An entry that is neither a pattern nor an object is kept, so that `principalMatcher` refuses it.
function patternsAmong(entries: readonly unknown[]): string[] {
  return entries.filter((entry) => !isRecord(entry)) as string[];
}

function isAuthenticated(caller: Caller): boolean {
  return caller.principals.length > 0;
}

export function callerOf(
  principals: readonly string[],
  claims: Caller['claims'] = {},
  actors: readonly string[] = [],
  via: readonly string[] = [],
): Caller {
  const { freeze } = Object;
  const caller = { principals: freeze([...principals]), claims: freeze(claims), actors: freeze([...actors]) };
  // An empty `via` is not enumerable, so a caller still equals a literal that a program has written without `via`.
  return freeze(
    Object.defineProperty(caller, 'via', {
      value: Object.isFrozen(via) ? via : freeze([...via]),
      enumerable: via.length > 0,
    }),
  );
}
