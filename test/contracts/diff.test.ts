import { randomUUID } from 'node:crypto';
import { toStandardJsonSchema } from '@valibot/to-json-schema';
import { scope, type } from 'arktype';
import { callbackOf, defineContract, streamOf } from 'securecall';
import * as v from 'valibot';
import { describe, expect, it } from 'vitest';
import * as yup from 'yup';
import { z } from 'zod';
import { findingsOf } from './findings.js';

/** Each finding for an old client and a new server as `kind path example`. */
function changes(old, current, options) {
  const [before, after] = [old, current].map((run) => defineContract('T', { run }));
  const line = ({ kind, path, example }) => [kind, path.replace(/^T\.run\./, ''), example].filter(Boolean).join(' ');
  return findingsOf(before, after, options).map(line);
}
const ofArgument = (old, current, options) => changes({ args: [old] }, { args: [current] }, options);
const ofResult = (old, current) => changes({ result: old }, { result: current });

const LIBRARIES = {
  zod: {
    plain: z.object({ id: z.string() }),
    optional: z.object({ id: z.string(), dryRun: z.boolean().optional() }),
    defaulted: z.object({ id: z.string(), dryRun: z.boolean().default(false) }),
    required: z.object({ id: z.string(), dryRun: z.boolean() }),
    strict: z.strictObject({ id: z.string() }),
    short: z.object({ id: z.string().max(2) }),
    numbered: z.object({ id: z.number() }),
    tree(leaf) {
      const tree = z.object({
        leaf: z[leaf](),
        get kids() {
          return z.array(tree);
        },
      });
      return tree;
    },
  },
  valibot: {
    plain: v.object({ id: v.string() }),
    optional: v.object({ id: v.string(), dryRun: v.optional(v.boolean()) }),
    defaulted: v.object({ id: v.string(), dryRun: v.optional(v.boolean(), false) }),
    required: v.object({ id: v.string(), dryRun: v.boolean() }),
    strict: v.strictObject({ id: v.string() }),
    short: v.object({ id: v.pipe(v.string(), v.maxLength(2)) }),
    numbered: v.object({ id: v.number() }),
    tree(leaf) {
      const tree = v.object({ leaf: v[leaf](), kids: v.array(v.lazy(() => tree)) });
      return tree;
    },
  },
  arktype: {
    plain: type({ id: 'string' }),
    optional: type({ id: 'string', 'dryRun?': 'boolean' }),
    defaulted: type({ id: 'string', dryRun: 'boolean = false' }),
    required: type({ id: 'string', dryRun: 'boolean' }),
    strict: type({ id: 'string', '+': 'reject' }),
    short: type({ id: 'string <= 2' }),
    numbered: type({ id: 'number' }),
    tree: (leaf) => scope({ tree: { leaf, kids: 'tree[]' } }).export().tree,
  },
};

describe.each(Object.entries(LIBRARIES))('the diff of %s schemas', (_, schemas) => {
  it.each([
    ['plain', 'optional', []],
    ['plain', 'defaulted', []],
    ['short', 'plain', []],
    ['optional', 'defaulted', []],
    ['defaulted', 'optional', ['unknown args[0].dryRun']],
    ['optional', 'plain', ['dropped args[0].dryRun false']],
    ['optional', 'strict', ['refused args[0].dryRun false', "refused args[0].(any other key) 'a'"]],
    ['plain', 'required', ["refused args[0].dryRun { id: 'a' }"]],
    ['plain', 'short', ["refused args[0].id 'a b'"]],
    ['plain', 'numbered', ["refused args[0].id 'a'"]],
  ])('judges an argument that goes from %s to %s', (old, current, expected) => {
    expect(ofArgument(schemas[old], schemas[current])).toEqual(expected);
  });

  it.each([
    ['plain', 'required', []],
    ['required', 'defaulted', []],
    ['optional', 'plain', []],
    ['defaulted', 'plain', ["refused result.dryRun { id: 'a' }"]],
    ['short', 'plain', ["refused result.id 'a b'"]],
    ['strict', 'required', ['refused result.dryRun false']],
  ])('judges a result that goes from %s to %s', (old, current, expected) => {
    expect(ofResult(schemas[old], schemas[current])).toEqual(expected);
  });

  it('follows a schema that contains itself', () => {
    expect(ofArgument(schemas.tree('string'), schemas.tree('unknown'))).toEqual([]);
    expect(ofArgument(schemas.tree('string'), schemas.tree('number'))).toContain("refused args[0].leaf 'a'");
  });
});

