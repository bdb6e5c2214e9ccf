// A record is an object whose keys are sent once for each value, however often objects of that shape recur.
import { malformed } from './problems.js';

/** The MessagePack extension that defines a record. */
export const RECORD_EXTENSION = 0x72;
/** The bytes from here to 0x7f can be given to records, and then no longer stand for integers. */
export const FIRST_RECORD_ID = 0x40;
const MAX_KEYS = 64;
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

// The encoder keeps a tree of the keys that it has met, so it is given only few shapes, with short keys.
const MAX_SHAPES = 32;
const MIN_REPEATS = 8;
// The encoder uses the first of these names in that tree, and calls the second.
const RECORD_KEY = /^(?!__keys__$|hasOwnProperty$)[@-z][ -~]{0,30}$/;

/** The lists of keys that the objects in one value have. */
export class Shapes {
  readonly #known: (readonly string[])[] = [];
  #repeats = 0;
  #unfit = false;

  get favourRecords(): boolean {
    return this.#repeats >= MIN_REPEATS && !this.#unfit && this.#known.every(fitsRecord);
  }

  /** Whether these keys were added before, in this order. */
  recur(keys: readonly string[]): boolean {
    for (const known of this.#known) {
      if (known.length !== keys.length) continue;
      let same = 0;
      while (same < keys.length && known[same] === keys[same]) same++;
      if (same < keys.length) continue;
      this.#repeats++;
      return true;
    }
    return false;
  }

  add(keys: readonly string[]): void {
    if (this.#known.length < MAX_SHAPES && keys.length <= MAX_KEYS) this.#known.push(keys);
    else this.#unfit = true;
  }
}

function fitsRecord(keys: readonly string[]): boolean {
  return keys.every((key) => RECORD_KEY.test(key));
}
