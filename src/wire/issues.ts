// This file shapes what a validator found wrong with a call's arguments, so that it can travel in the head of a
// failure.
import type { Issue } from '../errors.js';
import { isCollection, isRecord } from '../support/options.js';
import { printable } from '../support/text.js';

/** An issue as a Standard Schema reports it. An issue may hold more fields, such as the input. */
export interface ValidatorIssue {
  readonly message: string;
  readonly path?: readonly (PropertyKey | { readonly key: PropertyKey })[] | undefined;
}

const MAX_ISSUES = 100;
const MAX_STEPS = 32;
const MAX_KEY_LENGTH = 100;
const MAX_MESSAGE_LENGTH = 300;
// This bounds all the issues together, so that they fit in a head in any script.
const MAX_LENGTH = 12_000;
// How valibot and arktype end a message with what they were given.
const RECEIVED = /(?: but received |: Received | \(was (?!missing\)$)).*/s;
// A shorter text is more likely the validator's own word or number than the input.
const MIN_ECHO_LENGTH = 4;
const MAX_PARTS_SEARCHED = 200;

/** Gives the issues that a validator found in `input`, without any value from the input. */
export function issuesOf(found: readonly ValidatorIssue[], input: unknown): Issue[] {
  const issues = Array.from(found.slice(0, MAX_ISSUES), ({ message, path = [] }) => {
    const keys = Array.from(path, (step) => (isRecord(step) ? step.key : step));
    return { path: keys, message: withoutEchoes(String(message).replace(RECEIVED, ''), valueAt(input, keys)) };
  });
  return boundedIssues(issues)!;
}

/** The well-formed issues in a list, cut to size and safe to print. */
export function boundedIssues(given: unknown): Issue[] | undefined {
  if (!Array.isArray(given)) return undefined;
  const issues: Issue[] = [];
  let room = MAX_LENGTH;
  for (const issue of given.slice(0, MAX_ISSUES) as unknown[]) {
    if (!isRecord(issue) || typeof issue.message !== 'string' || !Array.isArray(issue.path)) continue;
    const path = Array.from(issue.path.slice(0, MAX_STEPS), boundedKey);
    const message = cut(issue.message, MAX_MESSAGE_LENGTH);
    room -= message.length + path.join('   ').length;
    if (room < 0) break;
    issues.push({ path, message });
  }
  return issues;
}

/** Gives the first few issues in one line, such as `args[0].amount: too little`. */
export function summaryOf(issues: readonly Issue[]): string {
  const step = (key: string | number): string => (typeof key === 'string' ? `.${key}` : `[${key}]`);
  const lines = issues.slice(0, 5).map(({ path, message }) => `args${path.map(step).join('')}: ${message}`);
  return printable(lines.join('; '));
}

// The key of a Map can be any value.
function boundedKey(key: unknown): string | number {
  return typeof key === 'number' ? key : typeof key === 'string' ? cut(key, MAX_KEY_LENGTH) : '?';
}

// The text is cut again after escaping, so that the receiver's own cutting changes nothing.
function cut(text: string, maxLength: number): string {
  return printable(printable(text, maxLength), maxLength);
}

/** The value at the path, or the collection at which the path can no longer be followed. */
function valueAt(input: unknown, keys: readonly unknown[]): unknown {
  let value = input;
  for (const key of keys) {
    if (typeof value !== 'object' || value === null || value instanceof Set) break;
    value = value instanceof Map ? value.get(key) : (value as Record<PropertyKey, unknown>)[key as PropertyKey];
  }
  return value;
}

/** A message of the application's own may quote the value, or a part of it, in any words. */
function withoutEchoes(message: string, value: unknown): string {
  let text = message;
  const parts = [value];
  for (const part of parts) {
    if (typeof part === 'object' && part !== null) addParts(part, parts);
    // Writing out a huge bigint would take seconds.
    const isShortBigint = typeof part === 'bigint' && BigInt.asIntN(256, part) === part;
    if (typeof part !== 'string' && typeof part !== 'number' && !isShortBigint) continue;
    const echo = String(part);
    if (echo.length < MIN_ECHO_LENGTH || echo.length > text.length) continue;
    text = text.replaceAll(echo, '…').replaceAll(JSON.stringify(echo).slice(1, -1), '…');
  }
  return text;
}

function addParts(container: object, parts: unknown[]): void {
  if (ArrayBuffer.isView(container) || parts.length >= MAX_PARTS_SEARCHED) return;
  for (const part of isCollection(container) ? container.values() : Object.values(container)) {
    parts.push(part);
    if (parts.length >= MAX_PARTS_SEARCHED) return;
  }
}
