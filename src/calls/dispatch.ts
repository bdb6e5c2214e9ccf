import {
  admit,
  dependsOnArguments,
  needsHints,
  NO_SUCH_METHOD,
  NO_SUCH_OBJECT,
  UNKNOWN_LOGIN,
} from '../access/admission.js';
import type { Login } from '../access/login.js';
import { messageOf, RemoteError } from '../errors.js';
import type { ExportedMethod } from '../exports/exported-object.js';
import { printable } from '../support/text.js';
import { failureOf, INTERNAL_ERROR, type Refusal } from '../wire/failure.js';
import { malformed } from '../wire/problems.js';
import { NOT_ONCE, type AnswerKeeper, type RequestKey } from './answer-keeper.js';
import type { CallRequest } from './call.js';
import type { Gate } from './gate.js';
import { IncomingCall, type Responder } from './incoming-call.js';
import { runMethod } from './run-method.js';

/** Tells whether a peer reads its answers. */
export interface Backpressure {
  readonly congested: boolean;
  /** Runs `task` once the peer has taken some of what it was sent. */
  whenDrained(task: () => void): void;
}

/** A carrier, as a scheduler sees it. */
export interface CallSource {
  /** The principals of the certificate through which the carrier's calls come. */
  readonly certificateNames: readonly string[] | undefined;
  /** How many of the carrier's calls wait only for time to run. The scheduler keeps this count. */
  callsAwaitingTurn: number;
  /** Whether several callers use the carrier at once, as a gateway's users do. */
  readonly isShared?: boolean | undefined;
  /** Only a carrier that takes the answers of many calls has it. */
  readonly backpressure?: Backpressure | undefined;
}

/** Decides when an admitted call begins. */
export interface CallScheduler {
  /**
   * Whether the call may begin at once. If so, the call has taken its `concurrency` slots, and `started` must follow.
   */
  mayStart(call: IncomingCall, source: CallSource): boolean;
  started(call: IncomingCall): void;
  /** Runs `start` in a later turn, unless the call is turned away or cut short first. */
  enqueue(call: IncomingCall, source: CallSource, start: () => void, arrivedAt?: number): void;
}

/** A carrier, as the keeper of a `once` call sees it. */
export interface KeyedSource extends CallSource {
  readonly scheduler: CallScheduler;
  /** Notes that the answer in this record has been sent. The record can go once the caller has read the answer. */
  keptAnswerSent?(recordId: string): void;
}

/** A server's `once` calls. */
export interface OnceLedger {
  /** Why the key of an admitted call cannot be honoured. */
  refusalOf(key: RequestKey, login: Login): Refusal | undefined;
  /**
   * Makes the keeper of a call that has a key or is transactional. `args` are not yet validated. Throws to refuse the
   * call.
   */
  keeperOf(
    call: IncomingCall,
    key: RequestKey | undefined,
    args: readonly unknown[],
    source: KeyedSource,
  ): AnswerKeeper;
}

/** What brings calls in and takes their answers back, such as a WebSocket connection. */
export interface Carrier<R extends CallRequest> extends Responder {
  /** Says why the carrier can carry no call of this method. */
  cannotCarry?(method: ExportedMethod): Refusal | undefined;
  /** Says why the carrier has no room for another call. */
  full(): Refusal | undefined;
  /**
   * Takes on an admitted call, or throws to refuse the call. If the arguments are still to be read, this gives a
   * promise, which must reject when the call is cut short.
   */
  begin(call: IncomingCall, request: R): Promise<void> | undefined;
  /** Gives the arguments. Throws to refuse them. */
  decode(call: IncomingCall, request: R): unknown;
}

/** A carrier at a server. A client runs its callbacks as they come, and serves no `once` method. */
export interface ServerCarrier<R extends CallRequest> extends Carrier<R>, KeyedSource {
  readonly ledger: OnceLedger;
  /** When the call at hand arrived, if that may have been in an earlier turn, as part of a long batch. */
  readonly receivedAt?: number | undefined;
  /** Keeps the undecoded arguments of a call that has to wait. Throws if there is no room. */
  keep(call: IncomingCall, request: R): void;
}

function isAtServer<R extends CallRequest>(carrier: Carrier<R>): carrier is ServerCarrier<R> {
  return 'scheduler' in carrier;
}

/** About how much memory a waiting call takes beside its arguments. */
export const WAITING_CALL_BYTES = 1024;

// Spreading more arguments than this would overflow the stack.
const MAX_ARGUMENTS = 10_000;
const TOO_MANY_ARGUMENTS: Refusal = {
  code: 'LIMIT_EXCEEDED',
  reason: 'too-many-arguments',
  message: `a call may have at most ${MAX_ARGUMENTS} arguments; pass a list`,
};
const NOT_IDEMPOTENT: Refusal = {
  code: 'UNSUPPORTED_OPERATION',
  reason: 'not-idempotent',
  message: 'the call may have run already, and the method is not idempotent',
};

