import type { Caller } from '../../access/allow.js';
import { remember } from '../../support/remember.js';
import type { Refusal } from '../../wire/failure.js';
import { overLimit } from '../../wire/problems.js';

const MAX_CALLERS = 100_000;

/** A token bucket for each caller, across all its connections. */
export class RateLimit {
  readonly #buckets = new Map<string, { tokens: number; at: number }>();
  readonly #keys = new WeakMap<Caller, string>();
  readonly #refusal: Refusal;

  constructor(private readonly perSecond: number) {
    this.#refusal = overLimit('callsPerSecond', perSecond, 'this caller is calling too often');
  }

  take(caller: Caller, address: string, elapsed: number): Refusal | undefined {
    if (!this.#keys.has(caller))
      this.#keys.set(caller, caller.principals.length > 0 ? JSON.stringify(caller.principals) : '');
    const key = this.#keys.get(caller) || address;
    const burst = Math.max(this.perSecond, 1);
    let bucket = this.#buckets.get(key);
    if (!bucket) {
      bucket = { tokens: burst, at: elapsed };
      remember(this.#buckets, key, bucket, MAX_CALLERS);
    }
    bucket.tokens = Math.min(burst, bucket.tokens + ((elapsed - bucket.at) * this.perSecond) / 1000);
    bucket.at = elapsed;
    if (bucket.tokens < 1) return this.#refusal;
    bucket.tokens--;
    return undefined;
  }
}
