import { createHash, type KeyObject, type X509Certificate } from 'node:crypto';
import { messageOf, RemoteError } from '../../../errors.js';
import { printable, quoted } from '../../../support/text.js';
import {
  type Asn1Node,
  childrenOf,
  contentOf,
  contextTagOf,
  decode,
  OBJECT_IDENTIFIER,
  oidOf,
  timeOf,
  universalTagOf,
} from './asn1.js';
import { Extensions, readAuthorityKeyId, readBasicConstraints, readKeyUsage, serialOf } from './extensions.js';
import { Extension } from './identifiers.js';
import { type DistinguishedName, type GeneralName, quotedName, readGeneralName, readName } from './names.js';
import { readSignatureAlgorithm, type SignatureAlgorithm } from './signature-algorithm.js';

export interface NameConstraints {
  readonly permitted: readonly GeneralName[];
  readonly excluded: readonly GeneralName[];
  /** Whether a subtree states a minimum or maximum, which RFC 5280 forbids. */
  readonly hasDistances: boolean;
}

/** What a certificate says. Undefined stands for an extension that the certificate does not have. */
export interface Facts {
  readonly certificate: X509Certificate;
  readonly isVersion1: boolean;
  readonly serial: string;
  readonly subject: DistinguishedName;
  readonly issuer: DistinguishedName;
  readonly notBefore: number;
  readonly notAfter: number;
  readonly signatureAlgorithm: SignatureAlgorithm | undefined;
  readonly hasExplicitCurve: boolean;
  readonly altNames: readonly GeneralName[];
  readonly isCa: boolean | undefined;
  readonly maxPathLength: number | undefined;
  /** Bits of `KeyUsage`. */
  readonly keyUsage: number | undefined;
  readonly extendedKeyUsage: readonly string[] | undefined;
  /** The first byte of the old Netscape certificate type. */
  readonly netscapeType: number | undefined;
  readonly nameConstraints: NameConstraints | undefined;
  readonly keyId: string | undefined;
  readonly authorityKeyId: string | undefined;
  /** The digest is equal for all certificates of one key, whatever identifier they give the key. */
  readonly keyDigest: string;
  /** All the extensions, for those that only some checks need. */
  readonly extensions: Extensions;
}

const EC_PUBLIC_KEY = '1.2.840.10045.2.1';
const NETSCAPE_TYPE = '2.16.840.1.113730.1.1';
const known = new WeakMap<X509Certificate, Facts>();
const signatures = new WeakMap<Facts, WeakMap<Facts, boolean>>();

/** Reads a certificate, once. Throws `certificate-malformed`. */
export function factsOf(certificate: X509Certificate): Facts {
  let facts = known.get(certificate);
  try {
    if (!facts) {
      facts = readFacts(certificate);
      known.set(certificate, facts);
    }
  } catch (error) {
    throw new RemoteError('INVALID_CREDENTIAL', `a certificate is malformed: ${printable(messageOf(error), 200)}`, {
      reason: 'certificate-malformed',
    });
  }
  return facts;
}

/** Undefined for a kind of key that OpenSSL does not know. */
export function publicKeyOf({ certificate }: Facts): KeyObject | undefined {
  try {
    return certificate.publicKey;
  } catch {
    return undefined;
  }
}

/** Whether a certificate or CRL points to `issuer`, by name and key identifier. This proves nothing. */
export function namesAsIssuer(signed: Pick<Facts, 'issuer' | 'authorityKeyId'>, issuer: Facts): boolean {
  if (signed.issuer.key !== issuer.subject.key) return false;
  return signed.authorityKeyId === undefined || issuer.keyId === undefined || signed.authorityKeyId === issuer.keyId;
}

/**
 * Whether the certificate names `issuer` and was signed by its key. This does not check that the issuer had the right
 * to sign.
 */
export function isSignedBy(signed: Facts, issuer: Facts): boolean {
  if (!namesAsIssuer(signed, issuer)) return false;
  let verdicts = signatures.get(signed);
  if (!verdicts) {
    verdicts = new WeakMap();
    signatures.set(signed, verdicts);
  }
  if (!verdicts.has(issuer)) {
    const key = publicKeyOf(issuer);
    verdicts.set(issuer, key !== undefined && signed.certificate.verify(key));
  }
  return verdicts.get(issuer)!;
}

