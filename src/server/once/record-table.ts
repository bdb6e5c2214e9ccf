import { randomInt } from 'node:crypto';

// An automatic key's id ends in a number that counts up, after random digits.
const HASHED_CHARACTERS = 10;
const FNV_PRIME = 0x01000193;
// V8 hashes numbers without a seed, so a peer that chooses ids could otherwise make them all collide.
const SALT = randomInt(2 ** 31);

/**
 * Entries by the id of their record. V8 takes a twentieth of a call's time to hash a new string, so an entry is filed
 * under a quick hash of the end of its id. If a later entry takes that hash, the earlier is filed under its id.
 */
export class RecordTable<Entry extends { readonly id: string }> {
  #byHash = new Map<number, Entry>();
  readonly #byId = new Map<string, Entry>();

  get size(): number {
    return this.#byHash.size + this.#byId.size;
  }

  get(id: string): Entry | undefined {
    const entry = this.#byHash.get(hashOf(id));
    if (entry?.id === id) return entry;
    return this.#byId.size > 0 ? this.#byId.get(id) : undefined;
  }

  /** Of two entries with one id, `get` gives the later. */
  add(entry: Entry): void {
    const hash = hashOf(entry.id);
    const earlier = this.#byHash.get(hash);
    if (earlier) this.#byId.set(earlier.id, earlier);
    this.#byHash.set(hash, entry);
  }

  remove(entry: Entry): void {
    const hash = hashOf(entry.id);
    if (this.#byHash.get(hash) === entry) this.#byHash.delete(hash);
    else if (this.#byId.get(entry.id) === entry) this.#byId.delete(entry.id);
  }

  /** V8 moves whatever passes through a long-lived Map to the old heap, which is slow to collect. A new Map avoids that. */
  renew(): void {
    this.#byHash = this.#byHash.size === 0 ? new Map<number, Entry>() : new Map(this.#byHash);
  }

  *[Symbol.iterator](): Generator<Entry> {
    yield* this.#byHash.values();
    yield* this.#byId.values();
  }
}

function hashOf(id: string): number {
  let hash = SALT;
  for (let at = Math.max(id.length - HASHED_CHARACTERS, 0); at < id.length; at++)
    hash = Math.imul(hash ^ id.charCodeAt(at), FNV_PRIME);
  return hash >> 1;
}
