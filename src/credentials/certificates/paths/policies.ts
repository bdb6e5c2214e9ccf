// This file checks certificate policies (RFC 5280, 6.1) for a verifier that accepts any policy. All that matters then
// is whether the RFC's tree of policies is empty. The tree can grow exponentially, so only its deepest level is kept.
import { type Asn1Node, childrenOf, contentOf, oidOf } from '../x509/asn1.js';
import { fieldOf, integerOf } from '../x509/extensions.js';
import { type Facts, isSelfIssued, titleOf } from '../x509/facts.js';
import { Extension } from '../x509/identifiers.js';
import { refusal, type ChainRefusal } from './standing.js';

export const POLICY_EXTENSIONS = [
  Extension.certificatePolicies,
  Extension.policyMappings,
  Extension.policyConstraints,
  Extension.inhibitAnyPolicy,
];
const ANY_POLICY = '2.5.29.32.0';

type Mapping = readonly [from: string, to: string];

/** How many more certificates may follow before each rule takes hold. */
interface Countdowns {
  readonly requireExplicit: number;
  readonly inhibitMapping: number;
  readonly inhibitAny: number;
}

interface PolicyTerms extends Countdowns {
  readonly policies: readonly string[];
  readonly mappings: readonly Mapping[];
}

/**
 * Checks a path, leaf first, against the policy constraints of its CAs. A root's own constraints count too (RFC 5937).
 */
export function checkPolicies(path: readonly Facts[]): ChainRefusal | undefined {
  const refuse = (problem: string): ChainRefusal =>
    refusal('certificate-policy', `the chain of ${titleOf(path[0]!)} ${problem}`);
  let terms: PolicyTerms[];
  try {
    terms = path.map(termsOf);
  } catch {
    return refuse('has a policy extension that cannot be read');
  }
  let left: Countdowns = terms.at(-1)!;
  let valid: ReadonlySet<string> = new Set([ANY_POLICY]);
  for (let depth = path.length - 2; depth > 0; depth--) {
    const ca = terms[depth]!;
    if (ca.mappings.flat().includes(ANY_POLICY)) return refuse('maps anyPolicy, which is not allowed');
    // A certificate by which a CA vouches for its own new key is not counted.
    const step = isSelfIssued(path[depth]!) ? 0 : 1;
    valid = mapped(
      asserted(valid, ca.policies, left.inhibitAny > 0 || step === 0),
      ca.mappings,
      left.inhibitMapping > 0,
    );
    left = {
      requireExplicit: Math.min(left.requireExplicit - step, ca.requireExplicit),
      inhibitMapping: Math.min(left.inhibitMapping - step, ca.inhibitMapping),
      inhibitAny: Math.min(left.inhibitAny - step, ca.inhibitAny),
    };
  }
  const leaf = terms[0]!;
  const isRequired = left.requireExplicit <= 1 || leaf.requireExplicit === 0;
  if (!isRequired || asserted(valid, leaf.policies, left.inhibitAny > 0).size > 0) return undefined;
  return refuse('must have a certificate policy that all of its CAs allow, and has none');
}

/** The policies that are still valid below a certificate that asserts `policies`. */
function asserted(valid: ReadonlySet<string>, policies: readonly string[], anyCounts: boolean): Set<string> {
  const named = policies.filter((policy) => policy !== ANY_POLICY && (valid.has(policy) || valid.has(ANY_POLICY)));
  return new Set(anyCounts && policies.includes(ANY_POLICY) ? [...named, ...valid] : named);
}

/** A policy that is mapped goes by its new name below, or ends here if mapping is inhibited. */
function mapped(valid: ReadonlySet<string>, mappings: readonly Mapping[], mayMap: boolean): Set<string> {
  const result = new Set(valid);
  for (const [from] of mappings) result.delete(from);
  for (const [from, to] of mappings) if (mayMap && (valid.has(from) || valid.has(ANY_POLICY))) result.add(to);
  return result;
}

function termsOf({ extensions }: Facts): PolicyTerms {
  const rowsOf = (oid: string): Asn1Node[][] => extensions.read(oid, (list) => childrenOf(list).map(childrenOf)) ?? [];
  const constraint = (tag: number) => extensions.read(Extension.policyConstraints, (node) => fieldOf(node, tag));
  return {
    policies: rowsOf(Extension.certificatePolicies).map(([policy]) => oidOf(policy)),
    mappings: rowsOf(Extension.policyMappings).map(([from, to]) => [oidOf(from), oidOf(to)]),
    requireExplicit: countOf(constraint(0)),
    inhibitMapping: countOf(constraint(1)),
    inhibitAny: countOf(extensions.read(Extension.inhibitAnyPolicy, (node) => node)),
  };
}

function countOf(node: Asn1Node | undefined): number {
  return node ? Math.max(Number(integerOf(contentOf(node))), 0) : Infinity;
}
