import { isRecord } from '../support/options.js';
import { malformed } from './problems.js';

/** What a server's WELCOME says of its store of `once` records. */
export interface OnceOffer {
  readonly store: string;
  /** The time by the store's clock. */
  readonly time: number;
}

/** The sixth element of a call's head, which has either `key` or `series`. */
export interface OnceKey {
  /** The store that the first sending went to. */
  readonly store: string;
  /** No sending runs after this time by the store's clock, and the record is kept until then. */
  readonly until: number;
  /** A key that the caller chose. */
  readonly key?: string;
  /** The random part of an automatic key. Many calls share a series, so that they can share their head. */
  readonly series?: string;
  /**
   * The rest of an automatic key, which is the id of the first sending's message. The first sending leaves the number
   * out.
   */
  readonly number?: number;
}

/** No call is repeated for longer than this. */
export const REPEAT_WINDOW_MS = 5 * 60_000;
/** What `until` allows beyond a call's own time, for clocks that drift. */
export const CLOCK_ALLOWANCE_MS = 5000;
export const MAX_STORE_ID_LENGTH = 64;
export const KEY_RULE = 'must be 1 to 255 characters of printable ASCII, with no space at either end';

const SERIES = /^[\da-f]{32}$/;
// A key holds only what an HTTP header can carry, so that the key means the same over both carriers.
const KEY = /^(?! )[ -~]{1,255}(?<! )$/;

export function isIdempotencyKey(key: unknown): key is string {
  return typeof key === 'string' && KEY.test(key);
}

export function checkOnceKey(value: { readonly [Field in keyof OnceKey]?: unknown }): void {
  if (typeof value.store === 'string' && Number.isFinite(value.until)) {
    const { key, series, number = 0 } = value;
    const isAutomatic = typeof series === 'string' && SERIES.test(series) && Number.isSafeInteger(number);
    if (key === undefined ? isAutomatic : isIdempotencyKey(key) && series === undefined) return;
  }
  throw malformed("a call's key must have store and until, and either key or series");
}

export function parseOnceOffer(value: unknown): OnceOffer | undefined {
  if (!isRecord(value)) return undefined;
  const { store, time } = value;
  const fits = typeof store === 'string' && store.length <= MAX_STORE_ID_LENGTH && Number.isFinite(time);
  return fits ? { store, time: time as number } : undefined;
}
