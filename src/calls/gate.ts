import type { Login } from '../access/login.js';
import type { ExportedMethod, ExportedObject } from '../exports/exported-object.js';
import type { Refusal } from '../wire/failure.js';
import type { CallerStanding } from './call.js';
import type { Runtime } from './runtime.js';
import type { Metadata } from './scope.js';

/** A call that goes on after its admission, and so is admitted again from time to time. */
export interface Watched extends CallerStanding {
  readonly isOver: boolean;
  lapsed(why: Refusal): void;
}

/** The end that serves one peer's calls, whatever carries them. */
export interface Gate {
  readonly runtime: Runtime;
  /** The caller's address. */
  readonly peer: string;
  /** The issuers whose tokens this end can exchange. */
  readonly exchangeIssuers: readonly string[];
  find(objectId: string): ExportedObject | undefined;
  /** The entries of a call's metadata that go on to the calls it makes, and into its audit events and log lines. */
  propagated?(metadata: Metadata): Metadata;
  /** Why no call is taken just now. */
  unavailable?(): Refusal | undefined;
  /** Counts a call that the rules admit, and may turn the call away. */
  enter?(login: Login): Refusal | undefined;
  /** Audits a call that is about to run. This is the last step that can refuse the call. */
  allowed?(login: Login, method: ExportedMethod, metadata: Metadata): Refusal | undefined;
  refused(why: Refusal, login?: Login, object?: string, method?: string, metadata?: Metadata): void;
  /**
   * Calls `listener` when the server begins to close, or at once if closing has begun. Returns what removes the
   * listener.
   */
  onDraining?(listener: () => void): () => void;
  watch?(call: Watched): void;
}
