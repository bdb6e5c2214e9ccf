// A snapshot is a module's contracts as plain JSON. Users store snapshots, so a change to the format needs a new
// version.
import type { Contract, Signature, ValueSpec } from '../../exports/contract.js';
import type { StandardSchema } from '../../exports/standard-schema.js';
import { FUNCTION_METHOD } from '../../wire/protocol.js';
import { declaredClassOf } from '../../wire/values/error-value.js';
import { codeOf } from './code.js';
import { readArkType, type ArkTypeNode } from './read-arktype.js';
import { readValibot } from './read-valibot.js';
import { readZod } from './read-zod.js';
import { sorted, type Shape } from './shape.js';

export const FORMAT = 'securecall-contracts';
export const VERSION = 1;

export interface Snapshot {
  readonly format: typeof FORMAT;
  readonly version: typeof VERSION;
  readonly contracts: Readonly<Record<string, Methods>>;
}

export type Methods = Readonly<Record<string, MethodSnapshot>>;

export interface MethodSnapshot {
  readonly params?: readonly string[];
  readonly args: readonly ValueSnapshot[];
  readonly result?: ValueSnapshot;
  readonly errors?: Readonly<Record<string, ErrorSnapshot>>;
  readonly idempotent?: true;
  readonly once?: true;
  /** A hash of the function's text. */
  readonly resume?: string;
}

export interface ErrorSnapshot {
  /** The nearest of the method's other errors that this error is a subclass of. */
  readonly extends?: string;
  readonly status?: number;
  readonly fields?: Shape;
}

export type ValueSnapshot =
  | { readonly data: Shape }
  | { readonly stream: ValueSnapshot }
  | { readonly callback: MethodSnapshot }
  | { readonly object: string; readonly methods: Methods };

const MAX_SCHEMA_DEPTH = 100;
const MAX_SCHEMA_PARTS = 50_000;

export function snapshotOf(contracts: readonly Contract[]): Snapshot {
  return { format: FORMAT, version: VERSION, contracts: sorted(contracts.map((each) => [each.name, methodsOf(each)])) };
}

function methodsOf({ methods }: Contract): Methods {
  return sorted(Array.from(methods, ([name, signature]) => [name, methodOf(signature)]));
}

function methodOf({ params, args, result, errors, errorDetails, idempotent, once, resume }: Signature): MethodSnapshot {
  const errorOf = (name: string): [string, ErrorSnapshot] => {
    const { status, fields } = errorDetails?.get(name) ?? {};
    const [parent] = declaredClassOf(Object.getPrototypeOf(errors.get(name)!.prototype) as Error, errors) ?? [];
    return [
      name,
      {
        ...(parent && { extends: parent }),
        ...(status && { status }),
        ...(fields && { fields: shapeOf(fields.incoming) }),
      },
    ];
  };
  return {
    ...(params && { params }),
    args: args.map(valueOf),
    ...(result && { result: valueOf(result) }),
    ...(errors.size > 0 && { errors: sorted(Array.from(errors.keys(), errorOf)) }),
    ...(idempotent && { idempotent }),
    ...(once && { once }),
    ...(resume && { resume: codeOf('resume', resume).source! }),
  };
}

function valueOf(spec: ValueSpec): ValueSnapshot {
  if (spec.kind === 'data') return { data: shapeOf(spec.incoming) };
  if (spec.kind === 'stream') return { stream: valueOf(spec.item) };
  if (spec.kind === 'callback') return { callback: methodOf(spec.contract.methods.get(FUNCTION_METHOD)!) };
  return { object: spec.contract.name, methods: methodsOf(spec.contract) };
}

function shapeOf(schema: StandardSchema): Shape {
  const { vendor } = schema['~standard'] as { vendor?: unknown };
  if (vendor === 'zod' && '_zod' in schema) return walk(schema, readZod);
  if (vendor === 'valibot') return walk(schema, readValibot);
  if (vendor === 'arktype' && 'internal' in schema) return walk(schema.internal as ArkTypeNode, readArkType);
  return {
    type: 'unreadable',
    why: `only zod 4, valibot and arktype can be read, and this is ${vendor === 'zod' ? 'zod 3' : String(vendor)}`,
  };
}

/** Reads a schema with its library's reader, and names each part that contains itself. */
function walk<Part>(root: unknown, reader: (part: Part, read: (inner: Part) => Shape) => Shape): Shape {
  const open = new Map<Part, { name?: string }>();
  let [parts, names] = [0, 0];
  const read = (part: Part): Shape => {
    const earlier = open.get(part);
    if (earlier) return { type: 'again', name: (earlier.name ??= `T${++names}`) };
    parts++;
    if (open.size >= MAX_SCHEMA_DEPTH || parts > MAX_SCHEMA_PARTS) throw new TooLarge();
    const entry: { name?: string } = {};
    open.set(part, entry);
    const shape = reader(part, read);
    open.delete(part);
    return entry.name ? { type: 'recursive', name: entry.name, of: shape } : shape;
  };
  try {
    return read(root as Part);
  } catch (error) {
    if (!(error instanceof TooLarge)) throw error;
    return { type: 'unreadable', why: `it has over ${MAX_SCHEMA_PARTS} parts or ${MAX_SCHEMA_DEPTH} levels` };
  }
}

class TooLarge extends Error {}
