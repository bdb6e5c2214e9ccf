// This file reads the nodes of an arktype type. The type's JSON form will not do, since it names functions by the order
// of their making.
import { builtIn, codeOf } from './code.js';
import { readDefault } from './defaults.js';
import {
  ANY,
  bounded,
  constrain,
  literal,
  multipleOf,
  sorted,
  TEXT,
  transformed,
  union,
  withChecks,
  type Code,
  type Field,
  type Shape,
} from './shape.js';

export interface ArkTypeNode {
  readonly kind: string;
  readonly meta: { readonly keyword?: string };
  readonly resolution: ArkTypeNode;
  readonly inner: Readonly<Record<string, unknown>>;
  allows(value: unknown): boolean;
}

type ReadArkType = (node: ArkTypeNode) => Shape;
type Nodes<Key extends string> = Partial<Record<Key, readonly ArkTypeNode[]>>;

export function readArkType(node: ArkTypeNode, read: ReadArkType): Shape {
  const { inner } = node;
  switch (node.kind) {
    case 'alias':
      return read(node.resolution);
    case 'unit':
      return literal(inner.unit);
    case 'union':
      return union(...(inner.branches as ArkTypeNode[]).map(read));
    case 'domain':
      return domainOf(node);
    case 'proto':
      if (inner.proto === Array) return { type: 'array', rest: ANY };
      if (inner.proto === Date && !node.allows(new Date(NaN))) return { type: 'date' };
      return { type: 'instance', class: (inner.proto as { name: string }).name };
    case 'morph':
      return morphOf(node, read);
    case 'intersection':
      return intersectionOf(node, read);
    default:
      return { type: 'unreadable', why: `it is arktype's ${node.kind}` };
  }
}

function domainOf(node: ArkTypeNode): Shape {
  const { domain } = node.inner;
  if (domain === 'string' || domain === 'bigint') return { type: domain };
  if (domain !== 'number') return { type: 'other', name: String(domain), parts: [] };
  const number: Shape = { type: 'number', ...(!node.allows(Infinity) && { finite: true }) };
  return node.allows(NaN) ? union(number, literal(NaN)) : number;
}

/** A morph is a list of steps, each a type or a function. */
function morphOf({ inner, meta }: ArkTypeNode, read: ReadArkType): Shape {
  const steps = [...(inner.in ? [inner.in] : []), ...(inner.morphs as unknown[])];
  const piped = steps.reduce<Shape>((shape, step) => {
    const isType = typeof (step as Partial<ArkTypeNode>).kind === 'string';
    return constrain(shape, (last) => {
      if (!isType) return transformed(last, codeIn('morph', meta, step));
      return last === ANY ? read(step as ArkTypeNode) : transformed(last, { name: 'pipe' }, read(step as ArkTypeNode));
    });
  }, ANY);
  return inner.declaredOut
    ? constrain(piped, (last) => (last === ANY ? read(inner.declaredOut as ArkTypeNode) : last))
    : piped;
}

/** A keyword, such as `string.url`, names code of arktype's own. */
function codeIn(name: string, { keyword }: ArkTypeNode['meta'], fn: unknown): Code {
  const code = codeOf(name, fn);
  return keyword ? { name: keyword, source: code.source! } : code;
}

function intersectionOf({ inner }: ArkTypeNode, read: ReadArkType): Shape {
  const { domain, proto, structure, ...refinements } = inner as Partial<Record<string, ArkTypeNode>>;
  const basis = domain ?? proto;
  let shape = basis ? read(basis) : ANY;
  if (structure) shape = structureOf(shape, structure, read);
  return Object.values(refinements)
    .flat()
    .reduce((refined, node) => constrained(refined, node!), shape);
}

