import { x500Principal } from '../../../constraints/distinguished-name.js';
import { isSpiffeId } from '../../../constraints/refused-names.js';
import type { Facts } from './facts.js';
import { KeyUsage } from './identifiers.js';
import type { GeneralName } from './names.js';

const DNS_NAME = /^(\*\.)?[\w.-]+$/;
const EMAIL_ADDRESS = /^[!-~]+@[\w.-]+$/;
const URI = /^[a-z][a-z\d+.-]*:[!-~]+$/i;
// This pattern is lenient, since a root that misspells its domain must not come out unbound.
const DOMAIN_ID = /^spiffe:\/\/([^/]+)\/?$/i;
const SPIFFE = 'spiffe://';
const SIGNS_FOR_A_CA = KeyUsage.keyCertSign | KeyUsage.cRLSign;
const EMAIL_ATTRIBUTE = '1.2.840.113549.1.9.1';

/** The subject, then the alternative names. Each name gives one principal at most, of its own type. */
export function claimedNames({ subject: { rdns }, altNames }: Facts): string[] {
  const hasSubject = rdns.length > 0 && rdns.every((rdn) => rdn.length > 0);
  const principals = altNames.map(principalOf).filter((principal) => principal !== undefined);
  return [...new Set(hasSubject ? [x500Principal(rdns), ...principals] : principals)];
}

/** The claimed names that a leaf of its kind can prove: only an SVID proves a SPIFFE id. */
export function principalsOf(facts: Facts): string[] {
  const provesId = isSvid(facts);
  return claimedNames(facts).filter((principal) => provesId || !principal.startsWith(SPIFFE));
}

/** Every name in a certificate, for the rules that refuse. A name need not be proved, or even well formed. */
export function carriedNames({ subject, altNames }: Facts): string[] {
  const mailboxes = subject.rdns.flat().filter(({ oid }) => oid === EMAIL_ATTRIBUTE);
  const others = altNames.flatMap((name) => {
    if (name.form === 'directory') return x500Principal(name.name.rdns);
    return 'text' in name ? `${name.form}:${name.text.trim()}` : [];
  });
  const addresses = mailboxes.flatMap(({ value }) => (typeof value === 'string' ? `email:${value}` : []));
  return [x500Principal(subject.rdns), ...others, ...addresses];
}

export function isTrustDomain(text: string): boolean {
  return !text.includes('/') && isSpiffeId(SPIFFE + text);
}

/** Undefined for a principal that is no SPIFFE id. */
export function trustDomainOf(principal: string): string | undefined {
  return principal.startsWith(SPIFFE) ? principal.split('/')[2] : undefined;
}

/** The trust domains that a CA says it is for, by SPIFFE ids without a path. */
export function domainsNamedBy(facts: Facts): string[] {
  return urisOf(facts).flatMap((uri) => DOMAIN_ID.exec(uri)?.[1]?.toLowerCase() ?? []);
}

// The X509-SVID standard's rules for a leaf: one URI, which has a path, and none of the powers of a CA.
function isSvid(facts: Facts): boolean {
  const uris = urisOf(facts);
  return uris.length === 1 && !DOMAIN_ID.test(uris[0]!) && !facts.isCa && !((facts.keyUsage ?? 0) & SIGNS_FOR_A_CA);
}

function urisOf({ altNames }: Facts): string[] {
  return altNames.flatMap((name) => (name.form === 'uri' ? [name.text] : []));
}

function principalOf(name: GeneralName): string | undefined {
  if (name.form === 'dns' && DNS_NAME.test(name.text)) return `dns:${name.text.toLowerCase()}`;
  if (name.form === 'email' && EMAIL_ADDRESS.test(name.text)) return `email:${name.text}`;
  if (name.form === 'uri' && URI.test(name.text)) return isSpiffeId(name.text) ? name.text : `uri:${name.text}`;
  return undefined;
}
