// Generates schemas as plain descriptions, changes them, builds them in each library, and makes values for them.
import { type } from 'arktype';
import fc from 'fast-check';
import * as v from 'valibot';
import { z } from 'zod';

const maybe = (arbitrary) => fc.option(arbitrary, { nil: undefined, freq: 2 });
const KEYS = ['a', 'b', 'c'];
const PATTERNS = [/^a*$/, /^[ab]+$/];
const limitedTo = (limit) => (value) => String(value).length <= limit;
/** The last two have the same text, and differ only in what they close over. */
const REFINEMENTS = [(value) => value !== 1, (value) => value !== 'a', limitedTo(1), limitedTo(2)];
const TRANSFORMS = [(value) => typeof value, (value) => [value]];

const { schema } = fc.letrec((tie) => {
  const kind = (name, parts = {}) => fc.record({ kind: fc.constant(name), ...parts });
  const [min, max] = [maybe(fc.integer({ min: 0, max: 2 })), maybe(fc.integer({ min: 2, max: 4 }))];
  const field = fc.record({
    of: tie('schema'),
    presence: fc.constantFrom('required', 'optional', 'default', 'default 2'),
  });
  const leaf = fc.oneof(
    kind('string', { min, max, pattern: fc.constantFrom(undefined, undefined, 0, 1) }),
    kind('number', { min, max, step: fc.constantFrom(undefined, 1, 2), exclusive: fc.boolean() }),
    kind('literals', {
      values: fc.subarray(['a', 'b', 1, 2, true, false, null, undefined, 1n], { minLength: 1, maxLength: 3 }),
    }),
    ...['bigint', 'date', 'any'].map((name) => kind(name)),
  );
  const object = kind('object', {
    fields: fc.dictionary(fc.constantFrom(...KEYS), field, { noNullPrototype: true }),
    unlisted: fc.constantFrom('drop', 'drop', 'refuse', 'keep'),
  });
  const nested = fc.oneof(
    { arbitrary: object, weight: 5 },
    { arbitrary: kind('union', { members: fc.array(tie('schema'), { minLength: 2, maxLength: 3 }) }), weight: 2 },
    kind('array', { of: tie('schema'), min, max }),
    kind('tuple', { items: fc.array(tie('schema'), { minLength: 1, maxLength: 2 }) }),
    kind('record', { of: tie('schema') }),
    kind('refined', { of: tie('schema'), by: fc.nat(REFINEMENTS.length - 1) }),
    kind('transformed', { of: tie('schema'), by: fc.nat(TRANSFORMS.length - 1) }),
  );
  return { schema: fc.oneof({ maxDepth: 3, depthIdentifier: 'schema' }, leaf, { arbitrary: nested, weight: 2 }) };
});

/** Takes one small part of a description from another that was generated, or widens one into a union. */
function changed(node, donor, draw) {
  const pick = (list) => list[draw(fc.nat, list.length - 1)];
  const key = pick(KEYS);
  const deeper = [
    node.of && (() => ({ ...node, of: changed(node.of, donor, draw) })),
    ...['members', 'items'].map(
      (name) =>
        node[name] &&
        (() => {
          const at = draw(fc.nat, node[name].length - 1);
          return { ...node, [name]: node[name].with(at, changed(node[name][at], donor, draw)) };
        }),
    ),
    node.fields?.[key] &&
      (() => ({
        ...node,
        fields: { ...node.fields, [key]: { ...node.fields[key], of: changed(node.fields[key].of, donor, draw) } },
      })),
  ].filter(Boolean);
  const set = (name, values) => name in node && (() => ({ ...node, [name]: pick(values) }));
  const presence = pick(['required', 'optional', 'default', 'default 2']);
  const here = [
    set('min', [undefined, 0, 1, 2]),
    set('max', [undefined, 2, 3, 4]),
    set('step', [undefined, 1, 2]),
    set('exclusive', [true, false]),
    set('pattern', [undefined, 0, 1]),
    set('unlisted', ['drop', 'refuse', 'keep']),
    set('by', node.kind === 'refined' ? [0, 1, 2, 3] : [0, 1]),
    node.values && (() => ({ ...node, values: [...new Set([...node.values, pick(['c', 3, null])])] })),
    node.members && (() => ({ ...node, members: node.members.toReversed() })),
    node.fields &&
      (() => ({ ...node, fields: { ...node.fields, [key]: { of: node.fields[key]?.of ?? donor, presence } } })),
    node.fields &&
      (() => ({ ...node, fields: Object.fromEntries(Object.entries(node.fields).filter(([name]) => name !== key)) })),
    () =>
      pick([
        donor,
        node.of ?? node,
        { kind: 'union', members: [node, donor] },
        { kind: 'union', members: [donor, node] },
      ]),
  ].filter(Boolean);
  return pick(deeper.length > 0 && draw(fc.boolean) ? deeper : here)();
}

