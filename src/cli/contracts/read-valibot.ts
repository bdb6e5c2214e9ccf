// This file reads valibot's schemas and actions, which are plain objects.
import { builtIn, codeOf, without } from './code.js';
import { ifRefused, readDefault } from './defaults.js';
import {
  ANY,
  BOOLEAN,
  bounded,
  branchesOf,
  constrain,
  isUndefined,
  literal,
  multipleOf,
  sorted,
  TEXT,
  transformed,
  UNDEFINED,
  union,
  withChecks,
  type Bounds,
  type Code,
  type Field,
  type Shape,
} from './shape.js';

export interface ValibotPart extends Readonly<Record<'wrapped' | 'item' | 'key' | 'value', ValibotPart>> {
  readonly kind: string;
  readonly type: string;
  readonly pipe?: readonly ValibotPart[];
  readonly entries: Readonly<Record<string, ValibotPart>>;
  readonly items: readonly ValibotPart[];
  readonly options: readonly ValibotPart[];
  readonly rest?: ValibotPart;
  readonly [setting: string]: unknown;
}

type ReadValibot = (schema: ValibotPart) => Shape;

const NOT_SETTINGS = ['kind', 'type', 'reference', 'async', 'expects', 'message', '~run', '~standard'];
const MAY_BE_MISSING = ['optional', 'exact_optional', 'nullish'];
/** The actions that call a function of the application. */
const CUSTOM = /^(check|guard|transform|partial_check|raw_\w+|\w+_items?|args|returns)$/;
const KEEPS_TEXT = /^(trim\w*|to_\w+_case|normalize)$/;
const BOUNDS: Record<string, keyof Bounds> = { min: 'min', max: 'max', gt: 'above', lt: 'below' };

export function readValibot(schema: ValibotPart, read: ReadValibot): Shape {
  if (schema.kind === undefined) {
    const source = sourceOf(schema);
    return source ? read(source) : { type: 'unreadable', why: 'a wrapper hides the schema of valibot' };
  }
  const [first, ...actions] = schema.pipe ?? [];
  const start = first ? read(first) : plain(schema, read);
  const shape = actions.reduce((piped, action) => withAction(piped, action, read), start);
  // A pipe has the properties of its first schema, whose fallback has been read already.
  if (schema.fallback === undefined || schema.fallback === first?.fallback) return shape;
  return { type: 'other', name: `fallback ${readDefault(schema.fallback).text}`, parts: [shape] };
}

interface ConversionContext {
  readonly referenceMap: { get(schema: ValibotPart): string };
}

/**
 * `toStandardJsonSchema` keeps its schema in a closure. Its converter first looks that schema up among the definitions,
 * in a map that `overrideSchema` was shown while the definitions were converted. So that map's `get` reveals the
 * schema.
 */
function sourceOf(wrapper: ValibotPart): ValibotPart | undefined {
  const { jsonSchema } = wrapper['~standard'] as { jsonSchema?: { input(options: object): unknown } };
  let source: ValibotPart | undefined;
  const overrideSchema = ({ referenceMap }: ConversionContext): void => {
    referenceMap.get = (schema) => {
      source ??= schema;
      return 'first';
    };
  };
  const definitions = { first: { kind: 'schema', type: 'any' } };
  jsonSchema?.input({ target: 'draft-07', libraryOptions: { errorMode: 'ignore', definitions, overrideSchema } });
  return source;
}

function plain(schema: ValibotPart, read: ReadValibot): Shape {
  const { type, rest } = schema;
  switch (type) {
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
      return literal(schema.literal);
    case 'enum':
    case 'picklist':
      return union(...schema.options.map(literal));
    case 'string':
    case 'number':
    case 'bigint':
    case 'date':
      return { type };
    case 'instance':
      return { type, class: (schema.class as { name: string }).name };
    case 'custom':
      return withChecks(ANY, [codeOf('refinement', schema.check)]);
    case 'array':
      return { type, rest: read(schema.item) };
    case 'tuple':
    case 'strict_tuple':
    case 'loose_tuple':
    case 'tuple_with_rest':
      return tupleOf(schema, read);
    case 'object':
    case 'strict_object':
    case 'loose_object':
    case 'object_with_rest': {
      const fields = sorted(Object.entries(schema.entries).map(([key, entry]) => [key, fieldOf(entry, read)]));
      if (type === 'object' || type === 'strict_object')
        return { type: 'object', fields, unlisted: type === 'object' ? 'drop' : 'refuse' };
      return { type: 'object', fields, unlisted: { key: TEXT, value: rest ? read(rest) : ANY } };
    }
    case 'record':
      return { type: 'object', fields: {}, unlisted: { key: read(schema.key), value: read(schema.value) } };
    case 'map':
      return { type, key: read(schema.key), value: read(schema.value) };
    case 'set':
      return { type, value: read(schema.value) };
    case 'union':
    case 'variant':
      return union(...schema.options.map(read));
    case 'intersect':
      return { type: 'other', name: 'intersection', parts: schema.options.map(read) };
    case 'lazy': {
      const getter = schema.getter as () => ValibotPart;
      return getter.length === 0 ? read(getter()) : { type: 'unreadable', why: 'it chooses a schema by the value' };
    }
    default:
      return schema.wrapped
        ? wrapperOf(schema, read(schema.wrapped))
        : { type: 'unreadable', why: `it is valibot's ${type}` };
  }
}

