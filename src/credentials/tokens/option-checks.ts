import { invalidArgument, isRecord, isStringList } from '../../support/options.js';
import type { Trust } from '../certificates/trust.js';

// No message here repeats the value, which may be a secret in the wrong place.

export function checkText(value: unknown, where: string): string {
  if (typeof value === 'string' && value.trim() !== '' && value.isWellFormed()) return value;
  throw invalidArgument(`${where} must be a string that is not empty`);
}

export function checkOptionalText(value: unknown, where: string): string | undefined {
  return value === undefined ? undefined : checkText(value, where);
}

/** Checks one string or several, and gives them in a new list. */
export function checkTexts(value: unknown, where: string): string[] {
  const list = typeof value === 'string' ? [value] : value;
  if (isStringList(list) && list.length > 0 && list.every((item) => item.trim() !== '')) return [...list];
  throw invalidArgument(`${where} must be a string or a list of strings, and not empty`);
}

/** Scopes as OAuth sends them. */
export function checkScope(value: unknown, where: string): string | undefined {
  return value === undefined ? undefined : checkTexts(value, where).join(' ');
}

export function checkDuration(value: unknown, defaultMs: number, where: string): number {
  if (value === undefined) return defaultMs;
  if (typeof value === 'number' && Number.isFinite(value) && value >= 0) return value;
  throw invalidArgument(`${where} must be a finite number of milliseconds, zero or more`);
}

export function checkTrust(value: Trust | undefined, where: string): Trust | undefined {
  if (value === undefined || (isRecord(value) && typeof value.validate === 'function')) return value;
  throw invalidArgument(`${where} must be the result of \`await loadTrust(...)\``);
}
