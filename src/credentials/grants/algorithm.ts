import type { KeyObject } from 'node:crypto';

const BY_CURVE = new Map<unknown, string>([
  ['prime256v1', 'ES256'],
  ['secp384r1', 'ES384'],
  ['secp521r1', 'ES512'],
]);

export const GRANT_KEY_TYPES = 'RSA of 2048 bits or more, ECDSA on P-256, P-384 or P-521, or Ed25519';

/**
 * The one algorithm with which a key signs grants, so that a grant cannot choose its algorithm. Gives nothing if the
 * key cannot sign grants.
 */
export function grantAlgorithm(key: KeyObject): string | undefined {
  switch (key.asymmetricKeyType) {
    case 'rsa':
      return (key.asymmetricKeyDetails?.modulusLength ?? 0) >= 2048 ? 'PS256' : undefined;
    case 'ec':
      return BY_CURVE.get(key.asymmetricKeyDetails?.namedCurve);
    case 'ed25519':
      return 'EdDSA';
    default:
      return undefined;
  }
}
