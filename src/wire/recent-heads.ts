import { MAX_SAME_HEAD_BYTES } from './protocol.js';

const MAX_HEADS = 8;
const MAX_BYTES = 96;
// A few bytes can decode to kilobytes, and heads are kept even for callers who were never admitted.
const MAX_WEIGHT = 2 * MAX_SAME_HEAD_BYTES;

interface Decoded<Head> {
  readonly head: Head;
  readonly size: number;
  readonly weight: number;
}

/**
 * The call heads that one peer sent last, since decoding a head costs more than the rest of a small call. Only the
 * decoding is saved: what a head names is looked up, and admitted, for each call.
 */
export class RecentHeads<Head> {
  /** The head of the latest call, unless that head was malformed or too heavy. */
  last: Decoded<Head> | undefined;
  readonly #entries: { readonly bytes: Uint8Array; readonly decoded: Decoded<Head> }[] = [];
  #misses = 0;

  /** No MessagePack value is the beginning of another, so equal bytes at `start` are the whole head. */
  find(frame: Uint8Array, start: number, end: number): Decoded<Head> | undefined {
    for (const { bytes, decoded } of this.#entries) {
      if (bytes.length > end - start) continue;
      // The comparison starts at the end, since heads mostly begin alike.
      let at = bytes.length - 1;
      while (at >= 0 && bytes[at] === frame[start + at]) at--;
      if (at < 0) return decoded;
    }
    return undefined;
  }

  /** Keeps only every eighth head for longer, so that heads that never recur cost little and push out little. */
  offer(frame: Uint8Array, start: number, decoded: Decoded<Head>): void {
    if (decoded.weight > MAX_WEIGHT) return;
    this.last = decoded;
    if (decoded.size > MAX_BYTES) return;
    this.#misses++;
    if (this.#misses % MAX_HEADS !== 0) return;
    this.#entries.unshift({ bytes: frame.slice(start, start + decoded.size), decoded });
    if (this.#entries.length > MAX_HEADS) this.#entries.pop();
  }
}
