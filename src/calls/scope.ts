import type { CurrentCall } from '../access/current-call.js';
import type { Ambient, AsyncContext } from '../exports/inherited.js';
import type { Abortable } from '../support/abort.js';
import type { Refusal } from '../wire/failure.js';

export type Metadata = Readonly<Record<string, string>> | undefined;

/** The call that some code is serving, as the calls which that code makes see it. */
export interface ParentCall {
  readonly view: CurrentCall;
  /** The deadline is on the clock's `elapsed` scale. */
  readonly deadline: number;
  readonly answered: boolean;
  readonly isOver: boolean;
  readonly stopped: Refusal | undefined;
  /** The part of the call's metadata that the server's `propagate` option passes on. */
  readonly propagated?: Metadata;
  readonly dependents: Set<Abortable>;
}

/** The call that the running code serves, and the `constrained` blocks that the code is in. */
export interface CallScope extends Ambient {
  readonly call: ParentCall | undefined;
}

/** Carries a scope across `await`. */
export interface Scopes {
  getStore(): CallScope | undefined;
  run<T>(scope: CallScope | undefined, task: () => T): T;
  capture(): AsyncContext;
}

const NO_CONTEXT: AsyncContext = { run: (task) => task() };

/** A browser cannot carry a scope across `await`, so it has no scopes. */
export const NO_SCOPES: Scopes = {
  getStore: () => undefined,
  run: (_scope, task) => task(),
  capture: () => NO_CONTEXT,
};
