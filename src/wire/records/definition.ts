// A record is an object whose keys are sent apart from its values, and so only once however often they recur.
import { malformed } from '../problems.js';

/** The MessagePack extension that defines a record. */
export const RECORD_EXTENSION = 0x72;
/** The bytes from here to 0x7f can be given to records, and then no longer stand for integers. */
export const FIRST_RECORD_ID = 0x40;
export const MAX_KEYS = 64;
const BAD_DEFINITION = `a record needs an id and at most ${MAX_KEYS} short keys, none of which begins with a digit`;

export interface Definition {
  readonly id: number;
  readonly keys: number;
  readonly end: number;
}

/** Measures the id and the list of keys at `start`. No key can be a whole number, which would weigh far more. */
export function scanDefinition(bytes: Uint8Array, start: number, limit: number): Definition {
  let at = start;
  const next = (): number => {
    if (at >= limit) throw malformed('a record is cut short');
    return bytes[at++]!;
  };
  const id = next();
  const type = next();
  const keys = type === 0xdc ? next() * 256 + next() : type >> 4 === 0x9 ? type & 0x0f : Infinity;
  if (id < FIRST_RECORD_ID || id > 0x7f || keys > MAX_KEYS) throw malformed(BAD_DEFINITION);
  for (let left = keys; left > 0; left--) {
    const length = next() - 0xa0;
    const first = next();
    if (length < 1 || length > 31 || (first >= 0x30 && first <= 0x39)) throw malformed(BAD_DEFINITION);
    at += length - 1;
  }
  return { id, keys, end: at };
}
