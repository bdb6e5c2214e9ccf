// This file compares two `client` sections. A client picks among its offers, so a new constraint need not tighten
// anything: it can make the client delegate, leave TLS or call as someone else. Only changes that are known to be
// harmless pass.
import { alternativesOf, countedType, type Constraint, type TimeBounds } from '../../constraints/constraint.js';
import type { ClientRules } from '../../negotiation/policy-source.js';
import { boundsGrant } from '../../negotiation/satisfaction.js';

type List = 'require' | 'prefer';

export interface ClientComparison {
  /** What the servers to which a client may delegate come to hold. */
  readonly gains: { readonly rule: List; readonly who: string }[];
  /** The other changes that may give something away. */
  readonly doubts: string[];
}

const LISTS = ['require', 'prefer'] as const;
const PROTECTIONS = ['Integrity', 'Confidentiality', 'ServerAuthentication', 'PostQuantum'];

const spelling = (value: unknown): string => JSON.stringify(value);
const isScope = (constraint: Constraint): boolean => countedType(constraint) === 'DelegationScope';
const mayBe = (type: string, wanted: boolean) => (constraint: Constraint) =>
  alternativesOf(constraint).some((each) => each.type === type && each.value === wanted);
const delegates = mayBe('Delegation', true);

function listed(rules: ClientRules, ...lists: List[]): Constraint[] {
  return lists.flatMap((list) => rules[list].map(({ constraint }) => constraint));
}

function without(some: Constraint[], others: Constraint[]): Constraint[] {
  const spelt = new Set(others.map(spelling));
  return some.filter((each) => !spelt.has(spelling(each)));
}

export function compareClients(before: ClientRules, after: ClientRules): ClientComparison {
  const { gains, doubts }: ClientComparison = { gains: [], doubts: [] };
  const mayDelegate = after.permissions?.some(({ action }) => action === 'delegate') ?? true;
  const hasNewScope = without(listed(after, ...LISTS), listed(before, ...LISTS)).some(isScope);
  for (const rule of LISTS) {
    // A preference that has become a requirement is not lost, and the reverse is counted once, as a loss.
    const covering = rule === 'prefer' ? LISTS : [rule];
    for (const lost of without(listed(before, rule), listed(after, ...covering))) {
      if (isScope(lost) && mayDelegate && !hasNewScope) {
        gains.push({ rule, who: `its delegates, whose grants can lack ${lost.toString()}` });
      } else if (rule === 'require') doubts.push(`it no longer requires ${lost.toString()}`);
      else if (!isNeedless(lost)) doubts.push(`it no longer prefers ${lost.toString()}`);
    }
    for (const added of without(listed(after, rule), listed(before, ...covering))) {
      if (delegates(added)) {
        if (mayDelegate) gains.push({ rule, who: 'the servers that it may delegate to, which get its rights' });
      } else if (!onlyTightens(added, after)) doubts.push(`it now ${rule}s ${added.toString()}`);
    }
  }
  const kept = (one: ClientRules, other: ClientRules): string[] => {
    const others = new Set(listed(other, 'prefer').map(spelling));
    return [...new Set(listed(one, 'prefer').map(spelling))].filter((each) => others.has(each));
  };
  if (kept(before, after).join() !== kept(after, before).join()) doubts.push('its preferences are in another order');
  // A list without `connect` leaves connecting as it is by default, so a shorter list is not always tighter.
  if (before.permissions && spelling(before.permissions) !== spelling(after.permissions)) {
    doubts.push('its permissions have changed');
  }
  return { gains, doubts };
}

/** Whether a preference protects nothing, so that a client gives nothing away without it. */
function isNeedless(constraint: Constraint): boolean {
  return alternativesOf(constraint).every(
    ({ type, value }) =>
      type.startsWith('Connection') || (type === 'Delegation' ? value : PROTECTIONS.includes(type) && !value),
  );
}

function onlyTightens(added: Constraint, rules: ClientRules): boolean {
  const type = countedType(added);
  const [all, preferred] = [listed(rules, ...LISTS), listed(rules, 'prefer')];
  if (PROTECTIONS.includes(type)) return !mayBe(type, false)(added);
  if (type === 'ClientAuthentication') {
    // `ClientAuthentication.YES` wakes a dormant `Delegation.YES`, and overrides a wish to stay anonymous.
    return !mayBe(type, true)(added) || !(all.some(delegates) || preferred.some(mayBe(type, false)));
  }
  if (isScope(added) || boundsGrant(added)) {
    // A preference about grants counts for the offers that delegate, and can outweigh a wish not to delegate.
    if (preferred.includes(added) && preferred.some(mayBe('Delegation', false))) return false;
    const endsSooner = (bounds: TimeBounds): boolean => Object.keys(bounds).every((key) => key === 'maxStop');
    return isScope(added) || alternativesOf(added).every(({ value }) => endsSooner(value as TimeBounds));
  }
  return type === 'Delegation' || type === 'ServerMinPrincipal' || type.startsWith('Connection');
}
