import type { Clock } from '../../../support/clock.js';
import { issuerUnavailable } from '../refusal.js';

/**
 * Lets a burst of requests reach an issuer a few at a time. A request waits for its turn as long as the issuer keeps
 * answering others, so that only an outage fails the request, and never the size of the burst.
 */
export class Turns {
  readonly #waiting = new Set<() => void>();
  #running = 0;
  #succeededAt = -Infinity;

  constructor(
    private readonly atOnce: number,
    private readonly patienceMs: number,
    private readonly clock: Clock,
  ) {}

  async run<T>(request: () => Promise<T>): Promise<T> {
    const queuedAt = this.clock.elapsed();
    if (this.#running < this.atOnce) this.#running++;
    else await new Promise<void>((resume) => this.#waiting.add(resume));
    try {
      if (this.clock.elapsed() - Math.max(queuedAt, this.#succeededAt) >= this.patienceMs) {
        throw issuerUnavailable(`The issuer has given no token for ${this.patienceMs} ms; try again later`);
      }
      const result = await request();
      this.#succeededAt = this.clock.elapsed();
      return result;
    } finally {
      const [next] = this.#waiting;
      if (next && this.#waiting.delete(next)) next();
      else this.#running--;
    }
  }
}
