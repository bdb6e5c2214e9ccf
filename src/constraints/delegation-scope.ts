// This file checks a DelegationScope, gives it one spelling, and says what its conditions mean. A scope may come from a
// peer.
import { checkOptions, invalidArgument, isPlainObject } from '../support/options.js';
import { quoted } from '../support/text.js';
import { checkedList } from './values.js';

/** A number or a bigint. JSON writes `100n` as `{ "bigint": "100" }`. */
export type ScopeNumber = number | bigint | { readonly bigint: string };

/** What an argument is compared with. */
export type ScopeValue = string | boolean | null | ScopeNumber;

/** What one value among the arguments must be. All the tests that are given must hold, and no type is converted. */
export interface ArgumentCondition {
  /** The argument equals this value. */
  readonly equals?: ScopeValue;
  /** The argument equals one of these values. */
  readonly oneOf?: readonly ScopeValue[];
  /** The argument is no less than this number. */
  readonly min?: ScopeNumber;
  /** The argument is no more than this number. */
  readonly max?: ScopeNumber;
  /** The argument is a string that starts with this text. */
  readonly prefix?: string;
}

/** The methods that a grant covers, each with conditions by path into its arguments, such as `'0.amount'`. */
export type ScopedMethods = Readonly<Record<string, Readonly<Record<string, ArgumentCondition>>>>;

/** The most scopes that one signer adds to a grant. */
export const MAX_SCOPES = 16;
const MAX_ENTRIES = 256;
const MAX_LENGTH = 8192;
const WHERE = 'DelegationScope';
const TESTS = ['equals', 'oneOf', 'min', 'max', 'prefix'];
const PATH = /^(0|[1-9]\d*)(\.[^.]+)*$/;
const BIGINT = /^(0|-?[1-9]\d{0,99})$/;

const texts = new WeakMap<ScopedMethods, string>();

/** A frozen copy in JSON form, with its keys and lists sorted. */
export function checkedScope(given: unknown): ScopedMethods {
  const scope = checkedRecord(given, WHERE, (conditions, method) =>
    checkedRecord(conditions, `${WHERE}: ${quoted(method)}`, (condition, path) => {
      const where = `${WHERE}: ${quoted(path)} of ${quoted(method)}`;
      if (path.length <= MAX_LENGTH && PATH.test(path)) return checkedCondition(condition, where);
      throw invalidArgument(`${where} is no path; start with the index of an argument, as in "0" or "0.amount"`);
    }),
  );
  if (Object.keys(scope).length === 0) throw invalidArgument(`${WHERE} must list a method, as in { balance: {} }`);
  const text = JSON.stringify(scope);
  if (text.length > MAX_LENGTH) throw invalidArgument(`${WHERE} must be at most ${MAX_LENGTH} characters long as JSON`);
  texts.set(scope, text);
  return scope;
}

/** Whether a scope is among these, however each is spelt. */
export function includesScope(scopes: readonly ScopedMethods[], scope: ScopedMethods): boolean {
  const textOf = (each: ScopedMethods): string => texts.get(each) ?? texts.get(checkedScope(each))!;
  return scopes.some((other) => textOf(other) === textOf(scope));
}

/** Reads own data properties only, so that no getter runs and nothing inherited counts. */
export function valueAt(args: readonly unknown[], path: string): unknown {
  let value: unknown = args;
  for (const key of path.split('.')) {
    if (typeof value !== 'object' || value === null) return undefined;
    value = Object.getOwnPropertyDescriptor(value, key)?.value;
  }
  return value;
}

/**
 * Says how a value fails a condition, as the end of a sentence that quotes neither. Gives nothing if the value meets
 * the condition.
 */
