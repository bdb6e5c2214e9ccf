// This file matches callers to the `{ issuer, claims }` entries of a list, and passes over the list's patterns.
import { isRecord } from '../support/options.js';
import { matchesClaimRule } from './claims.js';
import { issuerMatcher, parseTokenRule } from './token-rule.js';

interface TokenBearer {
  readonly principals: readonly string[];
  readonly claims: Readonly<Record<string, unknown>>;
}

/** Makes the test of whether a caller's token matches one of the entries. Throws if an entry is malformed. */
export function tokenMatcher(entries: readonly unknown[], where: string): (caller: TokenBearer) => boolean {
  const rules = tokenRules(entries, where);
  return (caller) =>
    rules.some(
      ({ isFromIssuer, claims }) => caller.principals.some(isFromIssuer) && matchesClaimRule(claims, caller.claims),
    );
}

/** Makes a function that names the claims which a caller's token lacks for the entries of its issuer. */
export function claimsLacking(entries: readonly unknown[], where: string): (caller: TokenBearer) => string[] {
  const rules = tokenRules(entries, where);
  return ({ principals, claims }) => {
    const wanted = rules.flatMap((each) => (principals.some(each.isFromIssuer) ? Object.entries(each.claims) : []));
    return [...new Set(wanted.flatMap(([name, value]) => (matchesClaimRule({ [name]: value }, claims) ? [] : name)))];
  };
}

function tokenRules(entries: readonly unknown[], where: string) {
  return entries.filter(isRecord).map((entry) => {
    const { issuer, claims } = parseTokenRule(entry, where);
    return { isFromIssuer: issuerMatcher(issuer), claims };
  });
}
