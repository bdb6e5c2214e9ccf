import {
  admit,
  dependsOnArguments,
  needsHints,
  NO_SUCH_METHOD,
  NO_SUCH_OBJECT,
  UNKNOWN_LOGIN,
} from '../access/admission.js';
import { RemoteError } from '../errors.js';
import type { ExportedMethod } from '../exports/exported-object.js';
import { asRefusal, failureOf, INTERNAL_ERROR, type Refusal } from '../wire/failure.js';
import { malformed } from '../wire/problems.js';
import type { Gate } from './gate.js';
import { IncomingCall, type CallRequest, type Responder } from './incoming-call.js';
import { runMethod } from './run-method.js';

/** What brings calls in and takes their answers back, such as a WebSocket connection. */
export interface Carrier<R extends CallRequest> extends Responder {
  /** Why it can carry no call of this method. */
  cannotCarry?(method: ExportedMethod): Refusal | undefined;
  /** Why it has no room for another call. */
  full(): Refusal | undefined;
  /**
   * Takes an admitted call on, and decodes its arguments. Throws to refuse them. If they are still to be read, it gives
   * a promise, which must reject when the call is cut short.
   */
  begin(call: IncomingCall, request: R): unknown;
}

// Spreading more than this would overflow the stack.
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

/** The one way in for every call: it is admitted, only then decoded, and then run. */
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
      (request.isRepeat && !method.idempotent ? NOT_IDEMPOTENT : undefined) ??
      gate.unavailable?.() ??
      gate.enter?.(login) ??
      (dependsOnArguments(login, method) ? undefined : gate.allowed?.(login, method));
    if (!refusal) return start(new IncomingCall(gate, carrier, request, login, method), request, carrier);
  }
  gate.refused(refusal, login, object?.name, request.method);
  const hints = method && needsHints(refusal) ? { ...method.hints(), exchange: gate.exchangeIssuers } : undefined;
  carrier.fail(request.id, { failure: { ...failureOf(refusal, 'not-run'), hints } });
}

function start<R extends CallRequest>(call: IncomingCall, request: R, carrier: Carrier<R>): void {
  let args: unknown;
  try {
    args = carrier.begin(call, request);
  } catch (error) {
    return call.refuse(asRefusal(error));
  }
  if (Array.isArray(args) || !(args instanceof Promise)) return run(call, args);
  args.then(
    (read) => resume(call, read),
    (error) => (call.stopped ? call.fail(error) : call.refuse(error instanceof RemoteError ? error : INTERNAL_ERROR)),
  );
}

/** While its arguments were read, the caller may have been revoked, or have left. */
function resume(call: IncomingCall, args: unknown): void {
  const problem = call.problem();
  if (problem) call.lapsed(problem);
  if (call.stopped) call.fail(undefined);
  else run(call, args);
}

function run(call: IncomingCall, args: unknown): void {
  if (!Array.isArray(args)) call.refuse(malformed('the arguments must be a list'));
  else if (args.length > MAX_ARGUMENTS) call.refuse(TOO_MANY_ARGUMENTS);
  else runMethod(call, args);
}