/** Every incoming call enters here. The call is admitted, waits if it must, and only then is decoded and run. */
export function dispatch<R extends CallRequest>(request: R, gate: Gate, carrier: Carrier<R>): void {
  const { login } = request;
  const object = gate.find(request.object);
  const method = object?.methods.get(request.method);
  let refusal: Refusal | undefined;
  if (!login) refusal = UNKNOWN_LOGIN;
  else if (!method) refusal = gate.unavailable?.() ?? (object ? NO_SUCH_METHOD : NO_SUCH_OBJECT);
  else {
    refusal =
      admit(login, method, gate.runtime.clock.now(), gate.runtime.logger) ??
      carrier.cannotCarry?.(method) ??
      carrier.full() ??
      whyNotAgain(request, login, method, carrier) ??
      gate.unavailable?.() ??
      gate.enter?.(login);
    if (!refusal) return receive(new IncomingCall(gate, carrier, request, login, method), request, carrier);
  }
  gate.refused(refusal, login, object?.name, request.method, request.metadata);
  const hints = method && needsHints(refusal) ? { ...method.hints(), exchange: gate.exchangeIssuers } : undefined;
  carrier.fail(request.id, { failure: { ...failureOf(refusal, 'not-run'), hints } });
}

/**
 * A call that may have run before gets in only if running twice is harmless, or if its key will find the first answer.
 */
function whyNotAgain<R extends CallRequest>(
  { onceKey, isRepeat }: R,
  login: Login,
  method: ExportedMethod,
  carrier: Carrier<R>,
): Refusal | undefined {
  if (onceKey) return method.once && isAtServer(carrier) ? carrier.ledger.refusalOf(onceKey, login) : NOT_ONCE;
  return isRepeat && !method.idempotent ? NOT_IDEMPOTENT : undefined;
}

function receive<R extends CallRequest>(call: IncomingCall, request: R, carrier: Carrier<R>): void {
  let reading: Promise<void> | undefined;
  try {
    reading = carrier.begin(call, request);
  } catch (error) {
    return refuseFor(call, error);
  }
  if (!reading) return schedule(call, request, carrier);
  reading.then(
    () => isStillAdmitted(call) && schedule(call, request, carrier),
    (error) => (call.stopped ? call.fail(error) : refuseFor(call, error)),
  );
}

function schedule<R extends CallRequest>(call: IncomingCall, request: R, carrier: Carrier<R>): void {
  if (!isAtServer(carrier)) return start(call, request, carrier);
  if (!carrier.scheduler.mayStart(call, carrier)) return wait(call, request, carrier);
  start(call, request, carrier);
  carrier.scheduler.started(call);
}

function wait<R extends CallRequest>(call: IncomingCall, request: R, carrier: ServerCarrier<R>): void {
  const { scheduler } = carrier;
  try {
    carrier.keep(call, request);
  } catch (error) {
    return refuseFor(call, error);
  }
  scheduler.enqueue(call, carrier, () => isStillAdmitted(call) && start(call, request, carrier), carrier.receivedAt);
}

/** While a call was being read or was waiting, its caller may have been revoked, or have left. The call then ends here. */
function isStillAdmitted(call: IncomingCall): boolean {
  const problem = call.problem();
  if (problem) call.lapsed(problem);
  if (call.stopped) call.fail(undefined);
  return !call.stopped;
}

function start<R extends CallRequest>(call: IncomingCall, request: R, carrier: Carrier<R>): void {
  const { gate, login, method } = call;
  // The audit hears of a call only now, so that a call which is turned away while it waits is not recorded as allowed.
  const refusal = dependsOnArguments(login, method) ? undefined : gate.allowed?.(login, method, call.metadata);
  if (refusal) return call.refuse(refusal);
  let args: unknown;
  try {
    args = carrier.decode(call, request);
    if ((request.onceKey || method.transactional) && Array.isArray(args) && isAtServer(carrier))
      call.keeper = carrier.ledger.keeperOf(call, request.onceKey, args, carrier);
  } catch (error) {
    return refuseFor(call, error);
  }
  run(call, args);
}

function refuseFor(call: IncomingCall, error: unknown): void {
  if (error instanceof RemoteError) return call.refuse(error);
  const { runtime, peer } = call.gate;
  runtime.logger.error({ peer, error: printable(messageOf(error)) }, 'the arguments of a call could not be read');
  call.refuse(INTERNAL_ERROR);
}

function run(call: IncomingCall, args: unknown): void {
  if (!Array.isArray(args)) call.refuse(malformed('the arguments must be a list'));
  else if (args.length > MAX_ARGUMENTS) call.refuse(TOO_MANY_ARGUMENTS);
  else runMethod(call, args);
}
