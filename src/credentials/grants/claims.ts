import { isUtf8 } from 'node:buffer';
import { createHash, randomBytes } from 'node:crypto';
import { checkedScope, MAX_SCOPES } from '../../constraints/delegation-scope.js';
import { checkedList } from '../../constraints/values.js';
import { messageOf } from '../../errors.js';
import { jsonObjectIn } from '../../support/node/json-object.js';
import { isStringList } from '../../support/options.js';
import { quoted } from '../../support/text.js';
import { MAX_GRANT_HOPS, MAX_GRANT_LIFETIME_MS, type GrantTerms } from './grant.js';
import { normalizeServers } from './scope.js';

const VERSION = 1;
const CLAIMS = ['v', 'jti', 'nbf', 'exp', 'delegate', 'servers', 'methods', 'scopes', 'hops', 'parent'];
const MAX_NAMES = 256;
const MAX_NAME_LENGTH = 2048;
// Up to this time, milliseconds survive the trip through fractional seconds.
const LATEST_TIME = Date.UTC(10_000, 0);

/** The payload of one link. */
export interface LinkClaims extends GrantTerms {
  id: string;
  parentHash: string | undefined;
}

/** The hash that ties a link to the previous link. */
export function linkHash(link: string): string {
  return createHash('sha256').update(link).digest('base64url');
}

export function encodeClaims(terms: GrantTerms, parentLink: string | undefined): Uint8Array {
  const claims = {
    v: VERSION,
    jti: randomBytes(16).toString('base64url'),
    nbf: terms.notBefore / 1000,
    exp: terms.notAfter / 1000,
    delegate: terms.delegate,
    servers: terms.servers,
    methods: terms.methods,
    scopes: terms.scopes,
    hops: terms.hops,
    parent: parentLink === undefined ? undefined : linkHash(parentLink),
  };
  return Buffer.from(JSON.stringify(claims));
}

/** Reads a payload whose signature holds. `refuse` makes the error for a fault. */
export function decodeClaims(payload: Uint8Array, refuse: (fault: string) => Error): LinkClaims {
  // Bytes that are not UTF-8 would all be read as one character, and so make different names alike.
  const claims = isUtf8(payload) && jsonObjectIn(payload);
  if (!claims) throw refuse('its payload is not a JSON object');
  if (claims.v !== VERSION) throw refuse(`it is not of format version ${VERSION}, the only one that this server reads`);
  // An unknown claim may be a restriction, so no claim is passed over.
  const unknown = Object.keys(claims).find((name) => !CLAIMS.includes(name));
  if (unknown !== undefined) throw refuse(`it has the claim ${quoted(unknown)}, which this server cannot enforce`);
  const { jti, nbf, exp, parent } = claims;
  if (typeof jti !== 'string' || !/^[\w-]{16,128}$/.test(jti))
    throw refuse('jti must be 16 to 128 URL-safe characters');
  if (parent !== undefined && typeof parent !== 'string') throw refuse('parent must be a string');
  if (typeof nbf !== 'number' || typeof exp !== 'number') throw refuse('nbf and exp must be numbers');
  const window = { notBefore: Math.round(nbf * 1000), notAfter: Math.round(exp * 1000) };
  return { ...checkTerms({ ...claims, ...window }, refuse), id: jti, parentHash: parent };
}

/** Checks terms by the rules that signer and verifier share. Gives a frozen copy. */
export function checkTerms(
  terms: Partial<Record<keyof GrantTerms, unknown>> & { notBefore: number; notAfter: number },
  refuse: (fault: string) => Error,
): GrantTerms {
  const { notBefore, notAfter, hops } = terms;
  if (!(notBefore >= 0 && notAfter <= LATEST_TIME)) throw refuse('its window must lie within the years 1970 to 9999');
  if (notAfter <= notBefore) throw refuse('its window must end after it starts');
  if (notAfter - notBefore > MAX_GRANT_LIFETIME_MS) throw refuse('its window must last 24 hours at most');
  if (typeof hops !== 'number' || !Number.isInteger(hops) || hops < 0 || hops > MAX_GRANT_HOPS) {
    throw refuse(`hops must be a whole number from 0 to ${MAX_GRANT_HOPS}`);
  }
  return { notBefore, notAfter, hops, ...checkNames(terms, refuse), scopes: checkScopes(terms.scopes, refuse) };
}

function checkScopes(scopes: unknown, refuse: (fault: string) => Error): GrantTerms['scopes'] {
  if (scopes === undefined) return undefined;
  try {
    return Object.freeze(checkedList(scopes, 'scopes', MAX_SCOPES).map(checkedScope));
  } catch (error) {
    throw refuse(messageOf(error));
  }
}

/** The lists among the terms, with the servers in their normal spelling. */
export function checkNames(
  terms: Partial<Record<keyof GrantTerms, unknown>>,
  refuse: (fault: string) => Error,
): Pick<GrantTerms, 'delegate' | 'servers' | 'methods'> {
  function names(field: keyof GrantTerms, normalize = (list: string[]) => [...list]): readonly string[] {
    const list = terms[field];
    const fits = (name: string): boolean => name !== '' && name.length <= MAX_NAME_LENGTH;
    if (!isStringList(list) || list.length === 0 || list.length > MAX_NAMES || !list.every(fits)) {
      throw refuse(`${field} must list 1 to ${MAX_NAMES} names of 1 to ${MAX_NAME_LENGTH} characters`);
    }
    try {
      return Object.freeze(normalize(list));
    } catch (error) {
      throw refuse(messageOf(error));
    }
  }
  return {
    delegate: names('delegate'),
    servers: terms.servers === undefined ? undefined : names('servers', normalizeServers),
    methods: terms.methods === undefined ? undefined : names('methods'),
  };
}
