// A misspelt or minified name would leave its object unguarded, so names are checked against what is exported.
import type { ObjectRules, PolicyContent } from '../negotiation/policy-source.js';
import { suggest } from '../support/options.js';
import { printable, quoted } from '../support/text.js';
import { policyError } from './document.js';

interface Claim {
  readonly methods: readonly string[];
  /** Undefined if the export was given a name. Empty for a class that has none. */
  readonly className: string | undefined;
}

// This matches no name, one or two characters, three that spell neither a word nor an acronym, or a compiler's
// stand-in.
const MINIFIED = /^(?:[\w$]{0,2}|(?![A-Z][a-z]{2}$|[A-Z]{3}$)[\w$]{3}|_*(?:class|default)_?\d*)$/;
const UNSEEN = /[\s\p{Cc}\p{Cf}]/gu;

/** The objects that are exported under one policy. */
export class PolicyClaims {
  readonly #live = new Map<string, Set<Claim>>();
  // The entries that an object has had, even if the object is gone. Such an entry is no misspelling.
  #confirmed = new Set<string>();

  /** Returns what releases the claim. Throws if the policy does not fit the object. */
  add(content: PolicyContent, name: string, claim: Claim): () => void {
    this.#check(content, name, [claim]);
    const claims = this.#live.get(name) ?? new Set();
    this.#live.set(name, claims.add(claim));
    if (content.objects.has(name)) this.#confirmed.add(name);
    return () => {
      if (claims.delete(claim) && claims.size === 0) this.#live.delete(name);
    };
  }

  /** Throws unless a new version of the policy fits every live claim. */
  adopt(content: PolicyContent): void {
    for (const [name, claims] of this.#live) this.#check(content, name, claims);
    this.#confirmed = new Set([...content.objects.keys()].filter((name) => this.#isKnown(name)));
  }

  unclaimed(content: PolicyContent): string[] {
    const entries = [...content.objects].filter(([name]) => !this.#live.has(name));
    return entries.map(([name, { source }]) => `${quoted(name)} (${printable(source)})`);
  }

  #isKnown(name: string): boolean {
    return this.#live.has(name) || this.#confirmed.has(name);
  }

  #check({ objects }: PolicyContent, name: string, claims: Iterable<Claim>): void {
    const rules = objects.get(name);
    if (!rules) {
      for (const [entry, other] of objects) {
        if (!this.#isKnown(entry)) checkNotMeant(entry, other, name, claims);
      }
      return;
    }
    for (const { methods } of claims) {
      for (const [method, { source }] of rules.methods) {
        if (methods.includes(method)) continue;
        const problem = `${quoted(name)} exports no method ${quoted(method)}; ${suggest(method, methods)}`;
        throw policyError(source, problem, 'policy-mismatch');
      }
    }
  }
}

/** Throws if an entry that no object has claimed may be meant for this export, which has no entry. */
function checkNotMeant(entry: string, rules: ObjectRules, name: string, claims: Iterable<Claim>): void {
  const refuse = (remedy: string): Error =>
    policyError(rules.source, `no object is exported as ${quoted(entry)}; ${remedy}`, 'policy-mismatch');
  if (isSlip(entry, name)) {
    throw refuse(`did you mean ${quoted(name)}? If they are two objects, add an entry ${quoted(name)}: {}`);
  }
  for (const { methods, className } of claims) {
    if (className === undefined) continue;
    const fits = rules.methods.size > 0 && [...rules.methods.keys()].every((method) => methods.includes(method));
    if (!fits && !MINIFIED.test(className) && !isDecorated(className, entry)) continue;
    const sign = fits ? 'has all the methods of that entry' : 'seems to have been renamed by a build';
    throw refuse(`the export ${quoted(name)} has no entry and ${sign}. Say which object it is, with the option "name"`);
  }
}

/** Whether a name is what bundlers make of `original` to avoid a clash: `Bank$1`, `_Bank2` or `bank_Bank`. */
function isDecorated(name: string, original: string): boolean {
  const stem = name.replace(/[$_]?\d{1,3}$/, '');
  return stem === original || stem.endsWith(`_${original}`);
}

/** Whether two names differ only by case, what cannot be seen, and one letter added, dropped, changed or swapped. */
function isSlip(one: string, other: string): boolean {
  // The name is cut, since normalizing can take quadratic time.
  const seen = (name: string): string => name.slice(0, 1024).normalize('NFKC').replace(UNSEEN, '').toLowerCase();
  const [a, b] = [seen(one), seen(other)];
  if (Math.abs(a.length - b.length) > 1) return false;
  let at = 0;
  while (at < a.length && a[at] === b[at]) at++;
  const sameAfter = (skipA: number, skipB: number): boolean => a.slice(at + skipA) === b.slice(at + skipB);
  const swapped = a[at] === b[at + 1] && a[at + 1] === b[at] && sameAfter(2, 2);
  return sameAfter(1, 1) || sameAfter(1, 0) || sameAfter(0, 1) || swapped;
}
