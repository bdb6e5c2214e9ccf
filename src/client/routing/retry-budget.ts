import { remember } from '../../support/remember.js';

// This share of calls may be retried: more than the third that one broken replica of three needs, and less than half.
const RETRIES_PER_CALL = 0.4;
const SPARE_RETRIES = 5;
const MAX_IN_VAIN = 1024;

/** A call that has been sent, and so has a credential that the server has accepted. */
interface SentCall {
  readonly method: string;
  readonly credential: { readonly principals: readonly string[] } | undefined;
}

// A user is known here by name, since each of the user's calls may come with another token or source.
function keyOf({ method, credential }: SentCall): string {
  return JSON.stringify([method, credential?.principals]);
}

/** Bounds the calls that go on to another replica after a refusal, so that retries cannot multiply an outage. */
export class RetryBudget {
  #retries = SPARE_RETRIES;
  #openCalls = 0;
  /** The users and methods whose retry was refused too, and that have not succeeded since. */
  readonly #inVain = new Map<string, true>();

  /** No more retries are saved up than the calls under way could use. */
  get #capacity(): number {
    return SPARE_RETRIES + this.#openCalls;
  }

  /** A user whom every replica refuses must not empty the budget, so half of it is kept for retries that help. */
  hasRetry(call: SentCall): boolean {
    return this.#retries >= (this.#inVain.has(keyOf(call)) ? this.#capacity / 2 : 0) + 1;
  }

  retriedInVain(call: SentCall): void {
    remember(this.#inVain, keyOf(call), true, MAX_IN_VAIN);
  }

  succeeded(call: SentCall): void {
    if (this.#inVain.size > 0) this.#inVain.delete(keyOf(call));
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
