import { admitArguments, authorize, dependsOnArguments } from '../access/admission.js';
import { checkArguments, checkResult } from '../contracts/check.js';
import { validate as validateWith } from '../contracts/validate.js';
import { RemoteError } from '../errors.js';
import { holdErrorsIn } from '../references/attachments.js';
import { dropPromise, isThenable, type MaybeAsync } from '../support/maybe-async.js';
import { errorOf, validationFailed } from '../wire/failure.js';
import type { IncomingCall } from './incoming-call.js';
import { observers } from './observer.js';
import { UnitOfWork } from './unit-of-work.js';

/** Takes an admitted call through the checks on its arguments, the interceptors and the method, and answers it. */
export function runMethod(call: IncomingCall, args: unknown[]): void {
  call.run(() => attempt(call, args, validate));
}

function validate(call: IncomingCall, given: unknown[]): void {
  const { signature, validator } = call.method;
  if (!signature && !validator) return judgeArguments(call, given);
  const checking = signature
    ? checkArguments(signature.args, given, 'incoming', call.gate.runtime.logger)
    : validateWith(validator!, given);
  whenReady(call, checking, (_, checked) => {
    if (checked.issues) return call.refuse(validationFailed(checked.issues, given));
    const args = checked.value;
    if (!Array.isArray(args)) throw new RemoteError('INTERNAL', 'the `args` validator must give the argument list');
    stopIfLapsed(call);
    judgeArguments(call, args);
  });
}

function judgeArguments(call: IncomingCall, args: unknown[]): void {
  const { method, gate, login } = call;
  if (!dependsOnArguments(login, method)) return invoke(call, args);
  const { authorizers } = method;
  const asking = admitArguments(login, method, args) ?? authorize(authorizers, call.view, args, gate.runtime.logger);
  whenReady(call, isThenable(asking) ? unlessStopped(call, asking) : asking, (_, verdict) => {
    stopIfLapsed(call);
    const refusal = verdict ?? gate.allowed?.(login, method, call.metadata);
    if (refusal) return call.refuse(refusal);
    if (authorizers.length > 0) call.handover.args = [...args];
    invoke(call, args);
  });
}

function invoke(call: IncomingCall, args: unknown[]): void {
  if (call.keeper) call.keeper.claim(() => attempt(call, args, perform));
  else perform(call, args);
}

function perform(call: IncomingCall, args: unknown[]): void {
  const { arounds } = call.method;
  if (arounds.length > 0) {
    const unitOfWork = new UnitOfWork(call, arounds, async () => checked(call, await intercept(call, args, 0)));
    call.unitOfWork = unitOfWork;
    return unitOfWork.start();
  }
  const isIntercepted = call.gate.runtime.interceptors.length > 0;
  whenReady(call, isIntercepted ? intercept(call, args, 0) : apply(call, args), checkAndAnswer);
}

async function intercept(call: IncomingCall, args: unknown[], index: number): Promise<unknown> {
  const { runtime } = call.gate;
  if (index === 1) {
    // Telemetry, if any, is the first interceptor and has registered its observer by now.
    call.observer = observers.get(call.view);
    call.observer?.opened(call);
  }
  const interceptor = runtime.interceptors[index];
  if (interceptor)
    return interceptor(call.view, () => dropPromise(call.inScope(() => intercept(call, args, index + 1))), args);
  if (call.started) throw new RemoteError('INTERNAL', 'an interceptor called next() twice; a call runs at most once');
  stopIfLapsed(call);
  if (call.keeper?.isHolding === false) throw new RemoteError('INTERNAL', 'an interceptor called next() too late');
  call.context = runtime.scopes.capture();
  const returned = apply(call, args);
  // An interceptor may answer without waiting for the method, so the slots are kept here until the method returns.
  const { scheduled } = call;
  call.scheduled = undefined;
  try {
    const result = isThenable(returned) ? await returned : returned;
    call.returnedValue = result;
    holdErrorsIn(result);
    return result;
  } finally {
    if (call.hasReturned) scheduled?.leave();
    else call.scheduled = scheduled;
  }
}

function apply(call: IncomingCall, args: unknown[]): unknown {
  const { object, name } = call.method;
  call.started = true;
  return (object.impl as Record<string, (...all: unknown[]) => unknown>)[name]!(...args);
}

function checkAndAnswer(call: IncomingCall, result: unknown): void {
  if (!call.method.signature) return call.succeed(result);
  whenReady(call, checked(call, result), (_, sent) => call.succeed(sent));
}

function checked(call: IncomingCall, result: unknown): unknown {
  const { signature, object, name } = call.method;
  if (!signature) return result;
  // A check that fails frees the result itself.
  call.returnedValue = undefined;
  return checkResult(signature.result, result, `the result of ${object.name}.${name}`, call.gate.runtime.logger);
}

type CallStep<T> = (call: IncomingCall, value: T) => void;

/** Waits only for a value that is really async. Other values cost no promise, and so calls start in order. */
function whenReady<T>(call: IncomingCall, value: MaybeAsync<T>, next: CallStep<T>): void {
  if (!isThenable(value)) return next(call, value);
  Promise.resolve(value).then(
    (ready) => attempt(call, ready, next),
    (error) => call.fail(error),
  );
}

function attempt<T>(call: IncomingCall, value: T, step: CallStep<T>): void {
  try {
    step(call, value);
  } catch (error) {
    call.fail(error);
  }
}

/** A call that waits ends with its deadline, its cancellation or its caller's revocation. */
function unlessStopped<T>({ signal }: IncomingCall, waiting: PromiseLike<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    signal.addEventListener('abort', () => reject(signal.reason as Error));
    waiting.then(resolve, reject);
  });
}

/** Checks and interceptors take time, in which the caller may have been revoked, or told that the call did not run. */
function stopIfLapsed(call: IncomingCall): void {
  const problem = call.problem();
  if (problem) call.lapsed(problem);
  if (call.answered)
    throw errorOf(call.stopped ?? { code: 'CANCELLED', reason: 'call-ended', message: 'it has ended' });
}
