// A value that JSON lacks is written as an object with one key that starts with `$`. The command and HTTP share this
// notation.
import { RemoteError } from '../../errors.js';
import { isRecord, suggest } from '../../support/options.js';
import { quoted } from '../../support/text.js';
import { binaryFrom, isSendableHref } from '../values/built-ins.js';
import { KeyBudget } from '../values/colliding-keys.js';
import { ErrorBuilder } from '../values/error-value.js';
import { instanceOf } from '../values/revive.js';
import type { ValueSettings } from '../values/settings.js';

/** What a form's `read` gives for a body that does not fit. */
export const BAD = Symbol('bad');

export type Form = [example: string, read: (body: unknown, reader: NotationReader) => unknown];
export type Forms = ReadonlyMap<string, Form>;

const NUMBERS = ['NaN', 'Infinity', '-Infinity', '-0'];
const BASE64 = /^[\w+/-]*={0,2}$/;
// A time must have a zone, so that it means the same on every machine.
const ISO_DATE = /^([+-]\d\d)?\d{4}-\d\d-\d\d(T\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:\d\d))?$/;

export const DATA_FORMS: Forms = new Map<string, Form>([
  ['$bigint', ['"10"', readBigint]],
  ['$bytes', ['"aGk=" (base64)', readBytes]],
  ['$binary', ['["Int16Array", "AQACAA=="]', readBinary]],
  ['$url', ['"https://example.com/"', readUrl]],
  ['$date', ['"2030-01-31T12:00:00Z"', readDate]],
  ['$map', ['[["key", 1]]', readMap]],
  ['$set', ['[1, 2]', readSet]],
  ['$number', ['"NaN"', (body) => (NUMBERS.includes(body as string) ? Number(body) : BAD)]],
  ['$undefined', ['true', (body) => (body === true ? undefined : BAD)]],
  ['$error', ['{"message": "…"}', readError]],
  ['$type', ['["Decimal", "1.5"]', readType]],
  ['$object', ['{"$key": 1}', (body, reader) => (isRecord(body) ? reader.fields(body) : BAD)]],
]);

/** Gives the name of the form, if an object with these keys is a form. */
export function formOf(keys: readonly string[]): string | undefined {
  return keys.length === 1 && keys[0]!.startsWith('$') ? keys[0] : undefined;
}

/** Reads one message, under the same budgets that a message has on a WebSocket. */
export class NotationReader {
  #keys: KeyBudget | undefined;
  #errors: ErrorBuilder | undefined;
  #depth = 0;

  constructor(
    private readonly forms: Forms,
    readonly settings: ValueSettings,
    /** Whether an object whose only key starts with `$`, and names no form, is data rather than a mistake. */
    private readonly takesOtherKeys = false,
  ) {}

