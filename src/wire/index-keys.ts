// V8 keeps an object's whole-number keys in an array that reaches past the highest key, so the seven bytes of {"1023":
// 0} take 12 KB. After a gap V8 moves all the keys into a hash table, and back at the next key if they are dense, so a
// run of gaps takes quadratic time. This file follows V8's rules closely enough to foresee both costs.
import { unpack } from './codec.js';
import { MAX_GAP } from './sparse-objects.js';

/** Past this many slots, or a gap of this many, V8 uses an array only where the keys are dense. */
const MAX_UNCHECKED_SLOTS = 5000;
/** Keys that are further apart than this, on average, stay in the hash table. */
const MAX_DENSE_STRIDE = 32;
const MAX_DIGITS = 10;
const NOT_AN_INDEX = -1;

/** The whole-number keys that one object has been given so far. */
export class IndexKeys {
  #count = 0;
  #highest = 0;
  #slots = 0;

  /** The slots by which the object grows with this key. */
  slotsFor(index: number): number {
    const slots = this.#slots;
    const grown = Math.ceil(index * 1.5) + 18;
    if (index < slots || index - slots >= MAX_GAP || grown > MAX_UNCHECKED_SLOTS + 18) return 0;
    this.#slots = grown;
    return grown - slots;
  }

  /** How many earlier keys this key may move to a hash table and back. */
  movesFor(index: number): number {
    const gap = index - this.#highest;
    if (gap > 0) this.#highest = index;
    this.#count++;
    return gap >= MAX_GAP && index <= this.#count * MAX_DENSE_STRIDE ? this.#count : 0;
  }
}

export function isStringType(type: number): boolean {
  return (type >= 0xa0 && type < 0xc0) || (type >= 0xd9 && type <= 0xdb);
}

function isNumberType(type: number): boolean {
  return type < 0x80 || type >= 0xe0 || (type >= 0xca && type <= 0xd3);
}

/** The whole number that the key from `at` to `end` stands for, or else -1. */
export function readIndex(bytes: Uint8Array, at: number, end: number): number {
  const type = bytes[at]!;
  if (isNumberType(type)) {
    const index = Number(unpack(bytes, at, end));
    return index >>> 0 === index ? index : NOT_AN_INDEX;
  }
  if (!isStringType(type)) return NOT_AN_INDEX;
  const start = at + 1 + (type < 0xc0 ? 0 : 1 << (type - 0xd9));
  const digits = end - start;
  if (digits === 0 || digits > MAX_DIGITS || (digits > 1 && bytes[start] === 0x30)) return NOT_AN_INDEX;
  let index = 0;
  for (let next = start; next < end; next++) {
    const digit = bytes[next]! - 0x30;
    if (!(digit >= 0 && digit <= 9)) return NOT_AN_INDEX;
    index = index * 10 + digit;
  }
  return index < 2 ** 32 - 1 ? index : NOT_AN_INDEX;
}
