// This file reads the definitions of zod 4, which zod's authors document for libraries.
import { builtIn, codeOf, without } from './code.js';
import { ifRefused, readDefault, withUncheckedDefault } from './defaults.js';
import {
  ANY,
  BOOLEAN,
  bounded,
  branchesOf,
  constrain,
  defaultOf,
  isUndefined,
  literal,
  multipleOf,
  sorted,
  TEXT,
  transformed,
  UNDEFINED,
  union,
  withChecks,
  type Code,
  type Field,
  type Shape,
} from './shape.js';

export interface ZodSchema {
  readonly _zod: {
    readonly def: ZodDefinition;
    readonly values?: ReadonlySet<unknown>;
    readonly optin?: string;
    readonly traits: ReadonlySet<string>;
    readonly pattern?: RegExp;
    readonly innerType?: ZodSchema;
    readonly bag: { readonly Class?: { readonly name: string } };
  };
}

type Part = 'innerType' | 'element' | 'keyType' | 'valueType' | 'left' | 'right' | 'in' | 'out';

interface ZodDefinition extends Readonly<Record<Part, ZodSchema>> {
  readonly type: string;
  readonly check?: string;
  readonly format?: string;
  readonly checks?: readonly ZodSchema[];
  readonly shape: Readonly<Record<string, ZodSchema>>;
  readonly catchall?: ZodSchema;
  readonly rest?: ZodSchema | null;
  readonly items: readonly ZodSchema[];
  readonly options: readonly ZodSchema[];
  readonly [setting: string]: unknown;
}

type ReadZod = (schema: ZodSchema) => Shape;

const NUMBER_FORMATS: Record<string, readonly [min: number | bigint, max: number | bigint]> = {
  safeint: [Number.MIN_SAFE_INTEGER, Number.MAX_SAFE_INTEGER],
  int32: [-(2 ** 31), 2 ** 31 - 1],
  uint32: [0, 2 ** 32 - 1],
  int64: [-(2n ** 63n), 2n ** 63n - 1n],
  uint64: [0n, 2n ** 64n - 1n],
};
const STRING: Shape = { type: 'string', countsCodePoints: true };
const TIDIES_URL: Code = { name: 'trimming of a URL' };
const NOT_SETTINGS = ['type', 'check', 'checks', 'format', 'pattern', 'error', 'abort', 'coerce'];

export function readZod(schema: ZodSchema, read: ReadZod): Shape {
  const { def, bag } = schema._zod;
  // A format such as z.email() is a schema and its own first check.
  const checks = [...(def.check && !bag.Class ? [schema] : []), ...(def.checks ?? [])];
  const shape = checks.reduce((checked, check) => withCheck(checked, check._zod.def), unchecked(schema, read));
  return def.coerce ? transformed(ANY, { name: `coercion to ${def.type}` }, shape) : shape;
}

function unchecked(schema: ZodSchema, read: ReadZod): Shape {
  const { def, values, bag, pattern, innerType } = schema._zod;
  switch (def.type) {
    case 'any':
    case 'unknown':
      return ANY;
    case 'never':
      return union();
    case 'undefined':
    case 'void':
      return UNDEFINED;
    case 'null':
      return literal(null);
    case 'nan':
      return literal(NaN);
    case 'boolean':
      return BOOLEAN;
    case 'literal':
    case 'enum':
      return union(...Array.from(values!, literal));
    case 'string':
      return STRING;
    case 'template_literal':
      return withChecks(TEXT, [builtIn('regex', {}, pattern)]);
    case 'number':
      return { type: 'number', finite: true };
    case 'bigint':
    case 'date':
      return { type: def.type };
    case 'custom':
      return bag.Class ? { type: 'instance', class: bag.Class.name } : ANY;
    case 'file':
      return { type: 'instance', class: 'File' };
    case 'array':
      return { type: 'array', rest: read(def.element) };
    case 'tuple':
      return tupleOf(def, read);
    case 'object':
      return objectOf(def, read);
    case 'record':
      return recordOf(def, read);
    case 'map':
      return { type: 'map', key: read(def.keyType), value: read(def.valueType) };
    case 'set':
      return { type: 'set', value: read(def.valueType) };
    case 'union':
      if (def.inclusive !== false || def.discriminator) return union(...def.options.map(read));
      return { type: 'other', name: 'exclusive union', parts: def.options.map(read) };
    case 'intersection':
      return { type: 'other', name: 'intersection', parts: [read(def.left), read(def.right)] };
    case 'lazy':
      return read(innerType!);
    case 'transform':
      return transformed(ANY, codeOf('transform', def.transform));
    case 'pipe':
      return pipeOf(def, read);
    default:
      return def.innerType
        ? wrapperOf(schema, read(def.innerType))
        : { type: 'unreadable', why: `it is zod's ${def.type}` };
  }
}

