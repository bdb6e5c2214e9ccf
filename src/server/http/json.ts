// The application's values as HTTP carries them: data, and no references.
import { isUtf8 } from 'node:buffer';
import { RemoteError } from '../../errors.js';
import type { Signature, ValueSpec } from '../../exports/contract.js';
import type { Refusal } from '../../wire/failure.js';
import { BAD, DATA_FORMS, NotationReader, readBigint, type Form } from '../../wire/node/read-notation.js';
import { toNotation, type Spelling } from '../../wire/node/write-notation.js';
import { tooLarge } from '../../wire/problems.js';
import type { ValueSettings } from '../../wire/values/settings.js';

// Unlike the hexadecimal digits of the WebSocket's form, decimal ones take more than linear time to read.
const MAX_BIGINT_DIGITS = 10_000;

const FORMS = new Map<string, Form>([
  ...DATA_FORMS,
  [
    '$bigint',
    [
      `"10" (at most ${MAX_BIGINT_DIGITS} characters)`,
      (body) => (typeof body === 'string' && body.length <= MAX_BIGINT_DIGITS ? readBigint(body) : BAD),
    ],
  ],
  ['$ref', ['', () => refuse('an argument is a reference')]],
  ['$stream', ['', () => refuse('an argument is a stream')]],
]);

export const DATA_ONLY: Spelling = {
  keepsUndefined: false,
  attachment() {
    refuse('the result holds a function, an object by reference or an inner stream');
  },
};

/** Why HTTP cannot carry the calls of a method, where its contract shows that. */
export function whyNotOverHttp(signature: Signature | undefined): Refusal | undefined {
  if (!signature) return undefined;
  const { args, result } = signature;
  const taken = args.find(isNotData);
  if (taken) return notOverHttp(`this method takes ${KINDS[taken.kind]}`);
  const given = result?.kind === 'stream' ? result.item : result;
  return given && isNotData(given) ? notOverHttp(`this method gives ${KINDS[given.kind]}`) : undefined;
}

const KINDS = { data: 'data', stream: 'a stream', callback: 'a callback', object: 'an object by reference' };

function isNotData({ kind }: ValueSpec): boolean {
  return kind !== 'data';
}

/** The arguments in a body that has been weighed. */
export function parseArguments(body: Buffer): unknown[] {
  if (!isUtf8(body)) throw unreadable('the body is not UTF-8');
  const text = body.toString();
  let json: unknown;
  try {
    json = JSON.parse(text.startsWith('\uFEFF') ? text.slice(1) : text);
  } catch {
    // The parser's message quotes the text.
    throw unreadable('the body is not JSON');
  }
  if (!Array.isArray(json)) throw unreadable('the body is not an array');
  return json;
}

/** Puts the values that JSON lacks in the place of their forms. */
export function readForms(args: unknown[], settings: ValueSettings): unknown[] {
  return new NotationReader(FORMS, settings).list(args);
}

/** One line of JSON that has the value under `key`. Throws if the value cannot travel. */
export function lineOf(key: 'result' | 'item', value: unknown, settings: ValueSettings): string {
  if (value === undefined && key === 'result') return '{}\n';
  const text = JSON.stringify(toNotation(value, key, settings, DATA_ONLY));
  const { maxMessageBytes } = settings.limits;
  // A character takes three bytes at most.
  if (text.length * 3 > maxMessageBytes && Buffer.byteLength(text) > maxMessageBytes) {
    throw tooLarge(key, maxMessageBytes);
  }
  return `{"${key}":${text}}\n`;
}

function unreadable(what: string): RemoteError {
  const message = `${what}; send the arguments as a JSON array, such as ["alice", 10] or []`;
  return new RemoteError('INVALID_ARGUMENT', message, { reason: 'malformed-json' });
}

function notOverHttp(what: string): RemoteError {
  const message = `${what}, which HTTP cannot carry; call it with a securecall client`;
  return new RemoteError('UNSUPPORTED_OPERATION', message, { reason: 'not-over-http' });
}

function refuse(what: string): never {
  throw notOverHttp(what);
}
