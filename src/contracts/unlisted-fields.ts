// This file keeps fields that a schema does not list from being sent. zod and valibot drop them, but arktype and yup do
// not.
import type { Contract, DataSpec, ValueSpec } from '../exports/contract.js';
import type { StandardResult, StandardSchema } from '../exports/standard-schema.js';
import type { Logger } from '../support/logger.js';
import { isThenable, type MaybeAsync } from '../support/maybe-async.js';
import { isPlainObject } from '../support/options.js';
import { warnOfProtection } from '../support/warning.js';
import { validate } from './validate.js';

type Fields = Record<PropertyKey, unknown>;

interface ArkType extends StandardSchema {
  readonly in?: { readonly internal: ArkNode };
  readonly out?: { readonly internal: ArkNode };
  onDeepUndeclaredKey?(action: 'delete' | 'reject'): StandardSchema;
}

interface ArkNode {
  readonly branches: readonly ArkNode[];
  readonly resolution?: ArkNode;
  readonly basis?: { readonly kind: string };
  readonly structure?: {
    readonly props: readonly { readonly key: PropertyKey; readonly value: ArkNode }[];
    readonly index?: readonly { readonly signature: ArkNode; readonly value: ArkNode }[];
    readonly sequence?: Partial<Record<'prefix' | 'optionals' | 'postfix', readonly ArkNode[]>> & {
      readonly defaultables?: readonly (readonly [ArkNode, unknown])[];
      readonly variadic?: ArkNode;
    };
  };
  allows(value: unknown): boolean;
}

interface YupSchema {
  readonly fields?: Record<string, YupSchema>;
  readonly innerType?: YupSchema;
  readonly spec?: { readonly types?: readonly YupSchema[] };
  resolve?(options: { value: unknown; parent: unknown }): YupSchema;
}

const STRIPPING_VENDORS = ['zod', 'valibot', 'arktype', 'yup', 'effect', 'securecall'];
const reviewed = new WeakSet<Contract>();

function vendorOf(schema: StandardSchema): string {
  return String((schema['~standard'] as { vendor?: unknown }).vendor);
}

/** Warns, once for each contract, if it sends values whose library is not known to drop unlisted fields. */
export function warnOfUnlistedFields(contract: Contract, logger: Logger): void {
  if (reviewed.has(contract)) return;
  reviewed.add(contract);
  for (const vendor of new Set(sentUnder(contract, true).map(({ incoming }) => vendorOf(incoming)))) {
    if (STRIPPING_VENDORS.includes(vendor)) continue;
    warnOfProtection(
      logger,
      { contract: contract.name, library: vendor },
      `securecall cannot make schemas of ${vendor} drop unlisted fields; whatever their output holds is sent`,
    );
  }
}

/** The schemas of all that one end sends: the end that implements the contract, or else the end that calls it. */
function sentUnder({ methods }: Contract, isImplementer: boolean): DataSpec[] {
  const within = (spec: ValueSpec | undefined, isSent: boolean): DataSpec[] => {
    if (!spec) return [];
    if (spec.kind === 'data') return isSent ? [spec] : [];
    return spec.kind === 'stream' ? within(spec.item, isSent) : sentUnder(spec.contract, isSent);
  };
  return [...methods.values()].flatMap(({ args, result, errorDetails }) => [
    ...args.flatMap((spec) => within(spec, !isImplementer)),
    ...within(result, isImplementer),
    ...Array.from(errorDetails?.values() ?? [], ({ fields }) => within(fields, isImplementer)).flat(),
  ]);
}

export function dataSpec(schema: StandardSchema): DataSpec {
  const type = schema as ArkType;
  try {
    return { kind: 'data', incoming: schema, outgoing: type.onDeepUndeclaredKey?.('delete') ?? schema };
  } catch {
    // arktype cannot tell what to drop from a union whose members overlap, so a value with more keys is refused.
    return { kind: 'data', incoming: schema, outgoing: type.onDeepUndeclaredKey!('reject') };
  }
}

/** Validates a value that is to be sent, and gives only the fields that its schema lists. */
export function validateOutgoing({ incoming, outgoing }: DataSpec, value: unknown): MaybeAsync<StandardResult> {
  const vendor = vendorOf(incoming);
  if (vendor === 'yup') return mapValue(validate(outgoing, value), (cast) => listedByYup(incoming as YupSchema, cast));
  if (vendor !== 'arktype') return validate(outgoing, value);
  // Instances are replaced both before and after validation, since a morph can pass an instance on or make a new one.
  const type = incoming as ArkType;
  const result = validate(outgoing, withoutInstances(type.in?.internal, value));
  return mapValue(result, (output) => withoutInstances(type.out?.internal, output));
}

function mapValue(result: MaybeAsync<StandardResult>, change: (value: unknown) => unknown): MaybeAsync<StandardResult> {
  if (isThenable(result)) return result.then((settled) => mapValue(settled, change));
  return result.issues ? result : { value: change(result.value) };
}

/**
 * arktype deletes an object's own keys and keeps its class, whose `toJSON`, message or entries would still be sent.
 * So wherever the type lists fields and asks for no class, an instance becomes a plain object of those fields.
 */
function withoutInstances(node: ArkNode | undefined, value: unknown): unknown {
  if (!node || Object(value) !== value) return value;
  const { branches } = node.resolution ?? node;
  const branch = branches.length === 1 ? branches[0] : branches.find((each) => each.allows(value));
  if (branch?.resolution) return withoutInstances(branch, value);
  if (!branch?.structure) return value;
  const { props, index = [], sequence } = branch.structure;
  if (sequence && Array.isArray(value)) {
    const { prefix = [], defaultables = [], optionals = [], postfix = [], variadic } = sequence;
    const first = [...prefix, ...defaultables.map(([item]) => item), ...optionals];
    const itemAt = (at: number): ArkNode | undefined =>
      first[at] ?? postfix[at - value.length + postfix.length] ?? variadic;
    return Array.from(value, (item, at) => withoutInstances(itemAt(at), item));
  }
  if (branch.basis?.kind === 'proto') return value;
  const given = value as Fields;
  // arktype itself drops or refuses the unlisted keys of a plain object.
  const keepsAll = isPlainObject(value);
  const fields = new Map<PropertyKey, unknown>();
  for (const key of Object.keys(given)) {
    const entry = index.find(({ signature }) => signature.allows(key));
    if (entry || keepsAll) fields.set(key, withoutInstances(entry?.value, given[key]));
  }
  for (const { key, value: field } of props) if (key in given) fields.set(key, withoutInstances(field, given[key]));
  return Object.fromEntries(fields);
}

/** An object schema that lists no field at all stands for any object. */
function listedByYup(declared: YupSchema | undefined, value: unknown, parent?: unknown): unknown {
  if (!declared?.resolve || typeof value !== 'object' || value === null) return value;
  const { fields = {}, innerType, spec } = declared.resolve({ value, parent });
  if (Array.isArray(value)) return value.map((item, at) => listedByYup(spec?.types?.[at] ?? innerType, item, value));
  const keys = Object.keys(fields);
  if (keys.length === 0) return value;
  const present = keys.filter((key) => key in value);
  return Object.fromEntries(present.map((key) => [key, listedByYup(fields[key], (value as Fields)[key], value)]));
}
