// This build of msgpackr has no code generation and no native part. Extensions that the application registers with its
// own copy of msgpackr do not reach this build.
import { Unpackr } from 'msgpackr/unpack-no-eval';
import { withoutMaps } from './sparse-objects.js';

/** The keys of each record that a value uses without defining it, in the order of their ids. */
export type KnownRecords = readonly (readonly string[])[];

export const HAS_RECORDS: boolean = true;

const options = { useRecords: false, int64AsType: 'auto' };
const copying = new Unpackr({ ...options, copyBuffers: true });
const sharing = new Unpackr(options);
const withMaps = new Unpackr({ ...options, copyBuffers: true, mapsAsObjects: false });

/** Decodes one value that `scan` has accepted. With `share`, its byte arrays are views of `bytes`. */
export function unpack(bytes: Uint8Array, start: number, end: number, share = false, known?: KnownRecords): unknown {
  return knowing(share ? sharing : copying, known).unpack(bytes, { start, end });
}

/** Like `unpack`, for a value whose objects would take too long to fill key by key. */
export function unpackSparse(bytes: Uint8Array, start: number, end: number, known?: KnownRecords): unknown {
  return withoutMaps(knowing(withMaps, known).unpack(bytes, { start, end }));
}

function knowing(unpackr: Unpackr, known: KnownRecords | undefined): Unpackr {
  unpackr.structures = known;
  // msgpackr forgets the structures beyond this number.
  if (unpackr.structures) unpackr.structures.sharedLength = unpackr.structures.length;
  return unpackr;
}
