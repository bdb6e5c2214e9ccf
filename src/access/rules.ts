import { ClientAuthentication } from '../constraints/constraint.js';
import { principalMatcher } from '../constraints/principal.js';
import {
  constraintSet,
  NO_CONSTRAINTS,
  unite,
  type Constraints,
  type ConstraintSet,
  type Sourced,
} from '../constraints/sourced.js';
import type { CallerRule } from '../constraints/token-rule.js';
import type { PolicyRules } from '../negotiation/policy-source.js';
import { dependsOnTime } from '../negotiation/requirements.js';
import { isFirstTime } from '../support/remember.js';
import type { Refusal } from '../wire/failure.js';
import { compileAllow, compileDeny, compileLacking, type Allow, type Caller } from './allow.js';
import { referenceRule, type ReferenceRule, type References } from './reference-rule.js';

/** Security for a whole object or for one method. Constraints and `deny` add up; a method's other options replace. */
export interface AccessOptions extends Constraints {
  /** Who may call. Default: `'authenticated'`. */
  allow?: Allow;
  /** Who may neither call nor act for a caller, whatever `allow` and `actors` say. Default: nobody. */
  deny?: readonly CallerRule[];
  /** Patterns of the services that may call on a caller's behalf. Default: none. */
  actors?: readonly string[];
  /** Where a reference that a caller sends may lead. Default: the server's. */
  references?: References;
}

export interface AllowRule {
  readonly permits: (caller: Caller) => boolean;
  /** The names of the claims that kept a caller's token out. */
  readonly lacking: (caller: Caller) => string[];
  readonly rule: Allow;
  /** Set if the rule admits nobody, in which case a credential would not help. */
  readonly closed: Refusal | undefined;
}

export interface DenyRule {
  readonly matches: ReturnType<typeof compileDeny>;
  readonly rule: readonly CallerRule[];
}

/** What the code says of a method, after its object's options have been folded in. */
export interface Declared {
  readonly constraints: ConstraintSet;
  readonly allow: AllowRule;
  readonly deny: readonly DenyRule[];
  readonly actors: (principals: readonly string[]) => boolean;
  readonly references: ReferenceRule;
}

/** All that a call to one method must pass. A change to any rule makes a new object. */
export interface Rules {
  readonly constraints: ConstraintSet;
  /** Each of these rules must permit the caller. */
  readonly allow: readonly AllowRule[];
  /** None of these rules may match the caller, or a service that acts for the caller. */
  readonly deny: readonly DenyRule[];
  /** Each of these tests must match every service that acts for the caller. */
  readonly actors: readonly Declared['actors'][];
  /** Whether the same credential always gets the same verdict. */
  readonly constant: boolean;
}

function allowRule(rule: Allow, where: string): AllowRule {
  const permits = compileAllow(rule, `${where}: allow`);
  return {
    rule,
    permits,
    lacking: compileLacking(rule, `${where}: allow`),
    closed: (rule as { closed?: Refusal }).closed,
  };
}

function denyRules(rule: readonly CallerRule[] | undefined, where: string): DenyRule[] {
  return rule === undefined ? [] : [{ rule, matches: compileDeny(rule, `${where}: deny`) }];
}

/** An `allow` that gives everyone this refusal. */
export function nobody(closed: Refusal): Allow {
  return Object.assign(() => false, { closed });
}

// Only a server has the option `references`, so only a server warns that it is missing.
const UNSTATED_QUIETLY: ReferenceRule = { kind: 'unstated', warn() {} };

/** What holds where the code says nothing. */
export function defaults(allow: Allow, references = UNSTATED_QUIETLY): Declared {
  return { constraints: NO_CONSTRAINTS, allow: allowRule(allow, 'default'), deny: [], actors: () => false, references };
}

/** Stands for code that lets every call in, so that a policy file can be judged by itself. */
export function unrestricted(): Declared {
  return { ...defaults('anyone'), actors: () => true };
}

export function declare(options: AccessOptions, outer: Declared, where: string): Declared {
  return {
    constraints: distinct(unite(outer.constraints, constraintSet(options, where))),
    allow: options.allow === undefined ? outer.allow : allowRule(options.allow, where),
    deny: [...outer.deny, ...denyRules(options.deny, where)],
    actors: options.actors === undefined ? outer.actors : principalMatcher(options.actors, `${where}: actors`),
    references: referenceRule(options.references, outer.references, where),
  };
}

const AUTHENTICATION = constraintSet({ require: [ClientAuthentication.YES] }, 'the allow rule');

/** Policy entries are added to what the code says and replace none of it, so a file can only tighten. */
export function combine(declared: Declared, entries: readonly PolicyRules[]): Rules {
  const allow = [declared.allow];
  const actors = [declared.actors];
  for (const entry of entries) {
    if (entry.allow !== undefined) allow.push(allowRule(entry.allow, entry.source));
    if (entry.actors !== undefined) actors.push(principalMatcher(entry.actors, entry.source));
  }
  const deny = [...declared.deny, ...entries.flatMap((entry) => denyRules(entry.deny, entry.source))];
  const open = allow.every(({ rule, closed }) => rule === 'anyone' || closed);
  const constraints = distinct(unite(open ? NO_CONSTRAINTS : AUTHENTICATION, declared.constraints, ...entries));
  const constant = !dependsOnTime(constraints) && allow.every(({ rule }) => typeof rule !== 'function');
  return { constraints, allow, deny, actors, constant };
}

export function distinct(set: ConstraintSet): ConstraintSet {
  const firstOfEach = (list: readonly Sourced[]): Sourced[] => {
    const seen = new Set<string>();
    return list.filter(({ constraint }) => isFirstTime(seen, JSON.stringify(constraint), Infinity));
  };
  return { require: firstOfEach(set.require), prefer: firstOfEach(set.prefer) };
}
