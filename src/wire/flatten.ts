import type { RemoteError } from '../errors.js';
import { invalidArgument } from '../support/options.js';
import { printable, quoted } from '../support/text.js';
import { isBuffer } from './bytes.js';
import { pack, unpack } from './codec.js';
import { describeError, type ErrorClasses } from './error-value.js';
import { LARGE_BYTES, LargeBuffer } from './large-buffer.js';
import { overLimit } from './problems.js';
import { Flag } from './protocol.js';
import { Shapes } from './records.js';

/** A value, encoded once and fit to be sent again. */
export interface Payload {
  readonly bytes: Uint8Array;
  /** Those of a message that say how to read the bytes. */
  readonly flags: number;
  /** What travels by reference; the bytes hold only indexes into this list. */
  readonly attachments: readonly object[] | undefined;
  /** The memory that holds the bytes, if they are many. Whoever encoded the value releases it. */
  readonly buffer: LargeBuffer | undefined;
}

export interface EncodeRules {
  readonly limits: { readonly maxDepth: number; readonly maxMessageBytes: number };
  readonly errors: ErrorClasses;
  isAttachment(value: object): boolean;
}

const SLACK_BYTES = 2048;

/**
 * Encodes a value, or refuses it with the path, from `root`, to the part that cannot travel. With `mayUseRecords`,
 * the keys of objects that recur are written once.
 */
export function encode(value: unknown, root: string, rules: EncodeRules, mayUseRecords = false): Payload {
  const flattener = new Flattener(rules, root);
  let plain: unknown;
  try {
    plain = flattener.flatten(value, 0);
  } catch (error) {
    throw error instanceof Unsendable ? error.refuse(root + error.path) : error;
  }
  // Only byte arrays have a size that is known beforehand.
  const { leastBytes, binaryBytes } = flattener;
  const own =
    binaryBytes > LARGE_BYTES ? new LargeBuffer(binaryBytes + (leastBytes - binaryBytes) * 4 + SLACK_BYTES) : undefined;
  const records = mayUseRecords && flattener.shapes?.favourRecords === true;
  const bytes = pack(plain, own?.body, records);
  if (bytes.length > rules.limits.maxMessageBytes) throw tooLarge(root, rules.limits.maxMessageBytes);
  const buffer = own && own.body.buffer === bytes.buffer ? own : undefined;
  const flags = (flattener.tagged ? Flag.TAGGED : 0) | (records ? Flag.RECORDS : 0);
  return { bytes, flags, attachments: flattener.attachments, buffer };
}

/** The same value for a peer that does not read records. */
export function withoutRecords(payload: Payload): Payload {
  const { bytes, flags } = payload;
  if (!(flags & Flag.RECORDS)) return payload;
  const data = unpack(bytes, 0, bytes.length, true);
  return { ...payload, bytes: pack(data), flags: flags & ~Flag.RECORDS, buffer: undefined };
}

export function tooLarge(what: string, maxMessageBytes: number): RemoteError {
  return overLimit('maxMessageBytes', maxMessageBytes, `${what} is too large for one message (send it as a stream)`);
}

/** Collects its path while it unwinds, so that values that can travel pay nothing for paths. */
class Unsendable extends Error {
  path = '';
  constructor(readonly refuse: (path: string) => RemoteError) {
    super();
  }
}

function within(error: unknown, key: string | number): unknown {
  if (!(error instanceof Unsendable)) return error;
  const isName = typeof key === 'string' && /^[A-Za-z_$][\w$]{0,50}$/.test(key);
  error.path = (isName ? `.${key}` : `[${typeof key === 'string' ? quoted(key) : key}]`) + error.path;
  return error;
}

function unsendable(what: string, remedy = ''): Unsendable {
  return new Unsendable((path) => invalidArgument(`${printable(path)} is ${what}, which cannot be sent${remedy}`));
}

// The receiver's `await` would call it.
function thenable(): Unsendable {
  return unsendable('a function named "then"', '; rename it');
}

/** Like `instanceof`, but also for the built-in classes of another realm, as test runners and frames have them. */
function isA<T>(value: object, Class: { readonly prototype: T; readonly name: string }): value is T & object {
  return (
    value instanceof (Class as unknown as new () => object) ||
    (!(value instanceof Object) && Object.prototype.toString.call(value) === `[object ${Class.name}]`)
  );
}

/** Turns a value into what MessagePack carries exactly, copying only the parts that change. */
class Flattener {
  tagged = false;
  attachments: object[] | undefined;
  shapes: Shapes | undefined;
  /** Never more than the encoded size without records, so that a huge value is refused before it is encoded. */
  leastBytes = 0;
  binaryBytes = 0;

  constructor(
    private readonly rules: EncodeRules,
    private readonly root: string,
  ) {}

  flatten(value: unknown, depth: number): unknown {
    if (typeof value === 'string') {
      this.#count(value.length);
      return survivesUtf8(value) ? value : this.#tag(['string', JSON.stringify(value)]);
    }
    if (typeof value === 'number') return value === 0 && 1 / value < 0 ? this.#tag(['-0']) : value;
    if (typeof value === 'object') return value === null ? null : this.#object(value, depth);
    if (typeof value === 'bigint') return this.#tag(['bigint', this.flatten(value.toString(16), depth)]);
    if (typeof value === 'function') return this.#attach(value);
    if (typeof value === 'symbol') throw unsendable('a symbol');
    return value;
  }

