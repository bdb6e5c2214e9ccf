// A shape is what a schema says, in the same words for every schema library. Shapes are plain JSON, and make up a
// snapshot.

/**
 * `input` is what a schema accepts, and so what callers may send. `output` is what a schema gives, and so what servers
 * send.
 */
export type SchemaSide = 'input' | 'output';

/**
 * A test or a transform that a shape has no words for. Two pieces of code are the same if all their fields are equal.
 */
export interface Code {
  readonly name: string;
  /** A regular expression, as `/source/flags`, that every value which passes must match. */
  readonly pattern?: string;
  /** A hash of the text of the application's function. */
  readonly source?: string;
  /** Why the code may have changed although these fields have not. */
  readonly hidden?: string;
}

/** Bounds on a number, a bigint (written as text), a date's time, or a length. `min` and `max` are inclusive. */
export type Bounds = Partial<Record<'min' | 'max' | 'above' | 'below', number | string>>;

export interface Field {
  readonly shape: Shape;
  /** The key may be missing from the input. */
  readonly optional?: true;
  /** What the output has for a missing key. */
  readonly default?: string;
}

export interface Entries {
  readonly key: Shape;
  readonly value: Shape;
}

interface Kinds {
  any: object;
  /**
   * `value` is written as in JavaScript. In the output, a `default` replaces `undefined`. `gives` describes a default
   * that the rest of the schema might not give.
   */
  literal: { value: string; default?: string; gives?: Shape };
  string: Bounds & { countsCodePoints?: true };
  /** With `forgivesRounding`, a number that is very near a multiple counts as a multiple. */
  number: Bounds & { finite?: true; integer?: true; multipleOf?: readonly number[]; forgivesRounding?: true };
  bigint: Bounds;
  date: Bounds;
  instance: { class: string };
  /**
   * `items` describes the first items, and `rest` any further item. Without `rest`, further items are refused, or
   * dropped with `dropsMore`.
   */
  array: Bounds & { items?: readonly Shape[]; rest?: Shape; dropsMore?: true };
  /**
   * Keys that `fields` does not list are dropped, or refused, or must fit these entries. With `passesOn`, the method gets
   * the very object that arrived, whatever its class, so a key that counts as dropped is only ignored.
   */
  object: { fields: Readonly<Record<string, Field>>; unlisted: 'drop' | 'refuse' | Entries; passesOn?: true };
  map: Bounds & Entries;
  set: Bounds & { value: Shape };
  /** The first member that accepts a value gives the output. */
  union: { of: readonly Shape[] };
  /** `code` turns the output of `from` into the input of `to`. */
  transform: { from: Shape; code: Code; to: Shape };
  /** Any `again` of this name within `of` stands for the whole. */
  recursive: { name: string; of: Shape };
  again: { name: string };
  /** A kind of schema that is known to be the same only if it is written the same. */
  other: { name: string; parts: readonly Shape[] };
  unreadable: { why: string };
}

export type ShapeOf<T extends keyof Kinds> = { readonly type: T; readonly checks?: readonly Code[] } & Readonly<
  Kinds[T]
>;
export type Shape = { [T in keyof Kinds]: ShapeOf<T> }[keyof Kinds];
/** One of the alternatives that a shape comes down to. */
export type Branch = Exclude<Shape, { type: 'union' | 'recursive' | 'again' }>;

export const ANY: Shape = { type: 'any' };
export const TEXT: Shape = { type: 'string' };
export const UNDEFINED: ShapeOf<'literal'> = { type: 'literal', value: 'undefined' };

export function literal(value: unknown): Shape {
  if (typeof value === 'string') return { type: 'literal', value: JSON.stringify(value) };
  if (typeof value === 'bigint') return { type: 'literal', value: `${value}n` };
  if (Object(value) !== value && typeof value !== 'symbol') return { type: 'literal', value: String(value) };
  return { type: 'unreadable', why: 'it is a literal that is no primitive' };
}

export function valueOf({ value }: ShapeOf<'literal'>): unknown {
  if (value === 'undefined') return undefined;
  if (/^-?\d+n$/.test(value)) return BigInt(value.slice(0, -1));
  return /^(NaN|-?Infinity)$/.test(value) ? Number(value) : JSON.parse(value);
}

export function patternOf(written: string): RegExp {
  const [, source, flags] = /^\/(.*)\/(\w*)$/s.exec(written)!;
  return new RegExp(source!, flags);
}

