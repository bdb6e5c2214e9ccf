// A rule that admits compares names exactly. A rule that refuses must not be escaped by another spelling of the name.
import { normalizePattern, principalMatcher } from './principal.js';

const SPIFFE_ID = /^spiffe:\/\/[a-z\d._-]{1,255}(\/(?!\.\.?(\/|$))[\w.-]+)*$/;
const MAX_SPIFFE_ID_LENGTH = 2048;
const SPIFFE = 'spiffe://';

export function isSpiffeId(text: string): boolean {
  return text.length <= MAX_SPIFFE_ID_LENGTH && SPIFFE_ID.test(text);
}

/** As `principalMatcher`, for a rule that refuses. */
export function refusalMatcher(patterns: readonly string[], where: string): (names: readonly string[]) => boolean {
  // `allow` does not take "team/../x" to be below "team/". In a rule that refuses, the same doubt must keep the name
  // out.
  const isUnder = (name: string, prefix: string): boolean => name.startsWith(prefix);
  const asWritten = principalMatcher(patterns, where, isUnder);
  const normalized = patterns.map((pattern) => normalizePattern(pattern, where));
  const respelt = normalized.map(foldedName).filter((pattern, at) => pattern !== normalized[at]);
  const asFolded = principalMatcher(respelt, where, isUnder);
  return (names) => {
    const spellings = spellingsOf(names);
    return asWritten(spellings) || asFolded(spellings);
  };
}

/**
 * Puts the host of a name or pattern in lower case, since hosts have no case. A malformed SPIFFE id is spelt as a
 * SPIFFE id too.
 */
export function foldedName(name: string): string {
  if (name.startsWith('dns:')) return name.toLowerCase().replace(/(?<=\w)\.$/, '');
  if (name.startsWith('email:')) return name.replace(/@[^@]*$/, (domain) => domain.toLowerCase());
  if (!/^(uri|spiffe):/.test(name)) return name;
  return name.replace(/^[^/]*\/\/[^/]*/, (start) => start.toLowerCase()).replace(/^uri:(?=spiffe:\/\/[^/])/, '');
}

/** These names as they are written, and as a lenient reader would take them. */
export function spellingsOf(names: readonly string[]): string[] {
  return names.flatMap((name) => {
    const folded = foldedName(name);
    const isOdd = folded.startsWith(SPIFFE) && !isSpiffeId(folded) && folded.length <= MAX_SPIFFE_ID_LENGTH;
    return [...new Set([name, folded, isOdd ? tidiedSpiffeId(folded) : name])];
  });
}

/** The id without what a URL may have and a SPIFFE id may not: a user, port, query, escapes, dot or empty segments. */
function tidiedSpiffeId(id: string): string {
  try {
    const { hostname, pathname } = new URL(`https://${id.slice(SPIFFE.length)}`);
    const segments = pathname.split('/').filter(Boolean).map(decodeURIComponent);
    return SPIFFE + [hostname.replace(/\.$/, ''), ...segments].join('/');
  } catch {
    return id;
  }
}
