import { CLOCK_ALLOWANCE_MS, REPEAT_WINDOW_MS, type OnceKey, type OnceOffer } from '../../wire/once-key.js';

/** A series is replaced after this long, which is too short for a connection's message ids to wrap around. */
const SERIES_LIFETIME_MS = 1000;

/** Makes the automatic keys of the `once` calls on one connection. A key is a random series and a message's id. */
export class KeySeries {
  /** The methods, as `object.method`, that this server has said it does not serve with `once`. */
  readonly plainMethods = new Set<string>();
  #series = '';
  #endsAt = -Infinity;
  #last: { readonly key: OnceKey; readonly timeoutMs: number } | undefined;

  /** `offeredAt` is when the server's offer arrived, on the clock's `elapsed` scale. */
  constructor(
    readonly offer: OnceOffer,
    private readonly offeredAt: number,
  ) {}

  /** Calls with the same timeout get the same object for a while, so that they can share their head. */
  automaticKey(now: number, timeoutMs: number): OnceKey {
    if (now >= this.#endsAt) {
      const digits = Array.from(crypto.getRandomValues(new Uint8Array(16)), (byte) =>
        byte.toString(16).padStart(2, '0'),
      );
      this.#series = digits.join('');
      this.#endsAt = now + SERIES_LIFETIME_MS;
    } else if (this.#last?.timeoutMs === timeoutMs) return this.#last.key;
    const key = { store: this.offer.store, until: this.#until(this.#endsAt, timeoutMs), series: this.#series };
    this.#last = { key, timeoutMs };
    return key;
  }

  chosenKey(key: string, now: number, timeoutMs: number): OnceKey {
    return { store: this.offer.store, until: this.#until(now, timeoutMs), key };
  }

  /**
   * A wrong guess at the store's time can get a call refused but never run twice, since the store goes by the time that
   * is sent.
   */
  #until(from: number, timeoutMs: number): number {
    const storeTime = this.offer.time + from - this.offeredAt;
    return Math.ceil(storeTime + Math.min(timeoutMs, REPEAT_WINDOW_MS) + CLOCK_ALLOWANCE_MS);
  }
}
