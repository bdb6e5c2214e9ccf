import { normalizePrincipal, principalMatcher, principalType } from '../../constraints/principal.js';
import type { GrantTerms } from './grant.js';

/** A list of servers or methods. Absent means any. */
type NameList = readonly string[] | undefined;

type GrantScope = Pick<GrantTerms, 'servers' | 'methods'>;

/** Makes the test of whether a scope allows all that one entry of another allows. */
type Coverage = (scope: readonly string[]) => (entry: string) => boolean;

const methodCoverage: Coverage = (methods) => (method) => methods.includes(method);

// Read as a name, the pattern a/b/* lies below a/* and below itself, and below nothing narrower.
const serverCoverage: Coverage = (patterns) => {
  const matches = principalMatcher(patterns, 'servers');
  return (pattern) => matches([pattern]);
};

/** Checks server patterns, and gives them in the one spelling in which they can be compared. */
export function normalizeServers(patterns: readonly string[]): string[] {
  principalMatcher(patterns, 'servers');
  return patterns.map((pattern) => {
    if (!pattern.endsWith('/*')) return normalizePrincipal(pattern, 'servers');
    const type = principalType(pattern);
    return type.toLowerCase() + pattern.slice(type.length);
  });
}

/** The most of `wanted` that `parent` allows a further link to grant. */
export function narrow(wanted: GrantTerms, parent: GrantTerms): GrantTerms {
  return {
    delegate: wanted.delegate,
    notBefore: Math.max(wanted.notBefore, parent.notBefore),
    notAfter: Math.min(wanted.notAfter, parent.notAfter),
    ...commonScope(wanted, parent),
    hops: Math.min(wanted.hops, parent.hops - 1),
  };
}

/** The servers and methods that both scopes allow. */
export function commonScope(one: GrantScope, other: GrantScope): GrantScope {
  return {
    servers: intersect(one.servers, other.servers, serverCoverage),
    methods: intersect(one.methods, other.methods, methodCoverage),
  };
}

/** Says in what way `link` allows more than `parent`, if it allows more. */
export function widening(link: GrantTerms, parent: GrantTerms): string | undefined {
  if (link.notBefore < parent.notBefore) return 'starts earlier';
  if (link.notAfter > parent.notAfter) return 'ends later';
  if (!isWithin(link.servers, parent.servers, serverCoverage)) return 'allows more servers';
  if (!isWithin(link.methods, parent.methods, methodCoverage)) return 'allows more methods';
  if (link.hops >= parent.hops) return 'allows no fewer hops';
  return undefined;
}

function intersect(one: NameList, other: NameList, coverage: Coverage): NameList {
  if (!one || !other) return one ?? other;
  return [...new Set([...one.filter(coverage(other)), ...other.filter(coverage(one))])];
}

function isWithin(inner: NameList, outer: NameList, coverage: Coverage): boolean {
  return !outer || (inner !== undefined && inner.every(coverage(outer)));
}
