// A promise about a server is tried against all the callers whom the server's rules can tell apart.
import { principalMatcher, principalType } from '../constraints/principal.js';
import { patternsIn, tokenRulesIn, type TokenRule } from '../constraints/token-rule.js';
import type { ExportedMethod } from '../exports/exported-object.js';
import { namesFor } from './sample-names.js';
import {
  allowLists,
  firstOf,
  holderOf,
  joinClaims,
  leastClaims,
  subjectOf,
  tokenRulesOf,
  type Claims,
} from './sample-tokens.js';
import { callersIn, credentialsWith, isToken, sampleOf, STRANGERS, type SimulatedCall } from './simulated-call.js';

type Principals = readonly string[];

export interface CallerWorld {
  /** The principals of each caller. */
  readonly credentials: readonly Principals[];
  /** The principals of each service that may act for a caller, or bring its token. */
  readonly services: readonly Principals[];
  readonly claims: readonly Claims[];
}

const MAX_CLAIM_SETS = 1024;
const MAX_COMPLETIONS = 8;

/** `given` is what the user asked to have tried. `actorLists` are the `actors` of the code and of the policy file. */
export function worldOf(
  method: ExportedMethod,
  given: { principals: Principals; claims: readonly Claims[] },
  actorLists: readonly Principals[],
): CallerWorld {
  // A caller whom one method denies may have been meant to be denied by another method too.
  const siblings = [...method.object.methods.values()].map(({ rules }) => rules);
  const denied = patternsIn(siblings.flatMap(({ deny }) => deny.flatMap(({ rule }) => rule)));
  const tokenRules = [method.rules, ...siblings].flatMap(tokenRulesOf);
  const claims = claimsFor(method, given.claims, tokenRules);
  const others = [...denied.map(sampleOf), ...given.principals];
  const samples = (patterns: Principals, rules: TokenRule[]): string[] => [
    ...patterns.map(sampleOf),
    ...rules.map(subjectOf),
    // The usual sample below a wildcard may itself be denied.
    ...[...namesFor([...patterns, ...denied], rules)].flatMap(([name, label]) =>
      /^any other/.test(label) ? [] : name,
    ),
  ];
  const mentioned = [...new Set([...samples(callersIn(method), tokenRules), ...others, ...STRANGERS])];
  const naming = claims.filter(({ iss, sub }) => iss !== undefined || sub !== undefined);
  const holders = mentioned.filter(isToken).flatMap((name) => naming.map((each) => holderOf(name, each)));
  const names = [...new Set([...mentioned, ...holders])];
  const actors = [...new Set([...samples(actorLists.flat(), []), ...others, STRANGERS[0]!])];
  const [callers, services] = [allowLists(method.rules).map(patternsIn), actorLists].map(completer);
  return {
    credentials: distinct([
      [],
      ...names.flatMap((name) => credentialsWith(name, method)),
      ...names.flatMap((name) => credentialsWith(name, method)).flatMap(callers!),
    ]),
    services: distinct([...actors.map((name) => [name]), ...actors.flatMap((name) => services!([name]))]),
    claims,
  };
}

function distinct(sets: readonly Principals[]): Principals[] {
  return [...new Map(sets.map((names) => [names.join('\n'), names])).values()];
}

/**
 * Makes a function that adds names to a certificate until the certificate passes each list, perhaps by a different name
 * for each.
 */
function completer(lists: readonly Principals[]): (names: Principals) => Principals[] {
  const checks = lists.map((patterns) => ({
    matches: principalMatcher(patterns, 'a rule'),
    samples: [...new Set([...patterns.map(sampleOf), ...wildcardSamples(patterns)])],
  }));
  return (names) => {
    let certificates = isCertificate(names) ? [names] : [];
    for (const { matches, samples } of checks) {
      const complete = (own: Principals): Principals[] =>
        matches(own) ? [own] : samples.map((name) => [...own, name]);
      certificates = certificates.flatMap(complete).filter(isCertificate).slice(0, MAX_COMPLETIONS);
    }
    return certificates;
  };
}

function wildcardSamples(patterns: Principals): string[] {
  return patterns.filter((pattern) => pattern.endsWith('/*')).map((pattern) => sampleOf(pattern) + '-else');
}

/**
 * Whether one certificate can prove all these names. A certificate has one subject, and a SPIFFE id only as its one
 * URI.
 */
function isCertificate(names: Principals): boolean {
  const count = (type: string): number => names.filter((name) => principalType(name) === type).length;
  const ids = count('spiffe');
  return names.length > 0 && count('jwt') === 0 && count('x500') <= 1 && (ids === 0 || ids + count('uri') === 1);
}

/** Whether a real server could be given such a call. */
export function isPossible({ principals, claims = {}, hops = [], via, encrypted, delegates }: SimulatedCall): boolean {
  if (principals.length === 0) return Object.keys(claims).length + hops.length === 0 && !via && !delegates;
  if (!isToken(principals[0]!)) {
    return encrypted && !via && Object.keys(claims).length === 0 && [principals, ...hops].every(isCertificate);
  }
  // The nearest actor brings the token with its certificate, and cannot pass the token on.
  if (hops.length > 0) return encrypted && !via && !delegates && isCertificate(hops[0]!);
  return !via || (encrypted && isCertificate(via));
}

/** A token must meet the code's rule and the file's at once, and may have any claims that are mentioned besides. */
function claimsFor({ rules }: ExportedMethod, given: readonly Claims[], mentioned: TokenRule[]): Claims[] {
  const least = (list: TokenRule[]): Claims[] =>
    list.flatMap(({ claims }) => firstOf(leastClaims(claims), MAX_CLAIM_SETS));
  const choices = [given, ...allowLists(rules).map((list) => least(tokenRulesIn(list))), least(mentioned)];
  const sets = new Map<string, Claims>();
  for (const choice of choices) {
    for (const earlier of [{}, ...sets.values()]) {
      for (const each of choice) {
        if (sets.size >= MAX_CLAIM_SETS + given.length) return [...sets.values()];
        for (const apart of [false, true]) {
          const joined = joinClaims(earlier, each, apart);
          sets.set(JSON.stringify(joined), joined);
        }
      }
    }
  }
  return [...sets.values()];
}
