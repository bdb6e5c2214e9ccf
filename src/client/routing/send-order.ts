/** A call's place among the calls of its stub that have not been sent yet. */
export interface Place {
  /** Resolves when all earlier calls have left. */
  readonly turn: Promise<void> | undefined;
  leave(): void;
}

/** Keeps a call that could go at once from overtaking an earlier call of its stub that is still connecting. */
export class SendOrder {
  #last: Promise<void> | undefined;

  get isEmpty(): boolean {
    return !this.#last;
  }

  join(): Place {
    const turn = this.#last;
    let leave!: () => void;
    const left = new Promise<void>((resolve) => (leave = resolve));
    const last = (this.#last = Promise.all([turn, left]).then(() => {
      if (this.#last === last) this.#last = undefined;
    }));
    return { turn, leave };
  }
}