/** Whether a certificate is its own issuer. As in OpenSSL, the signature of a root is not checked. */
export function isRoot(facts: Facts): boolean {
  return namesAsIssuer(facts, facts);
}

/** Whether a CA has issued this certificate to itself, perhaps for another of its keys. */
export function isSelfIssued({ subject, issuer }: Facts): boolean {
  return subject.key === issuer.key;
}

/** What to call a certificate in a message: in quotes, and safe to print. */
export function titleOf({ subject, altNames }: Facts): string {
  const alternative = subject.rdns.length === 0 && altNames.find((name) => 'text' in name);
  return alternative ? quoted(alternative.text) : quotedName(subject);
}

// OpenSSL has parsed the certificate, so its fields are in place.
function readFacts(certificate: X509Certificate): Facts {
  const [body, algorithm] = childrenOf(decode(certificate.raw));
  const fields = childrenOf(body);
  const [serial, , issuer, validity, subject, keyInfo] = fields.filter((field) => contextTagOf(field) === undefined);
  const [version, extensionList] = [0, 3].map((tag) => {
    const field = fields.find((candidate) => contextTagOf(candidate) === tag);
    return field && childrenOf(field)[0];
  });
  const extensions = new Extensions(extensionList);
  const basic = extensions.read(Extension.basicConstraints, readBasicConstraints);
  const [keyAlgorithm, keyParameters] = childrenOf(childrenOf(keyInfo)[0]);
  const [notBefore, notAfter] = childrenOf(validity).map(timeOf);
  // The ASN.1 library rolls a thirteenth month over, whereas OpenSSL refuses such a date.
  if (Number.isNaN(Date.parse(certificate.validFrom) + Date.parse(certificate.validTo))) throw new Error('not a date');
  return {
    certificate,
    isVersion1: !version || contentOf(version).every((byte) => byte === 0),
    serial: serialOf(contentOf(serial)),
    subject: readName(subject),
    issuer: readName(issuer),
    notBefore: notBefore!,
    notAfter: notAfter!,
    signatureAlgorithm: readSignatureAlgorithm(algorithm),
    hasExplicitCurve: oidOf(keyAlgorithm) === EC_PUBLIC_KEY && universalTagOf(keyParameters) !== OBJECT_IDENTIFIER,
    altNames: extensions.read(Extension.subjectAltName, (node) => childrenOf(node).map(readGeneralName)) ?? [],
    isCa: basic?.isCa,
    maxPathLength: basic?.maxPathLength,
    keyUsage: extensions.read(Extension.keyUsage, readKeyUsage),
    extendedKeyUsage: extensions.read(Extension.extKeyUsage, (node) => childrenOf(node).map(oidOf)),
    netscapeType: extensions.read(NETSCAPE_TYPE, (node) => contentOf(node)[1] ?? 0),
    nameConstraints: extensions.read(Extension.nameConstraints, readNameConstraints),
    keyId: extensions.read(Extension.subjectKeyIdentifier, (node) => contentOf(node).toString('hex')),
    authorityKeyId: extensions.read(Extension.authorityKeyIdentifier, readAuthorityKeyId),
    keyDigest: createHash('sha256').update(keyInfo!.valueBeforeDecodeView).digest('base64'),
    extensions,
  };
}

function readNameConstraints(node: Asn1Node): NameConstraints {
  const lists = childrenOf(node);
  const tags = lists.map((list) => contextTagOf(list) ?? '?').join();
  if (!['', '0', '1', '0,1'].includes(tags)) throw new Error('its name constraints have unknown fields');
  const subtrees = (tag: number): Asn1Node[][] =>
    lists.flatMap((list) => (contextTagOf(list) === tag ? childrenOf(list).map(childrenOf) : []));
  const [permitted, excluded] = [subtrees(0), subtrees(1)];
  return {
    permitted: permitted.map(([base]) => readGeneralName(base)),
    excluded: excluded.map(([base]) => readGeneralName(base)),
    hasDistances: [...permitted, ...excluded].some((fields) => fields.length > 1),
  };
}
