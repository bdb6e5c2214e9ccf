// The server's own document is held to what the server really takes and gives.
import { Validator } from '@seriousme/openapi-schema-validator';
import { toStandardJsonSchema } from '@valibot/to-json-schema';
import { Ajv2020 } from 'ajv/dist/2020.js';
import { scope, type } from 'arktype';
import * as S from 'effect/Schema';
import fc from 'fast-check';
import { defineContract } from 'securecall';
import * as v from 'valibot';
import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { recordingLogger } from '../../support/logs.js';
import { numRuns } from '../../support/seed.js';
import { serveHttp } from '../http/caller.js';

const ajv = new Ajv2020({ strict: false, validateFormats: false, validateSchema: false });
const schemaIn = ({ content }) => Object.values(content)[0].schema;

/** A schema in each library that can write it, values that it accepts, and JSON that may or may not stand for one. */
interface Shape {
  readonly name: string;
  readonly schemas: Record<string, unknown>;
  readonly values: fc.Arbitrary<unknown>;
}

const shape = (name, values, zod, valibot, arktype, effect): Shape => ({
  name,
  values,
  schemas: { zod, valibot, arktype, effect },
});
const text = fc.constantFrom('', 'a', ' b ', '$c');
const numbers = fc.constantFrom(0, -0, 1, -2.5, 1e21);
const bytes = fc.uint8Array({ maxLength: 4 });
const dates = fc.date({ noInvalidDate: true, min: new Date(0), max: new Date(4e12) });

const LEAVES = [
  shape('string', text, z.string(), v.string(), type('string'), S.String),
  shape('number', numbers, z.number(), v.number(), type('number'), S.Finite),
  shape('infinite', fc.constantFrom(1, Infinity, -Infinity), undefined, v.number(), undefined, S.Number),
  shape('int', fc.constantFrom(0, -0, 7), z.int(), v.pipe(v.number(), v.integer()), type('number.integer'), S.Int),
  shape('bigint', fc.bigInt(), z.bigint(), v.bigint(), type('bigint'), S.BigInt),
  shape('5n', fc.constant(5n), z.literal(5n), v.literal(5n), type('5n'), S.Literal(5n)),
  shape(
    '1n|2n',
    fc.constantFrom(1n, 2n),
    z.literal([1n, 2n]),
    v.picklist([1n, 2n]),
    type('1n|2n'),
    S.Literals([1n, 2n]),
  ),
  shape('NaN', fc.constant(NaN), z.nan(), v.nan(), type('number.NaN'), undefined),
  shape('date', dates, z.date(), v.date(), type('Date'), S.Date),
  shape('bytes', bytes, z.instanceof(Uint8Array), v.instance(Uint8Array), type.instanceOf(Uint8Array), S.Uint8Array),
  shape('undefined', fc.constant(undefined), z.undefined(), v.undefined(), type('undefined'), S.Undefined),
  shape('unknown', fc.constantFrom(undefined, 1n, 'a'), z.unknown(), v.unknown(), type('unknown'), S.Unknown),
  shape('trimmed', text, z.string().trim(), v.pipe(v.string(), v.trim()), type('string.trim'), S.Trim),
  shape(
    'lower, then upper',
    fc.constant('a'),
    z
      .string()
      .regex(/^[a-z]*$/)
      .toUpperCase(),
    v.pipe(v.string(), v.regex(/^[a-z]*$/), v.toUpperCase()),
    undefined,
    undefined,
  ),
  shape(
    'flags',
    fc.constantFrom('a', 'A'),
    z.string().regex(/^a$/i),
    v.pipe(v.string(), v.regex(/^a$/i)),
    undefined,
    undefined,
  ),
  shape(
    'default',
    fc.constantFrom(undefined, 2n),
    z.bigint().default(1n),
    v.optional(v.bigint(), 1n),
    undefined,
    undefined,
  ),
];

/** `makers` wrap the inner schema, in the order zod, valibot, arktype, Effect. */
const around =
  (name, values, ...makers) =>
  (inner: Shape) => {
    const schemas = Object.values(inner.schemas).map((schema, at) => schema && makers[at]?.(schema));
    return shape(`${name}(${inner.name})`, values(inner.values), ...schemas);
  };
const keys = fc.constantFrom('a', 'b', '$gt', '$date', '$object');
const withKey = (key) =>
  around(
    `{${key}}`,
    (inner) => fc.record({ [key]: inner }, { noNullPrototype: true }),
    (inner) => z.object({ [key]: inner }),
    (inner) => v.object({ [key]: inner }),
    (inner) => type({ [key]: inner }),
    (inner) => S.Struct({ [key]: inner }),
  );
