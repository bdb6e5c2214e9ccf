import { invalidArgument } from '../support/options.js';
import { printable } from '../support/text.js';
import { checkedScope, type ScopedMethods } from './delegation-scope.js';
import { checkedBounds, checkedList, checkedPrincipals, checkedTime, checkedTypes } from './values.js';
import type { TimeBounds } from './values.js';

export type { TimeBounds };

/** The constraints that are either `YES` or `NO`. */
export type SwitchType =
  'ClientAuthentication' | 'ServerAuthentication' | 'Integrity' | 'Confidentiality' | 'Delegation' | 'PostQuantum';

/** A constraint as plain data: what `JSON.stringify` writes and `parseConstraint` reads. */
export type ConstraintJSON =
  | `${SwitchType}.${'YES' | 'NO'}`
  | { readonly ClientMinPrincipal: readonly string[] }
  | { readonly ClientMaxPrincipal: readonly string[] }
  | { readonly ClientMinPrincipalType: readonly string[] }
  | { readonly ClientMaxPrincipalType: readonly string[] }
  | { readonly ServerMinPrincipal: readonly string[] }
  | { readonly DelegationAbsoluteTime: TimeBounds }
  | { readonly DelegationRelativeTime: TimeBounds }
  | { readonly DelegationScope: ScopedMethods }
  | { readonly ConnectionAbsoluteTime: number }
  | { readonly ConnectionRelativeTime: number }
  | { readonly ConstraintAlternatives: readonly ConstraintJSON[] };

/** Any constraint but {@link ConstraintAlternatives}. */
export type SimpleConstraint =
  | Switch
  | ClientMinPrincipal
  | ClientMaxPrincipal
  | ClientMinPrincipalType
  | ClientMaxPrincipalType
  | ServerMinPrincipal
  | DelegationAbsoluteTime
  | DelegationRelativeTime
  | DelegationScope
  | ConnectionAbsoluteTime
  | ConnectionRelativeTime;

/** Something that a call must or should have. Immutable. */
export type Constraint = SimpleConstraint | ConstraintAlternatives;

/** What all constraints share. */
export abstract class BaseConstraint<Type extends string, Value> {
  /** The name of the constraint's type, as in its JSON form. */
  readonly type: Type;
  /** The value in the constraint's JSON form. `YES` and `NO` are true and false. */
  readonly value: Value;

  protected constructor(type: Type, value: Value) {
    this.type = type;
    this.value = Object.freeze(value);
    Object.freeze(this);
  }

  /** The form that `parseConstraint` reads. */
  toJSON(): ConstraintJSON {
    return { [this.type]: this.value } as unknown as ConstraintJSON;
  }

  /** One line for people, safe to print. */
  toString(): string {
    return `${this.type}(${printable(JSON.stringify(this.value).replace(/^\[|\]$/g, ''), 400)})`;
  }
}

export const CONSTRAINT_MARK = Symbol.for('securecall.Constraint');
Object.defineProperty(BaseConstraint.prototype, CONSTRAINT_MARK, { value: true });

/** The `YES` or `NO` of a type. `NO` is a demand, not indifference. */
export class Switch extends BaseConstraint<SwitchType, boolean> {
  /** @internal */
  static pair(type: SwitchType): { readonly YES: Switch; readonly NO: Switch } {
    return Object.freeze({ YES: new Switch(type, true), NO: new Switch(type, false) });
  }

  /** The form that `parseConstraint` reads. */
  override toJSON(): ConstraintJSON & string {
    return `${this.type}.${this.value ? 'YES' : 'NO'}`;
  }

  /** The constraint's name, such as `Delegation.YES`. */
  override toString(): string {
    return this.toJSON();
  }
}

/** The two constraints of a type that is on or off. */
type SwitchPair = { readonly YES: Switch; readonly NO: Switch };

/** The client proves an identity (`YES`), or stays anonymous (`NO`). */
export const ClientAuthentication: SwitchPair = Switch.pair('ClientAuthentication');
/** The server proves an identity (`YES`), or does not (`NO`). */
export const ServerAuthentication: SwitchPair = Switch.pair('ServerAuthentication');
/** Tampering is detected (`YES`), or is not (`NO`). */
export const Integrity: SwitchPair = Switch.pair('Integrity');
/** Traffic is encrypted (`YES`), or is not (`NO`). */
export const Confidentiality: SwitchPair = Switch.pair('Confidentiality');
/** The server may act as the client (`YES`), or may not (`NO`). Depends on `ClientAuthentication.YES`. */
export const Delegation: SwitchPair = Switch.pair('Delegation');
/** The TLS key exchange is known to be the hybrid X25519MLKEM768 (`YES`), or is not known to be (`NO`). */
export const PostQuantum: SwitchPair = Switch.pair('PostQuantum');

/** The client's principals include all of these. Depends on `ClientAuthentication.YES`. */
export class ClientMinPrincipal extends BaseConstraint<'ClientMinPrincipal', readonly string[]> {
  constructor(principals: readonly string[]) {
    super('ClientMinPrincipal', checkedPrincipals(principals, 'ClientMinPrincipal'));
  }
}

