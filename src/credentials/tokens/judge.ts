import type { CryptoKey, JWTPayload } from 'jose';
import * as errors from 'jose/errors';
import { jwtVerify } from 'jose/jwt/verify';
import { quoted } from '../../support/text.js';
import { badClaim } from './claims.js';
import type { Issuer } from './issuer.js';
import { tokenRefusal } from './refusal.js';

/** Has jose check the signature, issuer, audience and times, and puts its verdict in words. */
export async function judge(
  token: string,
  keys: readonly CryptoKey[],
  issuer: Issuer,
  now: number,
): Promise<{ claims: JWTPayload; expiresAt: number }> {
  const claims = await verifyWithAny(token, keys, issuer, now);
  // The audience is checked here too, since jose knows only `aud`.
  const named = [claims[issuer.audienceClaim]].flat();
  if (!issuer.audiences.some((audience) => named.includes(audience))) throw wrongAudience(named, issuer);
  if (issuer.tenant && claims.tid !== issuer.tenant.id) throw badClaim('tid', 'does not name the tenant in its "iss"');
  const expiresAt = Math.round(claims.exp! * 1000);
  if (!Number.isFinite(expiresAt)) throw badClaim('exp', 'is not a finite number');
  // jose rounds the present down to a second, but calls are checked to the millisecond.
  if (now >= expiresAt + issuer.toleranceMs) throw expired(now - expiresAt, issuer);
  return { claims, expiresAt };
}

async function verifyWithAny(
  token: string,
  keys: readonly CryptoKey[],
  issuer: Issuer,
  now: number,
): Promise<JWTPayload> {
  for (const key of keys) {
    try {
      const { payload } = await jwtVerify(token, key, {
        algorithms: issuer.algorithms,
        issuer: issuer.name,
        audience: issuer.audienceClaim === 'aud' ? issuer.audiences : undefined,
        requiredClaims: ['exp', 'sub'],
        clockTolerance: issuer.toleranceMs / 1000,
        currentDate: new Date(now),
      });
      return payload;
    } catch (error) {
      if (!(error instanceof errors.JWSSignatureVerificationFailed)) throw refusalFor(error, issuer, now);
    }
  }
  throw tokenRefusal(
    'token-signature',
    `The token's signature does not match the keys of ${quoted(issuer.name)}; it was altered, cut short or signed by someone else, so get a new one`,
  );
}

// jose looks at claims only once the signature holds, so only the issuer's own users learn the audience.
function refusalFor(error: unknown, issuer: Issuer, now: number): Error {
  if (error instanceof errors.JWTExpired) return expired(now - error.payload.exp! * 1000, issuer);
  if (error instanceof errors.JWTClaimValidationFailed) {
    const { claim, reason, payload } = error;
    if (claim === 'aud') return wrongAudience(payload.aud, issuer);
    if (claim === 'nbf' && reason === 'check_failed') return notYetValid(payload.nbf! * 1000 - now, issuer);
    return badClaim(claim, reason === 'missing' ? 'is missing' : 'has the wrong type');
  }
  if (error instanceof errors.JOSEError) {
    return tokenRefusal(
      'token-malformed',
      'The token is badly encoded, or has a critical header that this server does not know; get a plain signed JWT',
    );
  }
  return tokenRefusal(
    'token-algorithm',
    "The issuer's key is not fit for the token's algorithm; have the issuer use another (RSA needs 2048 bits)",
  );
}

function wrongAudience(aud: unknown, issuer: Issuer): Error {
  const named = [aud].flat().filter((name) => typeof name === 'string');
  const actual = named.length === 0 ? 'names no audience' : `is for ${named.slice(0, 3).map(quoted).join(', ')}`;
  const wanted = issuer.audiences.map(quoted).join(' or ');
  const where = issuer.audienceClaim === 'aud' ? '' : ` in its ${quoted(issuer.audienceClaim)} claim`;
  return tokenRefusal('token-audience', `The token ${actual}${where}; get one for the audience ${wanted}`);
}

function expired(gapMs: number, { toleranceMs }: Issuer): Error {
  return tokenRefusal(
    'token-expired',
    `The token expired ${seconds(gapMs)} ago by the server's clock (tolerance ${seconds(toleranceMs)}); get a new one, or check the clocks`,
  );
}

function notYetValid(gapMs: number, { toleranceMs }: Issuer): Error {
  return tokenRefusal(
    'token-not-yet-valid',
    `The token becomes valid in ${seconds(gapMs)} by the server's clock (tolerance ${seconds(toleranceMs)}); wait, or check the clocks`,
  );
}

const seconds = (ms: number): string => `${Math.round(ms) / 1000} s`;
