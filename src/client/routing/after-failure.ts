// Whether a call is tried again, and how, is decided here and nowhere else. routed-call.ts applies the decision.
import type { Credential } from '../../access/outbound.js';
import type { ErrorCode } from '../../errors.js';
import type { Failure } from '../../wire/failure.js';

/** What a call does next. */
export type Decision =
  /** The call ends with this failure. */
  | 'fail'
  /** The call may have run, and is sent again because its method allows that. */
  | 'repeat'
  /** The connection ended before the server began the call, so the call takes a new connection. */
  | 'resend'
  /** The connection ended, or the token changed, while the client was logging in. */
  | 'reconnect'
  /** Other users' refused tokens have used up the connection, so the call logs in on a new connection. */
  | 'move-login'
  /** A service's address may be a balancer's, so another dial may reach another replica. */
  | 'redial'
  /** The plan or the subchannel went stale before the call could leave. */
  | 'replan'
  /** The refusal came with new hints, so the call negotiates again. */
  | 'renegotiate'
  /** The server no longer accepts the credential, so the call gets a fresh one of the same kind. */
  | 'renew-credential'
  /** The call tries its other candidates, without this credential at this endpoint. */
  | 'skip-credential'
  /** Like `skip-credential`, but only at this replica, since a caller who is denied does not get to ask the others. */
  | 'stay-on-replica'
  /** The call tries its other candidates, without this address. */
  | 'skip-address'
  /** The call tries the other replicas. */
  | 'skip-replica'
  /** The replica refused the call for a cause of its own, so the call spends a retry on the other replicas. */
  | 'fail-over'
  /** No candidate is left, so the name is looked up again. */
  | 'look-up'
  /** No candidate is left until an address's backoff ends, so the call waits until then. */
  | 'wait'
  /** The call would fail, but has `waitForReady`, so it backs off and then tries everything again. */
  | 'start-over';

/**
 * How often one call may take a decision. A decision that is not listed needs no budget, since it uses up something
 * finite.
 */
export const BUDGETS = { repeat: 2, resend: 5, reconnect: 5, redial: 3, replan: 20, 'look-up': 3 } as const;

/** How often a call has taken each decision. */
export type Spent = Partial<Record<Decision, number>>;

/** No candidate could be tried. */
export interface PickFailure {
  readonly stage: 'pick';
  readonly failure: Failure;
  /** The target has a name, which the call has not yet looked up for this code and this list of replicas. */
  readonly canLookUp: boolean;
  /** An address's backoff ends soon enough to wait for. */
  readonly canWait: boolean;
}

/** Connecting or logging in failed. */
export interface ConnectFailure {
  readonly stage: 'connect';
  readonly failure: Failure;
  readonly credential: Credential['kind'];
  /** The call has already renewed this credential. */
  readonly renewed: boolean;
  readonly isService: boolean;
  /** The pool has put the address into backoff for this very failure. */
  readonly addressFailed: boolean;
  /** How long the address stays in backoff. `Infinity` if the address is not in backoff. */
  readonly backoffMs: number;
}

/** The subchannel opened, but the subchannel or its plan no longer held when the call's turn came. */
export interface StaleFailure {
  readonly stage: 'stale';
  readonly failure: Failure;
}

/** The call was handed to a connection, and then refused, answered with an error, or cut off. */
export interface SendFailure {
  readonly stage: 'send';
  readonly failure: Failure;
  /** One of the call's argument streams has been read from. */
  readonly consumed: boolean;
  /** Sending the call again is harmless even if it has run. */
  readonly repeatable: boolean;
  /** The call has a key, by which a repeat can still fetch the first answer. */
  readonly keyed?: boolean;
  /** The call has already renewed this credential. */
  readonly renewed: boolean;
  /** The call has already taken new hints from this replica. */
  readonly renegotiated: boolean;
  /** The connection still takes calls. */
  readonly connected: boolean;
  /** Another replica is left to try, and the call has the time and the retry budget for that. */
  readonly canFailOver: boolean;
}

/** A failure, with the facts that decide what follows from it. */
export type FailedAttempt = PickFailure | ConnectFailure | StaleFailure | SendFailure;

/** What holds for all the attempts of a call. */
export interface CallPolicy {
  /** The `waitForReady` option. For a keyed call that may have run, this is whether the call can still be repeated. */
  readonly waitForReady: boolean;
  /** The call is to a service or a name, so an object that is missing now may appear. */
  readonly isNamed: boolean;
}

/** The codes after which a name may lead somewhere better. */
const MAY_HAVE_MOVED: readonly ErrorCode[] = [
  'CONNECT_FAILED',
  'CONNECTION_LOST',
  'UNAVAILABLE',
  'NO_SUCH_OBJECT',
  'UNSUPPORTED_CONSTRAINT',
];
const CREDENTIAL_REFUSED: readonly ErrorCode[] = ['UNAUTHENTICATED', 'ACCESS_DENIED', 'UNSUPPORTED_CONSTRAINT'];
const REPLICAS_OWN: readonly Failure['reason'][] = [
  'overloaded',
  'shutting-down',
  'max-calls',
  'audit-failed',
  'authorize-failed',
  'once-store-failed',
];
const BRIEF_BACKOFF_MS = 1000;

