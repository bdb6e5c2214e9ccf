import { createHash, randomUUID } from 'node:crypto';
import { CompactSign } from 'jose';
import { createTestPki } from 'securecall/testing';
import { verifyGrant } from '../../../src/credentials/grants/verify.js';

export const MINUTE = 60_000;
export const pki = await createTestPki();
export const material = async (name, keyType = undefined) => (await pki.identity(name, { keyType })).current;
export const [alice, gateway, middle, mallory] = await Promise.all(
  ['alice', 'gateway', 'middle', 'mallory'].map((name) => material(name)),
);
export const now = Date.now();

export const terms = (delegate, change = {}) => ({
  delegate: delegate.principals,
  notBefore: now,
  notAfter: now + 5 * MINUTE,
  hops: 0,
  ...change,
});

export const verify = (chain, at = now, toleranceMs = 0) => verifyGrant(chain, pki.trust, at, toleranceMs);

/** Signs a link as docs/reference/grant-format.md describes it, with none of the library's code or care. */
export function handMade(signer, delegate, { claims = {}, header = {}, parent = undefined, payload = undefined } = {}) {
  const standard = {
    v: 1,
    jti: randomUUID(),
    nbf: now / 1000,
    exp: (now + 5 * MINUTE) / 1000,
    delegate: delegate.principals,
    hops: 0,
    parent: parent && createHash('sha256').update(parent).digest('base64url'),
  };
  const x5c = signer.chain.map(({ raw }) => raw.toString('base64'));
  return new CompactSign(Buffer.from(payload ?? JSON.stringify({ ...standard, ...claims })))
    .setProtectedHeader({ alg: 'ES256', typ: 'securecall-grant+jwt', x5c, ...header })
    .sign(signer.privateKey);
}
