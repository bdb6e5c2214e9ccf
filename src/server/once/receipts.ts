import type { Outbox } from '../../transport/outbox.js';
import { Kind } from '../../wire/protocol.js';

/** The part of the ledger that receipts report to. */
export interface ReceiptBook {
  /** The connections that have answers to confirm. */
  readonly unconfirmed: Set<Receipts>;
  forget(ids: readonly string[]): void;
}

const BATCH = 512;
const MAX_WAITING = 16_384;
const MAX_SILENT_TICKS = 40;

/**
 * Learns which answers a client has read, by sending a question that the client reads after those answers. A call that
 * was sent once and answered is never sent again, so its record can go long before it would expire.
 */
export class Receipts {
  #waiting: string[] = [];
  /** The records that the open question is about. */
  #asked: string[] | undefined;
  #question = 0;
  #silentTicks = 0;

  constructor(
    private readonly book: ReceiptBook,
    private readonly outbox: Outbox,
  ) {}

  /** The record's answer has just been written to the outbox. */
  add(id: string): void {
    if (this.#waiting.length === 0) this.book.unconfirmed.add(this);
    if (this.#waiting.length < MAX_WAITING) this.#waiting.push(id);
    if (this.#waiting.length >= BATCH) this.#ask();
  }

  confirmed(question: number): void {
    if (question !== this.#question || !this.#asked) return;
    this.book.forget(this.#asked);
    this.#asked = undefined;
  }

  /** Asks about a batch that is slow to fill. The records of a client that stays silent are left to expire. */
  tick(): void {
    if (this.#asked) this.#silentTicks++;
    if (this.outbox.closed || (this.#asked && this.#silentTicks > MAX_SILENT_TICKS)) {
      this.#waiting = [];
      this.#asked = undefined;
    }
    if (this.#waiting.length > 0) this.#ask();
    else if (!this.#asked) this.book.unconfirmed.delete(this);
  }

  #ask(): void {
    if (this.#asked) return;
    this.#asked = this.#waiting;
    this.#waiting = [];
    this.#silentTicks = 0;
    this.#question = (this.#question + 1) >>> 0;
    this.outbox.write(Kind.CONFIRM, 0, this.#question);
  }
}
