import { messageOf, RemoteError } from '../errors.js';
import { invalidArgument, isRecord } from '../support/options.js';
import { printable } from '../support/text.js';
import type { Constraint, ConstraintJSON } from './constraint.js';
import { parseConstraint } from './parse.js';

/** A constraint, and who asked for it. */
export interface Sourced {
  /** The constraint itself. */
  readonly constraint: Constraint;
  /** Who asked for the constraint, for people to read: `client`, or `policy.yaml:12`. */
  readonly source: string;
}

/** What a call must and should have. */
export interface Constraints {
  /** The call fails unless all of these hold. Default: none. */
  require?: readonly (Constraint | ConstraintJSON)[];
  /** These constraints rank the ways to make the call, and never make the call fail. Default: none. */
  prefer?: readonly (Constraint | ConstraintJSON)[];
}

/** Checked constraints with their sources. */
export interface ConstraintSet {
  readonly require: readonly Sourced[];
  readonly prefer: readonly Sourced[];
}

export const NO_CONSTRAINTS: ConstraintSet = Object.freeze({ require: Object.freeze([]), prefer: Object.freeze([]) });

/** Checks `require` and `prefer`, and ignores other keys. */
export function constraintSet(given: Constraints, source: string): ConstraintSet {
  if (!isRecord(given)) throw invalidArgument(`${printable(source)}: constraints are given as { require, prefer }`);
  const read = (name: 'require' | 'prefer'): Sourced[] =>
    readList(given[name], `${printable(source)}: ${name}`, (entry) => ({ constraint: parseConstraint(entry), source }));
  const set = { require: read('require'), prefer: read('prefer') };
  return isEmpty(set) ? NO_CONSTRAINTS : set;
}

/** Reads a list of constraints that may be left out, and says in any error which entry is wrong. */
export function readList(list: unknown, where: string, read: (entry: unknown) => Sourced): Sourced[] {
  if (list === undefined) return [];
  if (!Array.isArray(list)) throw invalidArgument(`${where} must be a list of constraints`);
  return Array.from(list, (entry, index) => {
    try {
      return read(entry);
    } catch (error) {
      const reason = error instanceof RemoteError ? error.reason : undefined;
      throw new RemoteError('INVALID_ARGUMENT', `${where}[${index}]: ${messageOf(error)}`, { reason });
    }
  });
}

/** All the constraints of these sets, in order: no source weakens another. */
export function unite(...sets: ConstraintSet[]): ConstraintSet {
  const filled = sets.filter((set) => !isEmpty(set));
  if (filled.length === 0) return NO_CONSTRAINTS;
  return { require: filled.flatMap((set) => set.require), prefer: filled.flatMap((set) => set.prefer) };
}

function isEmpty(set: ConstraintSet): boolean {
  return set.require.length + set.prefer.length === 0;
}

/** A constraint and its source, safe to print. */
export function describeSourced({ constraint, source }: Sourced): string {
  return `${constraint.toString()} (from ${printable(source, 200)})`;
}
