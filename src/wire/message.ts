import { messageOf } from '../errors.js';
import { printable } from '../support/text.js';
import { HAS_RECORDS, unpack, unpackSparse, type KnownRecords } from './codec.js';
import { LARGE_BYTES } from './large-buffer.js';
import { malformed, overLimit } from './problems.js';
import { Flag, HEADER_BYTES, MAX_HEAD_BYTES, MAX_RECORDS } from './protocol.js';
import type { RecentHeads } from './recent-heads.js';
import { scan, type Extent } from './scan.js';

const MAX_HEAD_DEPTH = 16;
const MAX_HEAD_WEIGHT = 32 * MAX_HEAD_BYTES;
const HEAD_TOO_LONG = `its head takes more than ${MAX_HEAD_BYTES} bytes`;

/** Memory that values share with those of other connections. */
export interface SharedRoom {
  /** Throws if there is no room for this many more bytes. */
  checkRoom(weight: number): void;
}

/** One message of a frame. Its values are decoded one at a time, and only when asked for. */
export class Message {
  readonly kind: number;
  readonly flags: number;
  readonly id: number;
  /** Bytes on the wire, with the header. */
  readonly size: number;
  /** About how much memory the values read so far take. */
  weight = 0;
  shared: SharedRoom | undefined;
  #frame: Uint8Array;
  #at: number;
  #end: number;

  /** Reads the header at `start`; throws if the frame does not hold the whole message. */
  constructor(frame: Uint8Array, start: number) {
    if (frame.length - start < HEADER_BYTES) throw malformed('a header is cut short');
    this.size = readUint32(frame, start);
    if (this.size < HEADER_BYTES || this.size > frame.length - start)
      throw malformed('its size does not fit its frame');
    this.kind = frame[start + 4]!;
    this.flags = frame[start + 5]!;
    this.id = readUint32(frame, start + 6);
    this.#frame = frame;
    this.#at = start + HEADER_BYTES;
    this.#end = start + this.size;
  }

  get unreadBytes(): number {
    return this.#end - this.#at;
  }

  /** The next value, which is part of the protocol and so is small. */
  head(): unknown {
    const limit = Math.min(this.#end, this.#at + MAX_HEAD_BYTES);
    const overrun = limit < this.#end ? HEAD_TOO_LONG : undefined;
    const extent = scan(this.#frame, this.#at, limit, MAX_HEAD_DEPTH, false, overrun);
    if (extent.weight > MAX_HEAD_WEIGHT) throw malformed('decoded, its head would take too much memory');
    this.weight += extent.weight;
    return this.#decode(extent, false);
  }

  /** Like `head`, but checked by `parser`, and perhaps the same object as for an earlier message. */
  callHead<Head>(recent: RecentHeads<Head>, parser: { parseHead(head: unknown): Head }): Head {
    const start = this.#at;
    const isLeftOut = (this.flags & Flag.SAME_HEAD) !== 0;
    const known = isLeftOut ? recent.last : recent.find(this.#frame, start, this.#end);
    // If this head is malformed, the next call must not fall back on an earlier head.
    recent.last = known;
    if (known) {
      if (!isLeftOut) this.#at += known.size;
      this.weight += known.weight;
      return known.head;
    }
    if (isLeftOut) throw malformed('a call has no head, and cannot take that of the call before it');
    const head = parser.parseHead(this.head());
    recent.offer(this.#frame, start, { head, size: this.#at - start, weight: this.weight });
    return head;
  }

  /** The records that the body uses, if they are among the shapes that the sender has shared. */
  records(shapes: KnownRecords): KnownRecords | undefined {
    if (!HAS_RECORDS || !(this.flags & Flag.SHAPES)) return undefined;
    const count = this.#frame[this.#at]!;
    if (!(count < this.unreadBytes && count <= MAX_RECORDS)) throw malformed('the list of shapes is too long');
    const records = new Array<readonly string[]>(count);
    for (let index = 0; index < count; index++) {
      const keys = shapes[this.#frame[++this.#at]!];
      if (!keys) throw malformed('a value has a shape that was never sent');
      records[index] = keys;
    }
    this.#at++;
    return records;
  }

  /** The next value, which is the application's; `room` is how much memory it may take. */
  value(maxDepth: number, room: number, maxBufferedBytes: number, known?: KnownRecords): unknown {
    const records = known ?? (this.flags & Flag.RECORDS) !== 0;
    const extent = scan(this.#frame, this.#at, this.#end, maxDepth, records);
    const { weight, soleBinaryBytes } = extent;
    this.weight += weight;
    if (this.weight > room) {
      throw overLimit('maxBufferedBytes', maxBufferedBytes, 'decoded, this value would take too much memory');
    }
    this.shared?.checkRoom(this.weight);
    // A byte array is copied, unless it is most of a buffer that holds nothing but this message.
    const isBulk = soleBinaryBytes > LARGE_BYTES && soleBinaryBytes * 2 > this.size;
    const isAlone = this.#frame.buffer.byteLength === this.size && this.#frame.length === this.size;
    return this.#decode(extent, isBulk && isAlone, known);
  }

  /** Lets go of the rest of the frame, so that keeping this message does not keep its neighbours. */
  detach(): void {
    if (this.size * 2 > this.#frame.buffer.byteLength) return;
    this.#frame = this.#frame.slice(this.#at, this.#end);
    this.#at = 0;
    this.#end = this.#frame.length;
  }

  #decode({ end, hasCostlyGaps }: Extent, share: boolean, known?: KnownRecords): unknown {
    const start = this.#at;
    this.#at = end;
    try {
      if (hasCostlyGaps) return unpackSparse(this.#frame, start, end, known);
      return unpack(this.#frame, start, end, share, known);
    } catch (error) {
      throw malformed(printable(messageOf(error), 100));
    }
  }
}

export function writeHeader(
  frame: Uint8Array,
  at: number,
  size: number,
  kind: number,
  flags: number,
  id: number,
): void {
  writeUint32(frame, at, size);
  frame[at + 4] = kind;
  frame[at + 5] = flags;
  writeUint32(frame, at + 6, id);
}

function readUint32(bytes: Uint8Array, at: number): number {
  return ((bytes[at]! << 24) | (bytes[at + 1]! << 16) | (bytes[at + 2]! << 8) | bytes[at + 3]!) >>> 0;
}

function writeUint32(bytes: Uint8Array, at: number, value: number): void {
  bytes[at] = value >>> 24;
  bytes[at + 1] = value >>> 16;
  bytes[at + 2] = value >>> 8;
  bytes[at + 3] = value;
}
