// This file tells whether a value fits a shape, and makes examples that may show a break.
import { isPlainObject } from '../../support/options.js';
import {
  boundOf,
  branchesOf,
  own,
  patternOf,
  valueOf,
  type Bounds,
  type Branch,
  type Code,
  type Shape,
  type ShapeOf,
  type SchemaSide,
} from './shape.js';

/** `likely` means that the value passes all that can be tried, such as the pattern of a format. */
export type Acceptance = 'no' | 'unknown' | 'likely' | 'yes';

const ORDER: readonly Acceptance[] = ['no', 'unknown', 'likely', 'yes'];
const MAX_DEPTH = 5;
const MAX_EXAMPLES = 60;
const MAX_LENGTH = 100_000;
const TEXTS = [
  ...[
    'a',
    '',
    'A',
    '1',
    'a b',
    ' ',
    'A-1',
    'é',
    '#',
    'alice@example.com',
    'https://example.com/',
    '192.0.2.1',
    '2001:db8::1',
  ],
  ...[
    '123e4567-e89b-42d3-a456-426614174000',
    '2030-01-02',
    '2030-01-02T03:04:05Z',
    '03:04:05',
    '01ARZ3NDEKTSV4RRFFQ69G5FAV',
  ],
];
const BUILT_IN_KEYS = /^(length|size|keys|values|entries|\d+)$/;
const ANYTHING = ['a', 1, true, null, undefined, {}, [], { a: 1 }, [1], 1n];

function all(verdicts: readonly Acceptance[]): Acceptance {
  return ORDER.find((verdict) => verdicts.includes(verdict)) ?? 'yes';
}

const sure = (holds: boolean): Acceptance => (holds ? 'yes' : 'no');

/** Whether the shape takes the value or, on the output side, can give the value. */
export function fits(shape: Shape, value: unknown, side: SchemaSide): Acceptance {
  const verdicts = branchesOf(shape, side).map((branch) => {
    const verdict = fitsUnchecked(branch, value, side);
    return verdict === 'no' ? verdict : all([verdict, ...(branch.checks ?? []).map((check) => passes(check, value))]);
  });
  return ORDER.findLast((verdict) => verdicts.includes(verdict)) ?? 'no';
}

function passes({ name, pattern }: Code, value: unknown): Acceptance {
  if (typeof value !== 'string') return 'unknown';
  if (/^(string\.)?url$/.test(name)) return URL.canParse(value) ? 'likely' : 'no';
  if (!pattern) return 'unknown';
  return !patternOf(pattern).test(value) ? 'no' : name === 'regex' ? 'yes' : 'likely';
}

function fitsUnchecked(shape: Branch, value: unknown, side: SchemaSide): Acceptance {
  switch (shape.type) {
    case 'any':
      return 'yes';
    case 'literal':
      return sure([valueOf(shape)].includes(value));
    case 'string':
      return sure(typeof value === 'string' && isWithin(shape, (shape.countsCodePoints ? [...value] : value).length));
    case 'number':
      return typeof value === 'number' ? fitsNumber(shape, value) : 'no';
    case 'bigint':
      return sure(typeof value === 'bigint' && isWithin(shape, value));
    case 'date':
      return sure(value instanceof Date && isWithin(shape, value.getTime()));
    case 'instance':
      return Object(value) === value && !isPlainObject(value) ? 'unknown' : 'no';
    case 'array': {
      if (!Array.isArray(value) || !isWithin(shape, value.length)) return 'no';
      const fitsAt = (item: unknown, index: number): Acceptance => {
        const each = shape.items?.[index] ?? shape.rest;
        return each ? fits(each, item, side) : sure(!!shape.dropsMore);
      };
      return all(value.map(fitsAt));
    }
    case 'object':
      return isPlainObject(value) ? fitsObject(shape, value, side) : Object(value) === value ? 'unknown' : 'no';
    case 'map':
      if (!(value instanceof Map) || !isWithin(shape, value.size)) return 'no';
      return all([...value].flatMap(([key, item]) => [fits(shape.key, key, side), fits(shape.value, item, side)]));
    case 'set':
      if (!(value instanceof Set) || !isWithin(shape, value.size)) return 'no';
      return all(Array.from(value, (item) => fits(shape.value, item, side)));
    case 'transform':
      return all(['unknown', fits(side === 'input' ? shape.from : shape.to, value, side)]);
    default:
      return 'unknown';
  }
}

