// msgpackr ships no types for this entry.
declare module 'msgpackr/index-no-eval' {
  export const REUSE_BUFFER_MODE: 512;
  export class Packr {
    constructor(options: object);
    pack(value: unknown): Uint8Array;
    /** Gives the whole buffer, marked with where the value is. */
    pack(value: unknown, mode: typeof REUSE_BUFFER_MODE): Uint8Array & { start: number; end: number };
    unpack(bytes: Uint8Array, range: { start: number; end: number }): unknown;
    useBuffer(bytes: Uint8Array): void;
  }
}
