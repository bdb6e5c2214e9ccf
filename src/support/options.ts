import { RemoteError } from '../errors.js';
import { isThenable } from './maybe-async.js';
import { quoted } from './text.js';

export function invalidArgument(message: string, cause?: unknown): RemoteError {
  return new RemoteError('INVALID_ARGUMENT', message, { cause });
}

export function isObject(value: unknown): value is object {
  return typeof value === 'object' && value !== null;
}

export function isCollection(value: unknown): value is unknown[] | Map<unknown, unknown> | Set<unknown> {
  return Array.isArray(value) || value instanceof Map || value instanceof Set;
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/**
 * Whether a value is an object that is read by its keys. A Map, a Headers or a promise has no keys, and would pass for
 * empty options.
 */
export function isKeyed(value: unknown): value is Record<string, unknown> {
  return isRecord(value) && !(Symbol.iterator in value) && !isThenable(value);
}

/** Whether a value is a list whose items all pass. Unlike `Array.isArray`, this does not narrow the value's type. */
export function isListOf(value: unknown, isItem: (item: unknown) => boolean): boolean {
  return Array.isArray(value) && value.every(isItem);
}

export function isStringList(value: unknown): value is string[] {
  return Array.isArray(value) && value.every((item) => typeof item === 'string');
}

/** Refuses anything but an object whose keys are all known: a misspelt security option must never be ignored. */
export function checkOptions(options: unknown, known: readonly string[], where: string): void {
  if (!isKeyed(options)) throw invalidArgument(`${where} takes an object of options`);
  for (const key of Object.keys(options)) {
    if (known.includes(key)) continue;
    throw invalidArgument(`${where}: unknown option ${quoted(key)}; ${suggest(key, known)}`);
  }
}

/** Checks options, and gives a copy that can be spread. A spread would miss the methods and getters of a class. */
export function copyOptions<T extends object>(options: T, known: readonly string[], where: string): T {
  checkOptions(options, known, where);
  return Object.fromEntries(known.filter((key) => key in options).map((key) => [key, options[key as keyof T]])) as T;
}

/** Refuses a value that is given and is not a number above zero. */
export function checkPositive(value: unknown, where: string): void {
  if (value === undefined || (typeof value === 'number' && value > 0)) return;
  throw invalidArgument(`${where} must be a number above zero`);
}

/** Refuses a value that is given and is not of this type. */
export function checkType(value: unknown, type: 'string' | 'boolean' | 'function', where: string): void {
  if (value !== undefined && typeof value !== type) throw invalidArgument(`${where} must be a ${type}`);
}

/** Gives the remedy for an unknown name: the nearest valid name, or else all the valid names. */
export function suggest(name: string, valid: readonly string[]): string {
  const typed = name.slice(0, 64).toLowerCase();
  const [nearest] = valid
    .map((candidate) => ({ candidate, distance: editDistance(typed, candidate.toLowerCase()) }))
    .sort((a, b) => a.distance - b.distance);
  if (!nearest) return 'there are none';
  if (nearest.distance <= Math.max(2, typed.length / 3)) return `did you mean ${quoted(nearest.candidate)}?`;
  return `valid are ${valid.map(quoted).join(', ')}`;
}

function editDistance(from: string, to: string): number {
  let row = Array.from({ length: to.length + 1 }, (_, index) => index);
  for (let i = 0; i < from.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < to.length; j++) {
      next.push(Math.min(next[j]! + 1, row[j + 1]! + 1, row[j]! + (from[i] === to[j] ? 0 : 1)));
    }
    row = next;
  }
  return row[to.length]!;
}

/** Stricter than {@link isKeyed}: the value is no instance of a class, and inherits no keys. */
export function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (!isRecord(value)) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  // The prototype is not compared with `Object.prototype`, since the object may come from another realm.
  return prototype === null || (Object.getPrototypeOf(prototype) === null && Object.keys(prototype!).length === 0);
}
