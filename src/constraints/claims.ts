// Rules on the claims of a verified token.
import { invalidArgument, isPlainObject, isRecord } from '../support/options.js';
import { quoted } from '../support/text.js';

/** A value that a claim can be required to have. It is compared exactly, type and case included. */
export type ClaimValue = string | number | boolean;

/**
 * What a token's claims must hold. Every named claim must match, and a list of values means any of them. A claim that
 * is a list, and the text of `scope` or `scp`, match by element. Nested claims are written nested.
 */
export interface ClaimRule {
  /** The value, the values of which any will do, or the claims within. */
  readonly [claim: string]: ClaimValue | readonly ClaimValue[] | ClaimRule;
}

// OAuth writes these claims as one text, with spaces between the elements.
const SCOPE_CLAIMS = ['scope', 'scp'];
// This limit also stops a rule that contains itself.
const MAX_DEPTH = 8;

/**
 * Checks a rule that a user wrote, and gives a frozen copy. A rule that would match every token, or no token, is
 * refused.
 */
export function parseClaimRule(rule: unknown, where: string): ClaimRule {
  return parseLevel(rule, where, 0);
}

/** Whether the claims meet a rule from {@link parseClaimRule}. */
export function matchesClaimRule(rule: ClaimRule, claims: Readonly<Record<string, unknown>>): boolean {
  return matchesLevel(rule, claims, 0);
}

function parseLevel(rule: unknown, where: string, depth: number): ClaimRule {
  if (!isPlainObject(rule) || Object.keys(rule).length === 0) {
    throw invalidArgument(`${where} must be a plain object that names at least one claim, such as { scope: "read" }`);
  }
  if (depth === MAX_DEPTH) throw invalidArgument(`${where} nests more than ${MAX_DEPTH} deep`);
  const entries = Object.entries(rule).map(([name, wanted]): [string, ClaimRule[string]] => {
    const entry = `${where}[${quoted(name)}]`;
    if (isPlainObject(wanted)) return [name, parseLevel(wanted, entry, depth + 1)];
    const parse = (value: unknown): ClaimValue => parseValue(value, entry, isScope(name, depth));
    if (!Array.isArray(wanted)) return [name, parse(wanted)];
    if (wanted.length === 0) throw invalidArgument(`${entry} is an empty list, which no token matches`);
    return [name, Object.freeze(Array.from(wanted, parse))];
  });
  return Object.freeze(Object.fromEntries(entries));
}

function parseValue(value: unknown, where: string, isScope: boolean): ClaimValue {
  if (typeof value === 'string' && isScope && /\s/.test(value)) {
    throw invalidArgument(`${where} takes one scope, with no space in it, or a list of which any one will do`);
  }
  if (typeof value === 'boolean' || (typeof value === 'string' && value !== '')) return value;
  // Beyond the safe integers, neighbouring ids are read as the same number.
  if (typeof value === 'number' && Math.abs(value) <= Number.MAX_SAFE_INTEGER) return value;
  throw invalidArgument(
    `${where} must be a string that is not empty, a number below 2^53, a boolean, a list of those, or nested claims`,
  );
}

function matchesLevel(rule: ClaimRule, claims: unknown, depth: number): boolean {
  if (!isRecord(claims)) return false;
  return Object.entries(rule).every(([name, wanted]) => {
    if (!Object.hasOwn(claims, name)) return false;
    const elements = elementsOf(claims[name], isScope(name, depth));
    if (isNested(wanted)) return elements.some((element) => matchesLevel(wanted, element, depth + 1));
    return [wanted].flat().some((value) => elements.includes(value));
  });
}

export function elementsOf(claim: unknown, isScope: boolean): readonly unknown[] {
  if (Array.isArray(claim)) return claim;
  return isScope && typeof claim === 'string' ? claim.split(' ') : [claim];
}

export function isScope(name: string, depth: number): boolean {
  return depth === 0 && SCOPE_CLAIMS.includes(name);
}

function isNested(wanted: ClaimRule[string]): wanted is ClaimRule {
  return isRecord(wanted);
}
