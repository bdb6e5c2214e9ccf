import { isIPv4 } from 'node:net';
import forge from 'node-forge';
import { type ForgeNode, toDer } from '../certificates/formats/forge-asn1.js';

const { asn1 } = forge;
const { Class, Type } = asn1;
// This function is missing from node-forge's published types.
const util = forge.util as unknown as { bytesFromIP(address: string): string };

const binary = (bytes: Uint8Array): string => Buffer.from(bytes).toString('latin1');
const primitive = (type: forge.asn1.Type, value: string): ForgeNode => asn1.create(Class.UNIVERSAL, type, false, value);

export const sequence = (...parts: ForgeNode[]): ForgeNode => asn1.create(Class.UNIVERSAL, Type.SEQUENCE, true, parts);
export const oid = (id: string): ForgeNode => primitive(Type.OID, asn1.oidToDer(id).getBytes());
export const integer = (bytes: Uint8Array): ForgeNode => primitive(Type.INTEGER, binary(bytes));
export const octets = (bytes: Uint8Array): ForgeNode => primitive(Type.OCTETSTRING, binary(bytes));
export const nothing = (): ForgeNode => primitive(Type.NULL, '');
export const yes = (): ForgeNode => primitive(Type.BOOLEAN, '\xff');

export function bits(bytes: Uint8Array, unused = 0): ForgeNode {
  return primitive(Type.BITSTRING, String.fromCharCode(unused) + binary(bytes));
}

/** `[tag]`, around a value or in place of the tag of some bytes. */
export function tagged(tag: number, content: ForgeNode | Uint8Array): ForgeNode {
  const isBytes = content instanceof Uint8Array;
  return asn1.create(Class.CONTEXT_SPECIFIC, tag, !isBytes, isBytes ? binary(content) : [content]);
}

export function time(epochMs: number): ForgeNode {
  const date = new Date(epochMs);
  return date.getUTCFullYear() < 2050
    ? primitive(Type.UTCTIME, asn1.dateToUtcTime(date))
    : primitive(Type.GENERALIZEDTIME, asn1.dateToGeneralizedTime(date));
}

/** A name of one attribute to each part, in certificate order. */
export function distinguishedName(attributes: [oid: string, value: string][]): ForgeNode {
  const parts = attributes.map(([id, value]) => sequence(oid(id), primitive(Type.UTF8, binary(Buffer.from(value)))));
  return sequence(...parts.map((part) => asn1.create(Class.UNIVERSAL, Type.SET, true, [part])));
}

export function extension(id: string, value: ForgeNode, critical = false): ForgeNode {
  return sequence(oid(id), ...(critical ? [yes()] : []), octets(toDer(value)));
}

export function addressBytes(address: string): Uint8Array {
  if (isIPv4(address)) return Uint8Array.from(address.split('.'), Number);
  // URL spells an embedded IPv4 address in hexadecimal, which node-forge needs.
  return Buffer.from(util.bytesFromIP(new URL(`http://[${address}]`).hostname.slice(1, -1)), 'latin1');
}
