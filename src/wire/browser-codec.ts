// Takes the place of codec.ts and two of its neighbours in a browser, through .ci/bundle.mjs. It is slower
// and has no records, and it is 12 KB smaller, gzipped.
import { Decoder } from '@msgpack/msgpack';

export const HAS_RECORDS = false;

// `scan` lets no extension through but the one for `undefined`.
const decoder = new Decoder({ extensionCodec: { tryToEncode: () => null, decode: () => undefined } });
const utf8 = new TextEncoder();
const CONSTANTS = new Map<unknown, number[]>([
  [undefined, [0xd4, 0, 0]],
  [null, [0xc0]],
  [false, [0xc2]],
  [true, [0xc3]],
]);

/** The library's encoder would write `undefined` as nil, and plain data needs only a few of its forms. */
export function pack(data: unknown): Uint8Array {
  let bytes = new Uint8Array(256);
  let length = 0;
  const put = (part: ArrayLike<number>): void => {
    if (length + part.length > bytes.length) {
      const old = bytes;
      (bytes = new Uint8Array(2 * (length + part.length))).set(old);
    }
    bytes.set(part, length);
    length += part.length;
  };
  // The form with 32 bits follows the one with 16.
  const sized = (count: number, type16: number, fixed = 0, maxFixed = -1): void => {
    if (count <= maxFixed) put([fixed | count]);
    else put(count < 0x10000 ? [type16, count >> 8, count] : [type16 + 1, count >> 24, count >> 16, count >> 8, count]);
  };
  const write = (value: unknown): void => {
    if (typeof value === 'number') {
      if (value >>> 0 === value) return sized(value, 0xcd, 0, 0x7f);
      const float = new DataView(new ArrayBuffer(8));
      float.setFloat64(0, value);
      put([0xcb, ...new Uint8Array(float.buffer)]);
    } else if (typeof value === 'string') {
      const text = utf8.encode(value);
      sized(text.length, 0xda, 0xa0, 31);
      put(text);
    } else if (value instanceof Uint8Array) {
      sized(value.length, 0xc5);
      put(value);
    } else if (Array.isArray(value)) {
      sized(value.length, 0xdc, 0x90, 15);
      for (const item of value) write(item);
    } else if (CONSTANTS.has(value)) put(CONSTANTS.get(value)!);
    else {
      const entries = Object.entries(value as object);
      sized(entries.length, 0xde, 0x80, 15);
      for (const entry of entries) entry.forEach(write);
    }
  };
  write(data);
  return bytes.slice(0, length);
}

export function unpack(bytes: Uint8Array, start: number, end: number): unknown {
  const value = bytes.subarray(start, end);
  // The decoder cuts byte arrays out with `subarray`, and they must not show the rest of the frame.
  return decoder.decode(Object.assign(value, { subarray: (from: number, to: number) => value.slice(from, to) }));
}

export const unpackSparse = unpack;

// In place of records.ts: no byte begins a record, and no shapes are collected.
export const RECORD_EXTENSION = NaN;
export const FIRST_RECORD_ID = NaN;
export const scanDefinition = undefined;
export class Shapes {
  recur = (): boolean => false;
  add(): void {}
}

/** In place of colliding-keys.ts, which keeps one caller from stalling others. A page has only its own server. */
export class KeyBudget {
  fill(parts: readonly unknown[], stride: number, insert: (index: number) => number): void {
    for (let index = 0; index < parts.length; index += stride) insert(index);
  }

  payForString(): void {}
}
