// Alternatives multiply, so a small file can ask for a search that would not end in a lifetime.
const MAX_STEPS = 1_000_000;

export class BudgetSpent extends Error {}

/** Bounds the search for one method. */
export class Budget {
  #left = MAX_STEPS;

  spend(steps = 1): void {
    this.#left -= steps;
    if (this.#left < 0) throw new BudgetSpent();
  }
}
