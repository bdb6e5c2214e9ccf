import type { CurrentCall } from '../../access/current-call.js';

/** A call's request to run under its key. The strings in a claim are short, ASCII and opaque. */
export interface OnceClaim {
  /** Names the record. */
  readonly id: string;
  /** Stands for the caller against whose share the record counts. */
  readonly caller: string;
  /** Stands for what was asked. The store keeps the first claim's fingerprint, and gives it back to later claims. */
  readonly fingerprint: string;
  /**
   * A time by the store's `now()`. From then on this claim makes no record, and until then the record that the claim
   * makes or finds is kept. All sendings of one call have the same `until`, so none can run once the record may have
   * expired.
   */
  readonly until: number;
  /** Whether the caller chose the key, so that the record is kept for the store's `keepMs` too. */
  readonly isChosenKey: boolean;
}

/**
 * A new record, which no other claim can take. The server ends the hold with `finish` or `release`, and releases a
 * transaction that has failed.
 */
export interface OnceHold {
  /** The call may run. */
  readonly state: 'held';
  /** Stores the answer, whose bytes never change but may be part of a larger buffer. In a transaction, this commits. */
  finish(answer: Uint8Array): void | Promise<void>;
  /** Removes the record of a call that took no effect. In a transaction, this rolls back. */
  release(): void | Promise<void>;
}

/** A new record in a transaction that the method's writes share. */
export interface OnceTransaction extends OnceHold {
  /** Rejects if the method's writes cannot be committed. */
  check(): Promise<void>;
  /** Takes back the method's writes, and keeps the record. */
  undo(): Promise<void>;
}

/** Why a claim may not run. */
export type OnceFinding =
  | { readonly state: 'answered'; readonly fingerprint: string; readonly answer: Uint8Array }
  /** Another claim holds the record. The server asks again. */
  | { readonly state: 'running'; readonly fingerprint?: string }
  /** The record's holder has gone, and left no answer. */
  | { readonly state: 'abandoned'; readonly fingerprint: string }
  /** There is no record, and the claim's time is over or there is no room. */
  | { readonly state: 'late' | 'full' };

/** Keeps the records of `once` calls. A method that throws or rejects counts as the store being down. */
export interface OnceStore {
  /**
   * Names the store, in at most 64 characters. Two stores have the same id only if each sees all of the other's
   * records.
   */
  readonly id: string;
  /** The approximate time by the clock that expires the records, in milliseconds since any fixed moment. */
  now(): number;
  /** Finds the record, or else makes it, in one atomic step. */
  claim(claim: OnceClaim): OnceHold | OnceFinding | Promise<OnceHold | OnceFinding>;
  /**
   * Like `claim`, but for a `transactional` method. Neither the record nor `call`'s writes last unless the transaction
   * finishes.
   */
  claimInTransaction?(claim: OnceClaim, call: CurrentCall): Promise<OnceTransaction | OnceFinding>;
  /** Removes answered records that nothing will ask for again. */
  forget(ids: readonly string[]): void | Promise<void>;
  /**
   * Removes expired records. Each server calls this several times a second, but never while its last call is pending.
   */
  maintain(): void | Promise<void>;
}