function constrained(shape: Shape, { kind, inner, meta }: ArkTypeNode): Shape {
  const { rule, exclusive } = inner;
  // arktype counts a Date's bounds to the millisecond, and a length's to the item, so only a number's can be exclusive.
  switch (kind) {
    case 'min':
    case 'after':
      return bounded(shape, 'value', exclusive ? 'above' : 'min', rule);
    case 'max':
    case 'before':
      return bounded(shape, 'value', exclusive ? 'below' : 'max', rule);
    case 'minLength':
    case 'maxLength':
      return bounded(shape, 'length', kind === 'minLength' ? 'min' : 'max', rule);
    case 'exactLength':
      return bounded(bounded(shape, 'length', 'min', rule), 'length', 'max', rule);
    case 'divisor': {
      const whole: Shape = shape.type === 'number' && Number.isInteger(rule) ? { ...shape, integer: true } : shape;
      return rule === 1 && whole !== shape ? whole : multipleOf(whole, rule);
    }
    case 'pattern':
      return withChecks(shape, [builtIn('regex', {}, new RegExp(rule as string, inner.flags as string | undefined))]);
    default:
      return withChecks(shape, [codeIn(kind === 'predicate' ? 'narrowing' : kind, meta, inner.predicate)]);
  }
}

function structureOf(basis: Shape, { inner }: ArkTypeNode, read: ReadArkType): Shape {
  const { required = [], optional = [], index = [] } = inner as Nodes<'required' | 'optional' | 'index'>;
  const properties = [...required, ...optional];
  if (inner.sequence && properties.length + index.length === 0) return sequenceOf(inner.sequence as ArkTypeNode, read);
  if (inner.sequence || properties.some((each) => typeof each.inner.key !== 'string')) {
    return { type: 'unreadable', why: 'it has a symbol key, or is a list with fields' };
  }
  const fields = sorted(properties.map((each) => [each.inner.key as string, fieldOf(each, read)]));
  const entries = index.map((each) => ({
    key: read(each.inner.signature as ArkTypeNode),
    value: read(each.inner.value as ArkTypeNode),
  }));
  const closed: Shape = {
    type: 'object',
    fields,
    unlisted: inner.undeclared === 'reject' ? 'refuse' : 'drop',
    passesOn: true,
  };
  if (basis.type !== 'other')
    return { type: 'other', name: 'intersection', parts: [basis, closed, ...entries.flatMap(Object.values<Shape>)] };
  if (entries.length === 0) return closed;
  const [{ key, value }] = entries as [(typeof entries)[0]];
  const coversAllKeys = entries.length === 1 && JSON.stringify(key) === JSON.stringify(TEXT);
  // An index signature holds for the listed fields too, which a shape cannot say.
  if (coversAllKeys && (properties.length === 0 || value === ANY)) return { ...closed, unlisted: { key, value } };
  return {
    type: 'other',
    name: 'object with an index signature',
    parts: [closed, ...entries.flatMap(Object.values<Shape>)],
  };
}

function fieldOf({ kind, inner }: ArkTypeNode, read: ReadArkType): Field {
  return {
    shape: read(inner.value as ArkTypeNode),
    ...(kind === 'optional' && { optional: true }),
    ...('default' in inner && { default: readDefault(inner.default).text }),
  };
}

function sequenceOf({ inner }: ArkTypeNode, read: ReadArkType): Shape {
  const { prefix = [], optionals = [], postfix = [] } = inner as Nodes<'prefix' | 'optionals' | 'postfix'>;
  const defaultables = (inner.defaultables ?? []) as [ArkTypeNode, unknown][];
  const items = [...prefix, ...defaultables.map(([node]) => node), ...optionals].map(read);
  const array: Shape = {
    type: 'array',
    ...(items.length > 0 && { items, min: prefix.length }),
    ...(inner.variadic !== undefined && { rest: read(inner.variadic as ArkTypeNode) }),
  };
  if (defaultables.length + postfix.length === 0) return array;
  const defaults = defaultables.map(([, value]) => readDefault(value).text);
  return {
    type: 'other',
    name: `tuple with the defaults [${defaults.join(', ')}]`,
    parts: [array, ...postfix.map(read)],
  };
}
