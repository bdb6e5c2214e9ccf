// This file says what each constraint means, and both client and server judge by it.
import {
  alternativesOf,
  countedType,
  type Constraint,
  type SimpleConstraint,
  type SwitchType,
  type TimeBounds,
} from '../constraints/constraint.js';
import { includesScope } from '../constraints/delegation-scope.js';
import { principalType } from '../constraints/principal.js';
import { grantOf, type Offer } from './offer.js';

/** The types whose `YES` a constraint depends on. */
export function dependenciesOf(constraint: Constraint): readonly SwitchType[] {
  switch (countedType(constraint)) {
    case 'Delegation':
    case 'ClientMinPrincipal':
    case 'ClientMaxPrincipal':
    case 'ClientMinPrincipalType':
    case 'ClientMaxPrincipalType':
      return ['ClientAuthentication'];
    case 'ServerMinPrincipal':
      return ['ServerAuthentication'];
    case 'DelegationAbsoluteTime':
    case 'DelegationRelativeTime':
    case 'DelegationScope':
      return ['ClientAuthentication', 'Delegation'];
    default:
      return [];
  }
}

/** The types that these constraints switch on together. A `YES` that lies dormant among them switches on nothing. */
export function switchedOn(constraints: readonly Constraint[]): Set<string> {
  const demands = constraints.filter((constraint) => alternativesOf(constraint).every(({ value }) => value === true));
  const on = new Set<string>(demands.map(countedType));
  if (!on.has('ClientAuthentication')) on.delete('Delegation');
  return on;
}

/** Whether all that a constraint depends on is among the types that are `on`. */
export function isActive(constraint: Constraint, on: ReadonlySet<string>): boolean {
  return dependenciesOf(constraint).every((type) => on.has(type));
}

/** Whether the constraint bounds the times of a grant. */
export function boundsGrant(constraint: Constraint): boolean {
  const type = countedType(constraint);
  return type === 'DelegationAbsoluteTime' || type === 'DelegationRelativeTime';
}

/** The bounds of a delegation time constraint in ms since the epoch, one set for each alternative. */
export function absoluteBounds(constraint: Constraint, now: number): Required<TimeBounds>[] {
  return alternativesOf(constraint).map(({ type, value }) => {
    const { minStart = -Infinity, maxStart = Infinity, minStop = -Infinity, maxStop = Infinity } = value as TimeBounds;
    const base = type === 'DelegationRelativeTime' ? now : 0;
    return { minStart: base + minStart, maxStart: base + maxStart, minStop: base + minStop, maxStop: base + maxStop };
  });
}

/**
 * Whether an offer meets a constraint, leaving aside the times of its grant. With `hopeful`, a server whose name is not
 * known yet may turn out to have any name, and an unsigned grant any scope.
 */
export function holds(constraint: Constraint, offer: Offer, hopeful: boolean): boolean {
  if (!dependenciesOf(constraint).every((type) => isOn(type, offer))) return true;
  return alternativesOf(constraint).some((alternative) => meets(alternative, offer, hopeful));
}

function isOn(type: SwitchType, offer: Offer): boolean {
  switch (type) {
    case 'ClientAuthentication':
      return offer.client.length > 0;
    case 'ServerAuthentication':
      return offer.server === 'any' || offer.server.length > 0;
    case 'Integrity':
      return offer.integrity;
    case 'Confidentiality':
      return offer.confidentiality;
    case 'Delegation':
      return grantOf(offer) !== undefined;
    case 'PostQuantum':
      return offer.postQuantum === true;
  }
}

function meets(constraint: SimpleConstraint, offer: Offer, hopeful: boolean): boolean {
  switch (constraint.type) {
    case 'ClientMinPrincipal':
      return within(constraint.value, offer.client);
    case 'ClientMaxPrincipal':
      return within(offer.client, constraint.value);
    case 'ClientMinPrincipalType':
      return within(constraint.value, offer.client.map(principalType));
    case 'ClientMaxPrincipalType':
      return within(offer.client.map(principalType), constraint.value);
    case 'ServerMinPrincipal':
      return offer.server === 'any' ? hopeful : within(constraint.value, offer.server);
    case 'DelegationScope':
      return offer.delegationScopes ? includesScope(offer.delegationScopes, constraint.value) : hopeful;
    case 'DelegationAbsoluteTime':
    case 'DelegationRelativeTime':
    case 'ConnectionAbsoluteTime':
    case 'ConnectionRelativeTime':
      return true;
    default:
      return isOn(constraint.type, offer) === constraint.value;
  }
}

function within(some: readonly string[], all: readonly string[]): boolean {
  return some.every((name) => all.includes(name));
}
