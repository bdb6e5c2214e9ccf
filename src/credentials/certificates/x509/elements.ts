// This file steps over DER values without decoding what they hold, for lists that are too long to decode at once.
import { BaseBlock } from 'asn1js';
import { type Asn1Node, decode } from './asn1.js';

/** One encoded value. Both buffers are views of the input. */
export interface Element {
  /** The identifier byte. */
  readonly tag: number;
  readonly bytes: Buffer;
  readonly content: Buffer;
}

export const Tag = { INTEGER: 0x02, BIT_STRING: 0x03, UTC_TIME: 0x17, GENERALIZED_TIME: 0x18, SEQUENCE: 0x30 } as const;
const LONG_TAG = 0x1f;
const MAX_DECODED_BYTES = 64 * 1024;

/** The values that fill `bytes`, one after another. */
export function* elementsIn(bytes: Buffer): Generator<Element, void> {
  const { lenBlock } = new BaseBlock();
  for (let at = 0; at < bytes.length;) {
    const tag = bytes[at]!;
    const start = lenBlock.fromBER(bytes, at + 1, bytes.length - at - 1);
    const end = start + lenBlock.length;
    const fits = at < start && start <= end && end <= bytes.length;
    if (!fits || lenBlock.isIndefiniteForm || (tag & LONG_TAG) === LONG_TAG) throw new Error('not DER');
    yield { tag, bytes: bytes.subarray(at, end), content: bytes.subarray(start, end) };
    at = end;
  }
}

/** The fields of a SEQUENCE, which may have at most `limit` fields. */
export function fieldsOf(sequence: Element | undefined, limit: number): Element[] {
  if (sequence?.tag !== Tag.SEQUENCE) throw new Error('expected a sequence');
  const fields: Element[] = [];
  for (const field of elementsIn(sequence.content)) {
    fields.push(field);
    if (fields.length > limit) throw new Error('too many fields');
  }
  return fields;
}

export function isTime(element: Element | undefined): boolean {
  return element?.tag === Tag.UTC_TIME || element?.tag === Tag.GENERALIZED_TIME;
}

/** Decodes a small value whole. */
export function decodeElement(element: Element | undefined): Asn1Node {
  if (!element || element.bytes.length > MAX_DECODED_BYTES) throw new Error('a field is missing or too large');
  return decode(element.bytes);
}
