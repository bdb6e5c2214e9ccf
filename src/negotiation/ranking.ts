import { alternativesOf, countedType, type Constraint } from '../constraints/constraint.js';
import type { Sourced } from '../constraints/sourced.js';
import { narrow, type GrantChoices } from './grant-window.js';
import { grantOf, type Offer } from './offer.js';
import { boundsGrant, holds, isActive, switchedOn } from './satisfaction.js';

/** An offer that meets every requirement, and that the caller has permission for. */
export interface Attempt<O extends Offer = Offer> {
  /** The object that was passed in. */
  readonly offer: O;
  /** The index of the offer's endpoint. */
  readonly endpoint: number;
  /** The number of distinct types among `preferences`. */
  readonly preferenceTypes: number;
  /** The preferences that count for this attempt. */
  readonly preferences: readonly Constraint[];
  /**
   * Where each of `preferences` stands among all the call's distinct preferences.
   * @internal
   */
  readonly ranks: readonly number[];
}

/** An offer that is not an attempt. */
export interface Rejection<O extends Offer = Offer> {
  /** The object that was passed in. */
  readonly offer: O;
  /** The index of the offer's endpoint. */
  readonly endpoint: number;
  /** The requirement or the missing permission that ruled the offer out. The text is safe to print. */
  readonly reason: string;
}

/** Gives each preference once, where it is first listed, so that a preference gains no weight from being repeated. */
export function distinctPreferences(preferences: readonly Sourced[]): Constraint[] {
  const distinct = new Map<string, Constraint>();
  for (const { constraint } of preferences) {
    const meanings = alternativesOf(constraint).map(({ type, value }) =>
      JSON.stringify([type, Array.isArray(value) ? value.toSorted() : value]),
    );
    const key = [...new Set(meanings)].sort().join();
    if (!distinct.has(key)) distinct.set(key, constraint);
  }
  return [...distinct.values()];
}

/** Finds the preferences that count for an offer, given the requirements and the grants that they leave possible. */
export function countPreferences(
  wishes: readonly Constraint[],
  offer: Offer,
  required: readonly Constraint[],
  choices: GrantChoices,
  now: number,
): Omit<Attempt, 'offer' | 'endpoint'> {
  const satisfied = new Set(wishes.filter((wish) => holds(wish, offer, true)));
  const on = switchedOn([...required, ...satisfied]);
  const ranks: number[] = [];
  for (const [rank, wish] of wishes.entries()) {
    if (!satisfied.has(wish) || !isActive(wish, on)) continue;
    if (boundsGrant(wish)) {
      const narrowed = narrow(choices, wish, now);
      if (narrowed.length === 0) continue;
      choices = narrowed;
    }
    ranks.push(rank);
  }
  const preferences = Object.freeze(ranks.map((rank) => wishes[rank]!));
  return { preferenceTypes: new Set(preferences.map(countedType)).size, preferences, ranks };
}

/** Below zero if `a` is the better attempt, above if `b` is, and 0 if only their places in `endpoints` differ. */
export function compareMerit(a: Attempt, b: Attempt): number {
  return (
    b.preferenceTypes - a.preferenceTypes ||
    b.ranks.length - a.ranks.length ||
    firstDifference(a.ranks, b.ranks) ||
    Number(b.offer.confidentiality) - Number(a.offer.confidentiality) ||
    Number(!grantOf(b.offer)) - Number(!grantOf(a.offer))
  );
}

function firstDifference(a: readonly number[], b: readonly number[]): number {
  const index = a.findIndex((rank, at) => rank !== b[at]);
  return index < 0 ? 0 : a[index]! - b[index]!;
}
