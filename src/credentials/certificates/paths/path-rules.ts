import { type Facts, isRoot, isSelfIssued, publicKeyOf, titleOf } from '../x509/facts.js';
import { Extension, KeyPurpose, KeyUsage } from '../x509/identifiers.js';
import { checkNames } from './name-constraints.js';
import { checkPolicies, POLICY_EXTENSIONS } from './policies.js';
import { refusal, type ChainRefusal } from './standing.js';

/** The certificates from the leaf to a trusted root. */
export type Path = readonly Facts[];

const SERVER_USAGES = [KeyPurpose.serverAuth, '1.3.6.1.4.1.311.10.3.3', '2.16.840.1.113730.4.1'];
const CLIENT_USAGES = [KeyPurpose.clientAuth];
const NETSCAPE_CLIENT = 0x80;
const EVALUATED = new Set([
  Extension.basicConstraints,
  Extension.keyUsage,
  Extension.extKeyUsage,
  Extension.subjectAltName,
  Extension.nameConstraints,
  ...POLICY_EXTENSIONS,
]);
// Proxy certificates and RFC 3779 resources restrict a path even when their extensions are not marked critical.
const ALWAYS_BINDING = new Set(['1.3.6.1.5.5.7.1.14', '1.3.6.1.5.5.7.1.7', '1.3.6.1.5.5.7.1.8']);
const MIN_RSA_BITS = 2048;
const CURVES = ['prime256v1', 'secp384r1', 'secp521r1'];

/** Whether a certificate may issue others. */
export function checkIssuer(issuer: Facts, isAnchor: boolean): ChainRefusal | undefined {
  // OpenSSL lets an old root do without basic constraints.
  const isOldRoot = isAnchor && (issuer.isVersion1 || (issuer.keyUsage ?? issuer.netscapeType) !== undefined);
  if (!(issuer.isCa ?? isOldRoot)) return notCa(issuer);
  if (allows(issuer, KeyUsage.keyCertSign)) return undefined;
  return refusal('key-usage', `the key usage of ${titleOf(issuer)} does not allow it to issue certificates`);
}

/**
 * Checks what OpenSSL asks of every path in a handshake, as far as this file evaluates it, and never asks for more than
 * OpenSSL.
 */
export function checkHandshakePath(path: Path): ChainRefusal | undefined {
  const refused = checkConstraints(path, false);
  if (refused) return refused;
  const usages = [SERVER_USAGES, CLIENT_USAGES].filter((usage) => serves(path[0]!, usage));
  if (usages.length === 0 || usages.some((usage) => path.every((facts) => serves(facts, usage)))) return undefined;
  return refusal('key-usage', `a CA above ${titleOf(path[0]!)} may not issue certificates for its extended key usage`);
}

/** Checks the path of a client that signs outside a handshake. Whatever this file does not evaluate is refused. */
export function checkSignerPath(path: Path): ChainRefusal | undefined {
  const leaf = path[0]!;
  for (const [depth, facts] of path.entries()) {
    const isAnchor = depth === path.length - 1;
    if (depth > 0 && !facts.isCa && !facts.isVersion1) return notCa(facts);
    const refused = checkExtensions(facts) ?? checkKey(facts) ?? (isAnchor ? undefined : checkSignature(facts));
    if (refused) return refused;
    if (!serves(facts, CLIENT_USAGES)) {
      return refusal('key-usage', `the extended key usage of ${titleOf(facts)} lacks clientAuth`);
    }
  }
  if (!allows(leaf, KeyUsage.digitalSignature)) {
    return refusal('key-usage', `the key usage of ${titleOf(leaf)} lacks digitalSignature`);
  }
  if (((leaf.netscapeType ?? NETSCAPE_CLIENT) & NETSCAPE_CLIENT) === 0) {
    return refusal('key-usage', `the Netscape certificate type of ${titleOf(leaf)} is not that of a client`);
  }
  return checkConstraints(path, true) ?? checkPolicies(path);
}

/** Whether a certificate's key and signature are beyond doubt. */
export function isStrong(facts: Facts): boolean {
  return (checkKey(facts) ?? checkSignature(facts)) === undefined;
}

export function allows({ keyUsage }: Facts, usage: number): boolean {
  return keyUsage === undefined || (keyUsage & usage) !== 0;
}

function serves({ extendedKeyUsage }: Facts, usages: readonly string[]): boolean {
  return extendedKeyUsage === undefined || extendedKeyUsage.some((usage) => usages.includes(usage));
}

function checkConstraints(path: Path, strict: boolean): ChainRefusal | undefined {
  const below = [path[0]!];
  for (let depth = 1; depth < path.length; depth++) {
    const [issued, ca] = [path[depth - 1]!, path[depth]!];
    // This is OpenSSL's own test. It covers the whole authority key identifier, the kind of key, and unreadable
    // extensions.
    if (!issued.certificate.checkIssued(ca.certificate)) {
      return refusal('certificate-untrusted', `certificate ${titleOf(issued)} does not fit its issuer ${titleOf(ca)}`);
    }
    if (below.length - 1 > (ca.maxPathLength ?? Infinity)) {
      return refusal('path-too-long', `${titleOf(ca)} allows at most ${ca.maxPathLength} CAs below it`);
    }
    for (const [index, facts] of below.entries()) {
      const refused = checkNames(facts, index === 0, ca, strict);
      if (refused) return refused;
    }
    // A certificate by which a CA vouches for its own new key counts for neither constraint.
    if (!isSelfIssued(ca)) below.push(ca);
  }
  return undefined;
}

function checkExtensions(facts: Facts): ChainRefusal | undefined {
  const oid =
    facts.extensions.criticalOids.find((critical) => !EVALUATED.has(critical)) ??
    facts.extensions.oids.find((present) => ALWAYS_BINDING.has(present));
  if (oid === undefined) return undefined;
  const message = `certificate ${titleOf(facts)} depends on extension ${oid.slice(0, 100)}, which is not evaluated`;
  return refusal('unknown-critical-extension', message);
}

function checkKey(facts: Facts): ChainRefusal | undefined {
  const key = publicKeyOf(facts);
  const type = key?.asymmetricKeyType;
  if (type === 'ed25519' || type === 'ed448') return undefined;
  const { modulusLength = 0, publicExponent = 0n, namedCurve = '' } = key?.asymmetricKeyDetails ?? {};
  if ((type === 'rsa' || type === 'rsa-pss') && modulusLength >= MIN_RSA_BITS && publicExponent > 1n) return undefined;
  if (type === 'ec' && CURVES.includes(namedCurve) && !facts.hasExplicitCurve) return undefined;
  const wanted = `RSA of ${MIN_RSA_BITS} bits or more, the named curves P-256, P-384 or P-521, or EdDSA`;
  return refusal('weak-key', `the key of ${titleOf(facts)} is weak or of an unknown kind; use ${wanted}`);
}

function checkSignature(facts: Facts): ChainRefusal | undefined {
  if (isRoot(facts)) {
    return refusal(
      'certificate-untrusted',
      `certificate ${titleOf(facts)} names itself as its issuer, but is not a trusted root`,
    );
  }
  if (facts.signatureAlgorithm && facts.signatureAlgorithm.hash !== 'sha1') return undefined;
  const message = `certificate ${titleOf(facts)} is signed with a weak or unknown algorithm; use SHA-256 or better`;
  return refusal('weak-signature', message);
}

function notCa(facts: Facts): ChainRefusal {
  return refusal('issuer-not-ca', `${titleOf(facts)} has issued a certificate in the chain, but is not a CA`);
}