  get keys(): KeyBudget {
    return (this.#keys ??= new KeyBudget());
  }

  get errors(): ErrorBuilder {
    return (this.#errors ??= new ErrorBuilder(this.settings.errors));
  }

  /** Gives the value that parsed JSON stands for. The JSON is changed in place. */
  read(json: unknown): unknown {
    if (typeof json === 'number' && !Number.isFinite(json)) throw unreadable('a number is too large for JavaScript');
    if (typeof json !== 'object' || json === null) return json;
    const { maxDepth } = this.settings.limits;
    if (this.#depth > maxDepth) throw unreadable(`a value nests more than ${maxDepth} deep`);
    this.#depth++;
    const value = Array.isArray(json) ? this.list(json) : this.#object(json as Record<string, unknown>);
    this.#depth--;
    return value;
  }

  list(items: unknown[]): unknown[] {
    for (let index = 0; index < items.length; index++) items[index] = this.read(items[index]);
    return items;
  }

  // JSON.parse has made `__proto__` an own key of the object, so assigning to that key changes no prototype.
  fields(record: Record<string, unknown>, keys = Object.keys(record)): object {
    for (const key of keys) record[key] = this.read(record[key]);
    return record;
  }

  #object(record: Record<string, unknown>): unknown {
    const keys = Object.keys(record);
    const name = formOf(keys);
    if (name === undefined) return this.fields(record, keys);
    const form = this.forms.get(name);
    if (!form) {
      if (this.takesOtherKeys) return this.fields(record, keys);
      const remedy = suggest(name.slice(0, 50), [...this.forms.keys()]);
      throw unreadable(`unknown form ${quoted(name)} (put plain data in "$object"); ${remedy}`);
    }
    const value = form[1](record[name], this);
    if (value === BAD) throw unreadable(`a "${name}" value is malformed; write it like {"${name}": ${form[0]}}`);
    return value;
  }
}

function unreadable(message: string): Error {
  return new RemoteError('INVALID_ARGUMENT', message, { reason: 'malformed-json' });
}

function isPair(entry: unknown): entry is [unknown, unknown] {
  return Array.isArray(entry) && entry.length === 2;
}

export function readBigint(body: unknown): unknown {
  return typeof body === 'string' && /^-?\d+$/.test(body) ? BigInt(body) : BAD;
}

function readBytes(body: unknown): unknown {
  if (typeof body !== 'string' || !BASE64.test(body)) return BAD;
  const length = body.includes('=') ? body.indexOf('=') : body.length;
  if (length % 4 === 1) return BAD;
  // The buffer is not from Node's pool, whose `buffer` would show what other callers have sent.
  const bytes = Buffer.alloc(Math.floor((length * 3) / 4));
  bytes.write(body, 'base64');
  return bytes;
}

function readBinary(body: unknown): unknown {
  if (!isPair(body) || typeof body[0] !== 'string') return BAD;
  const bytes = readBytes(body[1]);
  try {
    return bytes instanceof Uint8Array ? binaryFrom(body[0], bytes) : BAD;
  } catch {
    return BAD;
  }
}

function readUrl(body: unknown): unknown {
  if (typeof body !== 'string') return BAD;
  // The host's length is checked first, since the URL parser is slow on a long host.
  const href = body.replace(/[\t\n\r]/g, '').trim();
  return isSendableHref(href.replace(/[^ -~]/g, 'x')) && URL.canParse(href) ? new URL(href) : BAD;
}

function readDate(body: unknown): unknown {
  if (body === null) return new Date(NaN);
  if (typeof body !== 'string' || !ISO_DATE.test(body) || Number.isNaN(Date.parse(body))) return BAD;
  // Date would read 30 February as a day in March.
  const [day] = body.split('T') as [string];
  return new Date(day).toJSON()?.startsWith(day) ? new Date(body) : BAD;
}

function readMap(body: unknown, reader: NotationReader): unknown {
  if (!Array.isArray(body) || !body.every(isPair)) return BAD;
  const parts = reader.list(body.flat());
  const map = new Map();
  reader.keys.fill(parts, 2, (index) => map.set(parts[index], parts[index + 1]).size);
  return map;
}

function readSet(body: unknown, reader: NotationReader): unknown {
  if (!Array.isArray(body)) return BAD;
  const items = reader.list(body);
  const set = new Set();
  reader.keys.fill(items, 1, (index) => set.add(items[index]).size);
  return set;
}

function readError(body: unknown, reader: NotationReader): unknown {
  if (!isRecord(body) || typeof body.message !== 'string') return BAD;
  const { name, message, code, fields } = body;
  const described = { name: typeof name === 'string' ? name : 'Error', message, code, class: body.class };
  return reader.errors.build({ ...described, fields: isRecord(fields) && reader.fields(fields) });
}

function readType(body: unknown, reader: NotationReader): unknown {
  if (!isPair(body) || typeof body[0] !== 'string') return BAD;
  return instanceOf(body[0], reader.read(body[1]), reader.settings);
}
