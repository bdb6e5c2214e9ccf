import { dataAt, holdErrorsIn } from '../references/attachments.js';
import { isObject, isRecord } from '../support/options.js';

// A schema may give a circular value, which the encoder refuses.
const MAX_DEPTH = 256;

/**
 * Keeps the errors of the streams in the fields that a schema has dropped. They are not closed, since the application may
 * go on using them, as it does the socket in a session's record. Returns false if the value is too deep to travel.
 */
export function holdErrorsInDropped(given: unknown, sent: unknown, depth = 0): boolean {
  if (given === sent || !isObject(given) || ArrayBuffer.isView(given)) return true;
  if (depth > MAX_DEPTH) return false;
  if (Array.isArray(given) && Array.isArray(sent)) {
    for (let index = 0; index < given.length; index++)
      if (!holdErrorsInDropped(given[index], sent[index], depth + 1)) return false;
    return true;
  }
  if (!isRecord(sent) || given instanceof Map || given instanceof Set) {
    // A schema that drops a whole value leaves nothing to compare, and the items of a Map or Set cannot be paired.
    holdErrorsIn(given);
    return true;
  }
  const givenKeys = Object.keys(given);
  let matched = 0;
  // Fields mostly keep their places, and comparing those is much faster than looking a key up.
  for (const key in sent) {
    if (key === givenKeys[matched]) matched++;
    const kept = sent[key];
    if (isObject(kept) && !holdErrorsInDropped(dataAt(given, key), kept, depth + 1)) return false;
  }
  for (; matched < givenKeys.length; matched++) {
    const key = givenKeys[matched]!;
    const dropped = key in sent ? undefined : dataAt(given, key);
    if (isObject(dropped)) holdErrorsIn(dropped);
  }
  return true;
}
