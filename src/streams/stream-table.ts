import type { Call } from '../calls/call.js';
import { IdTable } from '../support/id-table.js';
import type { Refusal } from '../wire/failure.js';
import type { Message } from '../wire/message.js';
import { malformed, overLimit } from '../wire/problems.js';
import { Kind } from '../wire/protocol.js';
import type { ItemCodec, ConnectionLink, StreamLink } from './link.js';
import { StreamReceiver, type ReceiverLink } from './receiver.js';
import { StreamSender } from './sender.js';

/** The open streams of one connection, in both directions. */
export class StreamTable {
  readonly #sending: StreamLink<StreamSender>;
  readonly #receiving: ReceiverLink;
  #lastId = 0;

  constructor(link: ConnectionLink, codec: ItemCodec) {
    this.#sending = { ...link, codec, open: new IdTable() };
    this.#receiving = { ...link, codec, open: new IdTable(), lateItems: 0 };
  }

  get size(): number {
    return this.#sending.open.size + this.#receiving.open.size;
  }

  send(source: AsyncIterable<unknown>, call: Call): StreamSender {
    const { open } = this.#withRoom(this.#sending);
    this.#lastId = open.freeId(this.#lastId);
    return new StreamSender(this.#sending, this.#lastId, source, call);
  }

  receive(id: unknown, call: Call): StreamReceiver {
    if (isStreamId(id) && !this.#receiving.open.get(id))
      return new StreamReceiver(this.#withRoom(this.#receiving), id, call);
    throw malformed('an attachment is not a reference or a new stream');
  }

  /** Handles the kinds of message that belong to a stream. Returns false for any other. */
  handle(message: Message): boolean {
    const { kind, id } = message;
    if (kind === Kind.ITEM) this.#item(message);
    else if (kind === Kind.END) this.#receiving.open.get(id)?.ended(message);
    else if (kind === Kind.STOP) this.#sending.open.get(id)?.stopped();
    else if (kind === Kind.CREDIT) {
      const credit = message.head();
      if (typeof credit !== 'number' || !(credit > 0)) throw malformed('credit must be a number above zero');
      this.#sending.open.get(id)?.grant(credit);
    } else return false;
    return true;
  }

  endAll(why: Refusal): void {
    for (const receiver of this.#receiving.open.list()) receiver.lost(why);
    for (const sender of this.#sending.open.list()) sender.abort(why);
  }

  #item(message: Message): void {
    const link = this.#receiving;
    const receiver = link.open.get(message.id);
    if (receiver) return receiver.item(message);
    if (link.lateItems === 0) return;
    link.lateItems--;
    link.codec.discard(message);
  }

  #withRoom<L extends StreamLink<{ readonly id: number }>>(link: L): L {
    const { maxStreams } = link.runtime.limits;
    if (link.open.size >= maxStreams) throw overLimit('maxStreams', maxStreams, 'too many streams are open');
    return link;
  }
}

export function isStreamId(value: unknown): value is number {
  return typeof value === 'number' && value >>> 0 === value;
}
