import { createReadStream } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { messageOf, RemoteError } from '../../errors.js';
import type { Reason } from '../../reasons.js';
import { invalidArgument, isRecord } from '../../support/options.js';
import { quoted } from '../../support/text.js';
import { decodeText } from '../files/text.js';
import { checkText } from './option-checks.js';
import { MAX_TOKEN_LENGTH } from './refusal.js';
import { bareToken, readToken } from './token-text.js';

// This leaves room for the longest token in UTF-16, and for what surrounds the token.
const MAX_FILE_BYTES = 4 * MAX_TOKEN_LENGTH;
const JWT_SHAPE = /^eyJ[\w-]+\.eyJ[\w-]+\.[\w-]*$/;
const FAULTS = new Map<unknown, string>([
  ['ENOENT', 'does not exist; check the path'],
  ['EISDIR', 'is a folder; name the file in it'],
  ['EACCES', 'may not be read by this user; check its permissions'],
]);

/**
 * A token source for `createClient({ token })` that reads a file anew on each call, so it follows
 * whatever renews the file. A byte order mark, UTF-16, a final newline and a `Bearer ` prefix are all fine.
 */
export function tokenFile(path: string | URL): () => Promise<string> {
  const isFileUrl = path instanceof URL && path.protocol === 'file:';
  const file = isFileUrl ? fileURLToPath(path) : checkText(path, 'The path given to tokenFile');
  // A token in place of the path is refused, since errors name the file and would then print the token.
  if (JWT_SHAPE.test(bareToken(file))) {
    throw invalidArgument('tokenFile takes a path and was given a token; pass that as `token` itself');
  }
  return async () => {
    const bytes = await readStart(file);
    if (bytes.length > MAX_FILE_BYTES) {
      throw badFile(file, 'token-too-large', `is larger than ${MAX_FILE_BYTES} bytes; it should hold one JWT`);
    }
    try {
      return readToken(decodeText(bytes), true).token;
    } catch (error) {
      const reason =
        error instanceof RemoteError && error.reason === 'token-too-large' ? error.reason : 'token-malformed';
      const fault = bytes.length === 0 ? 'is empty' : `should hold one JWT and nothing else. ${messageOf(error)}`;
      throw badFile(file, reason, fault);
    }
  };
}

async function readStart(file: string): Promise<Buffer> {
  try {
    return await buffer(createReadStream(file, { end: MAX_FILE_BYTES }));
  } catch (error) {
    const code = isRecord(error) ? error.code : undefined;
    throw badFile(file, 'token-file-unreadable', FAULTS.get(code) ?? `cannot be read (${String(code)})`);
  }
}

function badFile(file: string, reason: Reason, fault: string): RemoteError {
  return new RemoteError('INVALID_CREDENTIAL', `The token file ${quoted(file)} ${fault}`, { reason });
}
