// Streams and references travel beside a value's bytes. Those that are not sent after all must be freed.
import { messageOf } from '../errors.js';
import { ByReference } from '../exports/by-reference.js';
import { closeSource, holdErrors } from '../support/dispose.js';
import { dropPromise, guarded } from '../support/maybe-async.js';
import type { Logger } from '../support/logger.js';
import { isCollection, isObject } from '../support/options.js';
import { printable } from '../support/text.js';
import { isStream } from '../wire/values/is-stream.js';
import { isPlainPrototype, prototypeOf } from '../wire/values/realms.js';
import { findRef } from './stub.js';

// This many values cover the streams that a method puts beside its data, and are too few to slow a large result down.
const VALUES_WATCHED = 100;
// A value with more parts than this could not have travelled.
const VALUES_ABANDONED = 4_000_000;

export function isAttachment(value: object): boolean {
  if (value instanceof ByReference || findRef(value)) return true;
  // The promise of a call is iterable, but passing one on is a forgotten `await`.
  return Symbol.asyncIterator in value && !(value instanceof Promise);
}

/** Keeps the errors of the streams in a value that has to wait before it is encoded, or will not be sent. */
export function holdErrorsIn(value: unknown): void {
  for (const attachment of attachmentsIn(value, VALUES_WATCHED, partsOf)) holdErrors(attachment);
}

/** Reads a field without running its getter. */
export function dataAt(record: object, key: string): unknown {
  return Object.getOwnPropertyDescriptor(record, key)?.value;
}

/** Closes the streams, and releases the references, in a value that will not be sent. */
export function abandon(value: unknown, logger: Logger): void {
  holdErrorsIn(value);
  for (const attachment of attachmentsIn(value, VALUES_ABANDONED, ownedPartsOf)) {
    if (attachment instanceof ByReference) callOnRelease(attachment, logger);
    else if (isStream(attachment)) void closeSource(attachment);
  }
}

export function callOnRelease({ onRelease }: ByReference, logger: Logger): void {
  if (onRelease) guarded(onRelease, (error) => logger.error({ error: printable(messageOf(error)) }, 'onRelease threw'));
}

/**
 * Looks at up to `limit` objects, the shallowest first. No getter is run, since the encoder must be a getter's only
 * reader.
 */
function attachmentsIn(root: unknown, limit: number, partsIn: typeof partsOf): object[] {
  const found: object[] = [];
  const seen = new Set<object>();
  let looked = 0;
  const lookAt = (value: unknown): boolean => {
    if (isObject(value) && !ArrayBuffer.isView(value)) seen.add(value);
    looked++;
    return looked < limit;
  };
  lookAt(root);
  for (const value of seen) {
    try {
      if (isAttachment(dropPromise(value))) found.push(value);
      else if (looked < limit) for (const part of partsIn(value)) if (!lookAt(part)) break;
    } catch {
      // A proxy may throw when it is looked at, and the other parts must still be found.
    }
  }
  return found;
}

function* partsOf(value: object): Iterable<unknown> {
  if (!isCollection(value)) for (const key of Object.keys(value)) yield dataAt(value, key);
  else yield* value.values();
  if (value instanceof Map) yield* value.keys();
}

/** Leaves out an instance's fields, which may lead to what the application goes on using, such as a database's socket. */
function ownedPartsOf(value: object): Iterable<unknown> {
  return isCollection(value) || isPlainPrototype(prototypeOf(value)) ? partsOf(value) : [];
}
