import type { RemoteRef } from '../references/remote-ref.js';
import type { Remote } from '../references/remote-types.js';
import type { Clock } from '../support/clock.js';
import type { Logger } from '../support/logger.js';

/** Follows what a name is bound to. */
export interface Locator {
  readonly name: string;
  /** Gives the same list until the targets change, and never an empty list. Every call asks. */
  targets(): readonly RemoteRef[];
  refresh(): Promise<void>;
}

/** What naming needs of a client. */
export interface Directory {
  readonly clock: Clock;
  readonly logger: Logger;
  /** A stub for an object with a fixed id, at an address that the program named or else at the client's `registries`. */
  wellKnown<T>(objectId: string, name: string, address: { host: string; port: number } | undefined): Remote<T>;
  /** A stub that spreads calls over a locator's targets. `via` is the stub that supplied them. */
  located<T>(locator: Locator, via: object): Remote<T>;
  /** Runs background work outside any current call's deadline and `constrained` scope. */
  detached<T>(task: () => T): T;
  /** Has `task` run first when the client closes. Returns what removes the task. */
  onClose(task: () => Promise<void> | void): () => void;
}
