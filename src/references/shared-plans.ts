// Stubs that derive from one stub, and end up with equal terms, share what was negotiated for them.
import type { Terms } from '../access/outbound.js';
import type { Sourced } from '../constraints/sourced.js';
import { remember } from '../support/remember.js';

/** What an invoker has worked out for one target under one set of terms. */
export interface PlanCache {
  routes: unknown;
  /** The caches of all the stubs that derive from the same stub: by their terms, and then by whom they call as. */
  family?: Map<string, WeakMap<object, PlanCache>>;
  /** The constraints as text. */
  constraints?: string;
}

const MAX_VARIANTS = 256;

/** Gives the cache for terms that were made from `from`. An entry lasts no longer than its caller or token. */
export function cacheFor(terms: Terms, from: { readonly terms: Terms; readonly cache: PlanCache }): PlanCache {
  if (terms.to !== from.terms.to) return { routes: undefined };
  const family = (from.cache.family ??= new Map<string, WeakMap<object, PlanCache>>());
  const constraints =
    terms.constraints === from.terms.constraints ? (from.cache.constraints ??= textOf(terms)) : textOf(terms);
  // JSON has no line break in it, so no audience can pass for a constraint.
  const key = terms.audience === undefined ? constraints : `${constraints}\n${terms.audience}`;
  let byCaller = family.get(key);
  if (!byCaller) {
    byCaller = new WeakMap();
    remember(family, key, byCaller, MAX_VARIANTS);
  }
  const caller = terms.as === 'self' ? family : terms.as;
  let cache = byCaller.get(caller);
  if (!cache) {
    cache = { routes: undefined, family, constraints };
    byCaller.set(caller, cache);
  }
  return cache;
}

function textOf({ constraints: { require, prefer } }: Terms): string {
  const plain = ({ source, constraint }: Sourced): unknown => [source, constraint.toJSON()];
  return JSON.stringify([require.map(plain), prefer.map(plain)]);
}