function wrapperOf({ type, default: given }: ValibotPart, inner: Shape): Shape {
  const read = given === undefined ? undefined : readDefault(given);
  const refused = read && ifRefused(read, inner);
  if (refused) return refused;
  const fallback = read?.text;
  if (type === 'exact_optional') return inner;
  if (type === 'optional' || type === 'undefinedable')
    return union({ ...UNDEFINED, ...(fallback && { default: fallback }) }, inner);
  if (type !== 'nullable' && type !== 'nullish') return { type: 'other', name: type, parts: [inner] };
  const empty = type === 'nullable' ? literal(null) : union(UNDEFINED, literal(null));
  return union(fallback ? transformed(empty, { name: `default ${fallback}` }, inner) : empty, inner);
}

function fieldOf(entry: ValibotPart, read: ReadValibot): Field {
  const shape = read(entry);
  if (entry.fallback !== undefined) return { shape, optional: true, default: readDefault(entry.fallback).text };
  if (!MAY_BE_MISSING.includes(entry.type)) return { shape };
  return { shape, optional: true, ...(entry.default !== undefined && { default: readDefault(entry.default).text }) };
}

/** valibot takes a missing item for `undefined`. */
function tupleOf({ type, items, rest }: ValibotPart, read: ReadValibot): Shape {
  const shapes = items.map(read);
  const isNeeded = (item: Shape): boolean =>
    !branchesOf(item, 'input').some((each) => isUndefined(each) || ['any', 'transform', 'other'].includes(each.type));
  const more = rest
    ? { rest: read(rest) }
    : type === 'loose_tuple'
      ? { rest: ANY }
      : type === 'tuple' && { dropsMore: true as const };
  return { type: 'array', items: shapes, min: shapes.findLastIndex(isNeeded) + 1, ...more };
}

function withAction(shape: Shape, action: ValibotPart, read: ReadValibot): Shape {
  const { kind, type } = action;
  if (kind === 'metadata' || ['brand', 'flavor', 'readonly'].includes(type)) return shape;
  return constrain(shape, (last) => {
    if (kind === 'schema') return last === ANY ? read(action) : transformed(last, { name: 'pipe' }, read(action));
    if (kind === 'validation' || type === 'guard') return constrained(last, action);
    return transformed(last, codeIn(action), KEEPS_TEXT.test(type) ? TEXT : ANY);
  });
}

function constrained(shape: Shape, action: ValibotPart): Shape {
  const { type, requirement } = action;
  const [, bound, measure] = /^(?:(min|max|gt|lt)_)?(length|size|value)$/.exec(type) ?? [];
  if (measure) {
    const bounds: (keyof Bounds)[] = bound ? [BOUNDS[bound]!] : ['min', 'max'];
    return bounds.reduce((each, name) => bounded(each, measure as 'length', name, requirement), shape);
  }
  if (type === 'non_empty') return bounded(shape, 'length', 'min', 1);
  if (type === 'multiple_of') return multipleOf(shape, requirement);
  if (shape.type !== 'number' || !['finite', 'integer', 'safe_integer'].includes(type))
    return withChecks(shape, [codeIn(action)]);
  const narrowed: Shape = { ...shape, finite: true, ...(type !== 'finite' && { integer: true }) };
  if (type !== 'safe_integer') return narrowed;
  return bounded(bounded(narrowed, 'value', 'min', Number.MIN_SAFE_INTEGER), 'value', 'max', Number.MAX_SAFE_INTEGER);
}

function codeIn(action: ValibotPart): Code {
  const { kind, type, requirement, operation, reference } = action;
  const settings = without(action, requirement instanceof RegExp ? [...NOT_SETTINGS, 'requirement'] : NOT_SETTINGS);
  const known = builtIn(type, settings, requirement);
  if (CUSTOM.test(type)) return codeOf(known.name, requirement ?? operation);
  // An action is hidden if the application wrote it, or if its settings hold a function, such as a reviver.
  const isHidden = typeof reference !== 'function' || known.name.includes('[Function');
  return isHidden ? codeOf(`${kind} ${known.name}`, undefined) : known;
}
