import { HAS_RECORDS, type KnownRecords } from './codec.js';
import { IndexKeys, isStringType, readIndex } from './index-keys.js';
import { collidingKeys, malformed, overLimit } from './problems.js';
import { FIRST_RECORD_ID, RECORD_EXTENSION, scanDefinition } from './records/definition.js';

export interface Extent {
  readonly end: number;
  /** About how many bytes of memory the value takes once decoded. */
  readonly weight: number;
  /** The size of the value's byte array if it has exactly one, and otherwise 0. */
  readonly soleBinaryBytes: number;
  /** Whether the value's objects would take too long to fill key by key. */
  readonly hasCostlyGaps: boolean;
}

/** V8 hashes a longer string by its length alone. */
export const MAX_HASHED_LENGTH = 16_383;
export const VALUE_WEIGHT = 16;
export const CONTAINER_WEIGHT = 64;
const BINARY_WEIGHT = 192;
// A key that the engine has not seen in that place gives its object a shape of its own.
export const KEY_WEIGHT = 32;
// A record's key weighs as much as a map's key, so that a value is held to the same limit in either form.
const RECORD_KEY_WEIGHT = VALUE_WEIGHT + KEY_WEIGHT;
const INDEX_KEY_WEIGHT = 64;
const SLOT_WEIGHT = 8;
const DEFINITION_WEIGHT = 256;
// Moving a key takes about as long as decoding eight bytes.
const BYTES_FOR_A_MOVE = 8;
const FREE_MOVES = 8192;
const CUT_SHORT = 'a value is cut short';
// Bytes after the type byte, for 0xca (float 32) to 0xd3 (int 64).
const NUMBER_BYTES = [4, 8, 1, 2, 4, 8, 1, 2, 4, 8];
// This stack holds `left` and `inMap` for each enclosing container. No two scans overlap, so they share the stack.
const outer: number[] = [];

/**
 * Measures the MessagePack value at `start` without building it. The decoder has no limits of its own and
 * understands extensions that revive classes, so it is given only what has passed here. `records` says whether
 * the value may define records, or else which ones it may use. `overrun` is the complaint about a value that goes on
 * past `limit`.
 */
export function scan(
  bytes: Uint8Array,
  start: number,
  limit: number,
  maxDepth: number,
  records: boolean | KnownRecords = false,
  overrun = CUT_SHORT,
): Extent {
  let depth = 0;
  let left = 1;
  // Where the entries of the present container begin if it is a map, and else 0.
  let inMap = 0;
  let at = start;
  let weight = 0;
  let binaries = 0;
  let soleBinaryBytes = 0;
  // The number of keys, by id, of the records defined so far.
  let defined: (number | undefined)[] | undefined;
  const known = typeof records === 'boolean' ? undefined : records;
  let oddKeys: OddKeys | undefined;
  for (;;) {
    if (at >= limit) throw malformed(overrun);
    const typeAt = at++;
    const type = bytes[typeAt]!;
    let children = -1;
    let isMap = false;
    if (type < 0x80 || type >= 0xe0) {
      // A small integer is its own type byte, unless a record has taken that byte as its id.
      const id = type - FIRST_RECORD_ID;
      if (HAS_RECORDS && id >= 0) children = (known && id < known.length ? known[id]!.length : defined?.[id]) ?? -1;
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
      binaries++;
      soleBinaryBytes = binaries === 1 ? at - typeAt : 0;
    } else if (type === 0xd4 && bytes[at] === 0 && bytes[at + 1] === 0) at += 2;
    else if (HAS_RECORDS && type === 0xd4 && bytes[at] === RECORD_EXTENSION && records === true) {
      const { id, keys, end } = scanDefinition(bytes, at + 1, limit);
      children = (defined ??= [])[id - FIRST_RECORD_ID] = keys;
      weight += DEFINITION_WEIGHT + 2 * keys * RECORD_KEY_WEIGHT;
      at = end;
    } else if (type > 0xc3 || type === 0xc1) throw malformed('the only MessagePack extension allowed is undefined');

    weight += VALUE_WEIGHT;
    if (inMap !== 0 && (left & 1) === 0) {
      // Nearly every key is a short string that does not begin with a digit.
      const isName = type > 0xa0 && type < 0xc0 && (bytes[typeAt + 1]! - 0x30) >>> 0 > 9;
      if (at > limit) throw malformed(overrun);
      weight += isName ? KEY_WEIGHT : (oddKeys ??= new OddKeys()).weigh(bytes, typeAt, at, depth, inMap);
    }
    left--;
    if (children >= 0) {
      if (depth >= maxDepth) throw overLimit('maxDepth', maxDepth, 'a value is nested too deeply');
      weight += CONTAINER_WEIGHT;
      outer[2 * depth] = left;
      outer[2 * depth++ + 1] = inMap;
      left = children;
      inMap = isMap ? at : 0;
    }
    while (left === 0) {
      if (depth > 0) {
        depth--;
        left = outer[2 * depth]!;
        inMap = outer[2 * depth + 1]!;
      } else if (at > limit) throw malformed(overrun);
      else {
        const hasCostlyGaps = oddKeys?.haveCostlyGaps(at - start) ?? false;
        return { end: at, weight: weight + at - start, soleBinaryBytes, hasCostlyGaps };
      }
    }
  }
}

/** The keys of one value that are not short names. */
class OddKeys {
  /** By depth, the latest map that had a whole-number key. */
  readonly #maps: ({ readonly at: number; readonly keys: IndexKeys } | undefined)[] = [];
  #moves = 0;
  #longKeys = 0;
  #areAllStrings = true;

  weigh(bytes: Uint8Array, at: number, end: number, depth: number, mapAt: number): number {
    this.#areAllStrings &&= isStringType(bytes[at]!);
    // Long keys are hashed by their length, so each may be compared with all the long keys before it.
    if (end - at > MAX_HASHED_LENGTH) return KEY_WEIGHT + this.#longKeys++ * (end - at);
    const index = readIndex(bytes, at, end);
    if (index < 0) return KEY_WEIGHT;
    let map = this.#maps[depth];
    if (map?.at !== mapAt) map = this.#maps[depth] = { at: mapAt, keys: new IndexKeys() };
    this.#moves += map.keys.movesFor(index);
    return INDEX_KEY_WEIGHT + map.keys.slotsFor(index) * SLOT_WEIGHT;
  }

  haveCostlyGaps(size: number): boolean {
    if (this.#moves <= FREE_MOVES + size / BYTES_FOR_A_MOVE) return false;
    // A value with gaps is decoded through Maps, in which keys that are numbers could collide.
    if (this.#areAllStrings) return true;
    throw collidingKeys();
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