const WRAPPERS = [
  ...['a', '$gt', '$ref'].map(withKey),
  around(
    '{$gt?, $lt?}',
    (inner) => fc.record({ $gt: inner, $lt: inner }, { requiredKeys: [], noNullPrototype: true }),
    (inner) => z.object({ $gt: inner.optional(), $lt: inner.optional() }),
    (inner) => v.object({ $gt: v.optional(inner), $lt: v.optional(inner) }),
    (inner) => type({ '$gt?': inner, '$lt?': inner }),
    (inner) => S.Struct({ $gt: S.optional(inner), $lt: S.optionalKey(inner) }),
  ),
  around(
    'array',
    (inner) => fc.array(inner, { maxLength: 2 }),
    z.array,
    v.array,
    (inner) => inner.array(),
    S.Array,
  ),
  around(
    'tuple',
    (inner) => fc.tuple(inner),
    (inner) => z.tuple([inner]),
    (inner) => v.strictTuple([inner]),
    (inner) => type([inner]),
    (inner) => S.Tuple([inner]),
  ),
  around(
    'record',
    (inner) => fc.dictionary(keys, inner, { maxKeys: 2, noNullPrototype: true }),
    (inner) => z.record(z.string(), inner),
    (inner) => v.record(v.string(), inner),
    (inner) => type({ '[string]': inner }),
    (inner) => S.Record(S.String, inner),
  ),
  around(
    'optional',
    (inner) => fc.option(inner, { nil: undefined, freq: 2 }),
    z.optional,
    v.optional,
    (inner) => inner.or('undefined'),
    S.UndefinedOr,
  ),
  around(
    'nullable',
    (inner) => fc.option(inner, { freq: 2 }),
    z.nullable,
    v.nullable,
    (inner) => inner.or('null'),
    S.NullOr,
  ),
  around('set', (inner) => inner.map((item) => new Set([item])), z.set, v.set),
  around(
    'map',
    (inner) => inner.map((item) => new Map([[1n, item]])),
    (inner) => z.map(z.bigint(), inner),
    (inner) => v.map(v.bigint(), inner),
  ),
  around(
    'named',
    (inner) => inner,
    (inner) => inner.meta({ id: `Named${++names}` }),
  ),
];
let names = 0;

const shapes = fc
  .tuple(fc.constantFrom(...LEAVES), fc.array(fc.constantFrom(...WRAPPERS), { maxLength: 3 }))
  .map(([leaf, wrappers]) => wrappers.reduce((inner, wrap) => wrap(inner), leaf));

const STANDARD = {
  zod: (schema) => schema,
  valibot: toStandardJsonSchema,
  arktype: (schema) => schema,
  effect: (schema) => S.toStandardJSONSchemaV1(S.toStandardSchemaV1(schema)),
};

/** Bodies near one that the server wrote: without `$object`, and with one part as a naive client would write it. */
function variantsOf(json: unknown): unknown[] {
  const strays = [null, '5', 5, {}, { $date: 'x' }, { $undefined: true }, { $gt: 1 }, { $bigint: '6' }];
  if (typeof json !== 'object' || json === null) return strays;
  const changed = Object.entries(json).flatMap(([key, part]) =>
    variantsOf(part).map((variant) => Object.assign(Array.isArray(json) ? [...json] : { ...json }, { [key]: variant })),
  );
  return [...strays, ...('$object' in json ? [json.$object] : []), ...changed];
}

async function described(methods, impl = {}, options = {}) {
  const { logger, warnings } = recordingLogger();
  const contract = defineContract('S', methods);
  const all = { ...Object.fromEntries(Object.keys(methods).map((name) => [name, () => undefined])), ...impl };
  const { server, post } = await serveHttp(all, { contract }, { logger, ...options });
  const document = server.openapi();
  const operation = (name) => document.paths[`/S/${name}`].post;
  const fitsOf = (message) => {
    const { components } = document;
    const resolved = components.responses[message.$ref?.split('/').at(-1)] ?? message;
    return ajv.compile({ ...schemaIn(resolved), components });
  };
  return { server, post, document, operation, fitsOf, warnings: warnings.map(({ message }) => message) };
}

