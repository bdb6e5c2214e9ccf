import forge from 'node-forge';

export type ForgeNode = forge.asn1.Asn1;

// node-forge's published types lack the form with options.
const decode = forge.asn1.fromDer as unknown as (bytes: string | forge.util.ByteBuffer, options: object) => ForgeNode;

/** Decodes the first value. Bit strings stay as they are, so that encoding gives the signed bytes back. */
export function fromDer(bytes: string | forge.util.ByteBuffer): ForgeNode {
  return decode(bytes, { strict: true, parseAllBytes: false, decodeBitStrings: false });
}

export function toDer(node: ForgeNode): Buffer {
  return Buffer.from(forge.asn1.toDer(node).getBytes(), 'latin1');
}

export function partsOf(node: ForgeNode | undefined): ForgeNode[] {
  if (!Array.isArray(node?.value)) throw new Error('expected a constructed value');
  return node.value;
}

/** The bytes of a string, one to a character; BER may have cut it in pieces. */
export function bytesIn(node: ForgeNode | undefined): string {
  return typeof node?.value === 'string' ? node.value : partsOf(node).map(bytesIn).join('');
}

export function oidIn(node: ForgeNode | undefined): string {
  return forge.asn1.derToOid(forge.util.createBuffer(bytesIn(node)));
}
