import type { Stub } from '../support/stub-type.js';
import type { Caller } from './allow.js';

/** The call that a method is serving. */
export interface CurrentCall {
  /** Who is calling, as verified. */
  readonly caller: Caller;
  /** The name of the export. */
  readonly object: string;
  /** The name of the method. */
  readonly method: string;
  /** The caller's address, for logs. */
  readonly peer: string;
  /** What the caller sent along with the call. Nothing in the metadata is verified. */
  readonly metadata: Readonly<Record<string, string>>;
  /** Aborts when the caller cancels, runs out of time or goes away, and when its credential expires or is revoked. */
  readonly signal: AbortSignal;
  /**
   * Aborts when the server begins to close, so that long work can end within the grace period. Every real call has this
   * signal.
   */
  readonly draining?: AbortSignal;
  /** When the caller stops waiting, in milliseconds since the epoch by this machine's clock; `Infinity` for never. */
  readonly deadline: number;
  /**
   * A stub that calls in the caller's name. Throws `ACCESS_DENIED` if the caller has not delegated. A token is
   * exchanged for `audience`, which by default is the one in the `jwt` entry's `exchange`.
   */
  asCaller<S extends Stub>(stub: S, options?: { audience?: string }): S;
}

/** Decides whether one call may run with its arguments. Only `true` admits the call. */
export type Authorizer = (call: CurrentCall, args: readonly unknown[]) => unknown;

/** Wraps one unit of work, such as a transaction. The answer leaves only after the function has resolved. */
export type Around = (call: CurrentCall, run: () => Promise<void>) => unknown;
