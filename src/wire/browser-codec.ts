// In a browser, .ci/bundle.mjs puts this file in the place of codec.ts and colliding-keys.ts. This codec is smaller,
// but it is slower and has no records.
import { Decoder } from '@msgpack/msgpack';

export const HAS_RECORDS = false;

// `scan` lets no extension through but the one for `undefined`.
const decoder = new Decoder({ extensionCodec: { tryToEncode: () => null, decode: () => undefined } });

export function unpack(bytes: Uint8Array, start: number, end: number): unknown {
  const value = bytes.subarray(start, end);
  // The decoder cuts byte arrays out with `subarray`. They are copied instead, so that they do not show the rest of the
  // frame.
  return decoder.decode(Object.assign(value, { subarray: (from: number, to: number) => value.slice(from, to) }));
}

export const unpackSparse = unpack;

/**
 * Stands in for the budget in colliding-keys.ts, which keeps one caller from stalling others. A page needs none, since
 * only its own server sends to it.
 */
export class KeyBudget {
  fill(parts: readonly unknown[], stride: number, insert: (index: number) => number): void {
    for (let index = 0; index < parts.length; index += stride) insert(index);
  }

  payForString(): void {}
}
