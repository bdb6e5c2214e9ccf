// This file holds what promises about servers and about clients share.
import type { RunDetails } from 'fast-check';
import { normalizePrincipal } from '../constraints/principal.js';
import { invalidArgument, isStringList } from '../support/options.js';
import { printable } from '../support/text.js';

/** How far to search for a counterexample. */
export interface SearchOptions {
  /** More principals to try, beside those that the rules mention and a stranger of each type. Default: none. */
  principals?: readonly string[];
  /** How many random cases follow the systematic ones. Default: 500. */
  runs?: number;
  /** The same seed tries the same cases. Default: 1. */
  seed?: number;
}

/** The error of a promise that does not hold. */
export class BrokenPromiseError<Call> extends Error {
  /** The class's name. */
  override name = 'BrokenPromiseError';
  /** The simplest call found that breaks the promise. */
  readonly counterexample: Call;

  /** @internal */
  constructor(promise: string, counterexample: Call, account: string, facts: (readonly [string, string])[]) {
    const lines = facts.map(([title, text]) => `    ${title.padEnd(11)}${printable(text)}`);
    super([`Broken promise: ${promise}`, `  ${account}`, ...lines].join('\n'));
    this.counterexample = counterexample;
  }
}

export const SEARCH_OPTIONS = ['principals', 'runs', 'seed'];

export function checkPromise(
  promise: unknown,
  holds: unknown,
  options: SearchOptions,
  where: string,
): Required<SearchOptions> {
  if (typeof promise !== 'string' || typeof holds !== 'function') {
    throw invalidArgument(`${where} takes the promise in words, options, and a function that tells whether it holds`);
  }
  const { principals = [], runs = 500, seed = 1 } = options;
  if (!isStringList(principals)) throw invalidArgument(`${where}: principals must be a list of principals`);
  if (!Number.isSafeInteger(runs) || runs < 1)
    throw invalidArgument(`${where}: runs must be a whole number, 1 or more`);
  if (!Number.isSafeInteger(seed)) throw invalidArgument(`${where}: seed must be a whole number`);
  return { principals: principals.map((name) => normalizePrincipal(name, `${where}: principals`)), runs, seed };
}

/** A function that forgets to return, or returns a promise, must not pass for a function that agrees. */
export function verdictOf<Call>(holds: (call: Call) => boolean, call: Call): boolean {
  const verdict: unknown = holds(call);
  if (typeof verdict === 'boolean') return verdict;
  throw invalidArgument('the function that states a promise must return true or false');
}

/** @internal Gives the shrunk case, if a case failed. */
export function failingCase<Case>(details: RunDetails<[Case]>): Case | undefined {
  if (!details.failed) return undefined;
  if (!details.counterexample) throw invalidArgument('the search was interrupted before it had finished');
  return details.counterexample[0];
}

export function describeNames(names: readonly string[], none: string): string {
  return names.length === 0 ? none : names.join(', ');
}
