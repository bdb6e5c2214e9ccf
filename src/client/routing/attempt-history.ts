import type { OutgoingCall } from '../../calls/outgoing-call.js';
import type { ErrorCode, RemoteError } from '../../errors.js';
import type { Reference } from '../../references/reference.js';
import { labelOf } from '../../transport/endpoint.js';
import { failureOf, type Failure } from '../../wire/failure.js';
import type { ConnectFailure, PickFailure, SendFailure, Spent, StaleFailure } from './after-failure.js';
import { rejectionOf, type RejectedCredential } from './fallback-warning.js';
import type { Candidate } from './plan.js';
import type { ReadySubchannel, Replica, Routing } from './route.js';

/** A failed attempt, with what it takes to act on the decision about it. `cause` is what the method threw. */
export type AttemptFailure = { readonly cause?: unknown } & (
  | (PickFailure & { readonly retryAt: number | undefined })
  | StaleFailure
  | ((ConnectFailure | SendFailure) & { readonly replica: Replica; readonly candidate: Candidate })
);

/**
 * What one call remembers of its attempts. The history notes each failure, and gathers the facts for `afterFailure`.
 */
export class AttemptHistory {
  spent: Spent = {};
  /** The keys of the candidates whose credential has been renewed. */
  readonly renewed = new Set<string>();
  readonly renegotiated = new Set<Replica>();
  lastLookUp: { references: readonly Reference[]; code: ErrorCode } | undefined;
  lastFailure: Failure | undefined;
  rejected: RejectedCredential | undefined;
  /** The first sending that may have run. */
  #inDoubt: { failure: Failure; address: string } | undefined;

  constructor(
    private readonly routing: Routing,
    private readonly call: OutgoingCall,
  ) {}

  /** Gives the call fresh budgets, but keeps the count of how often the call has started over. */
  startOver(): void {
    this.spent = { 'start-over': this.spent['start-over'] };
    this.lastLookUp = undefined;
  }

  /**
   * Mentions the sending that may have run, since a later failure alone would suggest that the call never got through.
   */
  withFirstSending(failure: Failure): Failure {
    const first = this.#inDoubt;
    if (!first || first.failure === failure || failure.thrown) return failure;
    const earlier = `it was first sent to ${first.address}, where it may have run: ${first.failure.message}`;
    return { ...failure, message: `${failure.message}; ${earlier}` };
  }

  /** The request for a service's hints has made attempts of its own, and has failed. */
  hintsFailed(error: RemoteError): AttemptFailure {
    const failure = (this.lastFailure = failureOf(error, 'not-run'));
    return { stage: 'pick', failure, cause: error.cause, canLookUp: false, canWait: false, retryAt: undefined };
  }

  pickFailed(failure: Failure, backoffEnd: number | undefined): AttemptFailure {
    const { stub, deadline } = this.call;
    const { clock, maxBackoffMs } = this.routing.settings;
    const hasLookedUp =
      this.lastLookUp?.references === stub.target.references() && this.lastLookUp.code === failure.code;
    const canLookUp = stub.target.refresh !== undefined && !hasLookedUp;
    // Only a Retry-After makes a backoff exceed `maxBackoffMs`. A call whose deadline comes before the end fails at
    // once.
    const canWait = backoffEnd !== undefined && backoffEnd <= Math.max(deadline, clock.elapsed() + maxBackoffMs);
    this.lastFailure = failure;
    return { stage: 'pick', failure, canLookUp, canWait, retryAt: canWait ? backoffEnd : undefined };
  }

  connectFailed(replica: Replica, candidate: Candidate, failure: Failure): AttemptFailure {
    const { pool, settings } = this.routing;
    const backoff = pool.backoffOf(candidate);
    this.#note(candidate, failure);
    return {
      stage: 'connect',
      failure,
      replica,
      candidate,
      credential: candidate.credential.kind,
      renewed: this.renewed.has(candidate.key),
      isService: this.call.stub.target.service !== undefined,
      addressFailed: backoff?.error.message === failure.message,
      backoffMs: (backoff?.retryAt ?? Infinity) - settings.clock.elapsed(),
    };
  }

  wentStale({ endpoint }: Candidate): AttemptFailure {
    const message = `the connection to ${endpoint.url} keeps ending`;
    return { stage: 'stale', failure: { code: 'UNAVAILABLE', reason: undefined, message, outcome: 'not-run' } };
  }

  sendFailed(
    replica: Replica,
    { candidate, subchannel }: ReadySubchannel,
    failure: Failure,
    cause: unknown,
    { canFailOver, keyed }: Pick<SendFailure, 'canFailOver' | 'keyed'>,
  ): AttemptFailure {
    if (failure.outcome === 'unknown') this.#inDoubt ??= { failure, address: labelOf(candidate.endpoint) };
    this.#note(candidate, failure);
    return {
      stage: 'send',
      failure,
      cause,
      replica,
      candidate,
      consumed: this.call.consumed,
      repeatable: replica.hints?.idempotent === true,
      renewed: this.renewed.has(candidate.key),
      renegotiated: this.renegotiated.has(replica),
      canFailOver,
      keyed,
      connected: subchannel.connection.usable,
    };
  }

  #note({ credential }: Candidate, failure: Failure): void {
    this.lastFailure = failure;
    this.rejected = rejectionOf(credential, failure) ?? this.rejected;
  }
}
