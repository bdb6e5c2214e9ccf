import type { Authorizer } from '../access/current-call.js';
import { OWN_TERMS, type Terms } from '../access/outbound.js';
import { defaults, type Declared } from '../access/rules.js';
import { NO_CONSTRAINTS, type ConstraintSet } from '../constraints/sourced.js';

/** The constraints of the `constrained` blocks around some code. */
export interface Ambient {
  readonly constraints: ConstraintSet;
  /** The key is equal for equal constraints, and empty if there are none. */
  readonly key: string;
}

/** What every `AsyncLocalStorage` held at one place, kept so that the application's code can run there later. */
export interface AsyncContext {
  /** `scope` replaces the library's own scope, and leaves the application's stores as they were. */
  run<T>(task: () => T, scope?: Ambient): T;
}

/** What a call hands down to all that travels with it, by whichever route. */
export interface Inherited {
  /** The rules that an object which this end sends starts from. */
  readonly declared: Declared;
  /** The policy entries, by object and method, that apply to such an object beside its own. */
  readonly policyKeys: readonly (readonly [string, string])[];
  /**
   * The `authorize` functions of the call that sent such an object, which are asked again about that call's arguments.
   */
  readonly authorizers: readonly Authorizer[];
  /** The constraints that a callback runs under. */
  readonly ambient: Ambient;
  /** Where a callback runs. Other calls begin where their server was created. */
  readonly context?: AsyncContext | undefined;
  /** The terms that arriving stubs start from. */
  readonly terms: Terms;
  readonly timeoutMs: number | undefined;
}

export const NO_AMBIENT: Ambient = { constraints: NO_CONSTRAINTS, key: '' };

/** Gives what an object inherits if only its own rules apply, whoever calls it. */
export function rulesAlone(
  declared: Declared,
  { policyKeys = [], authorizers = [] }: Partial<Inherited> = {},
): Inherited {
  return { declared, policyKeys, authorizers, ambient: NO_AMBIENT, terms: OWN_TERMS, timeoutMs: undefined };
}

/** A callback admits anyone, since only the one server that was given the callback can reach it. */
export const CALLBACK_DEFAULTS = rulesAlone(defaults('anyone'));
