import { createHash } from 'node:crypto';

/** Seeded chance. Each use has a stream of its own, so that one more draw in the library changes no planned fault. */
export class Random {
  #state: number;

  constructor(seed: number, use: string) {
    this.#state = createHash('sha256').update(`${seed} ${use}`).digest().readInt32LE() || 1;
  }

  /** From 0 up to but not including 1, by Marsaglia's xorshift. */
  readonly fraction = (): number => {
    this.#state ^= this.#state << 13;
    this.#state ^= this.#state >>> 17;
    this.#state ^= this.#state << 5;
    return (Math.imul(this.#state, 0x9e3779b1) >>> 0) / 2 ** 32;
  };

  /** A whole number. Both bounds are included. */
  between(least: number, most: number): number {
    return least + Math.floor(this.fraction() * (most - least + 1));
  }

  chance(probability: number): boolean {
    return this.fraction() < probability;
  }

  pick<T>(items: readonly T[]): T {
    return items[this.between(0, items.length - 1)]!;
  }

  /** About half of the items, and at least one. */
  some<T>(items: readonly T[]): T[] {
    const chosen = items.filter(() => this.chance(0.5));
    return chosen.length > 0 ? chosen : [this.pick(items)];
  }

  shuffled<T>(items: readonly T[]): T[] {
    const left = [...items];
    return items.map(() => left.splice(this.between(0, left.length - 1), 1)[0]!);
  }
}
