import { RemoteError } from '../errors.js';
import { invalidArgument, isRecord, suggest } from '../support/options.js';
import { quoted } from '../support/text.js';
import {
  ClientAuthentication,
  ClientMaxPrincipal,
  ClientMaxPrincipalType,
  ClientMinPrincipal,
  ClientMinPrincipalType,
  Confidentiality,
  ConnectionAbsoluteTime,
  ConnectionRelativeTime,
  CONSTRAINT_MARK,
  ConstraintAlternatives,
  Delegation,
  DelegationAbsoluteTime,
  DelegationRelativeTime,
  DelegationScope,
  Integrity,
  isConstraint,
  MAX_ALTERNATIVES,
  PostQuantum,
  ServerAuthentication,
  ServerMinPrincipal,
  type Constraint,
} from './constraint.js';
import { checkedList } from './values.js';

const SWITCHES = new Map<string, Constraint>(
  [ClientAuthentication, ServerAuthentication, Integrity, Confidentiality, Delegation, PostQuantum]
    .flatMap(({ YES, NO }) => [YES, NO])
    .map((constraint) => [constraint.toJSON(), constraint]),
);

const CLASSES = new Map<string, new (value: never) => Constraint>(
  Object.entries({
    ClientMinPrincipal,
    ClientMaxPrincipal,
    ClientMinPrincipalType,
    ClientMaxPrincipalType,
    ServerMinPrincipal,
    DelegationAbsoluteTime,
    DelegationRelativeTime,
    DelegationScope,
    ConnectionAbsoluteTime,
    ConnectionRelativeTime,
    ConstraintAlternatives,
  }),
);

/**
 * Reads the JSON form of a constraint, such as `"Integrity.YES"` or `{ "ConnectionRelativeTime": 2000 }`.
 * A constraint is returned as it is.
 *
 * @throws `INVALID_ARGUMENT` for anything else; with the reason `'unknown-constraint'` if the name is not known.
 */
export function parseConstraint(json: unknown): Constraint {
  return parse(json, false);
}

/** Whether the JSON names a constraint that this release lacks. Any other fault is left for {@link parseConstraint}. */
export function isUnknownConstraint(json: unknown): boolean {
  const alternatives = isRecord(json) && json.ConstraintAlternatives;
  return (Array.isArray(alternatives) ? alternatives : [json]).some((each: unknown) =>
    typeof each === 'string'
      ? !SWITCHES.has(each)
      : isRecord(each) && Object.keys(each).some((key) => !CLASSES.has(key)),
  );
}

function parse(json: unknown, nested: boolean): Constraint {
  if (isConstraint(json)) return json;
  // A constraint from another copy of the package is read as data, since that copy may know types that this copy does
  // not.
  if (isRecord(json) && CONSTRAINT_MARK in json) return parse((json as unknown as Constraint).toJSON(), nested);
  if (typeof json === 'string') return SWITCHES.get(json) ?? refuse(json);
  const keys = isRecord(json) && !ArrayBuffer.isView(json) ? Object.keys(json) : [];
  const [type] = keys;
  if (type === undefined || keys.length > 1) {
    throw invalidArgument('a constraint is a string such as "Integrity.YES", or an object whose one key is its type');
  }
  const Class = CLASSES.get(type) ?? refuse(type);
  const value = (json as Record<string, unknown>)[type];
  if (type !== 'ConstraintAlternatives') return new Class(value as never);
  if (nested) throw invalidArgument(`${type} cannot be nested`);
  return new ConstraintAlternatives(checkedList(value, type, MAX_ALTERNATIVES).map((each) => parse(each, true)));
}

function refuse(name: string): never {
  if (CLASSES.has(name)) throw invalidArgument(`${name} needs a value: write { "${name}": … }`);
  if (SWITCHES.has(name)) throw invalidArgument(`${name} takes no value: write it as a string`);
  const remedy = SWITCHES.has(`${name}.YES`)
    ? `write "${name}.YES" or "${name}.NO"`
    : suggest(name, [...SWITCHES.keys(), ...CLASSES.keys()]);
  throw new RemoteError('INVALID_ARGUMENT', `unknown constraint ${quoted(name)}; ${remedy}`, {
    reason: 'unknown-constraint',
  });
}
