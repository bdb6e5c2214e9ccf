// This share of calls may be retried: more than the third that one broken replica of three needs, and less than half.
const RETRIES_PER_CALL = 0.4;
const SPARE_RETRIES = 5;

/** Bounds the calls that go on to another replica after a refusal, so that retries cannot multiply an outage. */
export class RetryBudget {
  #retries = SPARE_RETRIES;
  #openCalls = 0;

  /** No more retries are saved up than the calls under way could use. */
  get #capacity(): number {
    return SPARE_RETRIES + this.#openCalls;
  }

  /** A user whom every replica refuses must not empty the budget, so half of it is kept for retries that help. */
  hasRetry(lastWasInVain: boolean): boolean {
    return this.#retries >= (lastWasInVain ? this.#capacity / 2 : 0) + 1;
  }

  callBegan(): void {
    this.#openCalls++;
    this.#retries = Math.min(this.#retries + RETRIES_PER_CALL, this.#capacity);
  }

  callEnded(): void {
    this.#openCalls--;
  }

  spend(): void {
    this.#retries--;
  }
}