it.each(Object.keys(STANDARD))('with %s, every answer fits, and every body that fits is read', async (library) => {
  const chosen = fc.sample(
    shapes.filter(({ schemas }) => schemas[library]),
    Math.ceil(numRuns / 4),
  );
  let given;
  const methods = chosen.flatMap(({ schemas }, at) => {
    const schema = STANDARD[library](schemas[library]);
    return [
      [`give${at}`, { result: schema }],
      [`stream${at}`, { stream: schema }],
      [`take${at}`, { args: [schema] }],
    ];
  });
  const give = () => given[0];
  async function* stream() {
    yield* given;
  }
  const impl = chosen.flatMap((_, at) => [
    [`give${at}`, give],
    [`stream${at}`, stream],
  ]);
  const { post, document, operation, fitsOf, warnings } = await described(
    Object.fromEntries(methods),
    Object.fromEntries(impl),
  );
  expect(JSON.stringify(document)).not.toContain('x-securecall');
  expect(warnings.map((warning) => [warning, chosen[/\d+/.exec(warning)?.[0]]?.name])).toEqual([]);

  let bodiesRead = 0;
  for (const [at, { name, values }] of chosen.entries()) {
    given = fc.sample(values, 4);
    const { status, body, text } = await post(`S/give${at}`);
    expect([name, text, status, fitsOf(operation(`give${at}`).responses[200])(body)]).toEqual([name, text, 200, true]);
    const { lines } = await post(`S/stream${at}`);
    const isLine = fitsOf(operation(`stream${at}`).responses[200]);
    expect([name, lines.at(-1), lines.filter((line) => !isLine(line))]).toEqual([name, { done: true }, []]);

    // A schema that allows any value cannot say which forms are well made.
    if (name.includes('unknown')) continue;
    const takes = fitsOf(operation(`take${at}`).requestBody);
    const bodies = [[], ...[lines[0].item, ...variantsOf(lines[0].item)].map((item) => [item])].filter((each) =>
      takes(each),
    );
    for (const each of bodies.slice(0, 8)) {
      const { status, body } = await post(`S/take${at}`, each);
      // A record's description is lax about `$object` beside other keys, so there only the reading is checked.
      const isRead = status === 200 || (name.includes('record') && body.reason === 'validation-failed');
      expect([name, each, isRead || body.detail]).toEqual([name, each, true]);
      bodiesRead++;
    }
  }
  expect(bodiesRead).toBeGreaterThan(chosen.length / 2);
});

describe('a named schema', () => {
  const Money = z.object({ cents: z.bigint() }).meta({ id: 'Money' });
  const Tree = z
    .object({
      cost: Money,
      get parts() {
        return z.array(Tree);
      },
    })
    .meta({ id: 'Tree' });
  const namesIn = ({ components }) => Object.keys(components.schemas).toSorted();

  it('is one component, wherever it is used', async () => {
    const { server } = await described({
      a: { args: [Money, Tree], result: Money.optional() },
      b: { stream: z.set(Tree) },
    });
    server.exportObject({ c() {} }, { contract: defineContract('T', { c: { result: z.array(Tree) } }), service: true });
    expect(namesIn(server.openapi())).toEqual(['Money', 'Problem', 'Tree']);
    expect(await new Validator().validate(server.openapi())).toEqual({ valid: true });
  });

  it('is one component in arktype and Effect too', async () => {
    const { Price, Line } = scope({ Price: { cents: 'bigint' }, Line: { price: 'Price', note: 'string' } }).export();
    const Tax = STANDARD.effect(S.Struct({ cents: S.BigInt }).annotate({ identifier: 'Tax' }));
    const { document } = await described({ a: { args: [Price], result: Line }, b: { args: [Tax], result: Tax } });
    expect(namesIn(document)).toEqual(['Line', 'Price', 'Problem', 'Tax']);
  });

  it('is kept apart from another of that name, and from what it takes if that differs', async () => {
    const Other = z.object({ amount: z.string() }).meta({ id: 'Money' });
    const Page = z.object({ size: z.int().default(10) }).meta({ id: 'Page' });
    const { document } = await described({
      a: { result: Money },
      b: { result: Other },
      c: { args: [Page], result: Page },
    });
    expect(namesIn(document)).toEqual(['Money', 'Money_2', 'Page', 'PageInput', 'Problem', 'SecurecallForm']);
  });
});

describe('what is described as any value', () => {
  const length = (text) => text.length;

  it.each([
    ['zod', z.object({ age: z.int(), code: z.string().transform(length) })],
    ['zod', z.object({ age: z.int(), code: z.custom(() => true) })],
    ['valibot', v.object({ age: v.number(), code: v.pipe(v.string(), v.transform(length)) })],
    ['valibot', v.object({ age: v.number(), code: v.instance(RegExp) })],
    ['arktype', type({ age: 'number', code: type('string').pipe(length) })],
    ['effect', S.Struct({ age: S.Finite, code: S.Duration })],
  ])('is one field of %s, and is warned of', async (library, schema) => {
    const { operation, fitsOf, warnings } = await described({ get: { result: STANDARD[library](schema) } });
    const gives = fitsOf(operation('get').responses[200]);
    expect([gives({ result: { age: 1, code: 3 } }), gives({ result: { age: 'old', code: 3 } })]).toEqual([true, false]);
    expect(warnings).toEqual([expect.stringContaining('S.get.result.code is described as any value')]);
  });

  it('is warned of once for a service without a contract, and for members that a library hides', async () => {
    const { logger, warnings } = recordingLogger();
    const { server } = await serveHttp({ a() {}, b() {} }, {}, { logger });
    server.exportObject({ c() {} }, { contract: defineContract('T', { c: { result: type('Set') } }), service: true });
    server.openapi();
    expect(warnings.map(({ message }) => message.split(' is described')[0])).toEqual([
      'T.c.result[]',
      'each argument and result of S',
    ]);
  });
});

