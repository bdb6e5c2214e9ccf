import { isRecord } from '../support/options.js';
import { allocate } from '../wire/bytes.js';
import { HAS_RECORDS } from '../wire/codec.js';
import { failureHead, type Failure, type Refusal } from '../wire/failure.js';
import type { LargeBuffer } from '../wire/large-buffer.js';
import { writeHeader } from '../wire/message.js';
import { overLimit, tooLarge } from '../wire/problems.js';
import {
  DEFAULT_MAX_MESSAGE_BYTES,
  Flag,
  HEADER_BYTES,
  Kind,
  MAX_HEAD_BYTES,
  MAX_SAME_HEAD_BYTES,
  offeredFlags,
  statedLimit,
} from '../wire/protocol.js';
import { forPeer, type Payload } from '../wire/values/payload.js';
import { pack } from '../wire/writer.js';
import type { Channel } from './channel.js';

// A frame of this size fits one TLS record. The size must stay well below LARGE_BYTES, since a large value is sent
// without being queued.
const BATCH_BYTES = 15 * 1024;
// A frame holds at most this many calls, so that the peer works on one frame while the next is being filled.
const BATCH_CALLS = 48;
/** With this much unsent, the peer or the network is not keeping up. */
export const BACKLOG_BYTES = 64 * 1024;
const STREAM_BACKLOG_BYTES = 1024 * 1024;
// Values stop at maxBufferedBytes. This much more is allowed for the small answers to a peer that does not read them.
const ANSWER_BACKLOG_BYTES = 16 * 1024 * 1024;

interface QueuedMessage {
  readonly kind: number;
  readonly flags: number;
  readonly id: number;
  readonly size: number;
  readonly head: Uint8Array | undefined;
  readonly prefix: Uint8Array | undefined;
  readonly body: Uint8Array | undefined;
}

/** Gathers the messages of one turn of the event loop into one frame. */
export class Outbox {
  /** How many frames the channel has taken. A message with a higher ticket has not left this process. */
  framesSent = 0;
  /** The ticket of the message written last. */
  lastTicket = 0;
  /** The optional flags that the peer reads. */
  peerFlags = 0;
  peerMaxMessageBytes = DEFAULT_MAX_MESSAGE_BYTES;
  closed = false;
  #lastCallHead: Uint8Array | undefined;
  #queue: QueuedMessage[] = [];
  #queuedBytes = 0;
  #scheduled = false;
  #lastFrameWasLone = false;
  /**
   * Whether the ends are taking turns with one message each, so that the next message need not wait for others to join
   * it.
   */
  #sendsAtOnce = false;

  /** `overflowed` runs, in a later turn, if far more than `maxBufferedBytes` wait to be sent. */
  constructor(
    private readonly channel: Channel,
    private readonly maxBufferedBytes: number,
    private readonly overflowed: (why: Refusal) => void,
  ) {}

  get unsentBytes(): number {
    return this.#queuedBytes + this.channel.unsentBytes;
  }

  /** Keeps to what the peer's WELCOME or HELLO says that it reads. */
  heed(head: unknown): void {
    if (!isRecord(head)) return;
    this.peerFlags = offeredFlags(head) & (HAS_RECORDS ? ~0 : ~(Flag.RECORDS | Flag.SHAPES));
    this.peerMaxMessageBytes = statedLimit(head, 'maxMessageBytes') ?? this.peerMaxMessageBytes;
  }

  /** Throws if a value of this size may not be sent now. */
  checkRoom(size: number): void {
    if (size > this.peerMaxMessageBytes) throw tooLarge('for the peer, the value', this.peerMaxMessageBytes);
    if (this.unsentBytes + size > this.maxBufferedBytes) {
      throw overLimit('maxBufferedBytes', this.maxBufferedBytes, 'too much is waiting to be sent');
    }
  }

  /** Resolves in a later turn, once there is room to send more. */
  async writable(): Promise<void> {
    await new Promise<void>((resume) => this.channel.defer(resume));
    while (!this.closed && this.unsentBytes > STREAM_BACKLOG_BYTES) {
      await new Promise<void>((resume) => this.channel.whenDrained(resume));
    }
  }

  /** Writes a failure, and what the application threw if there is room for that. */
  fail(kind: number, id: number, failure: Failure, thrown?: Payload): void {
    let head = pack(failureHead(failure));
    if (head.length > MAX_HEAD_BYTES) head = pack(failureHead({ ...failure, hints: undefined }));
    const room = Math.min(this.peerMaxMessageBytes, this.maxBufferedBytes - this.unsentBytes);
    const bytes = thrown && forPeer(thrown, this.peerFlags).bytes;
    const body = bytes && bytes.length <= room ? bytes : undefined;
    this.write(kind, body ? Flag.TAGGED : 0, id, head, undefined, body);
  }