function fitsNumber(shape: ShapeOf<'number'>, value: number): Acceptance {
  if (Number.isNaN(value) || !isWithin(shape, value)) return 'no';
  if ((shape.finite && !Number.isFinite(value)) || (shape.integer && !Number.isInteger(value))) return 'no';
  // Libraries differ in how much rounding they forgive.
  const isMultiple = (step: number): Acceptance =>
    value % step === 0 ? 'yes' : Math.abs(value / step - Math.round(value / step)) > 1e-3 ? 'no' : 'unknown';
  return all((shape.multipleOf ?? []).map(isMultiple));
}

function fitsObject(
  { fields, unlisted }: ShapeOf<'object'>,
  value: Record<string, unknown>,
  side: SchemaSide,
): Acceptance {
  const verdicts = [...new Set([...Object.keys(fields), ...Object.keys(value)])].map((key): Acceptance => {
    const field = own(fields, key);
    if (!Object.hasOwn(value, key)) return sure(!!field!.optional && !(side === 'output' && field!.default));
    if (field) return fits(field.shape, value[key], side);
    if (typeof unlisted === 'string') return sure(unlisted === 'drop');
    return all([fits(unlisted.key, key, side), fits(unlisted.value, value[key], side)]);
  });
  return all(verdicts);
}

function isWithin(bounds: Bounds, value: number | bigint): boolean {
  const [min, max, above, below] = (['min', 'max', 'above', 'below'] as const).map((name) => boundOf(bounds, name));
  return !(value < min! || value > max! || value <= above! || value >= below!);
}

/** Whether no value can fit both shapes. In doubt, the answer is no. */
export function areDisjoint(a: Branch, b: Branch, side: SchemaSide, depth = 0): boolean {
  const allDisjoint = (x: Shape, y: Shape): boolean =>
    branchesOf(x, side).every((one) => branchesOf(y, side).every((other) => areDisjoint(one, other, side, depth + 1)));
  if (depth > MAX_DEPTH) return false;
  if (a.type === 'transform') return allDisjoint(side === 'input' ? a.from : a.to, b);
  if (a.type === 'literal') return fits(b, valueOf(a), side) === 'no';
  if (b.type === 'transform' || b.type === 'literal') return areDisjoint(b, a, side, depth);
  const types: string[] = [a.type, b.type];
  if (['any', 'other', 'unreadable'].some((type) => types.includes(type))) return false;
  if (a.type !== 'object' && b.type === 'object') return areDisjoint(b, a, side, depth);
  if (['string', 'number', 'bigint'].some((type) => types.includes(type))) return a.type !== b.type;
  if (types.includes('instance')) return false;
  if (a.type !== 'object') return a.type !== b.type;
  // An object schema takes a date or a map too, unless the schema needs a field that such a value lacks.
  if (b.type !== 'object')
    return Object.entries(a.fields).some(([key, { optional }]) => !optional && !BUILT_IN_KEYS.test(key));
  return Object.entries(a.fields).some(([key, field]) => {
    const other = own(b.fields, key);
    return other && !(field.optional && other.optional) && allDisjoint(field.shape, other.shape);
  });
}

/** Values that the shape does not rule out, the plainest first. Some lie at the bounds of `near`. */
export function examplesOf(shape: Shape, side: SchemaSide, near: readonly Branch[] = [], depth = 0): unknown[] {
  const branches = branchesOf(shape, side);
  const lists = branches.map((branch) =>
    candidates(branch, side, near, depth).filter((value) => fits(branch, value, side) !== 'no'),
  );
  // `undefined` shows the least, so it comes last.
  const examples = [...lists.flatMap((list) => list.slice(0, 1)), ...lists.flatMap((list) => list.slice(1))];
  return examples
    .sort((a, b) => Number(a === undefined) - Number(b === undefined))
    .slice(0, depth > 0 ? MAX_EXAMPLES : undefined);
}