export function afterFailure(attempt: FailedAttempt, spent: Spent, call: CallPolicy): Decision {
  const decision = afterStage(attempt, spent);
  const waits = decision === 'fail' && call.waitForReady && mayPass(attempt.failure, call);
  return waits && (attempt.stage !== 'send' || isSafeToSendAgain(attempt)) ? 'start-over' : decision;
}

function afterStage(attempt: FailedAttempt, spent: Spent): Decision {
  switch (attempt.stage) {
    case 'pick':
      return afterPick(attempt, spent);
    case 'connect':
      return afterConnect(attempt, spent);
    case 'stale':
      return mayTake('replan', spent) ? 'replan' : 'fail';
    case 'send':
      return afterSend(attempt, spent);
  }
}

function afterPick({ failure, canLookUp, canWait }: PickFailure, spent: Spent): Decision {
  if (canLookUp && MAY_HAVE_MOVED.includes(failure.code) && mayTake('look-up', spent)) return 'look-up';
  return canWait ? 'wait' : 'fail';
}

function afterConnect(attempt: ConnectFailure, spent: Spent): Decision {
  const { code, reason } = attempt.failure;
  if (code === 'CANCELLED' || reason === 'max-logins') return 'fail';
  if (reason === 'login-moved') return 'move-login';
  if ((code === 'CONNECTION_LOST' || reason === 'token-changed') && mayTake('reconnect', spent)) return 'reconnect';
  const isPassing = reason === 'shutting-down' || (reason === 'unreachable' && attempt.backoffMs < BRIEF_BACKOFF_MS);
  if (attempt.isService && isPassing && mayTake('redial', spent)) return 'redial';
  if (code === 'CONNECT_FAILED' || attempt.addressFailed) return 'skip-address';
  if (code === 'UNAUTHENTICATED' && attempt.credential === 'token' && !attempt.renewed) return 'renew-credential';
  return 'skip-credential';
}

function afterSend(attempt: SendFailure, spent: Spent): Decision {
  const { failure } = attempt;
  const { code, reason, outcome, thrown, hints } = failure;
  if (!isSafeToSendAgain(attempt)) return 'fail';
  if (outcome === 'unknown') return mayTake('repeat', spent) ? 'repeat' : 'fail';
  // Only a registry's methods throw with the outcome `not-run`.
  if (thrown) return code === 'UNAVAILABLE' ? 'skip-replica' : 'fail';
  if (code === 'NO_SUCH_OBJECT' || reason === 'not-once' || reason === 'other-store') return 'skip-replica';
  if (refusesCredential(failure)) {
    if (code === 'ACCESS_DENIED') return 'stay-on-replica';
    if (hints !== undefined) return attempt.renegotiated ? 'skip-credential' : 'renegotiate';
    return code === 'UNAUTHENTICATED' && !attempt.renewed ? 'renew-credential' : 'skip-credential';
  }
  if (!attempt.connected) return mayTake('resend', spent) ? 'resend' : 'fail';
  return isReplicasOwn(failure) && attempt.canFailOver ? 'fail-over' : 'fail';
}

/** No call is sent twice unless this function allows it. */
function isSafeToSendAgain({ failure, consumed, repeatable, keyed }: SendFailure): boolean {
  const { code, reason, outcome, thrown } = failure;
  const isFinal = thrown || code === 'CANCELLED' || code === 'DEADLINE_EXCEEDED' || reason === 'answer-lost';
  if (keyed && outcome === 'unknown') return !consumed && !isFinal;
  const wasCutOff = outcome === 'unknown' && !thrown && (code === 'CONNECTION_LOST' || code === 'UNAVAILABLE');
  return !consumed && (outcome === 'not-run' || (wasCutOff && repeatable));
}

/** Whether waiting could help. Waiting is never the answer to a refusal of the caller, or to `callsPerSecond`. */
function mayPass({ code, reason }: Failure, { isNamed }: CallPolicy): boolean {
  if (code === 'NO_SUCH_OBJECT') return isNamed;
  if (reason === 'other-store' || reason === 'key-expired') return false;
  return code === 'CONNECT_FAILED' || code === 'CONNECTION_LOST' || code === 'UNAVAILABLE' || reason === 'max-calls';
}

/** Whether a replica refused the call for a cause that another replica need not share. */
export function isReplicasOwn({ reason, outcome, thrown }: Failure): boolean {
  return outcome === 'not-run' && !thrown && REPLICAS_OWN.includes(reason);
}

/** Whether admission turned the call away because of its caller, or of the way in which it was sent. */
export function refusesCredential({ code, outcome, thrown }: Failure): boolean {
  return outcome === 'not-run' && !thrown && CREDENTIAL_REFUSED.includes(code);
}

function mayTake(decision: keyof typeof BUDGETS, spent: Spent): boolean {
  return (spent[decision] ?? 0) < BUDGETS[decision];
}
