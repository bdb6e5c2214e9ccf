import { createPublicKey, type JsonWebKey } from 'node:crypto';
import type { CryptoKey, JSONWebKeySet, JWK, JWSHeaderParameters } from 'jose';
import * as errors from 'jose/errors';
import { createLocalJWKSet } from 'jose/jwks/local';
import { invalidArgument, isRecord } from '../../support/options.js';
import { withTenant, type Tenant } from './tenants.js';

// A token that names no key is tried against every key that fits its algorithm, up to this many.
const MAX_CANDIDATES = 16;
const KEY_TYPES: readonly unknown[] = ['RSA', 'EC', 'OKP'];
const CURVES = ['P-256', 'P-384', 'P-521', 'Ed25519'];

/** An issuer's public keys. */
export interface KeySource {
  /** The keys that could have signed a token with this header. Only `alg` and `kid` are read. */
  keysFor(header: JWSHeaderParameters, tenant: Tenant | undefined): Promise<readonly CryptoKey[]>;
}

export function isKeySet(value: unknown): value is JSONWebKeySet {
  return isRecord(value) && Array.isArray(value.keys) && value.keys.every(isRecord);
}

/** The keys of a set. Keys that cannot verify a token are ignored (RFC 7517, section 5). */
export function fixedKeys(jwks: JSONWebKeySet): KeySource {
  // A SPIFFE bundle has a word of its own for the keys that sign tokens.
  const keys = structuredClone(jwks.keys).map((key) => (key.use === 'jwt-svid' ? { ...key, use: 'sig' } : key));
  const selectors = new Map<Tenant | undefined, ReturnType<typeof createLocalJWKSet>>();
  return {
    async keysFor({ alg, kid }, tenant) {
      let select = selectors.get(tenant);
      if (!select) {
        select = createLocalJWKSet({ keys: keys.filter((key) => serves(key, tenant)) });
        selectors.set(tenant, select);
      }
      try {
        return [await select({ alg, kid })];
      } catch (error) {
        // A key that cannot be imported counts as absent, and the rest of the set still serves.
        if (!(error instanceof errors.JWKSMultipleMatchingKeys)) return [];
        const candidates: CryptoKey[] = [];
        for await (const key of error) {
          candidates.push(key);
          if (candidates.length === MAX_CANDIDATES) break;
        }
        return candidates;
      }
    },
  };
}

/** In the key set that Entra's tenants share, a key names the issuer for which it may sign. */
function serves(key: JWK & { issuer?: unknown }, tenant: Tenant | undefined): boolean {
  if (!tenant || key.issuer === undefined) return true;
  return typeof key.issuer === 'string' && withTenant(key.issuer, tenant.id) === tenant.issuer;
}

/** Checks a key set from the operator, whose mistakes are better found now than by the first caller. */
export function configuredKeys(jwks: unknown, where: string): KeySource {
  if (!isKeySet(jwks) || jwks.keys.length === 0) {
    throw invalidArgument(
      `${where} must be a URL, a function, or a key set of the form { keys: [...] } with at least one key`,
    );
  }
  let readable = 0;
  for (const [index, key] of jwks.keys.entries()) {
    if ('d' in key || 'k' in key || 'priv' in key) {
      throw invalidArgument(`${where}: key ${index} is a private or shared key; give the issuer's public keys only`);
    }
    let bits;
    try {
      bits = createPublicKey({ key: key as JsonWebKey, format: 'jwk' }).asymmetricKeyDetails?.modulusLength;
    } catch (cause) {
      if (!isForTokens(key)) continue;
      throw invalidArgument(`${where}: key ${index} is not an RSA, EC or OKP public key in JWK form`, cause);
    }
    if (bits !== undefined && bits < 2048 && isForTokens(key)) {
      throw invalidArgument(`${where}: key ${index} has ${bits} bits; RSA keys need at least 2048`);
    }
    if (KEY_TYPES.includes(key.kty)) readable++;
  }
  if (readable === 0) throw invalidArgument(`${where} holds no RSA, EC or OKP public key that can verify a token`);
  return fixedKeys(jwks);
}

/** False for a key that declares another type, curve or use. A key that merely lacks a member counts as damaged. */
function isForTokens({ kty, crv, use }: JWK): boolean {
  const fits = (value: unknown, known: readonly unknown[]): boolean => value === undefined || known.includes(value);
  return fits(kty, KEY_TYPES) && fits(crv, CURVES) && fits(use, ['sig', 'jwt-svid']);
}
