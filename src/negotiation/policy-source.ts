// These types are what server and client see of a policy file. A file only tightens: a call must pass both the file's
// rules and the code's.
import type { ConstraintSet } from '../constraints/sourced.js';
import type { CallerRule } from '../constraints/token-rule.js';
import type { AuthenticationPermission } from './permission.js';

/** What a policy says about an object or one method. */
export interface PolicyRules extends ConstraintSet {
  /** Where the entry begins, as `file:line`. */
  readonly source: string;
  readonly allow?: 'anyone' | 'authenticated' | readonly CallerRule[];
  readonly deny?: readonly CallerRule[];
  readonly actors?: readonly string[];
}

/** What a policy says about an object and its methods. */
export interface ObjectRules extends PolicyRules {
  readonly methods: ReadonlyMap<string, PolicyRules>;
}

/** What a policy says about a client. */
export interface ClientRules extends ConstraintSet {
  readonly permissions?: readonly AuthenticationPermission[];
}

/** One version of a policy. */
export interface PolicyContent {
  /** The rules of each object, by export name. */
  readonly objects: ReadonlyMap<string, ObjectRules>;
  readonly client: ClientRules;
}

/** A policy that may change. */
export interface PolicySource {
  /** @internal The version in force. */
  readonly current: PolicyContent;
  /**
   * @internal Calls `check` with each new version, which is refused if `check` throws. Returns what removes the check.
   */
  vet(check: (content: PolicyContent) => void): () => void;
  /** Calls `listener` after each new version. Returns what removes the listener. */
  onChange(listener: () => void): () => void;
  /**
   * @internal Says that an object is exported under this name with these methods. Returns what releases the claim.
   * `className` is for an export that has no name but that of its class, which a build may have changed.
   *
   * @throws `INVALID_ARGUMENT` if the policy lists a method that the object lacks, or seems to mean it by another name.
   */
  claim(name: string, methods: readonly string[], className?: string): () => void;
  /** Describes the entries that no object has claimed. */
  unclaimed(): string[];
}