export function union(...members: Shape[]): Shape {
  const of = members.flatMap((member) => (member.type === 'union' && !member.checks ? member.of : [member]));
  return of.length === 1 ? of[0]! : { type: 'union', of };
}

export const BOOLEAN = union(literal(false), literal(true));

export function transformed(from: Shape, code: Code, to: Shape = ANY): Shape {
  return { type: 'transform', from, code, to };
}

export function withChecks<S extends Shape>(shape: S, checks: readonly Code[] = []): S {
  return checks.length === 0 ? shape : { ...shape, checks: [...(shape.checks ?? []), ...checks] };
}

/** Applies a constraint to what a shape gives, which after a transform is not what it takes. */
export function constrain(shape: Shape, change: (shape: Shape) => Shape): Shape {
  return shape.type === 'transform' && !shape.checks ? { ...shape, to: constrain(shape.to, change) } : change(shape);
}

const MEASURED = { length: ['string', 'array'], size: ['map', 'set'], value: ['number', 'bigint', 'date'] };

/** A bound that the shape has no field for becomes a check, which is compared by its name. */
export function bounded(shape: Shape, measure: keyof typeof MEASURED, bound: keyof Bounds, given: unknown): Shape {
  const limit = given instanceof Date ? given.getTime() : given;
  const isUsable =
    (typeof limit === 'bigint' && shape.type === 'bigint') || (Number.isFinite(limit) && shape.type !== 'bigint');
  if (!isUsable || !MEASURED[measure].includes(shape.type)) {
    return withChecks(shape, [{ name: `${measure} ${bound} ${String(limit)}` }]);
  }
  const earlier = boundOf(shape as Bounds, bound);
  const isLower = bound === 'min' || bound === 'above';
  if (earlier !== undefined && (isLower ? earlier >= (limit as number) : earlier <= (limit as number))) return shape;
  return { ...shape, [bound]: typeof limit === 'bigint' ? String(limit) : limit };
}

export function boundOf(bounds: Bounds, bound: keyof Bounds): number | bigint | undefined {
  const limit = bounds[bound];
  return typeof limit === 'string' ? BigInt(limit) : limit;
}

export function multipleOf(shape: Shape, step: unknown): Shape {
  if (shape.type !== 'number') return withChecks(shape, [{ name: `multiple of ${String(step)}` }]);
  return { ...shape, multipleOf: [...(shape.multipleOf ?? []), step as number] };
}

/** Sorts an object's fields by name, so that their order in the source does not show in a snapshot. */
export function sorted<T>(entries: Iterable<readonly [string, T]>): Record<string, T> {
  return Object.fromEntries([...entries].sort(([a], [b]) => (a < b ? -1 : 1)));
}

export function own<T>(record: Readonly<Record<string, T>>, key: string): T | undefined {
  return Object.hasOwn(record, key) ? record[key] : undefined;
}

/** What each `again` stands for. `parseSnapshot` fills this table in. */
export const recursions = new WeakMap<Shape, Shape>();

/** The alternatives of a shape, each with the checks of the unions around it. */
export function branchesOf(shape: Shape, side: SchemaSide): Branch[] {
  const expand = (each: Shape, around: readonly Shape[]): Branch[] => {
    if (around.includes(each)) return [];
    if (each.type !== 'union' && each.type !== 'recursive' && each.type !== 'again') return [each];
    const members =
      each.type === 'union' ? each.of : [each.type === 'recursive' ? each.of : (recursions.get(each) ?? ANY)];
    return members
      .flatMap((member) => expand(member, [...around, each]))
      .map((inner) => withChecks(inner, each.checks));
  };
  const all = expand(shape, []);
  const first = all.find(isUndefined);
  // A later `undefined` is never reached, unless a check can refuse the first.
  const isReached = (branch: Branch): boolean => !isUndefined(branch) || branch === first || !!first!.checks;
  return all.filter(isReached).flatMap((branch) => {
    if (side === 'input' || !isUndefined(branch) || !branch.default) return [branch];
    return branch.gives ? branchesOf(withChecks(branch.gives, branch.checks), side) : [];
  });
}

export function isUndefined(shape: Shape): shape is ShapeOf<'literal'> {
  return shape.type === 'literal' && shape.value === 'undefined';
}

/** What the output has in place of `undefined`. */
export function defaultOf(shape: Shape): string | undefined {
  return branchesOf(shape, 'input').find(isUndefined)?.default;
}

const texts = new WeakMap<object, string>();

export function textOf(part: object): string {
  if (!texts.has(part)) texts.set(part, JSON.stringify(part));
  return texts.get(part)!;
}
