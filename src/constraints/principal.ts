import { messageOf } from '../errors.js';
import { invalidArgument, isStringList, suggest } from '../support/options.js';
import { quoted } from '../support/text.js';
import { parseDistinguishedName, x500Principal } from './distinguished-name.js';

export const PRINCIPAL_TYPES: readonly string[] = ['x500', 'dns', 'email', 'spiffe', 'uri', 'jwt'];
const MAX_PRINCIPAL_LENGTH = 2048;

/** The part before the first colon. */
export function principalType(principal: string): string {
  return principal.slice(0, Math.max(principal.indexOf(':'), 0));
}

// The kinds of name, from the most specific to the least. The names of stored `once` records depend on this order.
const RANKS = [/^(spiffe|jwt):/, /^x500:(.*[,+])?(CN|UID)=(?!\*\.|localhost(,|$))/, /^uri:/, /^email:/, /^dns:[^*]/];
/** The rank of a wildcard name, or of a subject that names no one. */
export const LEAST_SPECIFIC = RANKS.length;
export const LOCAL_HOST = /^dns:((.*\.)?localhost(\.localdomain)?|127\.0\.0\.1)$/;

/** Gives a lower rank to a name that more surely belongs to one party alone. */
export function specificity(principal: string): number {
  const place = RANKS.findIndex((shape) => shape.test(principal));
  return place < 0 || LOCAL_HOST.test(principal) ? LEAST_SPECIFIC : place;
}

/**
 * Gives a party's most specific name, which outlasts the renewal of its credential. The name of an anonymous party is
 * empty.
 */
export function stableName(principals: readonly string[]): string {
  return mostSpecific(principals).join('\n');
}

export function mostSpecific(principals: readonly string[]): string[] {
  const best = Math.min(...principals.map(specificity));
  // Equally specific names count together, since any one of them may be shared with other certificates.
  return principals.filter((name) => specificity(name) === best).sort();
}

/**
 * The principal that a token proves. The first `#` in the principal always ends the issuer, whatever either part holds.
 */
export function jwtPrincipal(issuer: string, subject: string): string {
  return `jwt:${issuer.replace(/#|%(?=2[35])/g, encodeURIComponent)}#${subject}`;
}

/** Checks a principal that a user wrote, and gives it in the spelling that credentials yield. */
export function normalizePrincipal(text: string, where: string): string {
  return normalize(text, where, false);
}

/** As {@link normalizePrincipal}, for a pattern. */
export function normalizePattern(text: string, where: string): string {
  return normalize(text, where, true);
}

/**
 * Makes the test of whether any of some principals matches any pattern.
 * A pattern is exact, ends in `/*`, or is `jwt:<issuer>#*`. `isUnder` says what lies below the part before a final `*`.
 */
export function principalMatcher(
  patterns: readonly string[],
  where: string,
  isUnder: (principal: string, prefix: string) => boolean = isBelow,
): (principals: readonly string[]) => boolean {
  if (!isStringList(patterns)) throw invalidArgument(`${where} must be a list of principal patterns`);
  const exact = new Set<string>();
  const prefixes: string[] = [];
  const issuers: string[] = [];
  for (const text of patterns) {
    const pattern = normalize(text, where, true);
    if (pattern.endsWith('/*')) prefixes.push(pattern.slice(0, -1));
    else if (pattern.startsWith('jwt:') && pattern.endsWith('#*')) issuers.push(pattern.slice(0, -1));
    else exact.add(pattern);
  }
  return (principals) =>
    principals.some(
      (name) =>
        exact.has(name) ||
        prefixes.some((path) => isUnder(name, path)) ||
        issuers.some((start) => name.startsWith(start)),
    );
}

// "team/../admin" starts with "team/", but read as a path it lies elsewhere.
function isBelow(principal: string, prefix: string): boolean {
  if (principal.length === prefix.length || !principal.startsWith(prefix)) return false;
  return !/(^|\/)(\.|%2e){2}([/?#]|$)/i.test(principal.slice(prefix.length));
}

function normalize(text: unknown, where: string, patternAllowed: boolean): string {
  if (typeof text !== 'string') throw invalidArgument(`${where}: a principal is a string such as "dns:bank.example"`);
  try {
    const principal = text.length > MAX_PRINCIPAL_LENGTH ? text : canonical(text, patternAllowed);
    if (principal.length > MAX_PRINCIPAL_LENGTH) throw new Error(`it is over ${MAX_PRINCIPAL_LENGTH} characters long`);
    return principal;
  } catch (error) {
    throw invalidArgument(`${where}: bad principal ${quoted(text)}: ${messageOf(error)}`);
  }
}

const FORMS = new Map<string, [shape: RegExp, example: string]>([
  ['dns', [/^[!-.0-9;-~]+$/, 'dns:bank.example']],
  ['email', [/^\S(.*\S)?$/, 'email:alice@bank.example']],
  ['spiffe', [/^\/\/[^\s/]\S*$/, 'spiffe://bank.example/alice']],
  ['uri', [/^[a-z][a-z\d+.-]*:\S+$/i, 'uri:https://bank.example/alice']],
  ['jwt', [/^[^#\s][^#]*(#.+|\/\*)$/s, 'jwt:<issuer>#<subject>']],
]);

function canonical(text: string, patternAllowed: boolean): string {
  const type = principalType(text).toLowerCase();
  if (!PRINCIPAL_TYPES.includes(type)) {
    throw new Error(`it must start with its type and a colon; ${suggest(type, PRINCIPAL_TYPES)}`);
  }
  const name = text.slice(type.length + 1);
  checkStars(type, name, patternAllowed);
  if (type === 'x500') return x500Principal(parseDistinguishedName(name.trimStart()));
  // openssl prints a SPIFFE name as URI:spiffe://…
  if (type === 'uri' && /^spiffe:\/\/[a-z\d._-]+(\/[\w.-]+)*(\/\*)?$/.test(name)) return name;
  const [shape, example] = FORMS.get(type)!;
  if (!shape.test(name)) throw new Error(`write it like ${example}`);
  return `${type}:${type === 'dns' ? name.toLowerCase() : name}`;
}

function checkStars(type: string, name: string, patternAllowed: boolean): void {
  // Only these types run from the general to the particular. In an x500 name, a prefix would leave the organization
  // open. In x500 and dns names, "*." is the literal name of a wildcard certificate.
  const hasPath = ['spiffe', 'uri', 'jwt'].includes(type);
  let rest = name;
  if (hasPath && patternAllowed) rest = name.replace(/\/\*$/, '');
  if (type === 'jwt' && patternAllowed && /^[^#]*#\*$/.test(name)) rest = name.slice(0, -1);
  if (type === 'dns') rest = name.replace(/^\*\./, '');
  if (type === 'x500') rest = name.replace(/= *"?\*\./g, '');
  if (!rest.includes('*')) return;
  throw new Error(
    patternAllowed
      ? '* is a wildcard only as the final /* of a spiffe, uri or jwt name, and in jwt:<issuer>#*; list the principals in full'
      : 'this takes exact principals, not patterns; list them in full',
  );
}