  #object(value: object, depth: number): unknown {
    const { maxDepth } = this.rules.limits;
    if (depth >= maxDepth) {
      throw new Unsendable((path) =>
        overLimit('maxDepth', maxDepth, `${printable(path, 100)} is circular or nested too deeply`),
      );
    }
    const prototype = Object.getPrototypeOf(value) as object | null;
    if (prototype === Array.prototype) return this.#list(value as unknown[], depth + 1);
    if (prototype === Object.prototype && !(Symbol.asyncIterator in value)) {
      return this.#plainObject(value as Record<string, unknown>, depth + 1);
    }
    if (this.rules.isAttachment(value)) return this.#attach(value);
    if (isA(value, Uint8Array)) {
      this.#count(value.length);
      this.binaryBytes += value.length;
      if (isBuffer(value)) return this.#tag(['buffer', value]);
      return prototype === Uint8Array.prototype ? value : new Uint8Array(value.buffer, value.byteOffset, value.length);
    }
    if (isA(value, Date)) return this.#tag(['date', value.getTime()]);
    if (isA(value, Map)) return this.#tag(['map', ...this.#entries(value, depth + 2)]);
    if (isA(value, Set)) return this.#tag(['set', ...this.#list([...value], depth + 2)]);
    if (isA(value, Error)) {
      return this.#tag(['error', this.#object(describeError(value, this.rules.errors), depth + 2)]);
    }
    // Arrays and plain objects of another realm, and objects without a prototype.
    if (Array.isArray(value)) return this.#list([...(value as unknown[])], depth + 1);
    if (prototype === null || (Object.getPrototypeOf(prototype) === null && Object.hasOwn(prototype, 'valueOf'))) {
      return this.#plainObject({ ...value }, depth + 1);
    }
    const name = (value.constructor as { name?: string } | undefined)?.name || 'a class';
    throw unsendable(`an instance of ${name}`, '; copy its data into a plain object, or wrap it with byReference()');
  }

  #list(list: unknown[], depth: number): unknown[] {
    this.#count(list.length);
    let result = list;
    let index = 0;
    try {
      for (; index < list.length; index++) {
        const item = list[index];
        const flat = this.flatten(item, depth);
        if (Object.is(flat, item)) continue;
        if (result === list) result = list.slice();
        result[index] = flat;
      }
    } catch (error) {
      throw within(error, index);
    }
    return result;
  }

  #plainObject(record: Record<string, unknown>, depth: number): unknown {
    const keys = Object.keys(record);
    const shapes = (this.shapes ??= new Shapes());
    if (!shapes.recur(keys)) {
      if (!keys.every(isOrdinaryKey)) return this.#unusualObject(record, depth);
      shapes.add(keys);
    }
    let result = record;
    let key = '';
    try {
      // V8 reads properties fastest in this form of loop.
      for (const own in record) {
        if (!Object.prototype.hasOwnProperty.call(record, own)) continue;
        key = own;
        this.#count(key.length + 1);
        const item = record[own];
        const flat = this.flatten(item, depth);
        if (Object.is(flat, item)) continue;
        if (key === 'then' && typeof item === 'function') throw thenable();
        if (result === record) result = { ...record };
        result[key] = flat;
      }
    } catch (error) {
      throw within(error, key);
    }
    return result;
  }

  #unusualObject(record: Record<string, unknown>, depth: number): unknown {
    if (typeof record.then === 'function') throw within(thenable(), 'then');
    return this.#tag(['object', ...this.#entries(Object.entries(record), depth + 1)]);
  }

  #entries(entries: Iterable<[unknown, unknown]>, depth: number): unknown[] {
    const flat: unknown[] = [];
    for (const [key, item] of entries) {
      this.#count(2);
      try {
        flat.push(this.flatten(key, depth), this.flatten(item, depth));
      } catch (error) {
        throw within(error, typeof key === 'string' ? key : flat.length / 2);
      }
    }
    return flat;
  }

  #attach(value: object): unknown {
    const attachments = (this.attachments ??= []);
    return this.#tag(['attachment', attachments.push(value) - 1]);
  }

  #tag(parts: unknown[]): unknown {
    this.tagged = true;
    return { $: parts };
  }

  #count(bytes: number): void {
    this.leastBytes += bytes;
    if (this.leastBytes > this.rules.limits.maxMessageBytes)
      throw tooLarge(this.root, this.rules.limits.maxMessageBytes);
  }
}

// UTF-8 has no lone surrogates, and decoders drop a leading byte order mark.
function survivesUtf8(text: string): boolean {
  return text.isWellFormed() && text.charCodeAt(0) !== 0xfeff;
}

// `$` marks a tag, and the codec gives the other two a meaning of its own.
function isOrdinaryKey(key: string): boolean {
  return key !== '$' && key !== '__proto__' && key !== 'constructor' && survivesUtf8(key);
}
