// This file finds which certificates a CRL speaks for (RFC 5280, 5.2.5 and 6.3.3).
import { type Asn1Node, childrenOf, contentOf, contextTagOf } from '../x509/asn1.js';
import { type Extensions, fieldOf } from '../x509/extensions.js';
import type { Facts } from '../x509/facts.js';
import { Extension } from '../x509/identifiers.js';
import { type DistinguishedName, keyBelow, readGeneralName } from '../x509/names.js';

interface Point {
  /** Comparable forms of the point's names. Undefined if the point has no names. */
  readonly names: readonly string[] | undefined;
  /** One bit for each reason to revoke. */
  readonly reasons: number;
}

/** What a CRL's issuing distribution point says. */
export interface CrlScope extends Point {
  /** The key is equal for successive versions of one list. */
  readonly key: string;
  readonly onlyLeaves: boolean;
  readonly onlyCas: boolean;
  readonly isIndirect: boolean;
  readonly onlyAttributeCertificates: boolean;
}

const ALL_REASONS = 0x7f80;

export function readScope(extensions: Extensions, issuer: DistinguishedName): CrlScope {
  const point = extensions.read(Extension.issuingDistributionPoint, (node) => node);
  const field = (tag: number): Asn1Node | undefined => point && fieldOf(point, tag);
  const isSet = (tag: number): boolean => field(tag) !== undefined && contentOf(field(tag)).some((byte) => byte !== 0);
  return {
    key: point ? hexOf(point) : '',
    names: namesOf(field(0), issuer),
    onlyLeaves: isSet(1),
    onlyCas: isSet(2),
    reasons: reasonsOf(field(3)),
    isIndirect: isSet(4),
    onlyAttributeCertificates: isSet(5),
  };
}

/** Whether lists of these scopes together would show any revocation of the certificate. */
export function covers(scopes: readonly CrlScope[], facts: Facts): boolean {
  const points = pointsOf(facts);
  let reasons = 0;
  for (const scope of scopes) {
    if (facts.isCa ? scope.onlyLeaves : scope.onlyCas) continue;
    const names = scope.names && new Set(scope.names);
    for (const point of points) {
      if (!names || point.names?.some((name) => names.has(name))) reasons |= scope.reasons & point.reasons;
    }
  }
  return reasons === ALL_REASONS;
}

// The issuer's own name stands for a list that the certificate does not point to.
function pointsOf({ extensions, issuer }: Facts): Point[] {
  const implied = { names: [issuer.key], reasons: ALL_REASONS };
  try {
    const stated = (extensions.read(Extension.cRLDistributionPoints, childrenOf) ?? [])
      // The third field names another CRL issuer, and indirect CRLs are not loaded.
      .filter((point) => !fieldOf(point, 2))
      .map((point) => ({ names: namesOf(fieldOf(point, 0), issuer), reasons: reasonsOf(fieldOf(point, 1)) }));
    return [...stated, implied];
  } catch {
    return [implied];
  }
}

function namesOf(field: Asn1Node | undefined, issuer: DistinguishedName): string[] | undefined {
  if (!field) return undefined;
  const [choice] = childrenOf(field);
  if (contextTagOf(choice) === 1) return [keyBelow(issuer, choice)];
  return childrenOf(choice).map((node) => {
    const name = readGeneralName(node);
    return name.form === 'directory' ? name.name.key : hexOf(node);
  });
}

function reasonsOf(bits: Asn1Node | undefined): number {
  if (!bits) return ALL_REASONS;
  const [, first = 0, second = 0] = contentOf(bits);
  return ((first << 8) | second) & ALL_REASONS;
}

function hexOf(node: Asn1Node): string {
  return Buffer.from(node.valueBeforeDecodeView).toString('hex');
}
