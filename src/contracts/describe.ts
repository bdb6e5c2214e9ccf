import type { Contract, ValueSpec } from '../exports/contract.js';
import { isRecord } from '../support/options.js';
import { FUNCTION_METHOD } from '../wire/protocol.js';

// A reference must fit a registry's default limit of 32 KiB, however many methods it has.
const BUDGET = 10_000;
const DESCRIPTION_BUDGET = 6000;
const MAX_LENGTH = 200;

/**
 * What zod, valibot and arktype tell of a schema's type. Standard Schema tells nothing, and JSON Schema has no bigint.
 */
interface Readable {
  readonly expression?: unknown;
  readonly type?: unknown;
  readonly shape?: unknown;
  readonly entries?: unknown;
  readonly element?: Readable;
  readonly item?: Readable;
  readonly wrapped?: Readable;
  readonly in?: Readable;
  readonly def?: Readable & { readonly innerType?: Readable };
}

/** A method's parameters and result for people, such as `(string, bigint) => { id: string }`. */
function describeSignature(contract: Contract, method: string): string {
  const { args, params, result } = contract.methods.get(method)!;
  const parameters = args.map((spec, index) => (params ? `${params[index]}: ` : '') + describeSpec(spec));
  const text = `(${parameters.join(', ')})${result ? ` => ${describeSpec(result)}` : ''}`;
  return shortened(text, BUDGET / contract.methods.size);
}

/** What a reference tells people about a method. */
export function describeMethod(contract: Contract, method: string): { signature: string; description?: string } {
  const { description } = contract.methods.get(method)!;
  const signature = describeSignature(contract, method);
  if (!description) return { signature };
  // A letter of another script takes up to three bytes.
  const bytesEach = /^[ -~]*$/.test(description) ? 1 : 3;
  return { signature, description: shortened(description, DESCRIPTION_BUDGET / bytesEach / contract.methods.size) };
}

function shortened(text: string, room: number): string {
  const maxLength = Math.min(MAX_LENGTH, Math.floor(room));
  return text.length <= maxLength ? text : `${text.slice(0, maxLength - 1).toWellFormed()}…`;
}

function describeSpec(spec: ValueSpec): string {
  if (spec.kind === 'data') return describeSchema(spec.incoming as Readable, 0);
  if (spec.kind === 'stream') return `stream of ${describeSpec(spec.item)}`;
  return spec.kind === 'object' ? spec.contract.name : `callback${describeSignature(spec.contract, FUNCTION_METHOD)}`;
}

function describeSchema(schema: Readable, depth: number): string {
  if (typeof schema.expression === 'string') return schema.expression;
  const { def = {} } = schema;
  const type = schema.type ?? def.type;
  const inner = schema.wrapped ?? def.innerType ?? def.in;
  if (inner) {
    const suffix = type === 'optional' || type === 'default' ? '?' : type === 'nullable' ? ' | null' : '';
    return describeSchema(inner, depth) + suffix;
  }
  const item = schema.item ?? def.element;
  if (type === 'array' && item) return `${describeSchema(item, depth)}[]`;
  const fields = schema.entries ?? def.shape;
  if (typeof type !== 'string') return 'value';
  if (!type.endsWith('object') || !isRecord(fields) || depth > 1) return type;
  const described = Object.entries(fields).map(
    ([key, field]) => `${key}: ${describeSchema(field as Readable, depth + 1)}`,
  );
  return `{ ${described.join(', ')} }`;
}