function wrapperOf({ _zod: { def, traits } }: ZodSchema, inner: Shape): Shape {
  switch (def.type) {
    case 'readonly':
      return inner;
    case 'nullable':
      return union(literal(null), inner);
    case 'optional':
      // zod hands `undefined` on to an inner schema that has a default.
      return traits.has('$ZodExactOptional') || def.innerType._zod.optin === 'defaulted'
        ? inner
        : union(UNDEFINED, inner);
    case 'default':
      return withUncheckedDefault(
        readDefault(() => def.defaultValue),
        inner,
      );
    case 'prefault': {
      const fallback = readDefault(() => def.defaultValue);
      return ifRefused(fallback, inner) ?? union({ ...UNDEFINED, default: fallback.text }, inner);
    }
    case 'nonoptional': {
      const branches = inner.type === 'union' && !inner.checks ? inner.of : [inner];
      const kept = branches.filter((each) => !isUndefined(each) || (each.default === defaultOf(inner) && each.default));
      const isPlain = branchesOf(union(...kept), 'output').every(
        ({ type }) => !['any', 'transform', 'other'].includes(type),
      );
      return withChecks(union(...kept), isPlain ? [] : [{ name: 'not undefined' }]);
    }
    case 'catch':
      return { type: 'other', name: `fallback ${readDefault(def.catchValue).text}`, parts: [inner] };
    default:
      return { type: 'other', name: def.type, parts: [inner] };
  }
}

function pipeOf(def: ZodDefinition, read: ReadZod): Shape {
  const [from, to] = [read(def.in), read(def.out)];
  if (def.transform) return transformed(from, codeOf('codec', def.transform), to);
  // `.transform(f)` is a pipe into a schema that only transforms.
  if (def.out._zod.def.type === 'transform' && to.type === 'transform')
    return { ...to, from: to.from === ANY ? from : transformed(from, { name: 'pipe' }, to.from) };
  if (from.type === 'transform' && from.to === ANY) return { ...from, to };
  return transformed(from, { name: 'pipe' }, to);
}

function fieldOf(schema: ZodSchema, read: ReadZod): Field {
  const shape = read(schema);
  const fallback = defaultOf(shape);
  return { shape, ...(schema._zod.optin && { optional: true }), ...(fallback && { default: fallback }) };
}

function objectOf({ shape, catchall }: ZodDefinition, read: ReadZod): Shape {
  const fields = sorted(Object.entries(shape).map(([key, schema]) => [key, fieldOf(schema, read)]));
  if (!catchall) return { type: 'object', fields, unlisted: 'drop' };
  const unlisted = catchall._zod.def.type === 'never' ? 'refuse' : { key: TEXT, value: read(catchall) };
  return { type: 'object', fields, unlisted };
}

