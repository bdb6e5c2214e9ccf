import { messageOf, RemoteError } from '../errors.js';
import { shared } from '../support/copies.js';
import type { Logger } from '../support/logger.js';
import { dropPromise, isThenable } from '../support/maybe-async.js';
import { printable } from '../support/text.js';
import { errorOf, failureOf, type Failure } from '../wire/failure.js';
import { asError, callFacts, isDeclared } from '../wire/values/error-value.js';
import { encodeThrown, type Payload } from '../wire/values/payload.js';
import { isError } from '../wire/values/realms.js';
import type { ValueSettings } from '../wire/values/settings.js';
import type { Runtime } from './runtime.js';

const OUTCOMES: readonly unknown[] = ['not-run', 'ran', 'unknown'];
const MAX_LOGGED_MESSAGE = 4000;
const MAX_LOGGED_CAUSES = 8;

/** Errors that ended a call which this process made. */
const downstream = shared('downstream', () => new WeakSet<object>());
/** Errors that a method of the library throws before it has changed anything. */
const refusals = shared('refusals', () => new WeakSet<object>());
/** Errors that an `around` function threw itself, as for a failed commit. */
const fromAround = new WeakSet<object>();

export function markFromAround(thrown: unknown): void {
  if (isError(thrown)) fromAround.add(thrown);
}

export function markDownstream(error: Error): void {
  downstream.add(error);
}

export function markRefusal(error: RemoteError): RemoteError {
  refusals.add(error);
  return error;
}

export function isRefusal(thrown: unknown): thrown is RemoteError {
  return refusals.has(thrown as object);
}

export interface Report {
  readonly failure: Failure;
  /** The application's own error. */
  readonly payload?: Payload;
}

/** What the peer is told when the application throws. `started`: whether the method had begun. */
export function report(thrown: unknown, started: boolean, runtime: Runtime, values: ValueSettings): Report {
  const outcome = started && !isRefusal(thrown) ? 'ran' : 'not-run';
  const internal: Failure = {
    code: 'INTERNAL',
    reason: undefined,
    message: started ? 'the method failed' : 'the call failed before its method ran',
    outcome,
    thrown: true,
  };
  try {
    const masked = isRefusal(thrown) ? undefined : dropPromise(runtime.maskError?.(thrown));
    if (isThenable(masked)) throw new TypeError('maskError must not be async');
    if (values.strict && masked == null && !isDeclared(thrown, values.errors)) {
      const source = fromAround.has(thrown as object) ? 'around' : 'a method';
      logThrown(thrown, runtime.logger, `${source} threw an error that its contract does not list`);
      return { failure: internal };
    }
    const error = masked ?? thrown;
    if (!(error instanceof RemoteError)) return { failure: internal, payload: encodeThrown(error, values) };
    // The error's code and outcome are about another call. A caller who took them for this call's might repeat this
    // call.
    if (downstream.has(error)) {
      const message = `a call that it made failed with ${error.code}: ${error.message}`;
      const failure = failureOf({ code: 'DOWNSTREAM_FAILED', reason: error.reason, message }, outcome);
      return { failure: { ...failure, thrown: true }, payload: encodeThrown(error, values) };
    }
    const unsure = outcome === 'ran' && error.outcome === 'unknown';
    return { failure: { ...failureOf(error, unsure ? 'unknown' : outcome), thrown: true } };
  } catch (error) {
    const fields = { error: printable(messageOf(error)), thrown: printable(messageOf(thrown)) };
    runtime.logger.error(fields, 'an error could not be masked or described');
    return { failure: internal };
  }
}

/** Logs what the application threw as `err`, which pino and its kin print with the stack, the cause and the fields. */
export function logThrown(thrown: unknown, logger: Logger, message: string): void {
  const err = asError(thrown);
  logger.error({ error: printable(`${err.name}: ${messageOf(err)}`), err: escaped(err) }, message);
}

/** Escapes an error's message, which may quote a peer and which a console prints raw. Other errors are not copied. */
function escaped(error: Error, depth = 0): Error {
  const message = messageOf(error);
  const safe = printable(message, MAX_LOGGED_MESSAGE);
  const cause = !isError(error.cause)
    ? error.cause
    : depth < MAX_LOGGED_CAUSES
      ? escaped(error.cause, depth + 1)
      : undefined;
  if (safe === message && cause === error.cause) return error;
  const copy = Object.assign(new Error(safe, cause === undefined ? {} : { cause }), { ...error, message: safe });
  if (cause !== undefined) copy.cause = cause;
  const frames = String(error.stack).replace(message, '').split('\n').slice(1);
  copy.stack = [`${printable(error.name)}: ${safe}`, ...frames.map((frame) => printable(frame, 500))].join('\n');
  return copy;
}

/**
 * Makes the error for a failure that the peer reported. `thrown` is the application's own error, if the peer sent it.
 */
export function errorFrom(failure: Failure, thrown: unknown): Error {
  if (!isError(thrown) || failure.code === 'DOWNSTREAM_FAILED') return errorOf(failure, failure.outcome, thrown);
  // A server of release 0.2 sends the fields that describe its own downstream call, and they do not describe this call.
  const facts = thrown as Partial<Record<'object' | 'method' | 'outcome', unknown>>;
  if (facts.object && facts.method && OUTCOMES.includes(facts.outcome)) {
    for (const key of ['object', 'method', 'outcome'] as const) delete facts[key];
  }
  return annotate(thrown, { outcome: failure.outcome });
}

/** Adds facts about the call, without overwriting the fields of a declared class. */
export function annotate(error: Error, facts: Record<string, string>): Error {
  for (const [key, value] of Object.entries(facts)) {
    if (key in error) continue;
    Object.defineProperty(error, key, { value, enumerable: true, writable: true, configurable: true });
    callFacts.set(error, [...(callFacts.get(error) ?? []), key]);
  }
  return error;
}