function candidates(shape: Branch, side: SchemaSide, near: readonly Branch[], depth: number): unknown[] {
  const limits = [shape, ...near.filter(({ type }) => type === shape.type)].flatMap((each) =>
    (['min', 'max', 'above', 'below'] as const).flatMap((name) => boundOf(each as Bounds, name) ?? []),
  );
  const numbers = [1, 0, -1, 2, 3, ...limits.flatMap((limit) => [0, 1, -1].map((step) => Number(limit) + step))];
  const lengths = [...new Set(numbers)].filter(
    (length) => Number.isInteger(length) && length >= 0 && length <= MAX_LENGTH,
  );
  const inner = (part: Shape | undefined): unknown[] =>
    part && depth < MAX_DEPTH ? examplesOf(part, side, [], depth + 1) : [];
  switch (shape.type) {
    case 'literal':
      return [valueOf(shape)];
    case 'string':
      return [...TEXTS, ...['a', '1', 'A', '😀'].flatMap((letter) => lengths.map((length) => letter.repeat(length)))];
    case 'number': {
      const multiples = (shape.multipleOf ?? []).flatMap((step) =>
        numbers.map((each) => Math.ceil(each / step) * step + 0),
      );
      return [...numbers, ...multiples, ...numbers.map((each) => each + 0.5), 2 ** 53, -(2 ** 53), Infinity, -Infinity];
    }
    case 'bigint':
      return [1n, 0n, -1n, ...limits.flatMap((limit) => [0n, 1n, -1n].map((step) => BigInt(limit) + step))];
    case 'date':
      return [Date.UTC(2030, 0, 2), ...numbers].map((time) => new Date(time));
    case 'instance':
      return shape.class === 'Uint8Array' ? [Uint8Array.of(1)] : [];
    case 'array': {
      const [items, rest] = [(shape.items ?? []).map(inner), inner(shape.rest)];
      const plain = (length: number): unknown[] => Array.from({ length }, (_, at) => (items[at] ?? rest)[0]);
      const varied = [...items, rest].flatMap((list, at) =>
        list.map((item) => plain(Math.max(at + 1, Number(shape.min ?? 0) % MAX_LENGTH)).with(at, item)),
      );
      return [...[items.length, ...lengths].map(plain), ...varied];
    }
    case 'object':
      return objectsOf(shape, side, inner);
    case 'map':
    case 'set': {
      const [keys, values] = [inner(shape.type === 'map' ? shape.key : shape.value), inner(shape.value)];
      const some = (length: number): unknown[] => keys.slice(0, length);
      return lengths.map((length) =>
        shape.type === 'set' ? new Set(some(length)) : new Map(some(length).map((key) => [key, values[0]])),
      );
    }
    case 'transform':
      return examplesOf(side === 'input' ? shape.from : shape.to, side, near, depth + 1);
    default:
      return ANYTHING;
  }
}

/** Gives the smallest object, and then an object for each other value of each field. */
function objectsOf(
  { fields, unlisted }: ShapeOf<'object'>,
  side: SchemaSide,
  inner: (part: Shape) => unknown[],
): unknown[] {
  const choices = Object.entries(fields).map(([key, field]) => ({ key, field, values: inner(field.shape) }));
  const needed = choices.filter(({ field }) => !field.optional || (side === 'output' && field.default));
  const least = Object.fromEntries(needed.map(({ key, values }) => [key, values[0]]));
  const more =
    typeof unlisted === 'string' ? [] : [{ key: String(inner(unlisted.key)[0]), values: inner(unlisted.value) }];
  return [
    least,
    ...[...choices, ...more].flatMap(({ key, values }) => values.map((value) => ({ ...least, [key]: value }))),
  ];
}
