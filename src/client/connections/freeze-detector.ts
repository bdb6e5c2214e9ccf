import type { Clock } from '../../support/clock.js';

/** Notices that this process has stood still, as a serverless function does between invocations. */
export class FreezeDetector {
  #lastSeenAt: number;

  /** A gap of more than `longestGapMs` between two checks is a freeze. */
  constructor(
    private readonly clock: Clock,
    private readonly longestGapMs: number,
  ) {
    this.#lastSeenAt = clock.now();
  }

  /**
   * Whether the process has been frozen since the last check. This goes by the date, since `elapsed` stops while a
   * machine sleeps.
   */
  check(): boolean {
    const before = this.#lastSeenAt;
    this.#lastSeenAt = this.clock.now();
    return this.#lastSeenAt - before > this.longestGapMs;
  }
}
