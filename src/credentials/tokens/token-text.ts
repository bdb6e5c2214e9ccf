import { jwtPrincipal } from '../../constraints/principal.js';
import { isRecord } from '../../support/options.js';
import { MAX_TOKEN_LENGTH, tokenRefusal, tokenTooLarge } from './refusal.js';

/** What a token says of itself. Nothing here is verified. */
export interface TokenFacts {
  /** The token, trimmed and without a `Bearer ` prefix. */
  token: string;
  principal: string;
  issuer: string;
  /** When the token expires, in milliseconds since the epoch. `Infinity` if the token does not say. */
  expiresAt: number;
  /** The `x5t#S256` of the certificate that the token is bound to. */
  thumbprint: string | undefined;
}

const COMPACT_JWS = /^[\w=-]+\.([\w=-]+)\.[\w=-]+$/;

/** A token without the quotes, prefix and line breaks that a file, a header or a terminal adds. */
export function bareToken(text: string): string {
  const unquoted = text.trim().replace(/^"(.*)"$/s, '$1');
  return unquoted.replace(/^bearer\s/i, '').replace(/\s+/g, '');
}

/** Gives a `sub` as text. Some issuers give a row number, which past 2^53 would be read as another user's number. */
export function subjectText(sub: unknown): string | undefined {
  if (Number.isSafeInteger(sub)) return String(sub);
  return typeof sub === 'string' && sub !== '' ? sub : undefined;
}

/**
 * Reads the client's own token, to learn whom it names and when to renew it. Never decide on access with this function.
 */
export function readToken(text: string, numericSubject = false): TokenFacts {
  if (typeof text !== 'string') throw malformed('it is not a string; a token source must return the JWT itself');
  const token = bareToken(text);
  if (token.length > MAX_TOKEN_LENGTH) throw tokenTooLarge(token.length);
  const { iss, sub, exp, cnf } = claimsOf(token);
  if (typeof sub === 'number' && !numericSubject) {
    throw malformed('its "sub" claim is a number; if the issuer means it so, give the client numericSubject: true');
  }
  const subject = subjectText(sub);
  if (typeof iss !== 'string' || !iss || subject === undefined) {
    throw malformed('it lacks an "iss" or a "sub" claim; have the issuer include both, as strings');
  }
  const thumbprint = isRecord(cnf) ? cnf['x5t#S256'] : undefined;
  return {
    token,
    principal: jwtPrincipal(iss, subject),
    issuer: iss,
    expiresAt: typeof exp === 'number' ? Math.round(exp * 1000) : Infinity,
    thumbprint: typeof thumbprint === 'string' ? thumbprint : undefined,
  };
}

function claimsOf(token: string): Record<string, unknown> {
  try {
    // The token is only decoded here and not verified, so a browser can do without jose.
    const base64 = COMPACT_JWS.exec(token)?.[1]?.replaceAll('-', '+').replaceAll('_', '/') ?? '';
    const bytes = Uint8Array.from(atob(base64), (character) => character.charCodeAt(0));
    const claims: unknown = JSON.parse(new TextDecoder('utf-8', { fatal: true }).decode(bytes));
    if (isRecord(claims)) return claims;
  } catch {
    // The token is refused below.
  }
  throw malformed('it is not a signed JWT; ask the issuer for a JWT access token, usually by naming an audience');
}

const malformed = (why: string): Error => tokenRefusal('token-malformed', `The token cannot be used: ${why}`);
