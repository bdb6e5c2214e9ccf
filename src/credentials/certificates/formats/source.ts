import { createReadStream, existsSync } from 'node:fs';
import { readdir, stat } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { invalidArgument } from '../../../support/options.js';
import { quoted } from '../../../support/text.js';
import { blocksOf, looksLikePem } from './pem.js';
import { badCredential } from '../x509/problem.js';

/** A path, a `file:` URL, or the content itself as PEM text, base64 text or bytes. */
export type CredentialSource = string | URL | Uint8Array;

/** Where a credential comes from. `name` is for messages, and never holds a secret. */
export type Source = { readonly name: string; readonly maxBytes: number } & (
  { readonly path: string } | { readonly bytes: Uint8Array }
);

const MAX_BYTES = 8 * 1024 * 1024;
/** Enough for 100,000 entries in PEM, each with a long serial number, a reason and a date of compromise. */
export const MAX_CRL_FILE_BYTES = 16 * 1024 * 1024;
const MAX_FOLDER_FILES = 2000;
// Only these names are read, since backups and switched-off files (ca.crt.bak, ca.crt~) must not be trusted. The names
// in hexadecimal are those that `openssl rehash` makes.
const READ_IN_FOLDER = /^[^.].*\.(pem|crt|cer|cert|der|p7b|p7c|crl|ca-bundle)$|^[0-9a-f]{8}\.r?\d+$/i;
const CREDENTIAL_FILE = /\.(pem|crt|cer|cert|der|p7b|p7c|crl|key|p8|pk8|p12|pfx|jks|json|txt)$/i;
const FILE_PROBLEMS = new Map([
  ['ENOENT', 'does not exist'],
  ['ENOTDIR', 'does not exist'],
  ['EACCES', 'may not be read by this user'],
  ['EISDIR', 'is a folder, where a file is needed'],
]);

/** Works out whether the value of an option is content or a path. */
export async function sourceOf(value: unknown, option: string, maxBytes = MAX_BYTES): Promise<Source> {
  if (value instanceof Uint8Array) return contentSource(value, `the data given as ${option}`, maxBytes);
  if (value instanceof URL || (typeof value === 'string' && value.startsWith('file://'))) {
    return fileSource(pathOfUrl(value, option), option, maxBytes);
  }
  if (typeof value !== 'string' || value.trim() === '') {
    throw invalidArgument(`${option} must be a path, a file URL, PEM text or bytes, and not empty`);
  }
  const [name, bytes] = [`the text given as ${option}`, Buffer.from(value)];
  const isContent = looksLikePem(value) || bytes.length > maxBytes || blocksOf(bytes, name).length > 0;
  return isContent ? contentSource(bytes, name, maxBytes) : fileSource(value, option, maxBytes);
}

export function pathsOf(sources: readonly Source[]): string[] {
  return sources.flatMap((source) => ('path' in source ? [source.path] : []));
}

export async function bytesOf(source: Source): Promise<Uint8Array> {
  if ('bytes' in source) return source.bytes;
  const bytes = await buffer(createReadStream(source.path, { end: source.maxBytes })).catch((error: unknown) => {
    throw unreadable(source.name, error);
  });
  return checkSize(bytes, source.name, source.maxBytes);
}

/** The credential files in a folder; undefined if the source is not a folder. */
export async function filesIn(source: Source): Promise<Source[] | undefined> {
  if (!('path' in source) || !(await stat(source.path).catch(() => undefined))?.isDirectory()) return undefined;
  const entries = await readdir(source.path, { withFileTypes: true }).catch((error: unknown) => {
    throw unreadable(source.name, error);
  });
  const names = entries.filter((entry) => !entry.isDirectory() && READ_IN_FOLDER.test(entry.name));
  if (names.length > MAX_FOLDER_FILES) {
    throw badCredential('file-too-large', `${source.name} holds more than ${MAX_FOLDER_FILES} credential files`);
  }
  return names
    .map((entry) => entry.name)
    .sort()
    .map((name) => ({
      name: `${quoted(name)} in ${source.name}`,
      path: join(source.path, name),
      maxBytes: source.maxBytes,
    }));
}

function contentSource(bytes: Uint8Array, name: string, maxBytes: number): Source {
  // The bytes are copied, since callers wipe or reuse their buffers.
  return { name, maxBytes, bytes: new Uint8Array(checkSize(bytes, name, maxBytes)) };
}

async function fileSource(path: string, option: string, maxBytes: number): Promise<Source> {
  const stats = await stat(path).catch(() => undefined);
  if (!stats && !looksLikePath(path)) {
    throw badCredential(
      'file-unreadable',
      `${option} is neither the path of a file that exists nor PEM text (it is not shown, in case it is a secret)`,
    );
  }
  const source = { name: quoted(path), path: resolve(path), maxBytes };
  // A pipe, such as a shell's <(command), can be read only once.
  return stats?.isFIFO() ? { name: source.name, maxBytes, bytes: await bytesOf(source) } : source;
}

// A password or a piece of a key, given in the wrong place, must not end up in a log.
function looksLikePath(text: string): boolean {
  if (text.length > 1024 || /\p{Cc}/u.test(text)) return false;
  return CREDENTIAL_FILE.test(text) || (dirname(text).length > 1 && existsSync(dirname(text)));
}

function pathOfUrl(url: string | URL, option: string): string {
  try {
    return fileURLToPath(url);
  } catch {
    throw invalidArgument(`${option} is a URL, but not that of a local file; credentials are never fetched`);
  }
}

function checkSize(bytes: Uint8Array, name: string, maxBytes: number): Uint8Array {
  if (bytes.length > maxBytes) throw badCredential('file-too-large', `${name} is larger than ${maxBytes >> 20} MiB`);
  return bytes;
}

function unreadable(name: string, error: unknown): Error {
  const code = (error as NodeJS.ErrnoException).code ?? 'unknown error';
  return badCredential('file-unreadable', `${name} ${FILE_PROBLEMS.get(code) ?? `cannot be read (${code})`}`);
}
