import type { RemoteError } from '../../errors.js';
import { overLimit } from '../../wire/problems.js';

/** A connection of either kind that has shown no credential. */
export interface AnonymousHolder {
  /** All that the connection makes the server keep: what is arriving, in use, or waiting to be sent. */
  readonly heldBytes: number;
  /** Ends the connection once the running code, which may be in the middle of its work, is done. */
  drop(why: RemoteError): void;
}

/** The memory that all of a server's connections without a credential share, WebSockets and HTTP alike. */
export class AnonymousMemory {
  /**
   * What each holder held when it last grew. A holder does not report that it has shrunk, so the total can be too high.
   */
  readonly #held = new Map<AnonymousHolder, number>();
  #total = 0;

  constructor(private readonly maxBytes: number) {}

  /** Call this whenever a holder may have grown. That holder, or others, may be dropped. */
  count(holder: AnonymousHolder): void {
    this.#note(holder);
    if (this.#total <= this.maxBytes) return;
    for (const each of this.#held.keys()) this.#note(each);
    while (this.#total > this.maxBytes) {
      const [largest] = [...this.#held].reduce((most, each) => (each[1] > most[1] ? each : most));
      this.forget(largest);
      largest.drop(
        overLimit('maxAnonymousBytes', this.maxBytes, 'connections with no credential hold too much memory'),
      );
    }
  }

  /** The holder has shown a credential, or has closed. */
  forget(holder: AnonymousHolder): void {
    this.#total -= this.#held.get(holder) ?? 0;
    this.#held.delete(holder);
  }

  #note(holder: AnonymousHolder): void {
    const bytes = holder.heldBytes;
    this.#total += bytes - (this.#held.get(holder) ?? 0);
    this.#held.set(holder, bytes);
  }
}
