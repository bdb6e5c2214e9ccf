// This file finds the calls to one method that one version of a policy admits and another refuses. Admission judges the
// caller, the actors and the setting separately. So if any such call exists, there is a call in which one of the three
// newly passes, and the other two are any that pass. Each call that is found is then put before admission itself, under
// both versions.
import { admit, GRANT_TOLERANCE_MS } from '../../access/admission.js';
import { callerOf } from '../../access/allow.js';
import { Login } from '../../access/login.js';
import type { Rules } from '../../access/rules.js';
import type { Sourced } from '../../constraints/sourced.js';
import { patternsIn } from '../../constraints/token-rule.js';
import { unmetRequirement } from '../../negotiation/requirements.js';
import { namesFor, templatesMayOverlap } from '../../testing/sample-names.js';
import { entriesOf, tokenRulesOf, type Claims } from '../../testing/sample-tokens.js';
import { listsIn } from '../../testing/simulated-call.js';
import { Budget, BudgetSpent } from './budget.js';
import { anonymousCallers, certificateCallers, newActors, tokenCaller, tokenCallers, unmetCause } from './callers.js';
import type { Cause, SampleCredential, Hops, CallerSearch } from './callers.js';
import { isOnClientNames } from './name-sets.js';
import { coverage, settingsFor, type Setting } from './settings.js';

/** What one version of a policy says of a method. */
export interface Version {
  readonly rules: Rules;
  /** The patterns behind `rules.actors`. */
  readonly actors: readonly string[] | undefined;
}

export interface ExampleCall extends Setting {
  readonly principals: readonly string[];
  /** A token's claims beside `iss` and `sub`. */
  readonly claims: Claims;
  /** The principals of each service that acts for the caller, the nearest first. */
  readonly actors: Hops;
}

export interface Newcomer extends Cause {
  readonly example: ExampleCall;
}

const KINDS = [
  { callers: anonymousCallers, client: [], fits: (setting: Setting) => !setting.delegation },
  { callers: certificateCallers, client: ['a certificate'], fits: (setting: Setting) => setting.confidentiality },
  { callers: tokenCallers, client: ['a token'], fits: (setting: Setting) => !setting.delegationScopes?.length },
];

/** `doubts` names the kinds of call for which the search could not tell whether there are newcomers. */
export function newcomers(before: Version, after: Version, now: number): { found: Newcomer[]; doubts: string[] } {
  const found = new Map<string, Newcomer>();
  const unproved = new Map<string, string>();
  const doubts: string[] = [];
  if (spelling(before) === spelling(after)) return { found: [], doubts };
  const both = [before, after];
  const tokenRules = both.flatMap(({ rules }) => tokenRulesOf(rules));
  const kept = new Set(after.rules.constraints.require.map(({ constraint }) => JSON.stringify(constraint)));
  const search: CallerSearch = {
    before: before.rules,
    after: after.rules,
    dropped: before.rules.constraints.require.filter(({ constraint }) => !kept.has(JSON.stringify(constraint))),
    names: namesFor(both.flatMap(mentionsIn), tokenRules),
    budget: new Budget(),
  };
  try {
    for (const { cause, example } of candidates(search, now)) {
      const key = JSON.stringify(cause);
      if (found.has(key)) continue;
      if (example && admits(after, example, now) && !admits(before, example, now))
        found.set(key, { ...cause, example });
      else unproved.set(key, cause.who);
    }
  } catch (error) {
    if (!(error instanceof BudgetSpent)) throw error;
    doubts.push('other callers, since the rules have too many combinations to try');
  }
  if (templatesMayOverlap(tokenRules)) doubts.push('the tokens of an issuer that fits two templates');
  for (const [key, who] of unproved) if (!found.has(key)) doubts.push(who);
  return { found: [...found.values()], doubts };
}

/**
 * Requirements that cannot be searched are left out, so the search misses no call, but may give calls that are not
 * newcomers.
 */
function* candidates(search: CallerSearch, now: number): Generator<{ cause: Cause; example?: ExampleCall }> {
  const { before, after, budget } = search;
  const onSetting = (list: readonly Sourced[]): Sourced[] => list.filter((each) => !isOnClientNames(each.constraint));
  const [earlier, required] = [onSetting(before.constraints.require), onSetting(after.constraints.require)];
  const isCovered = coverage([...earlier, ...required]);
  const all = settingsFor(earlier, required, now, budget);

  for (const { callers, client, fits } of KINDS) {
    const meets = (list: readonly Sourced[]) => (setting: Setting) =>
      !unmetRequirement(list, { ...setting, client }, now, GRANT_TOLERANCE_MS);
    const possible = all.filter(fits).filter(meets(required.filter(isCovered)));
    const settings = [...new Set([...possible.filter(meets(required)), ...possible])];
    if (settings.length === 0) continue;

    let anyone: SampleCredential | undefined;
    for (const { cause, ...credential } of callers(search)) {
      anyone ??= credential;
      if (cause) yield { cause, example: exampleOf(credential, settings[0]!) };
    }
    if (!anyone) continue;

    for (const requirement of onSetting(search.dropped)) {
      // A requirement that `allow` implies has already been reported as a change to `allow`.
      if (client.length === 0 && before.allow.some(({ rule }) => rule !== 'anyone')) break;
      const setting = settings.find((each) => !meets([requirement])(each));
      if (setting) yield { cause: unmetCause(requirement), example: exampleOf(anyone, setting) };
      else if (client.length > 0 && !isCovered(requirement)) yield { cause: unmetCause(requirement) };
    }

    // An exchanged token cannot be passed on.
    const byToken = callers === tokenCallers;
    const setting = settings.find(({ confidentiality, delegation }) => confidentiality && !(byToken && delegation));
    if (!setting || client.length === 0) continue;
    for (const { cause, hops } of newActors(search, byToken))
      yield { cause, example: exampleOf(anyone, setting, hops) };
  }
}

function exampleOf({ principals, claims = {} }: SampleCredential, setting: Setting, actors: Hops = []): ExampleCall {
  return { principals, claims, actors, ...setting };
}

function admits({ rules }: Version, { principals, claims, actors, ...setting }: ExampleCall, now: number): boolean {
  const token = principals[0]?.startsWith('jwt:') ? tokenCaller(principals[0], claims) : undefined;
  const caller = callerOf(principals, token?.claims, actors.flat());
  const login = new Login({ caller, facts: { ...setting, client: principals }, hops: actors, lapse: () => undefined });
  return admit(login, { name: '', rules }, now) === undefined;
}

function mentionsIn({ rules, actors = [] }: Version): string[] {
  const { require } = rules.constraints;
  const required = [...listsIn(require, 'ClientMinPrincipal'), ...listsIn(require, 'ClientMaxPrincipal')];
  return [...patternsIn(entriesOf(rules)), ...actors, ...required.flat()];
}

function spelling({ rules: { allow, deny, constraints }, actors }: Version): string {
  const written = [allow, deny].map((list) => list.map(({ rule }) => rule));
  return JSON.stringify([written, actors, constraints.require.map(({ constraint }) => constraint)]);
}
