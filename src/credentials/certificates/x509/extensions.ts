import { type Asn1Node, childrenOf, contentOf, contextTagOf, decode, oidOf, universalTagOf } from './asn1.js';

const [BOOLEAN, INTEGER, BIT_STRING, SEQUENCE] = [1, 2, 3, 16];

/**
 * The extensions of a certificate, a CRL or a CRL's entry, by object identifier. An extension is decoded when it is
 * read.
 */
export class Extensions {
  readonly criticalOids: string[] = [];
  readonly #values = new Map<string, Buffer>();

  constructor(list: Asn1Node | undefined) {
    for (const fields of list ? childrenOf(list).map(childrenOf) : []) {
      const oid = oidOf(fields[0]);
      if (this.#values.has(oid)) throw new Error('an extension appears twice');
      this.#values.set(oid, contentOf(fields.at(-1)));
      if (fields.length > 2 && contentOf(fields[1]).some((byte) => byte !== 0)) this.criticalOids.push(oid);
    }
  }

  get oids(): string[] {
    return [...this.#values.keys()];
  }

  /** Undefined if there is no such extension. */
  read<T>(oid: string, reader: (value: Asn1Node) => T): T | undefined {
    const value = this.#values.get(oid);
    return value && reader(decode(value));
  }
}

export function readAuthorityKeyId(node: Asn1Node): string | undefined {
  const keyId = fieldOf(node, 0);
  return keyId && contentOf(keyId).toString('hex');
}

export function readBasicConstraints(node: Asn1Node): { isCa: boolean; maxPathLength: number | undefined } {
  const fields = [...childrenOf(node)];
  const [isCa, length] = [BOOLEAN, INTEGER].map((tag) =>
    universalTagOf(fields[0]) === tag ? integerOf(contentOf(fields.shift())) : undefined,
  );
  if (universalTagOf(node) !== SEQUENCE || fields.length > 0)
    throw new Error('its basic constraints have unknown fields');
  return { isCa: Boolean(isCa), maxPathLength: length === undefined ? undefined : Number(length) };
}

/** Reads the first eight usages, since no check asks about the others. */
export function readKeyUsage(node: Asn1Node): number {
  if (universalTagOf(node) !== BIT_STRING) throw new Error('its key usage is not a bit string');
  const [unusedBits = 0, first = 0, second] = contentOf(node);
  return second === undefined ? (first >> unusedBits) << unusedBits : first;
}

/** The field `[tag]` of a sequence. */
export function fieldOf(node: Asn1Node, tag: number): Asn1Node | undefined {
  return childrenOf(node).find((field) => contextTagOf(field) === tag);
}

/** The value of an INTEGER's content, which is signed: FF is -1, and 00 FF is 255. */
export function integerOf(content: Buffer): bigint {
  if (content.length === 0) throw new Error('a number in it is empty');
  return BigInt.asIntN(content.length * 8, BigInt(`0x${content.toString('hex')}`));
}

/** A serial number in hexadecimal, with its sign, the same however it was padded. */
export function serialOf(content: Buffer): string {
  return integerOf(content).toString(16);
}
