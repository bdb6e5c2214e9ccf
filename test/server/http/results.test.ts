// Plain results take a shorter way to JSON than the others. A server with `types` sends every result the long way.
import { EventEmitter, on } from 'node:events';
import fc from 'fast-check';
import { byReference, currentCall, defineContract } from 'securecall';
import { expect, it, vi } from 'vitest';
import { z } from 'zod';
import { recordingLogger } from '../../support/logs.js';
import '../../support/seed.js';
import { AT_REST } from '../../support/world.js';
import { problem, serveHttp } from './caller.js';

const types = { Unused: { is: () => false, encode() {}, decode() {} } };
const cycle = { list: [] };
cycle.list.push(cycle, cycle);
const ODD = [
  ...[undefined, NaN, -0, -Infinity, -5n, new Date(0), new Date(NaN), '\ud800', '\ufeff', Symbol('s'), () => 1],
  ...[new Map([[1, { $a: 1 }]]), Buffer.from('hi'), new (class Point {})(), Object.create(null), new Array(2), cycle],
  ...[{ toJSON: () => ({ a: undefined }) }, { [Symbol('key')]: 1 }, { then() {} }, JSON.parse('{"__proto__":[1]}')],
  ...[byReference(new Date(0), { methods: { getTime: {} } }), { async *[Symbol.asyncIterator]() {} }, new Error('e')],
];
const { value: values } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 5 },
    fc.oneof(fc.constantFrom(...ODD), fc.constantFrom(null, true, 1.5, 'text', undefined, 2n)),
    fc.array(tie('value'), { maxLength: 3 }),
    fc.dictionary(fc.constantFrom('a', 'b', '1', '$', '$date'), tie('value'), { maxKeys: 3, noNullPrototype: true }),
  ),
}));

it.each([
  ['without', {}],
  ['with', { contract: defineContract('S', { give: { result: z.any() } }) }],
])('gives the same answer either way, %s a contract', async (_, exported) => {
  let given;
  const options = { limits: { maxDepth: 5 } };
  const short = await serveHttp({ give: () => given }, exported, options);
  const long = await serveHttp({ give: () => given }, exported, { ...options, types });
  for (const value of fc.sample(values)) {
    given = [value];
    expect((await short.post('S/give')).text).toBe((await long.post('S/give')).text);
  }
});

it('reads each getter once, also when a later part is not plain', async () => {
  let reads = 0;
  const counted = () => ({
    get count() {
      return ++reads;
    },
  });
  const list = () => Object.defineProperty([], 0, { get: () => ++reads, enumerable: true });
  const { post } = await serveHttp({
    plain: () => [counted(), list()],
    mixed: () => [counted(), list(), new Set(), counted()],
  });
  expect((await post('S/plain')).body.result).toEqual([{ count: 1 }, [2]]);
  expect((await post('S/mixed')).body.result).toEqual([{ count: 3 }, [4], { $set: [] }, { count: 5 }]);
});

it('refuses a small value that refers to one part very many times, and a vast sparse list', async () => {
  let doubled: unknown = 'x';
  for (let times = 0; times < 60; times++) doubled = [doubled, doubled];
  const impl = { doubled: () => doubled, sparse: () => new Array(2 ** 32 - 1) };
  const { post } = await serveHttp(impl, {}, { limits: { maxMessageBytes: 10_000 } });
  for (const name in impl) expect(await post(`S/${name}`)).toMatchObject(problem(500, 'max-message-bytes', 'ran'));
});

it('writes minus zero as a number only under a contract, and reads any other lone $ key as data only there', async () => {
  const echo = (value) => value;
  const contract = defineContract('S', { echo: { args: [z.unknown()], result: z.unknown() } });
  const [checked, plain] = [await serveHttp({ echo }, { contract }), await serveHttp({ echo })];
  const zeros = '[[-0,{"$object":{"$number":"-0"}}]]';
  expect((await checked.post('S/echo', zeros)).text).toBe('{"result":[-0,{"$object":{"$number":"-0"}}]}\n');
  expect((await plain.post('S/echo', zeros)).body.result[0]).toEqual({ $number: '-0' });
  expect((await checked.post('S/echo', [{ $gt: 5 }])).body.result).toEqual({ $object: { $gt: 5 } });
  expect(await plain.post('S/echo', [{ $gt: 5 }])).toMatchObject(problem(400, 'malformed-json'));
});

it.each([
  ['listens to the signal', () => on(new EventEmitter(), 'tick', { signal: currentCall().signal }), 0],
  ['is a quiet web stream', (closed) => new ReadableStream({ cancel: closed }), 1],
])('logs no error, and closes the source, when the reader leaves a stream that %s', async (_, source, closings) => {
  const [closed, error] = [vi.fn(), vi.fn()];
  const contract = defineContract('S', { ticks: { stream: z.unknown() } });
  const logger = { ...recordingLogger().logger, error };
  const { post, server } = await serveHttp({ ticks: () => source(closed) }, { contract }, { logger });
  const { sending, response } = post.open('S/ticks');
  sending.end('[]');
  await response;
  sending.destroy();
  await expect.poll(() => server.stats()).toMatchObject({ ...AT_REST, connections: 0 });
  await expect.poll(() => closed.mock.calls.length).toBe(closings);
  expect(error).not.toHaveBeenCalled();
});
