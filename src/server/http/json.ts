// This file reads and writes the application's values as HTTP carries them: data, and no references.
import { isUtf8 } from 'node:buffer';
import { randomUUID } from 'node:crypto';
import { RemoteError } from '../../errors.js';
import type { Signature, ValueSpec } from '../../exports/contract.js';
import { isRecord } from '../../support/options.js';
import { printable, quoted } from '../../support/text.js';
import type { Refusal } from '../../wire/failure.js';
import { BAD, DATA_FORMS, NotationReader, readBigint, type Form } from '../../wire/node/read-notation.js';
import { payloadToNotation, toNotation, type Spelling } from '../../wire/node/write-notation.js';
import { tooLarge } from '../../wire/problems.js';
import { dataOf, type Payload } from '../../wire/values/payload.js';
import type { ValueSettings } from '../../wire/values/settings.js';

// Decimal digits take more than linear time to read, unlike the hexadecimal digits that a WebSocket carries.
const MAX_BIGINT_DIGITS = 10_000;
const UNDEFINED_BYTES = 3;

const FORMS = new Map<string, Form>([
  ...DATA_FORMS,
  [
    '$bigint',
    [
      `"10" (at most ${MAX_BIGINT_DIGITS} characters)`,
      (body) => (typeof body === 'string' && body.length <= MAX_BIGINT_DIGITS ? readBigint(body) : BAD),
    ],
  ],
]);
const FORMS_WITHOUT_CONTRACT = new Map<string, Form>([
  ...FORMS,
  ['$ref', ['', () => refuse('an argument is a reference')]],
  ['$stream', ['', () => refuse('an argument is a stream')]],
]);

/** The keys that make an object a form under a contract. */
export const FORM_NAMES = [...FORMS.keys()];

const DATA_ONLY: Spelling = {
  keepsUndefined: false,
  attachment() {
    refuse('the result holds a function, an object by reference or an inner stream');
  },
};

/** JSON.stringify cannot write `-0`, so this marker stands in until the text is made. No peer ever sees the marker. */
const MINUS_ZERO = `~${randomUUID()}`;
/** A schema says that minus zero is a number, so under a contract it is written as a number. */
const UNDER_CONTRACT: Spelling = { ...DATA_ONLY, minusZero: MINUS_ZERO };

/** Says why HTTP cannot carry the calls of a method, if the method's contract shows a reason. */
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

/** The JSON in a body that has been weighed: a list of arguments or, if the method has `params`, an object. */
export function parseBody(body: Buffer, params: Signature['params']): unknown[] | Record<string, unknown> {
  if (!isUtf8(body)) throw unreadable('the body is not UTF-8', params);
  const text = body.toString();
  let json: unknown;
  try {
    json = JSON.parse(text.startsWith('\uFEFF') ? text.slice(1) : text);
  } catch {
    // The parser's message is left out, since it quotes the body.
    throw unreadable('the body is not JSON', params);
  }
  if (Array.isArray(json) || (params && isRecord(json))) return json;
  throw unreadable(`the body is not an array${params ? ' or an object' : ''}`, params);
}

/**
 * An unknown name is refused, as a surplus argument is, since the name may ask for something that would not be done.
 */
export function argumentsNamed(named: Record<string, unknown>, params: readonly string[]): unknown[] {
  const stray = Object.keys(named).find((name) => !params.includes(name));
  if (stray === undefined) return params.map((name) => (Object.hasOwn(named, name) ? named[name] : undefined));
  const message = `the method has no parameter ${quoted(stray)}`;
  const issues = [{ path: [printable(stray, 100)], message: 'there is no such parameter' }];
  throw new RemoteError('INVALID_ARGUMENT', message, { reason: 'validation-failed', issues });
}

/** Puts the values that JSON lacks in the place of their forms. A contract's schemas judge any other `$` key. */
export function readForms(args: unknown[], settings: ValueSettings): unknown[] {
  return new NotationReader(settings.strict ? FORMS : FORMS_WITHOUT_CONTRACT, settings, settings.strict).list(args);
}

/** One line of JSON that has the value under `key`. Throws if the value cannot travel. */
export function lineOf(key: 'result' | 'item', value: unknown, settings: ValueSettings): string {
  if (value === undefined && key === 'result') return '{}\n';
  return lineWith(key, toNotation(value, key, settings, spellingFor(settings.strict)), settings);
}

/** Like `lineOf`, but for a result that has been encoded already. */
export function lineOfPayload(payload: Payload, settings: ValueSettings): string {
  if (payload.bytes.length <= UNDEFINED_BYTES && dataOf(payload) === undefined) return '{}\n';
  const notation = payloadToNotation(payload, spellingFor(settings.strict));
  payload.buffer?.release();
  return lineWith('result', notation, settings);
}

function lineWith(key: 'result' | 'item', notation: unknown, settings: ValueSettings): string {
  const text = textOf(notation);
  const { maxMessageBytes } = settings.limits;
  // A character takes three bytes at most.
  if (text.length * 3 > maxMessageBytes && Buffer.byteLength(text) > maxMessageBytes) {
    throw tooLarge(key, maxMessageBytes);
  }
  return `{"${key}":${text}}\n`;
}

export function spellingFor(hasContract: boolean): Spelling {
  return hasContract ? UNDER_CONTRACT : DATA_ONLY;
}

/** The JSON text of what a spelling from `spellingFor` gave. */
export function textOf(notation: unknown): string {
  const text = JSON.stringify(notation);
  return text.includes(MINUS_ZERO) ? text.replaceAll(`"${MINUS_ZERO}"`, '-0') : text;
}

function unreadable(what: string, params: Signature['params']): RemoteError {
  const named = params?.length ? `, or as an object with the keys ${params.join(', ')}` : '';
  const message = `${what}; send the arguments as a JSON array, such as ["alice", 10] or []${named}`;
  return new RemoteError('INVALID_ARGUMENT', message, { reason: 'malformed-json' });
}

function notOverHttp(what: string): RemoteError {
  const message = `${what}, which HTTP cannot carry; call it with a securecall client`;
  return new RemoteError('UNSUPPORTED_OPERATION', message, { reason: 'not-over-http' });
}

function refuse(what: string): never {
  throw notOverHttp(what);
}