it('gives a schema for each number of arguments, since generators take every listed item as required', async () => {
  const { operation } = await described({ find: { args: [z.string(), z.int().optional(), z.boolean().optional()] } });
  const { oneOf } = schemaIn(operation('find').requestBody);
  expect(oneOf.map(({ prefixItems, minItems }) => [prefixItems.length, minItems])).toEqual([
    [1, 1],
    [2, 2],
    [3, 3],
  ]);
});

describe('a method with params, a description and errors', () => {
  class NotFound extends Error {
    constructor(
      readonly id: string,
      readonly query = 'select …',
    ) {
      super('no such order');
    }
  }
  class Locked extends Error {}
  class Closed extends Error {}
  const get = {
    description: 'Gives one order.',
    params: ['id', 'withLines', 'at'],
    args: [z.string(), z.boolean().optional(), z.date().optional()],
    result: z.array(z.unknown()),
    errors: { NotFound: { class: NotFound, status: 404, fields: z.object({ id: z.string() }) }, Locked },
  };
  const thrown = { lost: new NotFound('lost'), locked: new Locked(), closed: new Closed() };
  const impl = {
    get(...args) {
      if (args[0] in thrown) throw thrown[args[0]];
      return args;
    },
    async *lost() {
      yield* impl.get('lost');
    },
  };
  const serve = () =>
    described({ get, lost: { stream: z.string(), errors: get.errors }, plain: {} }, impl, { errors: { Closed } });

  it('takes an object or an array, and is described by the object', async () => {
    const { post, operation, fitsOf, document } = await serve();
    expect(await new Validator().validate(structuredClone(document))).toEqual({ valid: true });
    expect(operation('get').description).toBe('Gives one order.');
    const takes = fitsOf(operation('get').requestBody);
    const [at, absent] = [{ $date: '2030-01-31T12:00:00.000Z' }, { $undefined: true }];
    for (const [body, expected] of [
      [{ withLines: true, id: 'a' }, { result: ['a', true, absent] }],
      [{ id: 'a', at }, { result: ['a', absent, at] }],
      [
        { id: 'a', withLine: true },
        { status: 400, detail: expect.stringContaining('"withLine"'), outcome: 'not-run' },
      ],
      [{ id: 1 }, { status: 400, detail: expect.stringMatching(/^args\.id: /), issues: [{ path: ['id'] }] }],
      [{ at }, { status: 400, issues: [{ path: ['id'] }] }],
    ]) {
      expect((await post('S/get', JSON.stringify(body))).body).toMatchObject(expected);
      expect(takes(body)).toBe('result' in expected);
    }
    expect((await post('S/get', ['a', true])).body.result).toEqual(['a', true, absent]);
    expect((await post('S/get', [1])).body.issues).toMatchObject([{ path: [0] }]);
    expect(await post('S/plain', '{}')).toMatchObject({ status: 400, body: { reason: 'malformed-json' } });
  });

  it('answers each error with its status, as the document says', async () => {
    const { post, operation, fitsOf } = await serve();
    const answers = await Promise.all(Object.keys(thrown).map((id) => post('S/get', [id])));
    expect(answers.map(({ status, body }) => [status, body.status, body.error.class])).toEqual([
      [404, 404, 'NotFound'],
      [422, 422, 'Locked'],
      [422, 422, 'Closed'],
    ]);
    expect(answers[0].body.error.fields).toEqual({ id: 'lost' });
    for (const { status, body } of answers) expect(fitsOf(operation('get').responses[status])(body)).toBe(true);
    const isNotFound = fitsOf(operation('get').responses[404]);
    expect(isNotFound((await post('S/missing')).body)).toBe(true);
    expect(isNotFound({ ...answers[0].body, error: { ...answers[0].body.error, fields: { id: 1 } } })).toBe(false);
    expect(operation('plain').responses[422].description).toContain('Closed');
    expect((await post('S/lost')).lines).toMatchObject([{ problem: { status: 404 } }]);
  });
});
