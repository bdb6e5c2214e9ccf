import { alternativesOf } from '../constraints/constraint.js';
import type { ConstraintSet, Sourced } from '../constraints/sourced.js';
import { choicesWithin, narrow, type GrantChoices } from './grant-window.js';
import { grantOf, type Offer } from './offer.js';
import { absoluteBounds, boundsGrant, holds, isActive, switchedOn } from './satisfaction.js';

/** How an offer fares against requirements. */
export interface Verdict {
  /** How many of the requirements, counted from the first, the offer can meet together. */
  readonly met: number;
  /** The grants that those requirements leave possible. */
  readonly choices: GrantChoices;
}

/** Judges what an offer could be made to do. */
export function judge(requirements: readonly Sourced[], offer: Offer, now: number): Verdict {
  const widest = grantOf(offer);
  let choices = widest ? choicesWithin(widest) : [];
  let met = 0;
  for (const { constraint } of requirements) {
    if (widest && boundsGrant(constraint)) {
      choices = narrow(choices, constraint, now);
      if (choices.length === 0) break;
    } else if (!holds(constraint, offer, true)) break;
    met++;
  }
  return { met, choices };
}

/**
 * Judges what really happened, and gives the first requirement that is broken. Nothing unknown is assumed to hold, and
 * `actual.delegation` is the grant's own window, which may miss a time bound by `toleranceMs`.
 */
export function unmetRequirement(
  requirements: readonly Sourced[],
  actual: Offer,
  now: number,
  toleranceMs: number,
): Sourced | undefined {
  const grant = grantOf(actual);
  const between = (time: number, least: number, most: number): boolean =>
    time >= least - toleranceMs && time <= most + toleranceMs;
  return requirements.find(({ constraint }) => {
    if (!grant || !boundsGrant(constraint)) return !holds(constraint, actual, false);
    return !absoluteBounds(constraint, now).some(
      ({ minStart, maxStart, minStop, maxStop }) =>
        between(grant.notBefore, minStart, maxStart) && between(grant.notAfter, minStop, maxStop),
    );
  });
}

/** Whether a verdict on these constraints can change with time alone. */
export function dependsOnTime(set: ConstraintSet): boolean {
  return [set.require, set.prefer].some((list) => list.some(({ constraint }) => boundsGrant(constraint)));
}

/** Whether a post-quantum offer could meet these constraints better than an ordinary offer. */
export function asksForPostQuantum({ require, prefer }: ConstraintSet): boolean {
  return [...require, ...prefer].some(({ constraint }) =>
    alternativesOf(constraint).some(({ type, value }) => type === 'PostQuantum' && value),
  );
}

/** The types whose `YES` is required, and is not dormant. */
export function requiredTypes(requirements: readonly Sourced[]): Set<string> {
  return switchedOn(requirements.map(({ constraint }) => constraint));
}

/** The requirements that a caller can sidestep, because what they depend on is not required. */
export function dormantRequirements(requirements: readonly Sourced[]): Sourced[] {
  const on = requiredTypes(requirements);
  return requirements.filter(({ constraint }) => !isActive(constraint, on));
}

/** The principals of every required `ServerMinPrincipal`, alternatives included. Empty when none is required. */
export function requiredServerPrincipals(requirements: readonly Sourced[]): string[][] {
  return requirements
    .flatMap(({ constraint }) => alternativesOf(constraint))
    .flatMap((constraint) => (constraint.type === 'ServerMinPrincipal' ? [[...constraint.value]] : []));
}

/** When connecting must be done, in ms since the epoch: the earliest deadline, and of alternatives the latest. */
export function connectDeadline(constraints: readonly Sourced[], now: number): number | undefined {
  let earliest = Infinity;
  for (const { constraint } of constraints) {
    const deadlines = alternativesOf(constraint).map(({ type, value }) => {
      if (type === 'ConnectionRelativeTime') return now + value;
      return type === 'ConnectionAbsoluteTime' ? value : Infinity;
    });
    earliest = Math.min(earliest, Math.max(...deadlines));
  }
  return earliest === Infinity ? undefined : earliest;
}
