const SLOTS = 256;
// V8 hashes numbers without a seed, so a peer that chooses ids could otherwise make them all collide.
const SALT = crypto.getRandomValues(new Int32Array(1))[0]!;

/**
 * Calls, streams or logins by their 32-bit id. A Map would keep rebuilding itself, since entries come and go so fast.
 * Ids count up, so the slot for an id's last bits is nearly always free, and a Map takes the other entries.
 */
export class IdTable<Entry extends { readonly id: number }> {
  size = 0;
  #slots: (Entry | undefined)[] | undefined;
  #others: Map<number, Entry> | undefined;

  get(id: number): Entry | undefined {
    const entry = this.#slots?.[id & (SLOTS - 1)];
    if (entry?.id === id) return entry;
    return id >>> 0 === id ? this.#others?.get(id ^ SALT) : undefined;
  }

  /** The entry's id must be free, and must stay the same until the entry is removed. */
  add(entry: Entry): void {
    const slots = (this.#slots ??= new Array<Entry | undefined>(SLOTS).fill(undefined));
    const slot = entry.id & (SLOTS - 1);
    if (slots[slot]) (this.#others ??= new Map()).set(entry.id ^ SALT, entry);
    else slots[slot] = entry;
    this.size++;
  }

  remove(entry: Entry): void {
    const slot = entry.id & (SLOTS - 1);
    if (this.#slots?.[slot] === entry) this.#slots[slot] = undefined;
    else if (!this.#others?.delete(entry.id ^ SALT)) return;
    this.size--;
  }

  /** The first free id after `last`, from `least` up. */
  freeId(last: number, least = 1): number {
    let id = last;
    do id = Math.max((id + 1) >>> 0, least);
    while (this.get(id));
    return id;
  }

  /** Gives the entries in the order of their ids, which is the order in which they were made. */
  list(): Entry[] {
    const inSlots = this.#slots?.filter((entry) => entry !== undefined) ?? [];
    return [...inSlots, ...(this.#others?.values() ?? [])].sort((a, b) => a.id - b.id);
  }
}
