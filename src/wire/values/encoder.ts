import { dropPromise } from '../../support/maybe-async.js';
import { printable } from '../../support/text.js';
import { isBuffer } from '../bytes.js';
import { HAS_RECORDS } from '../codec.js';
import { overLimit, tooLarge } from '../problems.js';
import { FIRST_RECORD_ID } from '../records/definition.js';
import { RecordList } from '../records/record-list.js';
import { Writer } from '../writer.js';
import { binaryParts, isSendableHref } from './built-ins.js';
import { describeError, isDeclared } from './error-value.js';
import { Mark, unsendable, Unsendable, within } from './paths.js';
import { isA, isError, isPlainPrototype, prototypeOf } from './realms.js';
import type { ValueSettings } from './settings.js';

interface Convertible {
  readonly toJSON: (this: unknown) => unknown;
}

const MAX_CONVERSIONS = 8;

/** Checks and writes a value in one walk, so each of its parts is read once. What MessagePack lacks becomes a tag. */
export class Encoder {
  readonly writer: Writer;
  tagged = false;
  attachments: object[] | undefined;
  records: RecordList | undefined;
  /** The first object with a symbol key that was left out. */
  symbolKey: Mark | undefined;
  /** The first part that not every peer reads. */
  optionalTag: Mark | undefined;
  /** How many errors enclose the part that is being written. */
  #withinErrors = 0;

  constructor(
    private readonly settings: ValueSettings,
    private readonly root: string,
    private readonly usesRecords: boolean,
  ) {
    this.writer = new Writer(settings.limits.maxMessageBytes, root);
  }

  /** Refuses a value with the path, from the root, to a part that cannot travel. */
  encode(value: unknown): Uint8Array {
    try {
      this.#value(value, 0);
    } catch (error) {
      throw error instanceof Unsendable ? error.refuse(this.root + error.path) : error;
    }
    const { maxMessageBytes } = this.settings.limits;
    if (this.records && this.records.keyBytes > maxMessageBytes) throw tooLarge(this.root, maxMessageBytes);
    return this.writer.finish();
  }

