// These types connect the call path to the server's ledger of `once` calls, which is in src/server/once.
import type { Refusal } from '../wire/failure.js';
import type { OnceKey } from '../wire/once-key.js';
import type { Payload } from '../wire/values/payload.js';
import type { Report } from './thrown.js';

/** A call's key. A key that came over HTTP names no store and no time. */
export type RequestKey = OnceKey | { readonly key: string; readonly store?: undefined; readonly until?: undefined };

/** An encoded result, or a failure. */
export type KeptAnswer = { readonly failure?: undefined; readonly payload: Payload } | Report;

/** Runs one call of a `once` method only if its key is new, and stores or fetches the answer. */
export interface AnswerKeeper {
  /** Whether the call holds its key's record. If so, the call's result or failure must be handed to `keep`. */
  readonly isHolding: boolean;
  /** Whether an earlier call with the same key was found running. */
  readonly foundRunning: boolean;
  /** Whether a repeat could fetch the answer, so that the method should outlive its connection. */
  readonly isRepeatable: boolean;
  /** Calls `run` if the call is the first with its key, and otherwise answers the call. */
  claim(run: () => void): void;
  /** Encodes a result so that any carrier can send it. Throws if the result cannot be stored. */
  encode(result: unknown): Payload;
  /** Stores how the call ended, and then answers the call. */
  keep(answer: KeptAnswer): void;
}

export const NOT_ONCE: Refusal = {
  code: 'UNSUPPORTED_OPERATION',
  reason: 'not-once',
  message: 'the call has an idempotency key, and the server does not serve this method with `once`',
};
export const OTHER_STORE: Refusal = {
  code: 'UNAVAILABLE',
  reason: 'other-store',
  message: 'the call was first sent to a server with another onceStore, so this server cannot tell whether it ran',
};
export const KEY_EXPIRED: Refusal = {
  code: 'UNAVAILABLE',
  reason: 'key-expired',
  message: "the call's time for running is over, or too far off, by the clock of the server's onceStore",
};
