// msgpackr ships no types for this entry point.
declare module 'msgpackr/unpack-no-eval' {
  export class Unpackr {
    constructor(options: object);
    structures: (readonly (readonly string[])[] & { sharedLength?: number }) | undefined;
    unpack(bytes: Uint8Array, range: { start: number; end: number }): unknown;
  }
}
