// One grant has to meet all time constraints at once, so they are judged together.
import type { Constraint, TimeBounds } from '../constraints/constraint.js';
import type { ConstraintSet } from '../constraints/sourced.js';
import type { GrantWindow } from './offer.js';
import { absoluteBounds, boundsGrant } from './satisfaction.js';

type TimeRange = Required<TimeBounds>;

/** The grants that are still possible: those that start and stop within any one of these ranges. */
export type GrantChoices = readonly TimeRange[];

// Alternatives multiply the ranges. Dropping the surplus can refuse a grant, but never yields a wrong grant.
const MAX_RANGES = 64;

export function choicesWithin({ notBefore, notAfter }: GrantWindow): GrantChoices {
  return [{ minStart: notBefore, maxStart: notAfter, minStop: notBefore, maxStop: notAfter }];
}

/** The choices that also meet a delegation time constraint. */
export function narrow(choices: GrantChoices, constraint: Constraint, now: number): GrantChoices {
  let kept: TimeRange[] = [];
  for (const bounds of absoluteBounds(constraint, now)) {
    for (const choice of choices) {
      const range = intersect(choice, bounds);
      if (!holdsGrant(range, now) || kept.some((other) => contains(other, range))) continue;
      kept = [...kept.filter((other) => !contains(range, other)), range];
      if (kept.length === MAX_RANGES) return kept;
    }
  }
  return kept;
}

/**
 * Gives a window inside `widest` that meets the required times and, in order, as many preferred times as it can. The
 * window starts as near `now`, and lasts as near `lifetimeMs`, as those times allow.
 */
export function chooseGrantWindow(
  set: ConstraintSet,
  widest: GrantWindow,
  now: number,
  lifetimeMs: number,
): GrantWindow | undefined {
  let choices: GrantChoices = choicesWithin(widest).filter((range) => holdsGrant(range, now));
  for (const { constraint } of set.require) {
    if (boundsGrant(constraint)) choices = narrow(choices, constraint, now);
  }
  for (const { constraint } of set.prefer) {
    const narrowed = boundsGrant(constraint) ? narrow(choices, constraint, now) : [];
    if (narrowed.length > 0) choices = narrowed;
  }
  const windows = choices.map(({ minStart, maxStart, minStop, maxStop }) => {
    const notBefore = clamp(now, minStart, maxStart);
    // A start that is forced far into the past must not give a grant that has already ended.
    const wanted = (notBefore + lifetimeMs > now ? notBefore : now) + lifetimeMs;
    return { notBefore, notAfter: clamp(wanted, minStop, maxStop) };
  });
  const offStart = ({ notBefore }: GrantWindow): number => Math.abs(notBefore - now);
  const offLifetime = ({ notBefore, notAfter }: GrantWindow): number => Math.abs(notAfter - notBefore - lifetimeMs);
  return windows.sort((a, b) => offStart(a) - offStart(b) || offLifetime(a) - offLifetime(b))[0];
}

function intersect(a: TimeRange, b: TimeRange): TimeRange {
  return {
    minStart: Math.max(a.minStart, b.minStart),
    maxStart: Math.min(a.maxStart, b.maxStart),
    minStop: Math.max(a.minStop, b.minStop),
    maxStop: Math.min(a.maxStop, b.maxStop),
  };
}

// A grant stops after it starts, and after now.
function holdsGrant({ minStart, maxStart, minStop, maxStop }: TimeRange, now: number): boolean {
  return minStart <= maxStart && minStop <= maxStop && maxStop > Math.max(minStart, now);
}

function contains(a: TimeRange, b: TimeRange): boolean {
  return a.minStart <= b.minStart && a.maxStart >= b.maxStart && a.minStop <= b.minStop && a.maxStop >= b.maxStop;
}

function clamp(value: number, least: number, most: number): number {
  return Math.min(Math.max(value, least), most);
}
