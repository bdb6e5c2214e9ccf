import type { StandardResult, StandardSchema } from '../exports/standard-schema.js';
import { dropPromise, isThenable, type MaybeAsync } from '../support/maybe-async.js';
import { guardedSchema } from './zod-guard.js';

/** Validates a value. An error in the schema is thrown or rejects the returned promise. */
export function validate(schema: StandardSchema, value: unknown): MaybeAsync<StandardResult> {
  const result = guardedSchema(schema)['~standard'].validate(value);
  // An async transform in a synchronous schema gives a promise as its value, which a refused call would never await.
  if (!isThenable(result)) dropPromise((result as { value?: unknown }).value);
  return result;
}
