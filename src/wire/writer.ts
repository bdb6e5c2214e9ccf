// This file writes MessagePack piece by piece. The libraries write only whole values, which would have to be walked
// twice: once to check them, and once to write them.
import { utf8Length } from './bytes.js';
import { LARGE_BYTES, LargeBuffer } from './large-buffer.js';
import { tooLarge } from './problems.js';

// Small values are written one after another into a buffer of this size, since a buffer for each would cost more.
const SLAB_BYTES = 64 * 1024;
const SLACK_BYTES = 2048;
// The longest header is a float's, whose type byte has eight more bytes after it.
const MAX_HEADER_BYTES = 9;
// For longer strings, the runtime's encoder is quicker than a loop.
const MAX_SHORT_LENGTH = 127;
const utf8 = new TextEncoder();
const float = new DataView(new ArrayBuffer(8));
const floatBytes = new Uint8Array(float.buffer);

// A writer takes the slab and gives it back, since a getter in the value may start another writer.
let slab: Uint8Array | undefined;
let slabUsed = 0;

/** Encodes data that holds only what MessagePack carries. */
export function pack(data: unknown): Uint8Array {
  const writer = new Writer();
  writer.plain(data);
  return writer.finish();
}

export class Writer {
  /** The memory of a large value. Whoever finishes the writer releases the buffer. */
  buffer: LargeBuffer | undefined;
  #bytes = slab ?? new Uint8Array(SLAB_BYTES);
  #start = slab ? slabUsed : 0;
  #at = this.#start;
  #end = Math.min(this.#start + LARGE_BYTES, SLAB_BYTES);

  /** The writer refuses to write more than `maxBytes`, and its error then calls the value `name`. */
  constructor(
    private readonly maxBytes = Infinity,
    private readonly name = '',
  ) {
    slab = undefined;
  }

  get length(): number {
    return this.#at - this.#start;
  }

  plain(data: unknown): void {
    if (typeof data === 'string') this.string(data);
    else if (typeof data === 'number') this.number(data);
    else if (typeof data === 'boolean') this.byte(data ? 0xc3 : 0xc2);
    else if (data === null) this.byte(0xc0);
    else if (data === undefined) for (const byte of [0xd4, 0, 0]) this.byte(byte);
    else if (data instanceof Uint8Array) this.binary(data);
    else if (Array.isArray(data)) {
      this.list(data.length);
      for (const item of data) this.plain(item);
    } else {
      const entries = Object.entries(data);
      this.map(entries.length);
      for (const [key, item] of entries) {
        this.string(key);
        this.plain(item);
      }
    }
  }

  byte(byte: number): void {
    this.#reserve(1);
    this.#bytes[this.#at++] = byte;
  }

  /** Whole numbers from `firstRecordId` to 127 take two bytes, since the one byte may stand for a record. */
  number(value: number, firstRecordId = 0x80): void {
    this.#reserve(MAX_HEADER_BYTES);
    const bytes = this.#bytes;
    if ((value | 0) === value && value >= -32 && value < firstRecordId) bytes[this.#at++] = value;
    else if (value >>> 0 === value) this.#unsigned(0xcc, value);
    else if ((value | 0) === value) this.#sized(0xd0, value, value >= -0x80 ? 0 : value >= -0x8000 ? 1 : 2);
    else {
      float.setFloat64(0, value);
      bytes[this.#at++] = 0xcb;
      for (let index = 0; index < 8; index++) bytes[this.#at++] = floatBytes[index]!;
    }
  }

  /** Writes the text if it is short and ASCII, as most text is, and says whether it was written. */
  ascii(text: string): boolean {
    const { length } = text;
    if (length > MAX_SHORT_LENGTH) return false;
    this.#reserve(length + 2);
    const bytes = this.#bytes;
    let at = this.#at;
    if (length > 31) bytes[at++] = 0xd9;
    bytes[at++] = length > 31 ? length : 0xa0 | length;
    for (let index = 0; index < length; index++) {
      const code = text.charCodeAt(index);
      if (code > 0x7f) return false;
      bytes[at++] = code;
    }
    this.#at = at;
    return true;
  }

  string(text: string): void {
    if (this.ascii(text)) return;
    const size = utf8Length(text);
    this.#reserve(MAX_HEADER_BYTES + size);
    if (size < 32) this.#bytes[this.#at++] = 0xa0 | size;
    else this.#unsigned(0xd9, size);
    utf8.encodeInto(text, this.#bytes.subarray(this.#at));
    this.#at += size;
  }

  binary(bytes: Uint8Array): void {
    // A subclass may give `length` another meaning, and any bytes left unwritten here would hold earlier messages.
    const length = Reflect.get(Uint8Array.prototype, 'length', bytes);
    this.#reserve(MAX_HEADER_BYTES + length);
    this.#unsigned(0xc4, length);
    this.raw(bytes, length);
  }

  /** Copies what is MessagePack already. */
  raw(bytes: Uint8Array, length = bytes.length): void {
    this.#reserve(length);
    this.#bytes.set(bytes, this.#at);
    this.#at += length;
  }

  /** Opens a list. `length` values must follow. */
  list(length: number): void {
    this.#container(0x90, 0xdb, length);
  }

  /** Opens a map. `size` pairs of a key and a value must follow. */
  map(size: number): void {
    this.#container(0x80, 0xdd, size);
  }

  finish(): Uint8Array {
    if (this.length > this.maxBytes) throw tooLarge(this.name, this.maxBytes);
    this.#returnSlab(this.#at);
    return this.#bytes.subarray(this.#start, this.#at);
  }

  #container(fixed: number, type: number, count: number): void {
    this.#reserve(MAX_HEADER_BYTES + count);
    if (count < 16) this.#bytes[this.#at++] = fixed | count;
    else this.#sized(type, count, count < 0x10000 ? 1 : 2);
  }

  #unsigned(type: number, value: number): void {
    this.#sized(type, value, value < 0x100 ? 0 : value < 0x10000 ? 1 : 2);
  }

  /** The forms with 8, 16 and 32 bits have three type bytes in a row, and `form` counts from the first. */
  #sized(type: number, value: number, form: number): void {
    const bytes = this.#bytes;
    bytes[this.#at++] = type + form;
    for (let shift = (8 << form) - 8; shift >= 0; shift -= 8) bytes[this.#at++] = value >> shift;
  }

  #reserve(size: number): void {
    if (this.#at + size > this.#end) this.#grow(size);
  }

  #grow(size: number): void {
    const written = this.#bytes.subarray(this.#start, this.#at);
    const needed = written.length + size;
    if (needed - MAX_HEADER_BYTES > this.maxBytes) throw tooLarge(this.name, this.maxBytes);
    const old = this.buffer;
    this.#returnSlab(this.#start);
    if (needed > LARGE_BYTES) this.buffer = new LargeBuffer(Math.max(needed + SLACK_BYTES, 2 * written.length));
    this.#bytes = this.buffer?.body ?? new Uint8Array(SLAB_BYTES);
    this.#bytes.set(written);
    old?.release();
    this.#start = 0;
    this.#at = written.length;
    this.#end = this.buffer ? this.#bytes.length : LARGE_BYTES;
  }

  #returnSlab(used: number): void {
    if (this.buffer) return;
    slab = this.#bytes;
    slabUsed = used;
  }
}
