import forge from 'node-forge';
import { RemoteError } from '../../../errors.js';
import { type ForgeNode, fromDer, oidIn, partsOf, toDer } from './forge-asn1.js';
import { type Block, MAX_BLOCKS } from './pem.js';
import { unwrapPkcs12 } from './pkcs12.js';
import { damagedBinary } from '../x509/problem.js';

const { Class, Type } = forge.asn1;
const SIGNED_DATA = '1.2.840.113549.1.7.2';
const LETTERS = new Map<number, string>([
  [Type.INTEGER, 'i'],
  [Type.BITSTRING, 'b'],
  [Type.OCTETSTRING, 'o'],
  [Type.OID, 'd'],
  [Type.SEQUENCE, 's'],
  [Type.UTCTIME, 't'],
  [Type.GENERALIZEDTIME, 't'],
]);
// A binary file has no label, so it is known by the types of its first fields.
const LABELS: [RegExp, string][] = [
  [/^iiiiiiiii/, 'RSA PRIVATE KEY'],
  [/^iso/, 'PRIVATE KEY'],
  [/^io/, 'EC PRIVATE KEY'],
  [/^so$/, 'ENCRYPTED PRIVATE KEY'],
  [/^(sb|ii)$/, 'PUBLIC KEY'],
];

/** The certificates, keys and CRLs in one of the operator's binary files: DER, PKCS#7 or PKCS#12. */
export function unwrapBinary(bytes: Buffer, name: string, passphrase: string | undefined): Block[] {
  try {
    return valuesIn(bytes).flatMap(([node, der]) => {
      const shape = shapeOf(node);
      if (/^iss?$/.test(shape)) return unwrapPkcs12(node, name, passphrase);
      if (shape === 'd?') return unwrapPkcs7(node);
      const label = shape === 'ssb' ? labelOfSigned(node) : LABELS.find(([pattern]) => pattern.test(shape))?.[1];
      return [{ label, der }];
    });
  } catch (error) {
    if (error instanceof RemoteError) throw error;
    throw damagedBinary(name);
  }
}

// A file usually holds one value, and more if files were joined with cat.
function valuesIn(bytes: Buffer): [ForgeNode, Buffer][] {
  const values: [ForgeNode, Buffer][] = [];
  const rest = forge.util.createBuffer(bytes.toString('latin1'));
  while (values.length <= MAX_BLOCKS && /[^\s\0]/.test(rest.bytes(64))) {
    const start = bytes.length - rest.length();
    values.push([fromDer(rest), bytes.subarray(start, bytes.length - rest.length())]);
  }
  return values;
}

function shapeOf(node: ForgeNode): string {
  return partsOf(node)
    .map(({ tagClass, type }) => (tagClass === Class.UNIVERSAL && LETTERS.get(type)) || '?')
    .join('');
}

function labelOfSigned(node: ForgeNode): string {
  const shape = shapeOf(partsOf(node)[0]!);
  if (shape.includes('t')) return 'X509 CRL';
  return /^\??isssss/.test(shape) ? 'CERTIFICATE' : 'CERTIFICATE REQUEST';
}

// node-forge's own PKCS#7 reader fails on every certificate that is not RSA.
function unwrapPkcs7(node: ForgeNode): Block[] {
  const [type, content] = partsOf(node);
  if (oidIn(type) !== SIGNED_DATA) return [{ label: undefined, der: Buffer.alloc(0) }];
  return partsOf(partsOf(content)[0])
    .filter((field) => field.tagClass === Class.CONTEXT_SPECIFIC)
    .flatMap(partsOf)
    .map((signed) => ({ label: labelOfSigned(signed), der: toDer(signed) }));
}
