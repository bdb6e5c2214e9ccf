import { createHmac } from 'node:crypto';
import forge from 'node-forge';
import { RemoteError } from '../../../errors.js';
import { bytesIn, type ForgeNode, fromDer, oidIn, partsOf, toDer } from './forge-asn1.js';
import type { Block } from './pem.js';
import { passphraseProblem, spellingsOf } from './private-key.js';
import { badCredential } from '../x509/problem.js';

// node-forge decodes, derives keys and decrypts. Its pkcs12FromAsn1 is not used, since that function encodes a
// non-ASCII password wrongly for PBES2, rebuilds the certificates that it parses, and fails on bags that it does not
// know.

/** One password, as the two kinds of key derivation take it. */
interface Password {
  /** The password for the MAC and the older ciphers, which tell an absent password (null) from an empty password. */
  readonly text: string | null;
  /** The password for PBES2. */
  readonly utf8: string;
}

// These functions are missing from node-forge's published types.
const { pbe, pkcs12 } = forge as unknown as {
  pbe: { getCipher(oid: string, parameters: unknown, password: string | null): forge.cipher.BlockCipher };
  pkcs12: { generateKey(password: string | null, ...rest: unknown[]): forge.util.ByteBuffer };
};

const DATA = '1.2.840.113549.1.7.1';
const PBES2 = '1.2.840.113549.1.5.13';
const KEY_BAG = '1.2.840.113549.1.12.10.1.1';
const ENCRYPTED_KEY_BAG = '1.2.840.113549.1.12.10.1.2';
const LABEL_OF_BAG = new Map([
  ['1.2.840.113549.1.12.10.1.3', 'CERTIFICATE'],
  ['1.2.840.113549.1.12.10.1.4', 'X509 CRL'],
]);
const MAC_HASHES = ['sha1', 'sha256', 'sha384', 'sha512', 'md5'] as const;
const MAC_KEY_PURPOSE = 3;
const MAX_MAC_ITERATIONS = 1_000_000;

/** The keys, certificates and CRLs in a PKCS#12 file. */
export function unwrapPkcs12(file: ForgeNode, name: string, passphrase: string | undefined): Block[] {
  const [, content, mac] = partsOf(file);
  const safes = bytesIn(partsOf(content)[1]);
  for (const password of passwordsFor(passphrase)) {
    if (mac && !macHolds(mac, safes, password, name)) continue;
    try {
      return partsOf(fromDer(safes)).flatMap((safe) => openSafe(safe, password, name));
    } catch (error) {
      if (error instanceof RemoteError) throw error;
      // Without a MAC, failing to decrypt is the only sign of a wrong password.
      if (mac) throw unsupported(name, 'has a part that its password does not open');
    }
  }
  throw passphraseProblem(name, passphrase);
}

function passwordsFor(passphrase = ''): Password[] {
  const given = spellingsOf(passphrase).flatMap((text) => {
    const utf8 = Buffer.from(text).toString('latin1');
    // OpenSSL before 1.1 took each byte for a character.
    return [...new Set([text, utf8])].map((spelling) => ({ text: spelling, utf8 }));
  });
  return passphrase === '' ? [...given, { text: null, utf8: '' }] : given;
}

function macHolds(mac: ForgeNode, safes: string, password: Password, name: string): boolean {
  const [digestInfo, salt, count] = partsOf(mac);
  const [algorithm, digest] = partsOf(digestInfo);
  const hash = MAC_HASHES.find((candidate) => forge.pki.oids[candidate] === oidIn(partsOf(algorithm)[0]));
  const iterations = count ? parseInt(forge.util.bytesToHex(bytesIn(count)), 16) : 1;
  if (!hash) throw unsupported(name, 'has a kind of MAC that is not supported');
  if (!(iterations <= MAX_MAC_ITERATIONS)) throw unsupported(name, `asks for over ${MAX_MAC_ITERATIONS} iterations`);
  const md = forge.md[hash].create();
  const saltBytes = forge.util.createBuffer(bytesIn(salt));
  const key = pkcs12.generateKey(password.text, saltBytes, MAC_KEY_PURPOSE, iterations, md.digestLength, md);
  const expected = createHmac(hash, Buffer.from(key.getBytes(), 'latin1')).update(safes, 'latin1').digest();
  return expected.toString('latin1') === bytesIn(digest);
}

function openSafe(safe: ForgeNode, password: Password, name: string): Block[] {
  const [type, content] = partsOf(safe);
  if (oidIn(type) === DATA) return openBags(bytesIn(content), password, name);
  const [, algorithm, encrypted] = partsOf(partsOf(partsOf(content)[0])[1]);
  return openBags(decrypt(algorithm, encrypted, password, name), password, name);
}

function openBags(bags: string, password: Password, name: string): Block[] {
  return partsOf(fromDer(bags)).flatMap((bag) => {
    const [id, wrapped] = partsOf(bag);
    const [type, value] = [oidIn(id), partsOf(wrapped)[0]!];
    if (type === KEY_BAG) return [{ label: 'PRIVATE KEY', der: toDer(value) }];
    const [first, second] = partsOf(value);
    if (type === ENCRYPTED_KEY_BAG) {
      return [{ label: 'PRIVATE KEY', der: toDer(fromDer(decrypt(first, second, password, name))) }];
    }
    const label = LABEL_OF_BAG.get(type);
    return label ? [{ label, der: Buffer.from(bytesIn(second), 'latin1') }] : [];
  });
}

function decrypt(algorithm: ForgeNode | undefined, data: ForgeNode | undefined, password: Password, name: string) {
  const [id, parameters] = partsOf(algorithm);
  let cipher: forge.cipher.BlockCipher;
  try {
    cipher = pbe.getCipher(oidIn(id), parameters, oidIn(id) === PBES2 ? password.utf8 : password.text);
  } catch {
    throw unsupported(name, 'is encrypted in a way that is not supported');
  }
  cipher.update(forge.util.createBuffer(bytesIn(data)));
  if (!cipher.finish()) throw new Error('bad padding');
  return cipher.output.getBytes();
}

function unsupported(name: string, problem: string): Error {
  return badCredential('unsupported-format', `${name} ${problem}; convert it to PEM with openssl pkcs12 -in FILE`);
}