export const LIBRARY_NAMES = ['zod', 'valibot', 'arktype'];

/** Two descriptions that differ a little, each with its library, which now and then changes too. */
export const schemaPairs = fc
  .tuple(
    schema,
    schema,
    fc.gen(),
    fc.constantFrom(...LIBRARY_NAMES),
    fc.option(fc.constantFrom(...LIBRARY_NAMES), { freq: 2 }),
  )
  .map(([node, donor, draw, library, other]) => [
    { node, library },
    { node: changed(node, donor, draw), library: other ?? library },
  ]);

const given = (limit, apply) => (limit === undefined ? (same) => same : (built) => apply(built, limit));
const chain = (start, ...steps) => steps.reduce((built, step) => step(built), start);
const mapFields = (fields, build) =>
  Object.fromEntries(Object.entries(fields).map(([key, field]) => build(key, field)));
/** A default is always a number, and its field takes any number beside what the description says. */
const withNumbers = (of) => ({ kind: 'union', members: [{ kind: 'number' }, of] });
const defaultFor = (presence) => (presence === 'default' ? 1 : 2);

function inZod(node) {
  const { of, min, max } = node;
  const sized = [given(min, (s, n) => s.min(n)), given(max, (s, n) => (node.exclusive ? s.lt(n + 1) : s.max(n)))];
  const field = (key, { of, presence }) => [
    key,
    presence === 'required'
      ? inZod(of)
      : presence === 'optional'
        ? inZod(of).optional()
        : inZod(withNumbers(of)).default(defaultFor(presence)),
  ];
  return {
    string: () =>
      chain(
        z.string(),
        ...sized,
        given(node.pattern, (s, n) => s.regex(PATTERNS[n])),
      ),
    number: () =>
      chain(
        z.number(),
        ...sized,
        given(node.step, (s, n) => (n === 1 ? s.int() : s.multipleOf(n))),
      ),
    literals: () => z.literal(node.values),
    bigint: z.bigint,
    date: z.date,
    any: z.unknown,
    object: () =>
      ({ drop: z.object, refuse: z.strictObject, keep: z.looseObject })[node.unlisted](mapFields(node.fields, field)),
    union: () => z.union(node.members.map(inZod)),
    array: () => chain(z.array(inZod(of)), ...sized),
    tuple: () => z.tuple(node.items.map(inZod)),
    record: () => z.record(z.string(), inZod(of)),
    refined: () => inZod(of).refine(REFINEMENTS[node.by]),
    transformed: () => inZod(of).transform(TRANSFORMS[node.by]),
  }[node.kind]();
}

function inValibot(node) {
  const { of, min, max } = node;
  const piped = (limit, action) => given(limit, (s, n) => v.pipe(s, action(n)));
  const sized = [piped(min, v.minLength), piped(max, v.maxLength)];
  const field = (key, { of, presence }) => [
    key,
    presence === 'required'
      ? inValibot(of)
      : presence === 'optional'
        ? v.optional(inValibot(of))
        : v.optional(inValibot(withNumbers(of)), defaultFor(presence)),
  ];
  return {
    string: () =>
      chain(
        v.string(),
        ...sized,
        piped(node.pattern, (n) => v.regex(PATTERNS[n])),
      ),
    number: () =>
      chain(
        v.number(),
        piped(min, v.minValue),
        piped(max, (n) => (node.exclusive ? v.ltValue(n + 1) : v.maxValue(n))),
        piped(node.step, (n) => (n === 1 ? v.integer() : v.multipleOf(n))),
      ),
    literals: () =>
      v.union(
        node.values.map((value) =>
          value === null ? v.null() : value === undefined ? v.undefined() : v.literal(value),
        ),
      ),
    bigint: v.bigint,
    date: v.date,
    any: v.unknown,
    object: () =>
      ({ drop: v.object, refuse: v.strictObject, keep: v.looseObject })[node.unlisted](mapFields(node.fields, field)),
    union: () => v.union(node.members.map(inValibot)),
    array: () => chain(v.array(inValibot(of)), ...sized),
    tuple: () => (node.items.length === 1 ? v.tuple : v.strictTuple)(node.items.map(inValibot)),
    record: () => v.record(v.string(), inValibot(of)),
    refined: () => v.pipe(inValibot(of), v.check(REFINEMENTS[node.by])),
    transformed: () => v.pipe(inValibot(of), v.transform(TRANSFORMS[node.by])),
  }[node.kind]();
}