/** The client's principals lie within these. Depends on `ClientAuthentication.YES`. */
export class ClientMaxPrincipal extends BaseConstraint<'ClientMaxPrincipal', readonly string[]> {
  constructor(principals: readonly string[]) {
    super('ClientMaxPrincipal', checkedPrincipals(principals, 'ClientMaxPrincipal'));
  }
}

/** The client has a principal of each of these types. Depends on `ClientAuthentication.YES`. */
export class ClientMinPrincipalType extends BaseConstraint<'ClientMinPrincipalType', readonly string[]> {
  constructor(types: readonly string[]) {
    super('ClientMinPrincipalType', checkedTypes(types, 'ClientMinPrincipalType'));
  }
}

/** The client has principals of these types only. Depends on `ClientAuthentication.YES`. */
export class ClientMaxPrincipalType extends BaseConstraint<'ClientMaxPrincipalType', readonly string[]> {
  constructor(types: readonly string[]) {
    super('ClientMaxPrincipalType', checkedTypes(types, 'ClientMaxPrincipalType'));
  }
}

/** The server's principals include all of these. Depends on `ServerAuthentication.YES`. */
export class ServerMinPrincipal extends BaseConstraint<'ServerMinPrincipal', readonly string[]> {
  constructor(principals: readonly string[]) {
    super('ServerMinPrincipal', checkedPrincipals(principals, 'ServerMinPrincipal'));
  }
}

/** Bounds on a grant, in ms since the epoch. Depends on `ClientAuthentication.YES` and `Delegation.YES`. */
export class DelegationAbsoluteTime extends BaseConstraint<'DelegationAbsoluteTime', TimeBounds> {
  constructor(bounds: TimeBounds) {
    super('DelegationAbsoluteTime', checkedBounds(bounds, 'DelegationAbsoluteTime'));
  }
}

/** Bounds on a grant, in ms from now. Depends on `ClientAuthentication.YES` and `Delegation.YES`. */
export class DelegationRelativeTime extends BaseConstraint<'DelegationRelativeTime', TimeBounds> {
  constructor(bounds: TimeBounds) {
    super('DelegationRelativeTime', checkedBounds(bounds, 'DelegationRelativeTime'));
  }
}

/**
 * The grant covers only these methods, with arguments that meet these conditions.
 * Depends on `ClientAuthentication.YES` and `Delegation.YES`.
 */
export class DelegationScope extends BaseConstraint<'DelegationScope', ScopedMethods> {
  constructor(scope: ScopedMethods) {
    super('DelegationScope', checkedScope(scope));
  }

  /** One line for people, with spaces at which the line can break. */
  override toString(): string {
    return `${this.type}(${printable(JSON.stringify(this.value, null, 1).replace(/\n */g, ' '), 400)})`;
  }
}

/** A deadline for connecting, in ms since the epoch. The earliest deadline wins. */
export class ConnectionAbsoluteTime extends BaseConstraint<'ConnectionAbsoluteTime', number> {
  constructor(epochMs: number) {
    super('ConnectionAbsoluteTime', checkedTime(epochMs, 'ConnectionAbsoluteTime', 0));
  }
}

/** A deadline for connecting, in ms from now. The earliest deadline wins. */
export class ConnectionRelativeTime extends BaseConstraint<'ConnectionRelativeTime', number> {
  constructor(delayMs: number) {
    super('ConnectionRelativeTime', checkedTime(delayMs, 'ConnectionRelativeTime', 0));
  }
}

export const MAX_ALTERNATIVES = 64;

/**
 * One of these constraints holds. The alternatives are of one type and not nested, and together they count as that
 * type.
 */
export class ConstraintAlternatives extends BaseConstraint<'ConstraintAlternatives', readonly SimpleConstraint[]> {
  constructor(alternatives: readonly Constraint[]) {
    const elements = checkedList(alternatives, 'ConstraintAlternatives', MAX_ALTERNATIVES).map((element) => {
      if (isConstraint(element) && element.type !== 'ConstraintAlternatives') return element;
      throw invalidArgument('ConstraintAlternatives takes constraints, and cannot be nested');
    });
    const types = [...new Set(elements.map(({ type }) => type))];
    if (types.length > 1) throw invalidArgument(`ConstraintAlternatives takes one type only, not ${types.join(', ')}`);
    super('ConstraintAlternatives', elements);
  }

  /** The form that `parseConstraint` reads. */
  override toJSON(): ConstraintJSON {
    return { ConstraintAlternatives: this.value.map((element) => element.toJSON()) };
  }

  /** One line for people. */
  override toString(): string {
    return `${this.type}(${printable(this.value.join(' or '), 800)})`;
  }
}

export function isConstraint(value: unknown): value is Constraint {
  return value instanceof BaseConstraint;
}

/** The ways in which a constraint can hold: its alternatives, or else itself. */
export function alternativesOf(constraint: Constraint): readonly SimpleConstraint[] {
  return constraint.type === 'ConstraintAlternatives' ? constraint.value : [constraint];
}

/** The type that a constraint counts as. */
export function countedType(constraint: Constraint): SimpleConstraint['type'] {
  return alternativesOf(constraint)[0]!.type;
}