  #value(value: unknown, depth: number): void {
    const { writer } = this;
    if (typeof value === 'string') {
      if (writer.ascii(value)) return;
      if (survivesUtf8(value)) writer.string(value);
      else this.#tag('string', [JSON.stringify(value)]);
    } else if (typeof value === 'number') {
      if (value === 0 && 1 / value < 0) this.#tag('-0', []);
      else writer.number(value, this.usesRecords ? FIRST_RECORD_ID : undefined);
    } else if (typeof value === 'object' && value !== null) this.#object(value, depth);
    else if (typeof value === 'bigint') this.#tag('bigint', [value.toString(16)]);
    else if (typeof value === 'function') this.#attach(value);
    else if (typeof value === 'symbol') throw unsendable('a symbol');
    else writer.plain(value);
  }

  /** `conversions` counts the calls of `toJSON` that led to this value. */
  #object(value: object, depth: number, conversions = 0): void {
    const { maxDepth } = this.settings.limits;
    if (depth >= maxDepth) throw tooDeep(maxDepth);
    const prototype = prototypeOf(value);
    if (prototype === Array.prototype) return this.#list(value as unknown[], depth + 1);
    const isLiteral = prototype === Object.prototype && !(Symbol.asyncIterator in value);
    if (!isLiteral && this.settings.isAttachment(value)) return this.#attach(value);
    if (this.#declared(value, depth) || (!isLiteral && this.#builtIn(value, depth))) return;
    if (this.#hasToJSON(value)) return this.#converted(value, depth, conversions);
    if (isLiteral) return this.#plainObject(value as Record<string, unknown>, depth + 1);
    if (isPlainPrototype(prototype)) return this.#plainObject({ ...value }, depth + 1);
    const name = (dropPromise(value).constructor as { name?: string } | undefined)?.name || 'a class';
    const remedy = '; copy its data into a plain object, give it a toJSON() or an entry in types, or use byReference()';
    throw unsendable(`an instance of ${name}`, remedy);
  }

  /** Writes the value if it is of a type that the application has declared, and says whether it was. */
  #declared(value: object, depth: number): boolean {
    const { types } = this.settings;
    if (types.size === 0) return false;
    for (const [name, type] of types) {
      if (!dropPromise(type.is(value))) continue;
      this.#optionalTag(name, depth, 'type', [name, type.encode(value)]);
      return true;
    }
    return false;
  }

  /** Writes the value if it is of a built-in class, and says whether it was. */
  #builtIn(value: object, depth: number): boolean {
    if (isA(value, Uint8Array)) {
      if (isBuffer(value)) this.#openTag('buffer', 1);
      this.writer.binary(value);
    } else if (isA(value, Date)) this.#tag('date', [value.getTime()]);
    else if (isA(value, Map)) this.#entries('map', [...value], depth + 2);
    else if (isA(value, Set)) {
      const items = [...value];
      this.#openTag('set', items.length);
      this.#items(items, items.length, depth + 2);
    } else if (isError(value)) this.#error(value, depth);
    // An array that gets here is of a subclass, or of another realm.
    else if (Array.isArray(value)) this.#list([...(value as unknown[])], depth + 1);
    else if (isA(value, URL)) {
      if (!isSendableHref(value.href)) throw unsendable('a URL with a host or credentials of over 2,047 characters');
      this.#optionalTag('URL', depth, 'url', [value.href]);
    } else {
      const parts = binaryParts(value);
      if (!parts) return false;
      this.#optionalTag(parts[0], depth, 'binary', parts);
    }
    return true;
  }

  #error(error: Error, depth: number): void {
    const { strict, errors } = this.settings;
    if (strict && this.#withinErrors > 0 && !isDeclared(error, errors)) return this.writer.plain(undefined);
    this.#withinErrors++;
    this.#tag('error', [describeError(error, this.settings)], depth + 2);
    this.#withinErrors--;
  }

  #optionalTag(what: string, depth: number, tag: string, parts: unknown[]): void {
    this.optionalTag ??= new Mark(what, depth + 1);
    this.#tag(tag, parts, depth + 2);
  }

  #hasToJSON(value: object): value is Convertible {
    const { toJSON } = value as Partial<Convertible>;
    // A peer's callback under the name `toJSON` is data. Calling it would let the peer start calls from the encoder.
    return typeof toJSON === 'function' && !this.settings.isAttachment(toJSON);
  }

  #converted(value: Convertible, depth: number, conversions: number): void {
    if (conversions > MAX_CONVERSIONS) throw unsendable('an object whose toJSON() never gives plain data');
    const json = value.toJSON();
    if (typeof json !== 'object' || json === null) return this.#value(json, depth);
    // `toJSON() { const { secret, ...rest } = this; return rest; }` gives an object that has the same method.
    const isCopy = isPlainPrototype(prototypeOf(json)) && (json as Partial<Convertible>).toJSON === value.toJSON;
    if (json !== value && !isCopy) return this.#object(json, depth, conversions + 1);
    const fields: Record<string, unknown> = { ...json };
    delete fields.toJSON;
    return this.#plainObject(fields, depth + 1);
  }

  #list(list: unknown[], depth: number): void {
    const { length } = list;
    this.writer.list(length);
    this.#items(list, length, depth);
  }

  #items(list: unknown[], length: number, depth: number): void {
    let index = 0;
    try {
      for (; index < length; index++) {
        this.#value(list[index], depth);
        this.#leave(index, depth);
      }
    } catch (error) {
      throw within(error, index);
    }
  }

  #plainObject(record: Record<string, unknown>, depth: number): void {
    const keys = Object.keys(record);
    this.#noteSymbolKey(record, depth);
    let isRecord = false;
    if (HAS_RECORDS && this.usesRecords) {
      this.records ??= new RecordList();
      isRecord = this.records.open(keys, this.writer);
    }
    if (!isRecord && !keys.every(isOrdinaryKey)) return this.#entries('object', Object.entries(record), depth + 1);
    if (!isRecord) this.writer.map(keys.length);
    let index = 0;
    try {
      // V8 reads properties fastest in this form of loop. The loop ends early only if a getter has removed a key.
      for (const key in record) {
        if (key !== keys[index]) break;
        this.#field(key, record[key], isRecord, depth);
        index++;
      }
      for (; index < keys.length; index++) this.#field(keys[index]!, record[keys[index]!], isRecord, depth);
    } catch (error) {
      throw within(error, keys[index]!);
    }
  }

  #field(key: string, item: unknown, isRecord: boolean, depth: number): void {
    if (typeof item === 'function' && key === 'then') throw thenable();
    if (!isRecord) this.writer.string(key);
    this.#value(item, depth);
    this.#leave(key, depth);
  }

  #noteSymbolKey(record: object, depth: number): void {
    const { strict, warn } = this.settings;
    if (!strict && (!warn || this.symbolKey)) return;
    const symbol = symbolKeyOf(record);
    if (!symbol) return;
    if (strict) throw unsendable(`an object with the key ${printable(String(symbol), 100)}`);
    this.symbolKey = new Mark(String(symbol), depth);
  }

  #leave(key: string | number, depth: number): void {
    this.symbolKey?.leave(key, depth);
    this.optionalTag?.leave(key, depth);
  }

  #entries(tag: 'map' | 'object', entries: [unknown, unknown][], depth: number): void {
    this.#openTag(tag, 2 * entries.length);
    entries.forEach(([key, item], index) => {
      const name = typeof key === 'string' ? key : index;
      try {
        if (tag === 'object' && key === 'then' && typeof item === 'function') throw thenable();
        this.#value(key, depth);
        this.#value(item, depth);
      } catch (error) {
        throw within(error, name);
      }
      this.#leave(name, depth);
    });
  }

  #attach(value: object): void {
    this.#tag('attachment', [(this.attachments ??= []).push(value) - 1]);
  }

  #tag(name: string, parts: unknown[], depth = 0): void {
    this.#openTag(name, parts.length);
    for (const part of parts) this.#value(part, depth);
  }

  #openTag(name: string, parts: number): void {
    const { writer } = this;
    this.tagged = true;
    writer.map(1);
    writer.string('$');
    writer.list(1 + parts);
    writer.string(name);
  }
}