describe('the diff', () => {
  const atMost = (limit) => z.number().refine((amount) => amount <= limit);
  const UNKNOWN = ['unknown args[0]'];

  it.each([
    ['a new refinement', z.number(), z.number().refine((n) => n > 0)],
    ['a changed refinement', z.number().refine((n) => n > 0), z.number().refine((n) => n > 1)],
    ['a refinement with a variable from outside', atMost(100), atMost(10)],
    ['such a variable in a shorthand', ...[1, 2].map((by) => z.any().transform((n) => ({ n, by })))],
    ['such a variable in a template', ...[1, 2].map((by) => z.any().transform((n) => `${n}${by}`))],
    ['a bound function', ...[1, 2].map((n) => z.any().refine(Object.is.bind(null, n)))],
    ['a function that zod hides', ...[1, 2].map(() => z.any().superRefine(() => undefined))],
    [
      'a function that valibot hides',
      ...[1, 2].map(() =>
        v.pipe(
          v.any(),
          v.rawCheck(() => undefined),
        ),
      ),
    ],
    ['a changed morph', type('number').pipe((n) => n * 10), type('number').pipe((n) => n * 100)],
    ['a new trim', v.string(), v.pipe(v.string(), v.trim())],
    ['a URL that is no longer trimmed', z.url(), z.string()],
    ['a changed default', z.boolean().default(true), z.boolean().default(false)],
    ['a default that is gone', z.boolean().default(true), z.boolean().optional()],
    ['a default within what becomes any value', LIBRARIES.zod.defaulted, z.unknown()],
    ['a changed function for a default', v.optional(v.number(), () => 1), v.optional(v.number(), () => 2)],
    [
      'a condition that is gone',
      z.number().refine((n) => n > 0, { when: () => false }),
      z.number().refine((n) => n > 0),
    ],
    ['a step that is now exact', z.number().multipleOf(0.1), v.pipe(v.number(), v.multipleOf(0.1))],
    ['a changed fallback', z.number().catch(1), z.number().catch(2)],
    ['a pattern that no example tells apart', z.string().regex(/^x{9}y$/), z.string().regex(/^x{9}z$/)],
    ['a library that it cannot read', yup.string(), yup.string()],
  ])('cannot tell of %s', (_, old, current) => {
    expect(ofArgument(old, current)).toEqual(UNKNOWN);
  });

  it.each(
    [
      () => z.string().trim().toLowerCase().min(1).pipe(z.email()),
      () => z.string().refine((text) => /^[a-z]+ limit$/.test(text) && [...text].every((letter) => letter !== 'limit')),
      () =>
        z.string().transform(function (text) {
          const { length: size } = text;
          return { size, at: new Date(size) };
        }),
      () => z.object({ id: z.uuid().default(randomUUID), at: z.string().default(() => new Date().toDateString()) }),
      () => z.intersection(z.object({ at: z.coerce.date() }), z.record(z.string(), z.instanceof(Date))),
      () => z.json(),
      () => z.url().max(200).optional(),
      () => z.object({ mail: z.email().default(''), tags: z.array(z.string()).min(1).default([]) }),
      () =>
        v.objectAsync({
          id: v.optional(v.string(), randomUUID),
          at: v.optionalAsync(v.date(), () => Promise.reject(new Error('down'))),
        }),
      () => z.string().default(() => JSON.parse('no call is being served')),
      () => v.pipe(v.string(), v.url(), v.description('Where.'), v.transform(Number), v.integer()),
      () => type({ site: 'string.url', size: 'string.numeric.parse', data: 'string.json.parse' }),
    ].map((make) => [String(make), make]),
  )('is calm about %s, unchanged', (_, make) => {
    expect([ofArgument(make(), make()), ofResult(make(), make())]).toEqual([[], []]);
  });

  it('shows a text that a new check for a URL refuses', () => {
    expect(ofArgument(z.string(), z.url())).toEqual([expect.stringMatching(/^refused args\[0\] /)]);
  });

  it('doubts a field that a record drops for its name', () => {
    const [old, current] = [v.strictObject({ prototype: v.string() }), v.record(v.string(), v.string())];
    expect(v.parse(current, { prototype: 'a' })).toEqual({});
    expect(ofArgument(old, current)).toEqual(['unknown args[0].prototype']);
  });

  it('compares what the functions for the defaults of arktype give', () => {
    const [old, current] = [1, 2].map((first) => type({ ids: ['number[]', '=', () => [first]] }));
    expect(ofArgument(old, current)).toEqual(['unknown args[0].ids']);
  });

  it.each([
    ['mail', v.object({ mail: v.optional(v.pipe(v.string(), v.email()), '') })],
    ['mail', z.object({ mail: z.email().prefault('') })],
    ['toString', z.object({ toString: z.string().optional() })],
  ])('doubts a new optional field %s that refuses to be left out', async (key, current) => {
    expect((await current['~standard'].validate({})).issues).toHaveLength(1);
    expect(ofArgument(z.object({}), current)).toEqual([`unknown args[0].${key}`]);
  });

  it("finds a result's default that zod gives unchecked", () => {
    const [name, tags] = [z.string().min(2), z.array(z.string()).min(1)];
    expect(ofResult(name, name.default(''))).toEqual(["refused result ''"]);
    expect(ofResult(tags, tags.default([]))).toEqual(['unknown result']);
    expect(ofResult(name, name.default('ab'))).toEqual([]);
    expect(ofArgument(z.string().max(0), name.default(''))).toEqual(["refused args[0] ''"]);
  });

  it('reads a schema of valibot that is prepared for OpenAPI, with its whole pipe', () => {
    const { plain, short } = LIBRARIES.valibot;
    const sized = (most) => toStandardJsonSchema(v.pipe(v.string(), v.trim(), v.maxLength(most)));
    expect(ofArgument(plain, toStandardJsonSchema(plain))).toEqual([]);
    expect(ofArgument(toStandardJsonSchema(plain), toStandardJsonSchema(short))).toEqual(["refused args[0].id 'a b'"]);
    expect([ofArgument(sized(2), sized(3)), ofArgument(sized(3), sized(2))]).toEqual([[], ["refused args[0] 'a b'"]]);
  });

  it('takes hidden code for unchanged only when told to, and an unread schema never', () => {
    expect(ofArgument(atMost(1), atMost(1), { assumesSame: true })).toEqual([]);
    expect(ofArgument(yup.string(), yup.string(), { assumesSame: true })).toEqual(UNKNOWN);
  });

  it('finds the field that changed in one member of a tagged union, and a member that a result gains', () => {
    const shapes = (size, ...more) =>
      z.discriminatedUnion('is', [
        z.object({ is: z.literal('dot') }),
        z.object({ is: z.literal('box'), size }),
        ...more,
      ]);
    const ring = z.object({ is: z.literal('ring') });
    expect(ofArgument(shapes(z.int()), shapes(z.int().min(0), ring))).toEqual(['refused args[0].size -1']);
    expect(ofResult(shapes(z.int()), shapes(z.int(), ring))).toEqual(["refused result { is: 'ring' }"]);
  });

  it("doubts a new member that would take an old one's values and drop their fields", () => {
    const { plain, required } = LIBRARIES.zod;
    expect([
      ofArgument(required, z.union([plain, required])),
      ofArgument(required, z.union([required, plain])),
    ]).toEqual([UNKNOWN, []]);
  });

  it("doubts a result's member that moves ahead of another and would drop its fields", () => {
    const { plain, required } = LIBRARIES.zod;
    const [dot, box] = ['dot', 'box'].map((is) => z.object({ is: z.literal(is) }));
    const wider = plain.extend({ note: z.string().optional() });
    expect([
      ofResult(z.union([required, plain]), z.union([plain, required])),
      ofResult(z.union([required, plain]), z.union([wider, required])),
      ofResult(z.union([required, plain]), z.union([required, wider])),
      ofResult(z.union([dot, box]), z.union([box, dot])),
    ]).toEqual([['unknown result'], ['unknown result'], [], []]);
  });

  it('tells built-in functions of one name apart', () => {
    const [refined, parsed] = [(check) => z.any().refine(check), ({ parse }) => z.string().transform(parse)];
    expect([
      ofArgument(refined(isFinite), refined(Number.isFinite)),
      ofArgument(parsed(JSON), parsed(Date)),
      ofArgument(refined(Number.isFinite), refined(Number.isFinite)),
    ]).toEqual([UNKNOWN, UNKNOWN, []]);
  });

  class Gone extends Error {}
  class Erased extends Gone {}
  const [narrow, wide] = [z.literal('a'), z.enum(['a', 'b'])];
  const object = (get) => defineContract('Inner', { get });
  const gone = (more) => ({ errors: { Gone: { class: Gone, ...more } } });

  it.each(
    [
      ['an argument', { args: [narrow.optional()] }, {}, ["refused args[0] 'a'"]],
      ['a result', { result: narrow }, {}, ['refused result undefined']],
      ['idempotent', { idempotent: true }, {}, ['refused idempotent']],
      ['once', { once: true }, {}, ['refused once']],
      ['resume', { stream: wide, resume: () => [] }, { stream: wide, idempotent: true }, ['refused resume']],
      ['params', { args: [wide], params: ['id'] }, { args: [wide] }, ['refused params[0]']],
      ['an error', gone(), {}, ['refused errors.Gone']],
      ['a superclass', gone(), { errors: { Gone, Erased } }, ['refused errors.Erased'], ['refused errors.Erased']],
      [
        "an error's field",
        gone({ fields: LIBRARIES.zod.required }),
        gone({ fields: LIBRARIES.zod.plain }),
        ["refused errors.Gone.fields.dryRun { id: 'a' }"],
      ],
      ['a narrow item', { stream: narrow }, { stream: wide }, ["refused result.item 'b'"]],
      ['a wide upload', { args: [streamOf(wide)] }, { args: [streamOf(narrow)] }, ["refused args[0].item 'b'"]],
      [
        'a narrow notice',
        { args: [callbackOf({ args: [narrow] })] },
        { args: [callbackOf({ args: [wide, wide] })] },
        ["refused args[0].args[0] 'b'"],
        ['refused args[0].args[1] undefined'],
      ],
      [
        'a wide reply',
        { args: [callbackOf({ result: wide })] },
        { args: [callbackOf({ result: narrow })] },
        ["refused args[0].result 'b'"],
      ],
      [
        "a returned object's method",
        { result: object({}) },
        { result: defineContract('Inner', {}) },
        ['refused result.get'],
      ],
      [
        "a returned object's argument",
        { result: object({ args: [wide] }) },
        { result: object({ args: [narrow] }) },
        ["refused result.get.args[0] 'b'"],
      ],
      ["a caller's object", { args: [defineContract('Inner', {})] }, { args: [object({})] }, ['refused args[0].get']],
      [
        'a status',
        gone({ status: 404 }),
        gone({ status: 410 }),
        ['refused errors.Gone.status'],
        ['refused errors.Gone.status'],
      ],
      ['a stream', { stream: wide }, { result: z.array(wide) }, ['refused result'], ['refused result']],
    ].map((row) => (row.length === 4 ? [...row, []] : row)),
  )('finds that a client relied on %s', (_, old, current, expected, reversed) => {
    expect([changes(old, current), changes(current, old)]).toEqual([expected, reversed]);
  });
});
