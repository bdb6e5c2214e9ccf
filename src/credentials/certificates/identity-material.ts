import { type KeyObject, sign, verify } from 'node:crypto';
import { createSecureContext } from 'node:tls';
import { messageOf } from '../../errors.js';
import { type Bundle, contentsOf } from './formats/bundle.js';
import { type Facts, isRoot, isSignedBy, titleOf } from './x509/facts.js';
import { quotedName } from './x509/names.js';
import { isStrong } from './paths/path-rules.js';
import { describeCertificates, MAX_CHAIN_LENGTH, type PeerCertificate } from './peer.js';
import { JAVA_KEY, needsConversion } from './formats/jks.js';
import { openKey, unusableKey } from './formats/private-key.js';
import { badCredential } from './x509/problem.js';
import { checkDates } from './paths/standing.js';

/** A chain and the key that belongs to it. The key's fields are not enumerable, so that they are never printed. */
export interface IdentityMaterial extends PeerCertificate {
  readonly privateKey: KeyObject;
  /** The leaf and its intermediates, in order. */
  readonly certPem: string;
  /** The key in PKCS#8, not encrypted. */
  readonly keyPem: string;
}

const MAX_KEYS = 16;

/** Puts an identity together from its certificate file and its key file, which may be the same. */
export function materialOf(certs: Bundle, keys: Bundle, passphrase: string | undefined, now: number): IdentityMaterial {
  checkContents(certs, keys);
  // Dates decide between a certificate and its renewal in one file.
  const certificates = certs.certificates.toSorted(
    (a, b) => Number(checkDates(b, now).ok) - Number(checkDates(a, now).ok) || b.notAfter - a.notAfter,
  );
  const privateKeys = keys.keys.map((block) => openKey(block, keys.name, passphrase));
  const { leaf, privateKey } = findLeaf(certificates, privateKeys, certs, keys);
  const chain = orderChain(leaf, certificates, certs.name);
  // Only the leaf and its issuer must be current. An expired certificate further up may be a cross-signature that peers
  // no longer need.
  for (const facts of chain.slice(0, 2)) {
    const dates = checkDates(facts, now);
    if (!dates.ok) throw badCredential(dates.reason, `${certs.name}: ${dates.message}`);
  }
  const certPem = chain.map(({ certificate }) => certificate.toString()).join('');
  const material = { ...describeCertificates(chain.map(({ certificate }) => certificate)), certPem };
  const keyPem = privateKey.export({ type: 'pkcs8', format: 'pem' });
  if (!chain.every(isStrong)) checkFitForTls(certPem, keyPem, certs.name);
  if (!canSignFor(leaf, privateKey)) throw unusableKey(keys.name);
  Object.defineProperties(material, { privateKey: { value: privateKey }, keyPem: { value: keyPem } });
  return Object.freeze(material) as IdentityMaterial;
}

function checkContents(certs: Bundle, keys: Bundle): void {
  const javaStore = [certs, keys].find((bundle) => bundle.keys.some(({ label }) => label === JAVA_KEY));
  if (javaStore)
    throw needsConversion(javaStore.name, 'with a private key, but only trust stores are read in that format');
  if (certs.certificates.length === 0 && certs.keys.length > 0 && keys.certificates.length > 0) {
    const message = `cert and key are swapped: ${certs.name} holds the key, and ${keys.name} the certificate`;
    throw badCredential('arguments-swapped', message);
  }
  if (certs.certificates.length === 0) {
    throw badCredential('certificate-missing', `there is no certificate in ${certs.name}: ${contentsOf(certs)}`);
  }
  if (keys.keys.length === 0) {
    const remedy = keys === certs ? '; give cert and key, or a file that holds both' : '';
    throw badCredential('key-missing', `there is no private key in ${keys.name}: ${contentsOf(keys)}${remedy}`);
  }
  if (keys.keys.length > MAX_KEYS) {
    throw badCredential('file-too-large', `${keys.name} holds more than ${MAX_KEYS} private keys`);
  }
}

// The check is made at loading, so that a renewal which TLS cannot use never replaces a certificate that works.
function checkFitForTls(cert: string, key: string | Buffer, name: string): void {
  try {
    createSecureContext({ cert, key });
  } catch (error) {
    const message = `TLS cannot use ${name} (${messageOf(error)}); issue it with a stronger key or signature`;
    throw badCredential('weak-key', message);
  }
}

// The key signs a probe, since a key is matched by its stored public half, which stays whole when the secret half is
// damaged.
function canSignFor({ certificate }: Facts, privateKey: KeyObject): boolean {
  const probe = Buffer.from('securecall key check');
  // Node would choose a digest, but Deno must be told, and needs a long digest for P-521. The Edwards curves and ML-DSA
  // take no digest.
  const digest = ['rsa', 'ec'].includes(privateKey.asymmetricKeyType!) ? 'sha512' : null;
  try {
    return verify(digest, probe, certificate.publicKey, sign(digest, probe, privateKey));
  } catch {
    return false;
  }
}

function findLeaf(certificates: Facts[], privateKeys: KeyObject[], certs: Bundle, keys: Bundle) {
  const pairs = privateKeys.flatMap((privateKey) => {
    const leaf = certificates.find(({ certificate }) => certificate.checkPrivateKey(privateKey));
    return leaf ? [{ leaf, privateKey }] : [];
  });
  const leaves = [...new Set(pairs.map(({ leaf }) => leaf))];
  if (leaves.length > 1) {
    const message = `${keys.name} holds the keys of ${leaves.map(titleOf).join(' and ')}; keep only one in it`;
    throw badCredential('identity-ambiguous', message);
  }
  if (pairs[0]) return pairs[0];
  const likely = titleOf(certificates.find(({ isCa }) => !isCa) ?? certificates[0]!);
  throw badCredential('key-mismatch', `the key in ${keys.name} does not match certificate ${likely} in ${certs.name}`);
}

// The root is left out, since a peer that trusts the root already has it.
function orderChain(leaf: Facts, certificates: Facts[], name: string): Facts[] {
  const chain = [leaf];
  let top = leaf;
  while (!isRoot(top) && chain.length <= MAX_CHAIN_LENGTH) {
    const issuers = certificates.filter((other) => !chain.includes(other) && isSignedBy(top, other));
    const intermediate = issuers.find((issuer) => !isRoot(issuer));
    if (intermediate) {
      top = intermediate;
      chain.push(top);
    } else if (issuers.length > 0) break;
    else return checkNoGap(chain, certificates, name);
  }
  return chain;
}

// A chain may stop short of its root. But a CA in the file that the chain does not reach shows a missing link.
function checkNoGap(chain: Facts[], certificates: Facts[], name: string): Facts[] {
  const reached = new Set(chain.map(({ subject }) => subject.key));
  const stray = certificates.find(({ isCa, subject }) => isCa && !reached.has(subject.key));
  if (!stray) return chain;
  const top = chain.at(-1)!;
  throw badCredential(
    'issuer-missing',
    `${name} lacks the certificate of ${quotedName(top.issuer)} that issued ${titleOf(top)}; ` +
      `add it, or take out ${titleOf(stray)} if that belongs to another chain`,
  );
}
