import { slotsWithKey } from './index-keys.js';
import { malformed, overLimit } from './problems.js';
import { FIRST_RECORD_ID, RECORD_EXTENSION, scanDefinition } from './records.js';

export interface Extent {
  readonly end: number;
  /** About how many bytes of memory the value takes once decoded. */
  readonly weight: number;
  /** The size of its byte array if it has exactly one, else 0. */
  readonly soleBinaryBytes: number;
}

const VALUE_WEIGHT = 16;
const CONTAINER_WEIGHT = 64;
const BINARY_WEIGHT = 192;
// A key that the engine has not seen in that place gives its object a shape of its own.
const KEY_WEIGHT = 32;
// As much as in a map, so that a value is held to the same limit in either form.
const RECORD_KEY_WEIGHT = VALUE_WEIGHT + KEY_WEIGHT;
const INDEX_KEY_WEIGHT = 64;
const SLOT_WEIGHT = 8;
const DEFINITION_WEIGHT = 256;
const NOT_A_MAP = -1;
const CUT_SHORT = 'a value is cut short';
// Bytes after the type byte, for 0xca (float 32) to 0xd3 (int 64).
const NUMBER_BYTES = [4, 8, 1, 2, 4, 8, 1, 2, 4, 8];
// `left` and `slots` of each container around the present one. No two scans overlap, so they share it.
const outer: number[] = [];

/**
 * Measures the MessagePack value at `start` without building it. The decoder has no limits of its own and
 * understands extensions that revive classes, so it is given only what has passed here. `records` says whether
 * the value may hold records. `overrun` is the complaint about a value that goes on past `limit`.
 */
export function scan(
  bytes: Uint8Array,
  start: number,
  limit: number,
  maxDepth: number,
  records = false,
  overrun = CUT_SHORT,
): Extent {
  let depth = 0;
  let left = 1;
  let slots = NOT_A_MAP;
  let at = start;
  let weight = 0;
  let binaries = 0;
  let soleBinaryBytes = 0;
  // The number of keys, by id, of the records defined so far.
  let defined: (number | undefined)[] | undefined;
  for (;;) {
    if (at >= limit) throw malformed(overrun);
    const typeAt = at++;
    const type = bytes[typeAt]!;
    let children = -1;
    let isMap = false;
    if (type < 0x80 || type >= 0xe0) {
      // A small integer is its own type byte, unless a record has taken that.
      if (defined && type >= FIRST_RECORD_ID) children = defined[type - FIRST_RECORD_ID] ?? -1;
      if (children > 0) weight += children * RECORD_KEY_WEIGHT;
    } else if (type < 0xa0) {
      isMap = type < 0x90;
      children = (type & 0x0f) * (isMap ? 2 : 1);
    } else if (type < 0xc0) at += type & 0x1f;
    else if (type >= 0xca && type <= 0xd3) at += NUMBER_BYTES[type - 0xca]!;
    else if (type >= 0xd9 && type <= 0xdb) at = skipSized(bytes, at, 1 << (type - 0xd9), limit);
    else if (type >= 0xdc) {
      const width = type & 1 ? 4 : 2;
      isMap = type >= 0xde;
      children = readLength(bytes, at, width, limit) * (isMap ? 2 : 1);
      at += width;
    } else if (type >= 0xc4 && type <= 0xc6) {
      at = skipSized(bytes, at, 1 << (type - 0xc4), limit);
      weight += BINARY_WEIGHT;
      soleBinaryBytes = ++binaries === 1 ? at - typeAt : 0;
    } else if (type === 0xd4 && bytes[at] === 0 && bytes[at + 1] === 0) at += 2;
    else if (type === 0xd4 && bytes[at] === RECORD_EXTENSION && records) {
      const { id, keys, end } = scanDefinition(bytes, at + 1, limit);
      children = (defined ??= [])[id - FIRST_RECORD_ID] = keys;
      weight += DEFINITION_WEIGHT + 2 * keys * RECORD_KEY_WEIGHT;
      at = end;
    } else if (type > 0xc3 || type === 0xc1) throw malformed('the only MessagePack extension allowed is undefined');

    weight += VALUE_WEIGHT;
    if (slots !== NOT_A_MAP && (left & 1) === 0) {
      // Nearly every key is a short string that begins with a letter.
      const isName = type > 0xa0 && type < 0xc0 && bytes[typeAt + 1]! > 0x39;
      const grown = isName ? -1 : slotsWithKey(bytes, typeAt, at, slots);
      weight += grown < 0 ? KEY_WEIGHT : INDEX_KEY_WEIGHT + (grown - slots) * SLOT_WEIGHT;
      if (grown > slots) slots = grown;
    }
    left--;
    if (children >= 0) {
      if (depth >= maxDepth) throw overLimit('maxDepth', maxDepth, 'a value is nested too deeply');
      weight += CONTAINER_WEIGHT;
      outer[2 * depth] = left;
      outer[2 * depth++ + 1] = slots;
      left = children;
      slots = isMap ? 0 : NOT_A_MAP;
    }
    while (left === 0) {
      if (depth-- > 0) {
        left = outer[2 * depth]!;
        slots = outer[2 * depth + 1]!;
      } else if (at > limit) throw malformed(overrun);
      else return { end: at, weight: weight + at - start, soleBinaryBytes };
    }
  }
}

function skipSized(bytes: Uint8Array, at: number, width: number, limit: number): number {
  return at + width + readLength(bytes, at, width, limit);
}

function readLength(bytes: Uint8Array, at: number, width: number, limit: number): number {
  if (at + width > limit) throw malformed(CUT_SHORT);
  let length = 0;
  for (let i = 0; i < width; i++) length = length * 256 + bytes[at + i]!;
  return length;
}
