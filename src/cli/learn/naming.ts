// This file chooses which of the names in a caller's credential a policy should list.
import {
  LEAST_SPECIFIC,
  LOCAL_HOST,
  normalizePrincipal,
  principalType,
  specificity,
} from '../../constraints/principal.js';
import { printable } from '../../support/text.js';

// Beyond this many names, a further name is assumed to belong to its credential alone.
const MAX_NAMES = 200_000;
const SHARED = Symbol('shared');

/** Whether text from an audit event is surely the original: the audit escapes and shortens what is not safe to print. */
export function isIntact(text: string): boolean {
  return printable(text, Infinity) === text && !/\\u\{[\da-f]+\}|\uFFFD|…$/.test(text);
}

/** The names worth keeping. A SPIFFE id is the identity, while the subject beside it may change with each renewal. */
export function essentialNames(principals: readonly string[]): readonly string[] {
  const ids = principals.filter((name) => name.startsWith('spiffe:'));
  return ids.length > 0 ? ids : principals;
}

/**
 * The audit lists the names of all actors in a row. A certificate's names begin with its subject, hold one SPIFFE id at
 * most, and never repeat, which shows where each actor begins.
 */
export function splitActors(actors: readonly string[]): string[][] {
  const hops: string[][] = [];
  for (const name of actors) {
    const hop = hops.at(-1);
    const type = principalType(name);
    const clashes = (other: string): boolean =>
      other === name || other.startsWith('jwt:') || (type === 'spiffe' && other.startsWith('spiffe:'));
    if (!hop || type === 'x500' || type === 'jwt' || hop.some(clashes)) hops.push([name]);
    else hop.push(name);
  }
  return hops;
}

/** Knows which names several credentials have. */
export class NameOwners {
  readonly #owners = new Map<string, string | typeof SHARED>();

  note(principals: readonly string[]): void {
    if (principals[0]?.startsWith('jwt:')) return;
    const key = essentialNames(principals).join('\n');
    for (const name of principals) {
      const owner = this.#owners.get(name);
      if (owner === undefined && this.#owners.size < MAX_NAMES) this.#owners.set(name, key);
      else if (owner !== undefined && owner !== key) this.#owners.set(name, SHARED);
    }
  }

  isShared(name: string): boolean {
    return this.#owners.get(name) === SHARED;
  }

  /** Gives nothing if no name of the credential can stand for the credential in a policy. */
  mostSpecific(names: readonly string[]): string | undefined {
    const rank = (name: string): number => specificity(name) + (this.isShared(name) ? LEAST_SPECIFIC + 1 : 0);
    const usable = names.filter((name) => !LOCAL_HOST.test(name) && standsForItself(name));
    return usable.sort((a, b) => rank(a) - rank(b))[0];
  }
}

// The subject of a token may be "*", which a policy would read as every subject.
function standsForItself(name: string): boolean {
  try {
    return isIntact(name) && normalizePrincipal(name, '') === name;
  } catch {
    return false;
  }
}
