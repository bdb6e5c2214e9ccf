import { ByReference } from '../exports/by-reference.js';
import { closeSource } from '../support/dispose.js';
import { isThenable, type MaybeAsync } from '../support/maybe-async.js';
import { isPlainObject } from '../support/options.js';
import { isStream } from '../wire/values/is-stream.js';

const MAX_PARTS = 100_000;

/** Runs the check of a value. If that fails, the value will not be used, so what it holds open is freed. */
export function orDiscard<T>(value: unknown, check: () => MaybeAsync<T>): MaybeAsync<T> {
  try {
    const checked = check();
    return isThenable(checked) ? checked.then(undefined, (error) => discard(value, error)) : checked;
  } catch (error) {
    return discard(value, error);
  }
}

/** The fields of a class's instance are not searched: a model may lead to the socket of its database. */
function discard(value: unknown, error: unknown): never {
  const parts = new Set([value]);
  for (const part of parts) {
    try {
      if (part instanceof ByReference) void Promise.resolve(part.onRelease?.()).catch(() => undefined);
      else if (isStream(part)) void closeSource(part);
      else {
        for (const inner of partsOf(part)) if (typeof inner === 'object' && parts.size < MAX_PARTS) parts.add(inner);
      }
    } catch {
      // A getter or `onRelease` threw. The other parts are still freed, and the check's error is the one to report.
    }
  }
  throw error;
}

function partsOf(value: unknown): Iterable<unknown> {
  if (Array.isArray(value) || value instanceof Map || value instanceof Set) return value.values();
  return isPlainObject(value) ? Object.values(value) : [];
}
