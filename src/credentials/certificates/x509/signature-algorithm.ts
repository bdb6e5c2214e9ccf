import { type Asn1Node, childrenOf, contextTagOf, oidOf } from './asn1.js';

export interface SignatureAlgorithm {
  /** Null if the algorithm fixes its own hash. */
  readonly hash: string | null;
  readonly pss: boolean;
}

const RSA_PSS = '1.2.840.113549.1.1.10';
const HASH_OF_ALGORITHM = new Map<string, string | null>([
  ['1.2.840.113549.1.1.5', 'sha1'],
  ['1.2.840.113549.1.1.11', 'sha256'],
  ['1.2.840.113549.1.1.12', 'sha384'],
  ['1.2.840.113549.1.1.13', 'sha512'],
  ['1.2.840.10045.4.1', 'sha1'],
  ['1.2.840.10045.4.3.2', 'sha256'],
  ['1.2.840.10045.4.3.3', 'sha384'],
  ['1.2.840.10045.4.3.4', 'sha512'],
  ['1.3.101.112', null],
  ['1.3.101.113', null],
]);
const HASHES = new Map([
  ['1.3.14.3.2.26', 'sha1'],
  ['2.16.840.1.101.3.4.2.1', 'sha256'],
  ['2.16.840.1.101.3.4.2.2', 'sha384'],
  ['2.16.840.1.101.3.4.2.3', 'sha512'],
]);

/** Reads an AlgorithmIdentifier. Undefined for any but RSA, RSA-PSS, ECDSA and EdDSA with the hashes above. */
export function readSignatureAlgorithm(node: Asn1Node | undefined): SignatureAlgorithm | undefined {
  const [id, parameters] = childrenOf(node);
  const pss = oidOf(id) === RSA_PSS;
  const hash = pss ? hashOfPss(parameters) : HASH_OF_ALGORITHM.get(oidOf(id));
  return hash === undefined ? undefined : { hash, pss };
}

function hashOfPss(parameters: Asn1Node | undefined): string | undefined {
  const stated = childrenOf(parameters).find((field) => contextTagOf(field) === 0);
  return stated ? HASHES.get(oidOf(childrenOf(childrenOf(stated)[0])[0])) : 'sha1';
}
