import { fromBER } from 'asn1js';

/** A value as the ASN.1 library decoded it. Names and addresses are taken from the value byte for byte. */
export interface Asn1Node {
  readonly idBlock: { readonly tagClass: number; readonly tagNumber: number; readonly isConstructed: boolean };
  readonly lenBlock: { readonly length: number };
  readonly valueBlock: { readonly value?: unknown };
  readonly valueBeforeDecodeView: Uint8Array;
  getValue(): unknown;
  toDate?(): Date;
}

export const OBJECT_IDENTIFIER = 6;
const MAX_NODES = 10_000;

/** Decodes one value that fills `bytes`. */
export function decode(bytes: Uint8Array): Asn1Node {
  const { result } = fromBER(bytes, { maxNodes: MAX_NODES });
  if (result.error) throw new Error(result.error);
  const node = result as unknown as Asn1Node;
  if (node.valueBeforeDecodeView.length !== bytes.length) throw new Error('bytes follow the encoded value');
  return node;
}

export function childrenOf(node: Asn1Node | undefined): Asn1Node[] {
  if (!node?.idBlock.isConstructed) throw new Error('expected a constructed value');
  return node.valueBlock.value as Asn1Node[];
}

/** The bytes after the tag and length. */
export function contentOf(node: Asn1Node | undefined): Buffer {
  if (!node || node.idBlock.isConstructed) throw new Error('expected a primitive value');
  const { buffer, byteOffset, length } = node.valueBeforeDecodeView;
  return Buffer.from(buffer, byteOffset + length - node.lenBlock.length, node.lenBlock.length);
}

/** The number of a universal tag. */
export function universalTagOf(node: Asn1Node | undefined): number | undefined {
  return node?.idBlock.tagClass === 1 ? node.idBlock.tagNumber : undefined;
}

/** The number of a context-specific tag, such as the 3 of `[3]`. */
export function contextTagOf(node: Asn1Node | undefined): number | undefined {
  return node?.idBlock.tagClass === 3 ? node.idBlock.tagNumber : undefined;
}

/** Gives the time in milliseconds since the epoch. */
export function timeOf(node: Asn1Node): number {
  const time = node.toDate?.().getTime() ?? NaN;
  if (Number.isNaN(time)) throw new Error('not a date');
  return time;
}

export function oidOf(node: Asn1Node | undefined): string {
  if (universalTagOf(node) !== OBJECT_IDENTIFIER) throw new Error('expected an object identifier');
  return String(node!.getValue());
}
