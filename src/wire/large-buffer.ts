import { allocate } from './bytes.js';

/** From this size on, a value is worth a buffer of its own. */
export const LARGE_BYTES = 16 * 1024;
const HEADROOM_BYTES = 512;
// Fresh memory costs a page fault every 4 KiB and hurries the collector, so this much is kept for the next value.
const MAX_SPARE_BYTES = 4 * 1024 * 1024;

const spares: Uint8Array[] = [];
let spareBytes = 0;

/**
 * The memory of one large encoded value, with room in front to build its frame without a copy. The memory is used again
 * only when its owner and the socket have both let go. A buffer that is never released is left to the collector.
 */
export class LargeBuffer {
  /** Where the value goes. */
  readonly body: Uint8Array;
  readonly #memory: Uint8Array;
  #owned = true;
  #sending = false;

  constructor(size: number) {
    const needed = HEADROOM_BYTES + size;
    const index = spares.findLastIndex(({ length }) => length >= needed && length <= 2 * needed);
    this.#memory = index < 0 ? allocate(needed) : spares.splice(index, 1)[0]!;
    if (index >= 0) spareBytes -= this.#memory.length;
    // The body is a plain view and not a Buffer, so that the writer sees only one class of array.
    const { buffer, byteOffset, length } = this.#memory;
    this.body = new Uint8Array(buffer, byteOffset + HEADROOM_BYTES, length - HEADROOM_BYTES);
  }

  /** The first `length` bytes of the body with `room` bytes before them, unless a socket still has an earlier frame. */
  frame(room: number, length: number): Uint8Array | undefined {
    if (room > HEADROOM_BYTES || this.#sending) return undefined;
    this.#sending = true;
    return this.#memory.subarray(HEADROOM_BYTES - room, HEADROOM_BYTES + length);
  }

  /** The socket has finished with the frame. */
  sent(): void {
    if (!this.#sending) return;
    this.#sending = false;
    if (!this.#owned) this.#recycle();
  }

  /** The value will not be sent again. */
  release(): void {
    if (!this.#owned) return;
    this.#owned = false;
    if (!this.#sending) this.#recycle();
  }

  #recycle(): void {
    if (this.#memory.length > MAX_SPARE_BYTES) return;
    spares.push(this.#memory);
    spareBytes += this.#memory.length;
    while (spareBytes > MAX_SPARE_BYTES) spareBytes -= spares.shift()!.length;
  }
}