export function conditionFault({ equals, oneOf, min, max, prefix }: ArgumentCondition, value: unknown) {
  if (value === undefined) return 'is missing';
  const isValue = (wanted: ScopeValue): boolean => decoded(wanted) === value;
  if (equals !== undefined && !isValue(equals)) return 'is not the value that is allowed';
  if (oneOf && !oneOf.some(isValue)) return 'is none of the values that are allowed';
  if (prefix !== undefined && !(typeof value === 'string' && value.startsWith(prefix))) {
    return 'is not a string with the prefix that is allowed';
  }
  const bound = min ?? max;
  if (bound === undefined) return undefined;
  const type = typeof decoded(bound);
  if (!isNumeric(value) || typeof value !== type) return `is not a ${type === 'number' ? 'finite number' : type}`;
  if (min !== undefined && value < decoded(min)) return 'is below the minimum';
  return max !== undefined && value > decoded(max) ? 'is above the maximum' : undefined;
}

function checkedRecord<T>(given: unknown, where: string, check: (value: unknown, key: string) => T) {
  const keys = isPlainObject(given) ? Object.keys(given) : undefined;
  if (!keys || keys.length > MAX_ENTRIES) {
    throw invalidArgument(`${where} must be a plain object of at most ${MAX_ENTRIES} entries`);
  }
  const entries = keys.sort().map((key) => [key, check((given as Record<string, unknown>)[key], key)] as const);
  return Object.freeze(Object.fromEntries(entries));
}

function checkedCondition(given: unknown, where: string): ArgumentCondition {
  if (!isPlainObject(given) || Object.keys(given).length === 0) {
    throw invalidArgument(`${where} needs a condition with ${TESTS.join(', ')}, as in { equals: "alice" }`);
  }
  checkOptions(given, TESTS, where);
  // A test that is given as undefined is refused too, since it comes from a variable that was meant to hold a limit.
  const condition: ArgumentCondition = checkedRecord(given, where, (value, test) => {
    const place = `${where}: ${test}`;
    if (test === 'equals') return checkedValue(value, place);
    if (test === 'oneOf') return checkedValues(value, place);
    if (test !== 'prefix') return checkedNumber(value, `${place} must be a finite number or a bigint`);
    if (typeof value === 'string' && value !== '') return value;
    throw invalidArgument(`${place} must be a string that is not empty`);
  });
  const { min, max } = condition;
  if (min !== undefined && max !== undefined && (typeof min !== typeof max || decoded(min) > decoded(max))) {
    throw invalidArgument(`${where}: min and max must be of one type, and min must not be above max`);
  }
  return condition;
}

function checkedValues(list: unknown, where: string): readonly ScopeValue[] {
  const values = checkedList(list, where, MAX_ENTRIES).map((each) => checkedValue(each, where));
  const byText = new Map(values.map((value) => [JSON.stringify(value), value]));
  return Object.freeze([...byText.keys()].sort().map((text) => byText.get(text) as ScopeValue));
}

function checkedValue(value: unknown, where: string): ScopeValue {
  if (value === null || typeof value === 'string' || typeof value === 'boolean') return value;
  return checkedNumber(value, `${where} takes strings, finite numbers, bigints, booleans and null`);
}

function checkedNumber(value: unknown, problem: string): ScopeNumber {
  // Adding zero turns -0, which JSON cannot carry, into 0.
  if (typeof value === 'number' && Number.isFinite(value)) return value + 0;
  const json = typeof value === 'bigint' ? { bigint: String(value) } : value;
  const digits = isPlainObject(json) && Object.keys(json).length === 1 && json.bigint;
  if (typeof digits === 'string' && BIGINT.test(digits)) return Object.freeze({ bigint: digits });
  throw invalidArgument(problem);
}

function decoded<T extends ScopeValue>(value: T): Exclude<T, object> | bigint {
  return typeof value === 'object' && value !== null ? BigInt(value.bigint) : (value as Exclude<T, object>);
}

function isNumeric(value: unknown): value is number | bigint {
  return typeof value === 'bigint' || Number.isFinite(value);
}
