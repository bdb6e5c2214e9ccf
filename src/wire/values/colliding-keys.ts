// V8 hashes numbers and bigints without a seed, and long strings by their length alone. So a peer can choose keys that
// share a bucket, which makes filling a Set or Map quadratic. This file counts the engine's steps before the engine
// takes them.
import { collidingKeys } from '../problems.js';
import { MAX_HASHED_LENGTH } from '../scan.js';

// About a thousand keys of a message may share a bucket. Keys that nobody chose take one or two steps each.
const STEPS_FOR_A_MESSAGE = 2 ** 19;
const STEPS_FOR_A_KEY = 8;
const CHARACTERS_IN_A_STEP = 128;
const FEW_KEYS = 16;
const LOW_WORD = 2 ** 32;

/** The steps that the keys of one message may still cost. */
export class KeyBudget {
  #steps = STEPS_FOR_A_MESSAGE;
  #longStrings: Map<string | number, number> | undefined;

  /**
   * Calls `insert` for each `stride`th index of `parts`, once the key there is paid for. `insert` gives the
   * collection's new size.
   */
  fill(parts: readonly unknown[], stride: number, insert: (index: number) => number): void {
    const table = parts.length > FEW_KEYS * stride ? new Buckets() : undefined;
    for (let index = 0; index < parts.length; index += stride) {
      const key = parts[index];
      if (typeof key === 'string') this.payForString(key);
      const hash = table && hashOf(key);
      if (hash !== undefined) this.#spend((table!.load(hash) - STEPS_FOR_A_KEY) * comparisonSteps(key));
      const size = insert(index);
      table?.follow(size, hash);
    }
  }

  /** Long strings are counted over the whole message, since the keys of all objects meet in one table of the engine. */
  payForString(key: string): void {
    if (key.length <= MAX_HASHED_LENGTH) return;
    // The engine compares the key with each string of the same length, and reads to the end only if the two begin
    // alike.
    const alike = this.#countLong(`${key.length} ${key.slice(0, CHARACTERS_IN_A_STEP)}`);
    this.#spend(this.#countLong(key.length) + (alike * key.length) / CHARACTERS_IN_A_STEP);
  }

  #countLong(kind: string | number): number {
    const earlier = (this.#longStrings ??= new Map<string | number, number>()).get(kind) ?? 0;
    this.#longStrings.set(kind, earlier + 1);
    return earlier;
  }

  #spend(steps: number): void {
    this.#steps -= steps;
    if (this.#steps < 0) throw collidingKeys();
  }
}

/**
 * How many keys each bucket of a Set or Map holds. The table grows as V8's does, since keys may collide at only one
 * size.
 */
class Buckets {
  #loads = new Uint32Array(FEW_KEYS / 2);
  readonly #hashes: number[] = [];
  #size = 0;

  load(hash: number): number {
    return this.#loads[hash & (this.#loads.length - 1)]!;
  }

  /** Notes the collection's size after it was given a key, which the collection may have held already. */
  follow(size: number, hash: number | undefined): void {
    if (size === this.#size) return;
    this.#size = size;
    if (size > 2 * this.#loads.length) {
      this.#loads = new Uint32Array(2 * this.#loads.length);
      for (const earlier of this.#hashes) this.#add(earlier);
    }
    if (hash === undefined) return;
    this.#hashes.push(hash);
    this.#add(hash);
  }

  #add(hash: number): void {
    this.#loads[hash & (this.#loads.length - 1)]!++;
  }
}

function comparisonSteps(key: unknown): number {
  if (typeof key !== 'bigint' || BigInt.asIntN(512, key) === key) return 1;
  return key.toString(16).length / CHARACTERS_IN_A_STEP;
}

const bits = new DataView(new ArrayBuffer(8));

/** V8's hash of a key, where a peer can know it. */
function hashOf(key: unknown): number | undefined {
  if (typeof key === 'bigint') bits.setBigUint64(0, key < 0n ? -key : key);
  else if (typeof key !== 'number') return undefined;
  else if ((key | 0) === key) return hash32(key);
  else bits.setFloat64(0, key !== key ? NaN : key);
  return hash64(bits.getUint32(0), bits.getUint32(4));
}

function hash32(key: number): number {
  let hash = ~key + (key << 15);
  hash = Math.imul(hash ^ (hash >>> 12), 5);
  hash = Math.imul(hash ^ (hash >>> 4), 2057);
  return (hash ^ (hash >>> 16)) & 0x3fffffff;
}

/** Three rounds of `key = key * factor + addend; key ^= key >> shift`, on the two halves of a 64-bit key. */
function hash64(high: number, low: number): number {
  for (let round = 0; round < 3; round++) {
    const factor = round === 0 ? 2 ** 18 - 1 : round === 1 ? 21 : 65;
    const shift = round === 0 ? 31 : round * 11;
    const product = low * factor - (round === 0 ? 1 : 0);
    high = (Math.imul(high, factor) + Math.floor(product / LOW_WORD)) | 0;
    low = (product ^ ((product >>> shift) | (high << (32 - shift)))) >>> 0;
    high ^= high >>> shift;
  }
  return low & 0x3fffffff;
}
