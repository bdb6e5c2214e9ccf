import { createPrivateKey, type KeyObject } from 'node:crypto';
import { type Block, toPem } from './pem.js';
import { badCredential } from '../x509/problem.js';

/** Parses a key, decrypting it if need be. A key that is not encrypted ignores the passphrase. */
export function openKey(block: Block, name: string, passphrase: string | undefined): KeyObject {
  const isEncrypted = block.label === 'ENCRYPTED PRIVATE KEY' || block.dekInfo !== undefined;
  for (const spelling of spellingsOf(passphrase ?? '')) {
    try {
      return createPrivateKey({ key: toPem(block), passphrase: spelling });
    } catch (error) {
      if (!isEncrypted) throw unusableKey(name);
      if ((error as NodeJS.ErrnoException).code === 'ERR_OSSL_EVP_UNSUPPORTED') {
        const remedy = 'encrypt it again with openssl pkcs8 -topk8 -v2 aes256 -provider legacy -provider default';
        throw badCredential('unsupported-format', `the key in ${name} is encrypted with a retired cipher; ${remedy}`);
      }
    }
  }
  throw passphraseProblem(name, passphrase);
}

/** Bun and Deno know fewer kinds of key than OpenSSL, and fail on an unknown kind as they do on a damaged key. */
export function unusableKey(name: string): Error {
  const runtime = process.versions.deno ? 'Deno' : process.versions.bun && 'Bun';
  const state = runtime ? `of a kind that ${runtime} lacks, or else damaged` : 'damaged';
  return badCredential('key-malformed', `the private key in ${name} is ${state}`);
}

/** An accented letter is one character on some systems and two on others. */
export function spellingsOf(passphrase: string): string[] {
  return [...new Set([passphrase, passphrase.normalize('NFC'), passphrase.normalize('NFD')])];
}

export function passphraseProblem(name: string, passphrase: string | undefined): Error {
  if (!passphrase) return badCredential('passphrase-missing', `${name} is encrypted, and no passphrase was given`);
  const hint = /[\r\n]$/.test(passphrase) ? '; it ends in a line break, which may not belong to it' : '';
  return badCredential('passphrase-wrong', `the passphrase for ${name} is wrong${hint}`);
}
