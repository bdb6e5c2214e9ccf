// This file compares the bounds of numbers, dates and lengths.
import { boundOf, defaultOf, type Bounds, type Branch, type ShapeOf, type SchemaSide } from './shape.js';

interface Range {
  low: number | bigint;
  high: number | bigint;
  readonly excludesLow: boolean;
  readonly excludesHigh: boolean;
}

/** The bounds of a value or of its length, in the units that `other` counts in. */
export function extentOf(shape: Branch, other: Branch, side: SchemaSide): Range {
  const range = rangeOf(shape as Bounds, shape.type !== 'number' || !!shape.integer);
  if (['string', 'array', 'map', 'set'].includes(shape.type)) range.low = Math.max(Number(range.low), 0);
  if (shape.type === 'array') {
    const items = shape.items ?? [];
    if (!shape.rest && (!shape.dropsMore || side === 'output')) range.high = Math.min(Number(range.high), items.length);
    if (side === 'output') range.low = Math.max(Number(range.low), items.findLastIndex((item) => defaultOf(item)) + 1);
  }
  if (shape.type !== 'string' || other.type !== 'string' || shape.countsCodePoints === other.countsCodePoints)
    return range;
  return shape.countsCodePoints
    ? { ...range, high: 2 * Number(range.high) }
    : { ...range, low: Math.ceil(Number(range.low) / 2) };
}

/** A range of whole numbers is given with its ends included. */
function rangeOf(bounds: Bounds, isWhole: boolean): Range {
  const [min = -Infinity, max = Infinity, above, below] = (['min', 'max', 'above', 'below'] as const).map((name) =>
    boundOf(bounds, name),
  );
  const excludesLow = above !== undefined && above >= min;
  const excludesHigh = below !== undefined && below <= max;
  const [low, high] = [excludesLow ? above : min, excludesHigh ? below : max];
  if (!isWhole) return { low, high, excludesLow, excludesHigh };
  return {
    low: typeof low === 'bigint' ? low + BigInt(excludesLow) : excludesLow ? Math.floor(low) + 1 : Math.ceil(low),
    high:
      typeof high === 'bigint' ? high - BigInt(excludesHigh) : excludesHigh ? Math.ceil(high) - 1 : Math.floor(high),
    excludesLow: false,
    excludesHigh: false,
  };
}

export function isNarrower(a: Range, b: Range): boolean {
  const holdsBelow = a.low > b.low || (a.low >= b.low && (a.excludesLow || !b.excludesLow));
  return holdsBelow && (a.high < b.high || (a.high <= b.high && (a.excludesHigh || !b.excludesHigh)));
}

/** Whether the receiver's demands of a number, apart from its bounds, follow from the sender's. */
export function isAsFine(sent: ShapeOf<'number'>, taken: ShapeOf<'number'>): boolean {
  const { low, high } = rangeOf(sent, false);
  const isFinite = sent.finite || sent.integer || (Number.isFinite(low) && Number.isFinite(high));
  const steps = [...(sent.multipleOf ?? []), ...(sent.integer ? [1] : [])];
  const follows = (step: number): boolean =>
    steps.some((each) =>
      sent.integer && Number.isInteger(step)
        ? each % step === 0
        : each === step && (!sent.forgivesRounding || !!taken.forgivesRounding),
    );
  return (!taken.finite || isFinite) && (!taken.integer || !!sent.integer) && (taken.multipleOf ?? []).every(follows);
}