function tooDeep(maxDepth: number): Unsendable {
  return new Unsendable((path) =>
    overLimit('maxDepth', maxDepth, `${printable(path, 100)} is circular or nested too deeply`),
  );
}

// A function named `then` is refused, since the receiver's `await` would call it.
function thenable(): Unsendable {
  return unsendable('a function named "then"', '; rename it');
}

function symbolKeyOf(record: object): symbol | undefined {
  for (const key of Object.getOwnPropertySymbols(record)) if (holdsData(record, key)) return key;
  return undefined;
}

// Functions under symbol keys are hooks, such as those for iterating and inspecting.
function holdsData(record: object, key: symbol): boolean {
  if (key === Symbol.toStringTag || !Object.prototype.propertyIsEnumerable.call(record, key)) return false;
  const value = (record as Record<symbol, unknown>)[key];
  return value !== undefined && typeof value !== 'function';
}

// UTF-8 has no lone surrogates, and decoders drop a leading byte order mark.
function survivesUtf8(text: string): boolean {
  return text.isWellFormed() && text.charCodeAt(0) !== 0xfeff;
}

// `$` marks a tag, and the codec gives `__proto__` and `constructor` a meaning of their own.
function isOrdinaryKey(key: string): boolean {
  return key !== '$' && key !== '__proto__' && key !== 'constructor' && survivesUtf8(key);
}