function recordOf({ keyType, valueType, partial, mode }: ZodDefinition, read: ReadZod): Shape {
  const [key, value] = [read(keyType), read(valueType)];
  const keys = keyType._zod.values;
  const hasTextKeys = key.type === 'string' || (keys && [...keys].every((each) => typeof each === 'string'));
  if (mode === 'loose' || !hasTextKeys) {
    return { type: 'other', name: builtIn('record', { mode, partial }).name, parts: [key, value] };
  }
  if (!keys || partial) return { type: 'object', fields: {}, unlisted: { key, value } };
  // A record with a fixed set of keys validates each key, and takes a missing key for `undefined`.
  const field = fieldOf(valueType, read);
  const mayBeMissing = branchesOf(value, 'input').some((each) => isUndefined(each) || each.type === 'any');
  const fields = sorted(
    Array.from(keys, (name) => [name as string, mayBeMissing ? { ...field, optional: true as const } : field]),
  );
  return { type: 'object', fields, unlisted: 'refuse' };
}

function tupleOf({ items, rest }: ZodDefinition, read: ReadZod): Shape {
  const shapes = items.map(read);
  // With a rest, zod takes a missing item for `undefined`.
  const isNeeded = (item: ZodSchema, index: number): boolean =>
    !item._zod.optin &&
    !(rest && branchesOf(shapes[index]!, 'input').some((each) => isUndefined(each) || each.type === 'any'));
  return { type: 'array', items: shapes, min: items.findLastIndex(isNeeded) + 1, ...(rest && { rest: read(rest) }) };
}

function withCheck(shape: Shape, def: ZodDefinition): Shape {
  // zod trims a URL, and may normalize it.
  if (def.format === 'url') return constrain(shape, (last) => transformed(constrained(last, def), TIDIES_URL, STRING));
  if (def.check !== 'overwrite') return constrain(shape, (last) => constrained(last, def));
  // An overwrite, such as `trim`, changes the value and keeps the type.
  return constrain(shape, (last) =>
    transformed(last, codeOf('overwrite', def.tx), last.type === 'string' ? STRING : ANY),
  );
}

function constrained(shape: Shape, def: ZodDefinition): Shape {
  const measure = def.check!.includes('size') ? 'size' : 'length';
  switch (def.check) {
    case 'min_length':
    case 'min_size':
      return bounded(shape, measure, 'min', def.minimum);
    case 'max_length':
    case 'max_size':
      return bounded(shape, measure, 'max', def.maximum);
    case 'length_equals':
    case 'size_equals':
      return bounded(bounded(shape, measure, 'min', def[measure]), measure, 'max', def[measure]);
    case 'greater_than':
      return bounded(shape, 'value', def.inclusive ? 'min' : 'above', def.value);
    case 'less_than':
      return bounded(shape, 'value', def.inclusive ? 'max' : 'below', def.value);
    case 'multiple_of': {
      const isExact = shape.type !== 'number' || (shape.integer && Number.isInteger(def.value));
      return multipleOf(isExact ? shape : { ...shape, forgivesRounding: true }, def.value);
    }
    case 'number_format':
    case 'bigint_format': {
      const range = NUMBER_FORMATS[def.format!];
      if (!range || (shape.type !== 'number' && shape.type !== 'bigint'))
        return withChecks(shape, [{ name: def.format! }]);
      const whole: Shape = shape.type === 'number' ? { ...shape, integer: true } : shape;
      return bounded(bounded(whole, 'value', 'min', range[0]), 'value', 'max', range[1]);
    }
    default:
      return withChecks(shape, codesOf(def));
  }
}

function codesOf(def: ZodDefinition): Code[] {
  if (def.check === 'custom') {
    if (!def.when) return [codeOf('refinement', def.fn)];
    // The name ties the refinement to its condition, since a conditional refinement promises less than an unconditional
    // one.
    const condition = codeOf('condition', def.when);
    return [codeOf(`refinement under the condition ${condition.source}`, def.fn), condition];
  }
  if (def.fn && !def.pattern) return [codeOf(`format ${def.format}`, def.fn)];
  if (def.check === 'string_format' || def.check === 'mime_type') {
    return [builtIn(def.format ?? def.check, without(def, NOT_SETTINGS), def.pattern)];
  }
  return ['describe', 'meta'].includes(def.check!) ? [] : [codeOf(def.check!, undefined)];
}