function inArkType(node) {
  const { of, min, max } = node;
  const sized = [given(min, (s, n) => s.atLeastLength(n)), given(max, (s, n) => s.atMostLength(n))];
  const field = (key, { of, presence }) =>
    presence === 'required'
      ? [key, inArkType(of)]
      : presence === 'optional'
        ? [`${key}?`, inArkType(of)]
        : [key, inArkType(withNumbers(of)).default(defaultFor(presence))];
  const unlisted = { drop: {}, refuse: { '+': 'reject' }, keep: { '[string]': 'unknown' } }[node.unlisted];
  return {
    string: () =>
      chain(
        type('string'),
        ...sized,
        given(node.pattern, (s, n) => s.matching(PATTERNS[n])),
      ),
    number: () =>
      chain(
        type('number'),
        given(min, (s, n) => s.atLeast(n)),
        given(max, (s, n) => (node.exclusive ? s.lessThan(n + 1) : s.atMost(n))),
        given(node.step, (s, n) => s.divisibleBy(n)),
      ),
    literals: () => type.enumerated(...node.values),
    bigint: () => type('bigint'),
    date: () => type('Date'),
    any: () => type('unknown'),
    object: () => type({ ...mapFields(node.fields, field), ...unlisted }),
    union: () => node.members.map(inArkType).reduce((a, b) => a.or(b)),
    array: () => chain(inArkType(of).array(), ...sized),
    tuple: () => type(node.items.map(inArkType)),
    record: () => type({ '[string]': inArkType(of) }),
    refined: () => inArkType(of).narrow(REFINEMENTS[node.by]),
    transformed: () => inArkType(of).pipe(TRANSFORMS[node.by]),
  }[node.kind]();
}

/** Gives nothing where the library refuses the description, as arktype does a union that it cannot decide. */
export function build({ node, library }) {
  try {
    return { zod: inZod, valibot: inValibot, arktype: inArkType }[library](node);
  } catch (error) {
    if (library !== 'arktype') throw error;
  }
}

/** Values of about the described type. Many lie just outside its bounds, so the real schema has to sort them. */
export function valuesNear(node) {
  const inner = node.of && valuesNear(node.of);
  const object = () => {
    const fields = mapFields(node.fields, (key, { of, presence }) => [
      key,
      valuesNear(presence.startsWith('default') ? withNumbers(of) : of),
    ]);
    const requiredKeys = Object.keys(fields).filter((key) => node.fields[key].presence === 'required');
    const more =
      node.unlisted === 'keep' ? mapFields({ a: 0, b: 0, c: 0 }, (key) => [key, valuesNear({ kind: 'any' })]) : {};
    return fc.record({ ...more, ...fields }, { requiredKeys, noNullPrototype: true });
  };
  return {
    string: () => fc.constantFrom('', 'a', 'b', 'aa', 'ab', 'aaa', 'aaaa', 'aaaaa', 'xy', '😀', '😀😀'),
    number: () => fc.constantFrom(-1, 0, 0.5, 1, 2, 2.5, 3, 3.5, 4, 4.5, 5, 100, 2 ** 53, Infinity),
    literals: () => fc.constantFrom(...node.values),
    bigint: () => fc.constantFrom(1n, 100n),
    date: () => fc.constant(new Date(0)),
    any: () => fc.constantFrom('a', 1, null, undefined, [1], { a: 1 }, { z: 'a' }),
    object,
    union: () => fc.oneof(...node.members.map(valuesNear)),
    array: () => fc.array(inner, { maxLength: 5 }),
    tuple: () => fc.tuple(...node.items.map(valuesNear)),
    record: () => fc.dictionary(fc.constantFrom(...KEYS, 'z'), inner, { noNullPrototype: true }),
    refined: () => inner,
    transformed: () => inner,
  }[node.kind]();
}
