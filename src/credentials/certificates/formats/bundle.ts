import { X509Certificate } from 'node:crypto';
import { messageOf } from '../../../errors.js';
import { elementsIn, fieldsOf, isTime } from '../x509/elements.js';
import { type Facts, factsOf } from '../x509/facts.js';
import { badCredential } from '../x509/problem.js';
import { JAVA_KEY, unwrapJks } from './jks.js';
import { type Block, blocksOf, MAX_BLOCKS } from './pem.js';
import { bytesOf, type Source } from './source.js';
import { unwrapSpiffeBundle } from './spiffe-bundle.js';

/** What one file holds, whatever its form. */
export interface Bundle {
  readonly name: string;
  readonly certificates: Facts[];
  /** The keys are not yet decrypted or parsed. */
  readonly keys: Block[];
  /** The CRLs, in DER. */
  readonly crls: Buffer[];
  /** What else the file holds, in words. */
  readonly others: string[];
}

const CERTIFICATE_LABELS = ['CERTIFICATE', 'X509 CERTIFICATE', 'X.509 CERTIFICATE', 'TRUSTED CERTIFICATE'];
const CONTAINER_LABELS = ['PKCS7', 'PKCS #7 SIGNED DATA', 'CMS', 'PKCS12'];
const KEY_LABEL = /^((RSA|EC|DSA|ENCRYPTED) )?PRIVATE KEY$/;
const OTHERS: [RegExp, string][] = [
  [/REQUEST$/, 'a certificate request, which a CA has yet to sign'],
  [/PUBLIC KEY$/, 'a public key'],
  [/^OPENSSH/, "a key in OpenSSH's format (convert it with ssh-keygen -p -m PKCS8)"],
];

/** Reads a source and sorts what it holds. The passphrase opens PKCS#12 and checks JKS. */
export async function readBundle(source: Source, passphrase?: string): Promise<Bundle> {
  const { name } = source;
  const bytes = await bytesOf(source);
  const bundle: Bundle = { name, certificates: [], keys: [], crls: [], others: [] };
  const parts: Block[][] = [];
  for (const block of limited(blocksOf(bytes, name), name)) parts.push(await unwrap(block, name, passphrase));
  for (const part of limited(parts.flat(), name)) add(bundle, part);
  return bundle;
}

/** What a bundle holds instead of what was looked for, for a message. */
export function contentsOf({ certificates, keys, crls, others }: Bundle): string {
  const found = [
    ...(certificates.length > 0 ? ['a certificate'] : []),
    ...(keys.length > 0 ? ['a private key'] : []),
    ...(crls.length > 0 ? ['a CRL'] : []),
    ...new Set(others),
  ];
  return found.length > 0
    ? `it holds ${found.join(' and ')}`
    : 'it is empty, or not PEM, DER, PKCS#7, PKCS#12, JKS or a SPIFFE bundle with an x509-svid key';
}

function limited(blocks: Block[], name: string): Block[] {
  if (blocks.length <= MAX_BLOCKS) return blocks;
  throw badCredential('file-too-large', `${name} holds more than ${MAX_BLOCKS} certificates, keys and CRLs`);
}

async function unwrap(block: Block, name: string, passphrase: string | undefined): Promise<Block[]> {
  const { label, der } = block;
  if (label === 'JKS') return unwrapJks(der, name, passphrase);
  if (label === 'JSON') return unwrapSpiffeBundle(der, name);
  if (label !== undefined && !CONTAINER_LABELS.includes(label)) return [block];
  const crls = label === undefined ? crlsIn(der) : undefined;
  if (crls) return crls;
  // The import is here, so that a start from PEM files does not load node-forge.
  const { unwrapBinary } = await import('./containers.js');
  return unwrapBinary(der, name, passphrase);
}

// A file that holds only CRLs is recognized by its first fields, since node-forge would decode every entry in one go.
function crlsIn(der: Buffer): Block[] | undefined {
  const blocks: Block[] = [];
  try {
    for (const value of elementsIn(der)) {
      if (!fieldsOf(fieldsOf(value, 3)[0], 7).some(isTime)) return undefined;
      const count = blocks.push({ label: 'X509 CRL', der: value.bytes });
      const rest = der.subarray(value.bytes.byteOffset - der.byteOffset + value.bytes.length);
      if (count > MAX_BLOCKS || !/[^\s\0]/.test(rest.toString('latin1', 0, 64))) break;
    }
  } catch {
    return undefined;
  }
  return blocks;
}

function add(bundle: Bundle, block: Block): void {
  const { label = '', der } = block;
  if (CERTIFICATE_LABELS.includes(label)) bundle.certificates.push(certificateIn(block, bundle));
  else if (KEY_LABEL.test(label) || label === JAVA_KEY) bundle.keys.push(block);
  else if (label === 'X509 CRL') bundle.crls.push(der);
  else bundle.others.push(OTHERS.find(([pattern]) => pattern.test(label))?.[1] ?? 'data of another kind');
}

function certificateIn({ label, der }: Block, { name, certificates }: Bundle): Facts {
  let facts: Facts;
  try {
    facts = factsOf(new X509Certificate(der));
  } catch (error) {
    const message = `certificate ${certificates.length + 1} in ${name} cannot be read: ${messageOf(error)}`;
    throw badCredential('certificate-malformed', message);
  }
  // The bytes that follow the certificate may say that the certificate is distrusted.
  if (label === 'TRUSTED CERTIFICATE' && der.length > facts.certificate.raw.length) {
    const remedy = 'write the certificates that you mean to use with openssl x509 -in FILE';
    throw badCredential('unsupported-format', `${name} has OpenSSL trust settings, which are not evaluated; ${remedy}`);
  }
  return facts;
}
