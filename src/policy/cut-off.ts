// The first half of a YAML file can be a valid, laxer policy. This file tells which new versions could be such a half.
import { tokenRulesIn } from '../constraints/token-rule.js';
import type { PolicyContent, PolicyRules } from '../negotiation/policy-source.js';
import { parsePolicy } from './parse.js';

// A cut-off file in either of these forms is not valid: JSON lacks its last brace, and the other form lacks its
// version.
const JSON_START = /^\s*\{/;
const VERSION_LAST = /^version: *1\b/;

/** Whether a valid text ends in mid-line or lacks a rule that is in force, and nothing shows that the text is whole. */
export function mayBeCutOff(text: string, inForce: PolicyContent): boolean {
  const lines = text.split(/[\r\n]+/);
  if (JSON_START.test(text) || VERSION_LAST.test(lines.findLast((line) => line.trim() !== '') ?? '')) return false;
  let kept: Set<string>;
  try {
    kept = new Set(guardsOf(parsePolicy(text, '')));
  } catch {
    // The text will be refused anyway.
    return false;
  }
  return lines.at(-1) !== '' || guardsOf(inForce).some((guard) => !kept.has(guard));
}

/**
 * The rules whose absence loosens a policy. A shorter `allow` only tightens a policy, but a shorter rule on claims
 * loosens it.
 */
function guardsOf({ objects, client }: PolicyContent): string[] {
  const ofRules = (place: string[], { require, allow, deny = [], actors }: Omit<PolicyRules, 'source'>): unknown[] => [
    ...require.map(({ constraint }) => [place, constraint]),
    ...deny.map((rule) => [place, 'deny', rule]),
    ...(typeof allow === 'object' ? tokenRulesIn(allow) : []).map((rule) => [place, 'allow', rule]),
    ...Object.entries({ allow, actors }).flatMap(([key, value]) => (value === undefined ? [] : [[place, key]])),
  ];
  const limits = ['as', 'to', 'servers', 'methods', 'lifetimeMs'] as const;
  return [
    ...[...objects].flatMap(([name, object]) => [
      ...ofRules([name], object),
      ...[...object.methods].flatMap(([method, rules]) => ofRules([name, method], rules)),
    ]),
    ...ofRules([], client),
    ...(client.permissions ? ['permissions'] : []),
    ...(client.permissions ?? []).flatMap((permission, index) =>
      limits.flatMap((limit) => (permission[limit] === undefined ? [] : [[index, permission.action, limit]])),
    ),
  ].map((guard) => JSON.stringify(guard));
}
