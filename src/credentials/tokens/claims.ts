import { matchesClaimRule, type ClaimRule } from '../../constraints/claims.js';
import { jwtPrincipal } from '../../constraints/principal.js';
import { isRecord } from '../../support/options.js';
import { quoted } from '../../support/text.js';
import { tokenRefusal } from './refusal.js';
import { subjectText } from './token-text.js';

const MAX_CLAIM_DEPTH = 32;

export function badClaim(claim: string, fault: string): Error {
  return tokenRefusal('token-claims', `The token's "${claim}" claim ${fault}; correct this at the issuer`);
}

/** The principal of a `sub`, whether the token's own or an actor's. */
export function subjectPrincipal(issuer: unknown, sub: unknown, claim: string): string {
  const subject = subjectText(sub);
  if (typeof issuer !== 'string' || !issuer || subject === undefined) {
    throw badClaim(claim, 'does not name a subject with a string, or a whole number below 2^53');
  }
  return jwtPrincipal(issuer, subject);
}

/** Enforces `cnf` (RFC 8705). A binding that cannot be checked is refused, never ignored. */
export function checkBinding(cnf: unknown, presented: string | undefined): void {
  if (cnf === undefined) return;
  const bound = isRecord(cnf) && Object.keys(cnf).length === 1 ? cnf['x5t#S256'] : undefined;
  if (typeof bound !== 'string' || !bound) {
    throw tokenRefusal(
      'token-binding',
      'The token is bound to a key in a way that this server cannot check; get a bearer token, or one whose "cnf" holds x5t#S256 alone',
    );
  }
  if (bound === presented) return;
  const fault = presented === undefined ? 'this connection showed none' : 'this connection showed another';
  throw tokenRefusal(
    'token-binding',
    `The token is bound to a client certificate, and ${fault}; connect with the certificate that it was issued for`,
  );
}

/**
 * Enforces the `claims` of an issuer's entry. The caller learns which claim is at fault, but not the value that is
 * required.
 */
export function checkRequiredClaims(claims: Record<string, unknown>, rule: ClaimRule | undefined): void {
  for (const [name, wanted] of Object.entries(rule ?? {})) {
    if (matchesClaimRule({ [name]: wanted }, claims)) continue;
    throw tokenRefusal(
      'token-claims',
      `The token's ${quoted(name)} claim lacks the value that this server requires in the \`claims\` of its \`jwt\` option`,
    );
  }
}

/** Many calls share one login's claims, so no call may change the claims for the next. */
export function freezeClaims(value: unknown, depth = 0): void {
  if (typeof value !== 'object' || value === null) return;
  if (depth === MAX_CLAIM_DEPTH) {
    throw tokenRefusal('token-claims', `The token's claims nest more than ${MAX_CLAIM_DEPTH} deep; flatten them`);
  }
  for (const member of Object.values(Object.freeze(value))) freezeClaims(member, depth + 1);
}
