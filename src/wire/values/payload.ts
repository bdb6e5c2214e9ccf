import { invalidArgument } from '../../support/options.js';
import { printable } from '../../support/text.js';
import { HAS_RECORDS, unpack, unpackSparse } from '../codec.js';
import type { LargeBuffer } from '../large-buffer.js';
import { Flag, READS_OPTIONAL_TAGS } from '../protocol.js';
import { FIRST_RECORD_ID, RECORD_EXTENSION } from '../records/definition.js';
import type { RecordList } from '../records/record-list.js';
import { scan } from '../scan.js';
import { pack, Writer } from '../writer.js';
import { Encoder } from './encoder.js';
import { asError, bareError } from './error-value.js';
import type { ValueSettings } from './settings.js';

/** A value, encoded once and fit to be sent again. */
export interface Payload {
  readonly bytes: Uint8Array;
  /** The message flags that say how to read the bytes. */
  readonly flags: number;
  /** What travels by reference; the bytes hold only indexes into this list. */
  readonly attachments: readonly object[] | undefined;
  /** The records that the bytes hold. A peer must be told the records' keys, in one way or another. */
  readonly records: RecordList | undefined;
  /** The memory that holds the bytes of a large value. Whoever encoded the value releases the buffer. */
  readonly buffer: LargeBuffer | undefined;
  /**
   * Set if the value holds optional tags. Gives the value for a peer that does not read those tags, or throws the
   * refusal.
   */
  readonly withoutOptionalTags: (() => Payload) | undefined;
}

/**
 * Encodes a value, or refuses it with the path, from `root`, to the part that cannot travel. With `mayUseRecords`,
 * the keys of objects are kept apart from their values.
 */
export function encode(value: unknown, root: string, settings: ValueSettings, mayUseRecords = false): Payload {
  const encoder = new Encoder(settings, root, HAS_RECORDS && mayUseRecords);
  const bytes = encoder.encode(value);
  const { attachments, symbolKey, optionalTag, writer } = encoder;
  const records = encoder.records?.shapes.length ? encoder.records : undefined;
  if (symbolKey) settings.warn?.(printable(root + symbolKey.path));
  const flags = encoder.tagged ? Flag.TAGGED : 0;
  const withoutOptionalTags = optionalTag && refusing(root + optionalTag.path, optionalTag.what);
  return { bytes, flags, attachments, records, buffer: writer.buffer, withoutOptionalTags };
}

function refusing(path: string, what: string): () => never {
  return () => {
    throw invalidArgument(
      `${printable(path)} is an instance of ${what}, which the peer cannot read; upgrade it, or send plain data`,
    );
  };
}

/** Encodes what the application threw. If a field cannot travel, the peer still learns what went wrong. */
export function encodeThrown(thrown: unknown, settings: ValueSettings): Payload {
  const error = asError(thrown);
  const hasSchema = settings.selectorOf?.(error) !== undefined;
  const bare = (): Payload => encode(bareError(error, !hasSchema), 'the error', { ...settings, types: new Map() });
  try {
    const payload = encode(error, 'the error', settings);
    if (!payload.attachments) return { ...payload, withoutOptionalTags: payload.withoutOptionalTags && bare };
    if (hasSchema) throw new TypeError('the fields of an error can hold no function, stream or reference');
  } catch (problem) {
    // Callers rely on the fields that a contract promises, so such an error does not leave without them.
    if (hasSchema) throw problem;
  }
  return bare();
}

/**
 * Gives the value with only the tags that a peer with these `offeredFlags` reads. Throws if the value needs other tags.
 */
export function forPeer(payload: Payload, peerFlags: number): Payload {
  return payload.withoutOptionalTags && !(peerFlags & READS_OPTIONAL_TAGS) ? payload.withoutOptionalTags() : payload;
}

/** Adds the keys of a value's records: once for each shape if the peer reads records, and otherwise in maps. */
export function withKeys(payload: Payload, { shapes, offsets }: RecordList, peerFlags: number): Payload {
  const whole = { ...payload, records: undefined, buffer: undefined };
  if (!(peerFlags & Flag.RECORDS)) return { ...whole, bytes: pack(dataOf(payload)) };
  const writer = new Writer();
  writer.raw(payload.bytes.subarray(0, offsets[0]));
  shapes.forEach(({ packed }, index) => {
    for (const byte of [0xd4, RECORD_EXTENSION, FIRST_RECORD_ID + index]) writer.byte(byte);
    writer.raw(packed);
    writer.raw(payload.bytes.subarray(offsets[index]! + 1, offsets[index + 1]));
  });
  return { ...whole, bytes: writer.finish(), flags: payload.flags | Flag.RECORDS };
}

/** What a peer decodes, before it turns the tags back into values. Its byte arrays may be views of the payload's. */
export function dataOf({ bytes, records }: Payload): unknown {
  const known = records?.shapes.map(({ keys }) => [...keys]);
  const { end, hasCostlyGaps } = scan(bytes, 0, bytes.length, Infinity, known);
  return hasCostlyGaps ? unpackSparse(bytes, 0, end, known) : unpack(bytes, 0, end, true, known);
}
