// This file checks and copies the values that constraints hold. The values may come from a peer.
import { checkOptions, invalidArgument, suggest } from '../support/options.js';
import { quoted } from '../support/text.js';
import { normalizePrincipal, PRINCIPAL_TYPES } from './principal.js';

/** When a grant may start and stop, in milliseconds. A bound that is left out is open. */
export interface TimeBounds {
  /** The grant starts no earlier than this time. */
  readonly minStart?: number;
  /** The grant starts no later than this time. */
  readonly maxStart?: number;
  /** The grant stops no earlier than this time. */
  readonly minStop?: number;
  /** The grant stops no later than this time. */
  readonly maxStop?: number;
}

const MAX_PRINCIPALS = 256;
const BOUNDS = ['minStart', 'maxStart', 'minStop', 'maxStop'] as const;

export function checkedList(list: unknown, where: string, limit: number): unknown[] {
  if (Array.isArray(list) && list.length > 0 && list.length <= limit) return [...(list as unknown[])];
  throw invalidArgument(`${where} takes a list of 1 to ${limit} entries`);
}

export function checkedPrincipals(list: unknown, where: string): string[] {
  const principals = checkedList(list, where, MAX_PRINCIPALS).map((text) => normalizePrincipal(text as string, where));
  return [...new Set(principals)];
}

export function checkedTypes(list: unknown, where: string): string[] {
  const types = checkedList(list, where, MAX_PRINCIPALS).map((type) => {
    if (typeof type !== 'string') throw invalidArgument(`${where} takes names of principal types, such as "jwt"`);
    if (PRINCIPAL_TYPES.includes(type)) return type;
    throw invalidArgument(`${where}: unknown principal type ${quoted(type)}; ${suggest(type, PRINCIPAL_TYPES)}`);
  });
  return [...new Set(types)];
}

export function checkedTime(time: unknown, where: string, least = -Infinity): number {
  // Adding zero turns -0, which JSON cannot carry, into 0.
  if (typeof time === 'number' && Number.isFinite(time) && time >= least) return time + 0;
  throw invalidArgument(`${where} must be a finite number of milliseconds${least === 0 ? ', 0 or more' : ''}`);
}

export function checkedBounds(given: TimeBounds, where: string): TimeBounds {
  checkOptions(given, BOUNDS, where);
  // A Date or a Map has no keys, and would pass for "no bounds".
  if (Object.prototype.toString.call(given) !== '[object Object]') throw invalidArgument(`${where} takes plain bounds`);
  const bounds: { -readonly [Name in keyof TimeBounds]: number } = {};
  for (const name of BOUNDS) {
    if (given[name] !== undefined) bounds[name] = checkedTime(given[name], `${where}: ${name}`);
  }
  for (const [low, high] of [
    ['minStart', 'maxStart'],
    ['minStop', 'maxStop'],
    ['minStart', 'maxStop'],
  ] as const) {
    if ((bounds[low] ?? -Infinity) > (bounds[high] ?? Infinity)) {
      throw invalidArgument(`${where}: ${low} must not be after ${high}`);
    }
  }
  return bounds;
}
