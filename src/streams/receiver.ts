import type { Attachment, Call } from '../calls/call.js';
import { errorFrom, markDownstream } from '../calls/thrown.js';
import type { RemoteStream } from '../references/remote-types.js';
import { DISPOSE, whenCollected } from '../support/dispose.js';
import { asRefusal, errorOf, parseFailure, type Refusal } from '../wire/failure.js';
import type { Message } from '../wire/message.js';
import { malformed, overLimit } from '../wire/problems.js';
import { Kind } from '../wire/protocol.js';
import { pack } from '../wire/writer.js';
import { costOf, type Attached, type StreamLink } from './link.js';

const MAX_WINDOW_BYTES = 2 * 1024 * 1024;
const DONE = { done: true, value: undefined } as const;

interface BufferedItem {
  // The item stays undecoded, so that it takes only the memory that it was given credit for.
  readonly message: Message;
  readonly attached: Attached;
  /** The memory that the stubs and streams inside the item take. */
  readonly weight: number;
}

interface Reader {
  resolve(step: IteratorResult<unknown>): void;
  reject(error: Error): void;
}

export interface ReceiverLink extends StreamLink<StreamReceiver> {
  /** How many items may yet come for streams that were stopped. Any other item for an unknown stream is not read. */
  lateItems: number;
}

const EXPIRIES: readonly Refusal['reason'][] = ['certificate-expired', 'token-expired', 'grant-expired'];
const cuts = new WeakSet<object>();

/** Whether a stream ended with this error for a lost connection, a closing server or an expiry, and not by a decision. */
export function isCutOff(error: unknown): boolean {
  return cuts.has(error as object);
}

function notingCut(error: Error, { code, reason }: Refusal): Error {
  if (code === 'CONNECTION_LOST' || code === 'UNAVAILABLE' || EXPIRIES.includes(reason)) cuts.add(error);
  return error;
}

/** Takes a peer's stream, and gives credit for more as the application reads. */
export class StreamReceiver implements Attachment {
  readonly isStream = true;
  readonly sent = false;
  #items: BufferedItem[] = [];
  #readers: Reader[] = [];
  #credit = 0;
  #queuedCost = 0;
  #started = false;
  #open = true;
  #error: Error | undefined;

  constructor(
    private readonly link: ReceiverLink,
    readonly id: number,
    private readonly call: Call,
  ) {
    link.open.add(this);
    call.adopt(this);
  }

  /**
   * Makes the iterator that the application holds. If the application drops it, the stream stops once it is collected.
   */
  handle(): RemoteStream<unknown> {
    const stream: RemoteStream<unknown> = {
      // A waiting reader keeps the stream from being collected, since only the waiting loop may still refer to the
      // stream.
      next: () => new Promise((resolve, reject) => this.#read({ resolve, reject, ...{ stream } })),
      return: () => {
        this.release();
        return Promise.resolve(DONE);
      },
      [Symbol.asyncIterator]: () => stream,
      [DISPOSE]: () => this.release(),
    };
    whenCollected.register(stream, this);
    return stream;
  }

  item(message: Message): void {
    const { runtime, usage, codec } = this.link;
    if (this.#credit <= 0) throw malformed('a stream sent more than it had credit for');
    const cost = costOf(message.size);
    this.#credit -= cost;
    const { maxBufferedBytes } = runtime.limits;
    let problem = this.call.standing.problem();
    if (problem) this.call.lapsed?.(problem);
    else if (usage.bufferedBytes + cost > maxBufferedBytes) {
      problem = overLimit('maxBufferedBytes', maxBufferedBytes, 'too much has been received and not yet read');
    }
    if (problem) {
      codec.discard(message);
      return this.abort(problem);
    }
    try {
      const attached = codec.take(message, this.call);
      this.#items.push(this.#count({ message, attached, weight: message.weight }, 1));
    } catch (error) {
      return this.abort(asRefusal(error));
    }
    if (this.#readers.length === 0) message.detach();
    this.#serve();
  }

  /** The sender has finished. The items that were sent before the end are still read first. */
  ended(message: Message): void {
    const failure = message.unreadBytes > 0 ? parseFailure(message.head()) : undefined;
    const error = failure && errorFrom(failure, this.link.codec.openThrown(message, this.call));
    this.#close(error && !failure.thrown ? notingCut(error, failure) : error);
    this.#serve();
  }

  lost(why: Refusal): void {
    this.#close(notingCut(errorOf(why, 'ran'), why));
    this.#serve();
  }

  abort(why: Refusal): void {
    this.#drop(errorOf(why, 'ran'));
  }

  release(): void {
    this.#drop(undefined);
    this.#error = undefined;
  }

  #drop(error: Error | undefined): void {
    const incomplete = this.#open || this.#items.length > 0;
    if (this.#open) {
      this.link.outbox.write(Kind.STOP, 0, this.id);
      this.link.lateItems += Math.max(Math.ceil(this.#credit / costOf(0)), 0);
    }
    for (const item of this.#items.splice(0)) this.#count(item, -1).attached.release();
    if (incomplete) this.#close(error);
    this.#serve();
  }

  #close(error: Error | undefined): void {
    if (error) {
      markDownstream(error);
      this.call.nameIn?.(error);
    }
    this.#error = error;
    if (!this.#open) return;
    this.#open = false;
    this.link.open.remove(this);
    this.link.usage.work(this.#started ? -1 : 0);
  }

  #read(reader: Reader): void {
    if (this.#open && !this.#started) this.link.usage.work(1);
    this.#started = true;
    this.#readers.push(reader);
    this.#serve();
  }

  #serve(): void {
    while (this.#readers.length > 0 && this.#items.length > 0) {
      const { message, attached } = this.#count(this.#items.shift()!, -1);
      try {
        const value = this.link.codec.decode(message, attached, this.call);
        this.#readers.shift()!.resolve({ done: false, value });
      } catch (error) {
        this.#error = errorOf(asRefusal(error), 'ran');
        return this.#drop(this.#error);
      }
    }
    if (this.#open) return this.#topUp();
    if (this.#items.length > 0) return;
    if (this.#error && !this.call.isIncoming) this.call.observer?.failed(this.#error);
    this.call.forget(this);
    for (const reader of this.#readers.splice(0)) {
      if (this.#error) reader.reject(this.#error);
      else reader.resolve(DONE);
      this.#error = undefined;
    }
  }

  #topUp(): void {
    const { runtime, open, outbox } = this.link;
    // The streams of a connection share its buffer.
    const window = Math.min(MAX_WINDOW_BYTES, Math.ceil(runtime.limits.maxBufferedBytes / 8 / open.size));
    const more = window - this.#credit - this.#queuedCost;
    if (!this.#started || more < window / 2) return;
    this.#credit += more;
    outbox.write(Kind.CREDIT, 0, this.id, pack(more));
  }

  /** An item enters (1) or leaves (-1) the queue. */
  #count(item: BufferedItem, sign: number): BufferedItem {
    const cost = costOf(item.message.size);
    this.#queuedCost += sign * cost;
    this.link.usage.bufferedBytes += sign * (cost + item.weight);
    return item;
  }
}
