import { Readable } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { type } from 'arktype';
import { byReference, callbackOf, defineContract, streamOf } from 'securecall';
import * as v from 'valibot';
import { describe, expect, it, onTestFinished } from 'vitest';
import * as yup from 'yup';
import { z } from 'zod';
import * as mini from 'zod/mini';
import { z as z3 } from 'zod/v3';
import { failureOf } from '../support/world.js';
import { all, serve, streamOfValues } from './serve.js';

const fail = () => {
  throw new Error('the database is down');
};
const reject = async () => fail();
const rejectLater = () => nextTurn().then(fail);
const passLater = () => nextTurn(true);

const inZod = (z) => ({
  'a refinement that rejects': z.object({ a: z.string().refine(reject) }),
  'a super-refinement that rejects': z.object({ a: z.string() }).superRefine(reject),
  'a transform that rejects': z.object({ a: z.string().transform(reject).optional() }),
  'a preprocessor that rejects': z.object({ a: z.preprocess(reject, z.string()) }),
  'a rejection behind a slow refinement': z.object({ a: z.string().refine(passLater).refine(reject) }),
  'a rejection beside a slow field': z.object({ a: z.string().refine(passLater), b: z.string().refine(reject) }),
  'a throw after a rejection': z.object({ a: z.string().refine(rejectLater), b: z.string().refine(fail) }),
  'a rejection in a lazy union': z.lazy(() => z.union([z.number(), z.record(z.string(), z.string().refine(reject))])),
  'a rejection in a discriminated union': z.discriminatedUnion('a', [
    z.object({ a: z.literal('x'), b: z.string().refine(reject) }),
  ]),
});
const prefixed = (prefix, table) => Object.entries(table).map(([name, schema]) => [`${prefix}: ${name}`, schema]);
const Tree = z.object({
  a: z.string().refine(reject),
  get children() {
    return z.array(Tree).optional();
  },
});
const SCHEMAS = [
  ...prefixed('zod', inZod(z)),
  ...prefixed('zod 3', inZod(z3)),
  ['zod: two rejections', z.any().refine(rejectLater).refine(reject)],
  ['zod: a custom schema', z.custom(reject)],
  ['zod: a codec', z.object({ a: z.codec(z.string(), z.string(), { decode: reject, encode: String }) })],
  ['zod: a recursive schema', Tree],
  ['zod mini', mini.object({ a: mini.string().check(mini.refine(reject)) })],
  ['valibot', v.objectAsync({ a: v.pipeAsync(v.string(), v.checkAsync(reject)), b: v.pipe(v.any(), v.check(fail)) })],
  ['arktype', type({ a: type('string').narrow(fail) })],
  ['yup', yup.object({ a: yup.string().test(reject), b: yup.string().test(rejectLater) })],
];
const VALUE = { a: 'x', b: 'y' };

/** Gives the rejections that nothing has handled so far, each of which would have ended a real process. */
function watchRejections() {
  const unhandled = [];
  const note = (error) => unhandled.push(error);
  process.on('unhandledRejection', note);
  onTestFinished(() => void process.off('unhandledRejection', note));
  return async () => (await nextTurn(), await nextTurn(), unhandled);
}

describe('a validator that throws or rejects', () => {
  it('fails its call alone, wherever the schema stands', async () => {
    class Listed extends Error {}
    const unhandled = watchRejections();
    const sync = z.any().refine(fail);
    const places = (schema) => ({
      argument: [{ args: [schema, schema, sync] }, () => 1, (call) => call(VALUE, VALUE, VALUE)],
      result: [{ result: schema }, () => VALUE, (call) => call()],
      item: [{ stream: schema }, () => streamOfValues(VALUE), (call) => all(call())],
      upload: [{ args: [streamOf(schema)] }, all, (call) => call(streamOfValues(VALUE))],
      notice: [{ args: [callbackOf({ args: [schema, sync] })] }, (tell) => tell(VALUE, VALUE), (call) => call(String)],
      reply: [{ args: [callbackOf({ result: schema })] }, (ask) => ask(), (call) => call(() => VALUE)],
      fields: [
        { errors: { Listed: { class: Listed, fields: schema } } },
        () => Promise.reject(Object.assign(new Listed(), VALUE)),
        (call) => call(),
      ],
    });
    const methods = SCHEMAS.flatMap(([name, schema]) => prefixed(name, places(schema)));
    const column = (index) => Object.fromEntries(methods.map(([name, row]) => [name, row[index]]));
    const { plain } = await serve(defineContract('Checked', column(0)), column(1));
    for (const [name, [, , use]] of methods) {
      const { code } = await failureOf(use(plain[name]));
      // zod 3 may take a preprocessor's promise for the value, and refuse that.
      const expected = name.startsWith('zod 3: a preprocessor') ? code : 'INTERNAL';
      expect([name, code, await unhandled()]).toEqual([name, expected, []]);
    }
  });

  it('does not end the process when an async transform stands in a synchronous schema', async () => {
    const unhandled = watchRejections();
    const args = [v.pipe(v.string(), v.transform(reject)), type('string').pipe(reject), v.number()];
    const { plain } = await serve(defineContract('Checked', { run: { args } }), { run() {} });
    expect([(await failureOf(plain.run('a', 'b', 'c'))).code, await unhandled()]).toEqual(['INVALID_ARGUMENT', []]);
  });

  it.each([
    ['zod', z],
    ['zod 3', z3],
  ])('leaves the verdicts, outputs and fresh defaults of a %s schema as they are', async (_, z) => {
    let count = 0;
    const order = z.object({
      id: z
        .string()
        .min(2)
        .refine(async (id) => id !== 'gone', 'no such order'),
      size: z.string().transform(async (text) => text.length),
      serial: z.number().default(() => ++count),
    });
    const { plain } = await serve(defineContract('Orders', { echo: { args: [order], result: z.any() } }), {
      echo: (given) => given,
    });
    const [first, second] = [
      await plain.echo({ id: 'a1', size: 'xyz', more: 1 }),
      await plain.echo({ id: 'a1', size: '' }),
    ];
    expect(first).toEqual({ id: 'a1', size: 3, serial: expect.any(Number) });
    expect(second.serial).toBeGreaterThan(first.serial);
    expect((await failureOf(plain.echo({ id: 'gone', size: '' }))).issues).toEqual([
      { path: [0, 'id'], message: 'no such order' },
    ]);
  });
});

describe('a value that breaks its contract', () => {
  const Row = z.object({ id: z.string() });
  const Account = defineContract('Account', {});

  it.each([
    ['a result', { result: Row }, (value) => value],
    ['a result whose validator rejects', { result: z.any().refine(reject) }, (value) => value],
    ['an item', { stream: Row }, (value) => streamOfValues(value)],
    ["a callback's argument", { args: [callbackOf({ args: [Row] })] }, (value, tell) => tell(value)],
  ])('has its streams closed and its objects released: %s', async (_, get, send) => {
    const [body, part] = [Readable.from(['a']), Readable.from(['b'])];
    let released = 0;
    const account = byReference({}, { contract: Account, onRelease: () => released++ });
    const value = { id: 7, body, parts: [new Map([['first', part]])], account };
    const { plain } = await serve(defineContract('Files', { get }), { get: (tell) => send(value, tell) });
    await failureOf(all(get.args ? plain.get(String) : plain.get()));
    expect([body.destroyed, part.destroyed, released]).toEqual([true, true, 1]);
  });
});
