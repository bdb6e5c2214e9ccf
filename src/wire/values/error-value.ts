import { messageOf, RemoteError } from '../../errors.js';
import { shared } from '../../support/copies.js';
import { dropPromise } from '../../support/maybe-async.js';
import { isRecord } from '../../support/options.js';
import { printable } from '../../support/text.js';
import { malformed } from '../problems.js';
import { isError, prototypeOf } from './realms.js';
import type { ErrorClass, ErrorClasses, ValueSettings } from './settings.js';

// Making an Error captures a stack, which costs far more than its few bytes on the wire.
const MAX_ERRORS = 1000;
/** Bounds how deeply causes and members nest inside one another. */
const MAX_NESTING = 8;
const MAX_FIELDS = 1000;
const MAX_MESSAGE_LENGTH = 16 * 1024;
const NOT_FIELDS = new Set(['name', 'message', 'stack', 'cause', '__proto__']);

/**
 * The fields that a client added to an error about its own call. They are not sent on, since they are not true of
 * another call.
 */
export const callFacts = shared('call facts', () => new WeakMap<Error, string[]>());

function isOwnField(error: Error, key: string): boolean {
  return !NOT_FIELDS.has(key) && !callFacts.get(error)?.includes(key);
}

/** Gives whatever was thrown as an error. A thrown record keeps the fields that an error would keep. */
export function asError(thrown: unknown): Error {
  if (isError(thrown)) return thrown;
  const { name, code, cause } = isRecord(thrown) ? thrown : ({} as Record<string, unknown>);
  return Object.assign(new Error(messageOf(thrown), { cause }), { code }, typeof name === 'string' && { name });
}

/** Reduces an error to the parts that can always travel. */
export function bareError({ name, message, code }: Error & { code?: unknown }, withCode = true): Error {
  return Object.assign(new Error(String(message).slice(0, 1000)), { name }, withCode && { code });
}

/** What travels of an error: never its stack, and its fields only if its class is declared. */
export function describeError(outermost: Error, settings: ValueSettings): Record<string, unknown> {
  const { errors: classes, strict, selectorOf } = settings;
  const mayGo = (inner: unknown): boolean => !strict || isDeclared(inner, classes);
  let membersLeft = MAX_ERRORS;

  function describe(error: Error, nesting: number): Record<string, unknown> {
    const described: Record<string, unknown> = { name: String(error.name), message: String(error.message) };
    const select = selectorOf?.(error);
    const [name, Class] = declaredClassOf(error, classes) ?? [];
    const own = Class && Object.fromEntries(Object.entries(error).filter(([key]) => isOwnField(error, key)));
    const fields = own && select ? select(own) : own;
    // With a schema for its fields, an error has no code, cause or members but those that the schema gives.
    const { code, cause, errors } = (select ? fields : error) as Record<string, unknown>;
    if (typeof dropPromise(code) === 'string' || typeof code === 'number') described.code = code;
    if (isError(cause) && mayGo(cause) && nesting > 0) described.cause = describe(cause, nesting - 1);
    // An error that is named after its class gets its declared name, since a minifier may have chosen the class's name.
    if (Class) Object.assign(described, { class: name, fields }, error.name === Class.name && { name });
    if (Array.isArray(errors) && isError(error, AggregateError) && nesting > 0 && !fields?.errors) {
      const members = (errors.slice(0, membersLeft) as unknown[]).filter(mayGo);
      membersLeft -= members.length;
      described.errors = Array.from(members, (member) => describe(asError(member), nesting - 1));
    }
    return described;
  }

  return describe(outermost, MAX_NESTING);
}

/** Whether the error is the library's own, or is of one of these classes. */
export function isDeclared(thrown: unknown, classes: ErrorClasses): boolean {
  return thrown instanceof RemoteError || (isError(thrown) && declaredClassOf(thrown, classes) !== undefined);
}

/** The nearest of these classes that the error is an instance of, with its name. */
export function declaredClassOf(error: Error, classes: ErrorClasses): [string, ErrorClass] | undefined {
  for (let Class: unknown = error.constructor; typeof Class === 'function'; Class = prototypeOf(Class)) {
    for (const entry of classes) if (entry[1] === Class) return entry;
  }
  return undefined;
}

/** Builds the errors that a peer described in one value. No constructor of the application runs. */
export class ErrorBuilder {
  #outermost = 0;
  #all = 0;

  constructor(private readonly classes: ErrorClasses) {}

  build(described: unknown, nesting = MAX_NESTING): Error {
    this.#count(nesting === MAX_NESTING);
    if (!isDecodedRecord(described) || typeof described.name !== 'string' || typeof described.message !== 'string') {
      throw malformed('an error needs a name and a message');
    }
    const { name, code, cause, errors, fields } = described;
    const inner = (part: unknown): Error => this.build(part, nesting - 1);
    const message = printable(described.message, MAX_MESSAGE_LENGTH);
    const options = cause == null || nesting === 0 ? undefined : { cause: inner(cause) };
    const members = Array.isArray(errors) && nesting > 0 ? errors.map(inner) : undefined;
    const error = members ? new AggregateError(members, message, options) : new Error(message, options);
    const Class = typeof described.class === 'string' ? this.classes.get(described.class) : undefined;
    if (Class) Object.setPrototypeOf(error, Class.prototype as object);
    define(error, 'name', printable(name, 200), false);
    if (typeof code === 'number') define(error, 'code', code, true);
    if (typeof code === 'string') define(error, 'code', printable(code, 200), true);
    if (Class && isDecodedRecord(fields)) addFields(error, fields);
    return error;
  }

  #count(isOutermost: boolean): void {
    if (isOutermost) this.#outermost++;
    if (this.#outermost <= MAX_ERRORS) this.#all++;
    if (this.#outermost <= MAX_ERRORS && this.#all <= MAX_ERRORS * (1 + MAX_NESTING)) return;
    throw new RemoteError('LIMIT_EXCEEDED', `one message may hold at most ${MAX_ERRORS} errors`, {
      reason: 'too-many-errors',
    });
  }
}

function addFields(error: Error, fields: Record<string, unknown>): void {
  const entries = Object.entries(fields);
  if (entries.length > MAX_FIELDS) throw malformed(`an error has more than ${MAX_FIELDS} fields`);
  for (const [key, value] of entries) {
    // A field must not hide one of the class's methods.
    if (!NOT_FIELDS.has(key) && !(key in error)) define(error, key, value, true);
  }
}

// Only a plain record will do. Bytes would give a field for each byte, and a built error would be built again at each
// level.
function isDecodedRecord(value: unknown): value is Record<string, unknown> {
  return isRecord(value) && prototypeOf(value) === Object.prototype;
}

function define(error: Error, key: string, value: unknown, enumerable: boolean): void {
  Object.defineProperty(error, key, { value, enumerable, writable: true, configurable: true });
}
