import { admitArguments, authorize, dependsOnArguments } from '../access/admission.js';
import { checkArguments, checkResult } from '../contracts/check.js';
import { RemoteError } from '../errors.js';
import { isThenable, type MaybeAsync } from '../support/maybe-async.js';
import { errorOf, validationFailed } from '../wire/failure.js';
import type { IncomingCall } from './incoming-call.js';
import { observers } from './observer.js';

/** Takes an admitted call through the checks on its arguments, the interceptors and the method, and answers it. */
export function runMethod(call: IncomingCall, args: unknown[]): void {
  call.run(() => attempt(call, args, validate));
}

function validate(call: IncomingCall, given: unknown[]): void {
  const { signature, validator } = call.method;
  if (!signature && !validator) return judgeArguments(call, given);
  const checking = signature
    ? checkArguments(signature.args, given, 'incoming', call.gate.runtime.logger)
    : validator!['~standard'].validate(given);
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
    const refusal = verdict ?? gate.allowed?.(login, method);
    if (refusal) return call.refuse(refusal);
    if (authorizers.length > 0) call.handover.args = [...args];
    invoke(call, args);
  });
}

function invoke(call: IncomingCall, args: unknown[]): void {
  whenReady(
    call,
    call.gate.runtime.interceptors.length > 0 ? intercept(call, args, 0) : apply(call, args),
    checkAndAnswer,
  );
}

async function intercept(call: IncomingCall, args: unknown[], index: number): Promise<unknown> {
  const interceptor = call.gate.runtime.interceptors[index];
  if (interceptor) return interceptor(call.view, () => intercept(call, args, index + 1), args);
  call.observer = observers.get(call.view);
  call.observer?.opened(call);
  if (call.started) throw new RemoteError('INTERNAL', 'an interceptor called next() twice; a call runs at most once');
  stopIfLapsed(call);
  return apply(call, args);
}

function apply(call: IncomingCall, args: unknown[]): unknown {
  const { object, name } = call.method;
  call.started = true;
  return (object.impl as Record<string, (...all: unknown[]) => unknown>)[name]!(...args);
}

function checkAndAnswer(call: IncomingCall, result: unknown): void {
  const { signature, object, name } = call.method;
  if (!signature) return call.succeed(result);
  const what = `the result of ${object.name}.${name}`;
  whenReady(call, checkResult(signature.result, result, what, call.gate.runtime.logger), (_, sent) =>
    call.succeed(sent),
  );
}

type Step<T> = (call: IncomingCall, value: T) => void;

/** Only a value that is really async is waited for. The others cost no promise, and so calls start in order. */
function whenReady<T>(call: IncomingCall, value: MaybeAsync<T>, next: Step<T>): void {
  if (!isThenable(value)) return next(call, value);
  Promise.resolve(value).then(
    (ready) => attempt(call, ready, next),
    (error) => call.fail(error),
  );
}

function attempt<T>(call: IncomingCall, value: T, step: Step<T>): void {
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
