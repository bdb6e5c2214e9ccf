// A certificate has several names, and rules judge them together. This file finds a set of names that meets some
// conditions.
import { alternativesOf, countedType, type Constraint } from '../../constraints/constraint.js';
import { principalType } from '../../constraints/principal.js';
import type { Budget } from './budget.js';

type Test = (name: string) => boolean;

/**
 * A set of names shows a way if each of the way's tests passes some name in the set. Adding names never undoes that.
 */
export interface Condition {
  readonly ways: readonly (readonly Test[])[];
  /** Whether the set must show one of the ways, or must show none. */
  readonly wanted: boolean;
}

export function someName(test: Test): Condition {
  return { ways: [[test]], wanted: true };
}

export function not({ ways, wanted }: Condition): Condition {
  return { ways, wanted: !wanted };
}

export function isOnClientNames(constraint: Constraint): boolean {
  return /^Client(Min|Max)Principal(Type)?$/.test(countedType(constraint));
}

/** Gives the condition for a constraint on the names of the client or the server. */
export function conditionOf(constraint: Constraint): Condition {
  const type = countedType(constraint);
  const lists = alternativesOf(constraint).map(({ value }) => value as readonly string[]);
  const read = type.endsWith('Type') ? principalType : (name: string) => name;
  // A set breaks an upper bound if, for each alternative, the set has a name outside that alternative.
  if (type.includes('Max')) return { ways: [lists.map((list) => (name) => !list.includes(read(name)))], wanted: false };
  return { ways: lists.map((list) => list.map((each) => (name) => read(name) === each)), wanted: true };
}

/**
 * Gives `start` with as many of `names` as it takes to meet the conditions, or nothing if no choice of names meets
 * them.
 */
export function findNames(
  start: readonly string[],
  names: readonly string[],
  conditions: readonly Condition[],
  budget: Budget,
): readonly string[] | undefined {
  budget.spend();
  const isPassed = (test: Test): boolean => start.some(test);
  const unmet = conditions.filter(({ ways, wanted }) => ways.some((way) => way.every(isPassed)) !== wanted);
  if (unmet.length === 0) return start;
  if (unmet.some(({ wanted }) => !wanted)) return undefined;
  for (const way of unmet[0]!.ways) {
    for (const name of names.filter(way.find((test) => !isPassed(test))!)) {
      const found = findNames([...start, name], names, conditions, budget);
      if (found) return found;
    }
  }
  return undefined;
}
