import { constants, verify } from 'node:crypto';
import { RemoteError } from '../../../errors.js';
import { printable } from '../../../support/text.js';
import { childrenOf, contentOf, timeOf } from '../x509/asn1.js';
import { decodeElement, type Element, elementsIn, fieldsOf, Tag } from '../x509/elements.js';
import { Extensions, integerOf, readAuthorityKeyId } from '../x509/extensions.js';
import { type Facts, publicKeyOf } from '../x509/facts.js';
import { Extension } from '../x509/identifiers.js';
import { type DistinguishedName, readName } from '../x509/names.js';
import { badCredential } from '../x509/problem.js';
import { readSignatureAlgorithm, type SignatureAlgorithm } from '../x509/signature-algorithm.js';
import { type CrlEntries, readEntries } from './entries.js';
import { readScope, type CrlScope } from './scope.js';

/** A certificate revocation list. */
export interface Crl {
  /** The name of the CRL's file. The name is for the operator, and is kept out of what a peer is told. */
  readonly name: string;
  readonly issuer: DistinguishedName;
  readonly authorityKeyId: string | undefined;
  readonly scope: CrlScope;
  readonly number: bigint | undefined;
  /** The number of the oldest complete list that a delta CRL can add to. Only a delta CRL has this number. */
  readonly baseNumber: bigint | undefined;
  /** Whether the CRL says that its CA publishes delta CRLs. */
  readonly announcesDeltas: boolean;
  readonly nextUpdate: number;
  readonly entries: CrlEntries;
  isSignedBy(issuer: Facts): boolean;
}

const EXTENSIONS_FIELD = 0xa0;
const EVALUATED = [Extension.issuingDistributionPoint, Extension.deltaCRLIndicator];
const MAX_KNOWN_SIGNERS = 64;

/** Reads a CRL. Its signature is checked later, since its issuer may be known only from a peer's chain. */
export async function readCrl(der: Buffer, name: string): Promise<Crl> {
  try {
    return await parse(der, name);
  } catch (error) {
    if (error instanceof RemoteError) throw error;
    throw badCredential('crl-malformed', `a CRL in ${name} is damaged; fetch it again`);
  }
}

export function isDelta(crl: Crl): boolean {
  return crl.baseNumber !== undefined;
}

/** Whether `crl` is a later version than `other` of the same list. */
export function follows(crl: Crl, other: Crl): boolean {
  if (crl.number === undefined || other.number === undefined) return false;
  return crl.scope.key === other.scope.key && crl.number > other.number;
}

async function parse(der: Buffer, name: string): Promise<Crl> {
  const unsupported = (problem: string): Error =>
    badCredential('crl-unsupported', `a CRL in ${name} ${problem}; give the CA's own, complete CRL`);
  const parts = partsOf(der);
  const issuer = readName(decodeElement(parts.issuer));
  const extensions = new Extensions(parts.extensions && childrenOf(decodeElement(parts.extensions))[0]);
  const scope = readScope(extensions, issuer);
  const algorithm = readSignatureAlgorithm(decodeElement(parts.algorithm));
  const unknown = extensions.criticalOids.find((oid) => !EVALUATED.includes(oid));
  if (!algorithm) throw unsupported('is signed with an unknown algorithm');
  if (scope.isIndirect) throw unsupported('is an indirect CRL');
  if (scope.onlyAttributeCertificates) throw unsupported('is for attribute certificates');
  if (unknown) throw unsupported(`has the critical extension ${printable(unknown, 100)}, which is not evaluated`);

  const [number, baseNumber] = [Extension.cRLNumber, Extension.deltaCRLIndicator].map((oid) =>
    extensions.read(oid, (node) => integerOf(contentOf(node))),
  );
  const entries = await readEntries(parts.entries, baseNumber !== undefined);
  if (!entries) throw unsupported('has an entry with a critical extension, which is not evaluated');
  return {
    name,
    issuer,
    authorityKeyId: extensions.read(Extension.authorityKeyIdentifier, readAuthorityKeyId),
    scope,
    number,
    baseNumber,
    announcesDeltas: extensions.oids.includes(Extension.freshestCRL),
    nextUpdate: parts.nextUpdate ? timeOf(decodeElement(parts.nextUpdate)) : Infinity,
    entries,
    isSignedBy: signatureCheck(parts.signed, parts.signature, algorithm),
  };
}

function partsOf(der: Buffer) {
  const [whole, surplus] = elementsIn(der);
  const [body, algorithm, signature] = fieldsOf(whole, 3);
  const fields = fieldsOf(body, 7);
  const take = (...tags: number[]): Element | undefined =>
    tags.includes(fields[0]?.tag ?? -1) ? fields.shift() : undefined;
  const [, , issuer] = [take(Tag.INTEGER), take(Tag.SEQUENCE), take(Tag.SEQUENCE)];
  const [thisUpdate, nextUpdate] = [take(Tag.UTC_TIME, Tag.GENERALIZED_TIME), take(Tag.UTC_TIME, Tag.GENERALIZED_TIME)];
  const [entries, extensions] = [take(Tag.SEQUENCE), take(EXTENSIONS_FIELD)];
  if (surplus || !thisUpdate || fields.length > 0 || signature?.tag !== Tag.BIT_STRING) throw new Error('not a CRL');
  const signed = body!.bytes;
  return { signed, signature: signature.content.subarray(1), algorithm, issuer, nextUpdate, entries, extensions };
}

// Each check hashes the whole list, so the verdict for each key is kept, and a peer cannot make the check repeat.
function signatureCheck(signed: Uint8Array, signature: Uint8Array, { hash, pss }: SignatureAlgorithm) {
  const verdicts = new Map<string, boolean>();
  const padding = pss ? constants.RSA_PKCS1_PSS_PADDING : undefined;
  const holds = (issuer: Facts): boolean => {
    try {
      return verify(hash, signed, { key: publicKeyOf(issuer)!, padding }, signature);
    } catch {
      // The key is of another kind than the signature.
      return false;
    }
  };
  return (issuer: Facts): boolean => {
    const verdict = verdicts.get(issuer.keyDigest) ?? holds(issuer);
    if (verdict || verdicts.size < MAX_KNOWN_SIGNERS) verdicts.set(issuer.keyDigest, verdict);
    return verdict;
  };
}
