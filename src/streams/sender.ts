import type { Call } from '../calls/call.js';
import type { Report } from '../calls/thrown.js';
import { Kind } from '../wire/protocol.js';
import { costOf, type StreamLink } from './link.js';
import { Pump } from './pump.js';

// After this many bytes, other work gets a turn, however much credit the peer has given.
const BYTES_PER_TURN = 256 * 1024;

/** Sends a stream over a WebSocket, as far as the peer has given credit. Nothing is read before the first credit. */
export class StreamSender extends Pump {
  #credit = 0;
  #started = false;
  /** The cost of the items that were sent since other work had a turn. */
  #burst = 0;

  constructor(
    private readonly link: StreamLink<StreamSender>,
    readonly id: number,
    source: AsyncIterable<unknown>,
    call: Call,
  ) {
    super(source, call, link.runtime);
    link.open.add(this);
    call.adopt(this);
  }

  grant(credit: number): void {
    this.#credit += credit;
    if (!this.#started) this.link.usage.work(1);
    this.#started = true;
    this.resume();
  }

  protected get hasRoom(): boolean {
    return this.#credit > 0;
  }

  protected write(item: unknown): Promise<void> | undefined {
    const cost = costOf(this.link.codec.sendItem(this.id, item, this.call));
    this.#credit -= cost;
    this.#burst += cost;
    if (this.#burst < BYTES_PER_TURN) return undefined;
    this.#burst = 0;
    return this.link.outbox.writable();
  }

  protected writeEnd(failed: Report | undefined): void {
    if (failed) this.link.outbox.fail(Kind.END, this.id, failed.failure, failed.payload);
    else this.link.outbox.write(Kind.END, 0, this.id);
  }

  protected release(): void {
    this.link.open.remove(this);
    this.call.forget(this);
    this.link.usage.work(this.#started ? -1 : 0);
  }
}
