// This file reads Java's JKS and JCEKS key stores, as far as a trust needs them. Their certificates are not encrypted.
import { createHash } from 'node:crypto';
import { badCredential, damagedBinary } from '../x509/problem.js';
import type { Block } from './pem.js';
import { passphraseProblem, spellingsOf } from './private-key.js';

/** The label of a private key in such a store. The key is never opened. */
export const JAVA_KEY = 'JAVA KEY';

const [PRIVATE_KEY, TRUSTED_CERTIFICATE, SECRET_KEY] = [1, 2, 3];
const [MAGIC_BYTES, DATE_BYTES, DIGEST_BYTES] = [4, 8, 20];
// Java puts these words between the password and the content.
const DIGEST_SALT = 'Mighty Aphrodite';

/** The trusted certificates of a store. As in Java, its checksum is verified only if a passphrase is given. */
export function unwrapJks(file: Buffer, name: string, passphrase: string | undefined): Block[] {
  const content = file.subarray(0, -DIGEST_BYTES);
  const blocks = entriesIn(content, name);
  if (passphrase === undefined) return blocks;
  const digestWith = (password: string): Buffer =>
    createHash('sha1').update(Buffer.from(password, 'utf16le').swap16()).update(DIGEST_SALT).update(content).digest();
  if (spellingsOf(passphrase).some((password) => digestWith(password).equals(file.subarray(content.length)))) {
    return blocks;
  }
  throw passphraseProblem(name, passphrase);
}

export function needsConversion(name: string, problem: string): Error {
  const remedy = 'convert it with keytool -importkeystore -deststoretype pkcs12';
  return badCredential('unsupported-format', `${name} is a Java key store ${problem}; ${remedy}`);
}

function entriesIn(content: Buffer, name: string): Block[] {
  let at = MAGIC_BYTES;
  const take = (length: number): Buffer => {
    if (at + length > content.length) throw damagedBinary(name);
    return content.subarray(at, (at += length));
  };
  const number = (): number => take(4).readUInt32BE();
  const text = (): Buffer => take(take(2).readUInt16BE());
  const version = number();
  if (version !== 1 && version !== 2) throw damagedBinary(name);
  const certificate = (): Buffer => {
    // Version 2 first names the certificate's type, which is X.509.
    if (version === 2) text();
    return take(number());
  };

  const blocks: Block[] = [];
  for (let count = number(); count > 0; count--) {
    const [kind] = [number(), text(), take(DATE_BYTES)];
    if (kind === TRUSTED_CERTIFICATE) {
      blocks.push({ label: 'CERTIFICATE', der: certificate() });
    } else if (kind === PRIVATE_KEY) {
      blocks.push({ label: JAVA_KEY, der: take(number()) });
      // A key's chain is skipped, since it says who issued the key and not whom to trust.
      for (let links = number(); links > 0; links--) certificate();
    } else {
      throw kind === SECRET_KEY ? needsConversion(name, 'with a secret key') : damagedBinary(name);
    }
  }
  if (at < content.length) throw damagedBinary(name);
  return blocks;
}
