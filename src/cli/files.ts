import { createReadStream } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import { decodeExactText } from '../credentials/files/text.js';
import { invalidArgument } from '../support/options.js';

const MAX_BYTES = 16 * 1024 * 1024;
const FILE_PROBLEMS = new Map<unknown, string>([
  ['ENOENT', 'there is no such file'],
  ['EISDIR', 'it is a folder; name a file in it'],
  ['EACCES', 'this user may not read it'],
]);

/** The text of a file, or of standard input for `-`. Errors say `what`, since a wrong path may be a secret. */
export async function readText(path: string, what: string): Promise<string> {
  async function* bounded(): AsyncGenerator<Buffer> {
    let size = 0;
    for await (const chunk of (path === '-' ? process.stdin : createReadStream(path)) as AsyncIterable<Buffer>) {
      size += chunk.length;
      if (size > MAX_BYTES) throw new Error(`it is larger than ${MAX_BYTES >> 20} MiB`);
      yield chunk;
    }
  }
  try {
    return decodeExactText(await buffer(bounded()));
  } catch (error) {
    throw unreadable(what, error);
  }
}

export function unreadable(what: string, error: unknown): Error {
  const { code, message } = error as NodeJS.ErrnoException;
  const problem = code?.startsWith('Z_') ? 'its gzip data is damaged or cut off' : FILE_PROBLEMS.get(code);
  return invalidArgument(`cannot read ${what}: ${problem ?? code ?? message}`);
}

/** Errors leave out the parser's message, which quotes the text. */
export function parseJson(text: string, problem: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    throw invalidArgument(problem);
  }
}

/** As `parseJson`, for a file's text. The error says where the text goes wrong, if the parser tells. */
export function parseJsonFile(text: string, what: string, remedy: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    if (text.trim() === '') throw invalidArgument(`${what} is not JSON: it is empty`);
    const [, position] = / JSON at position (\d+)( \(line \d+ column \d+\))?$/.exec((error as Error).message) ?? [];
    const place = position ? ` at line ${text.slice(0, Number(position)).split('\n').length}` : '';
    throw invalidArgument(`${what} is not JSON${place}; ${remedy}`);
  }
}