  /** Returns the message's size. `prefix` stands before `body`, and `buffer` is the memory that holds `body`. */
  write(
    kind: number,
    flags: number,
    id: number,
    head?: Uint8Array,
    prefix?: Uint8Array,
    body?: Uint8Array,
    buffer?: LargeBuffer,
  ): number {
    let size = HEADER_BYTES + (head?.length ?? 0) + (prefix?.length ?? 0) + (body?.length ?? 0);
    // A custom socket may answer at once, and so have more written during a flush.
    while (this.#queuedBytes > 0 && this.#queuedBytes + size > BATCH_BYTES) this.flush();
    if (kind === Kind.CALL && head && this.#repeats(head)) {
      flags |= Flag.SAME_HEAD;
      size -= head.length;
      head = undefined;
    }
    this.lastTicket = this.framesSent + 1;
    const frame = body && buffer?.frame(size - body.length, body.length);
    if (frame) {
      writeMessage(frame, 0, { kind, flags, id, size, head, prefix, body: undefined });
      this.#send(frame, () => buffer!.sent());
      return size;
    }
    this.#queue.push({ kind, flags, id, size, head, prefix, body });
    this.#queuedBytes += size;
    if (this.#sendsAtOnce || size > BATCH_BYTES || (kind === Kind.CALL && this.#queue.length >= BATCH_CALLS))
      this.flush();
    else if (!this.#scheduled) {
      this.#scheduled = true;
      this.channel.defer(this.#endOfTurn);
    }
    return size;
  }

  /**
   * Handles an incoming frame with `task`. The messages that follow from the frame leave without waiting for the end of
   * the turn. Other messages do wait, so that a dead connection is noticed while they can still be sent elsewhere.
   */
  respond(task: () => void): void {
    if (this.#scheduled) return task();
    this.#scheduled = true;
    try {
      task();
      if (this.channel.unsentBytes > 0) return;
      this.#sendsAtOnce = this.#lastFrameWasLone;
      this.flush();
    } finally {
      this.channel.soon(this.#endOfTurn);
    }
  }

  flush(): void {
    if (this.#queuedBytes === 0) return;
    const frame = allocate(this.#queuedBytes);
    let at = 0;
    for (const message of this.#queue) at = writeMessage(frame, at, message);
    this.#lastFrameWasLone = this.#queue.length === 1;
    this.#sendsAtOnce = false;
    this.#queue = [];
    this.#queuedBytes = 0;
    this.#send(frame);
  }

  /** Whether the call that is written next can do without this head. */
  #repeats(head: Uint8Array): boolean {
    if (head === this.#lastCallHead) return (this.peerFlags & Flag.SAME_HEAD) !== 0;
    // A head that serves only one call is cut from a large buffer, and keeping the head would keep that buffer in
    // memory.
    this.#lastCallHead = head.buffer.byteLength <= MAX_SAME_HEAD_BYTES ? head : undefined;
    return false;
  }

  #send(frame: Uint8Array, done?: () => void): void {
    if (!this.channel.send(frame, done)) return;
    this.framesSent++;
    if (this.channel.unsentBytes <= this.maxBufferedBytes + ANSWER_BACKLOG_BYTES) return;
    const why = overLimit('maxBufferedBytes', this.maxBufferedBytes, 'the peer is not reading what it is sent');
    this.channel.defer(() => this.overflowed(why));
  }

  readonly #endOfTurn = (): void => {
    // A frame that waits costs hundreds of bytes whatever its size, so behind a backlog frames are filled first.
    if (this.#queuedBytes > 0 && this.channel.unsentBytes > BACKLOG_BYTES) this.channel.whenDrained(this.#sendQueued);
    else this.#sendQueued();
  };

  readonly #sendQueued = (): void => {
    this.#scheduled = this.#sendsAtOnce = false;
    this.flush();
  };
}

function writeMessage(frame: Uint8Array, at: number, message: QueuedMessage): number {
  const { kind, flags, id, size, head, prefix, body } = message;
  writeHeader(frame, at, size, kind, flags, id);
  return append(frame, append(frame, append(frame, at + HEADER_BYTES, head), prefix), body);
}

function append(frame: Uint8Array, at: number, part: Uint8Array | undefined): number {
  if (!part) return at;
  frame.set(part, at);
  return at + part.length;
}
