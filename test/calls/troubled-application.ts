// A program whose own code fails at each place where securecall calls it, or takes its promises and emitters.
// It has no handler for uncaught errors, so whatever escapes the library ends it. It prints each place that it survives.
import { request } from 'node:https';
import { Readable } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { byReference, callbackOf, createClient, createServer, defineContract, streamOf, withOptions } from 'securecall';
import { createTestIssuer, createTestPki } from 'securecall/testing';
import { z } from 'zod';

const pki = await createTestPki();
const issuer = await createTestIssuer();
const [identity, alice] = [await pki.identity('server'), await pki.identity('alice')];
const raise = (thrown) => {
  throw thrown;
};

const WAYS = {
  throws: () => raise(new Error('trouble')),
  rejects: () => Promise.reject(new Error('trouble')),
  'throws null': () => raise(null),
  'rejects with what cannot be read': () =>
    Promise.reject(
      new Proxy({}, { get: () => raise(new Error('trap')), getPrototypeOf: () => raise(new Error('trap')) }),
    ),
};

class Money {}
const schemaOf = (validate) => ({ '~standard': { version: 1, vendor: 'test', validate } });
const under = (run, more = {}) => ({ exported: { contract: defineContract('S', { run }) }, ...more });
const iterable = (parts) => ({ [Symbol.asyncIterator]: () => ({ next: async () => ({ value: 1 }), ...parts }) });
const withGetter = (get) => Object.defineProperty({}, 'field', { get, enumerable: true });
const money = (parts) => ({
  types: { Money: { is: (value) => value instanceof Money, encode: () => 1, decode: () => 1, ...parts } },
});
const readOne = async (items) => void (await items.next());
const nobody = { allow: ['spiffe://dev.test/nobody'] };
const loggerOf = (bad) => ({ debug: bad, info: bad, warn: bad, error: bad });
const once = (parts, more = {}) =>
  under(
    { once: true },
    { server: { onceStore: { id: 'store', now: Date.now, forget() {}, maintain() {}, ...parts }, ...more } },
  );

/** Each takes the failing function, and says where it goes. `run` is the method, and `args` gives its arguments. */
const PLACES = {
  method: (bad) => ({ run: bad }),
  allow: (bad) => ({ exported: { allow: bad } }),
  authorize: (bad) => ({ exported: { authorize: bad } }),
  around: (bad) => ({ exported: { around: bad } }),
  'around, after run': (bad) => ({ exported: { around: async (_, run) => (await run(), bad()) } }),
  'around, after a stream': (bad) => ({
    run: () => Readable.from([1]),
    exported: { around: async (_, run) => (await run(), bad()) },
  }),
  "server's interceptor": (bad) => ({ server: { interceptors: [bad] } }),
  "method, under an interceptor that drops next's promise": (bad) => ({
    run: bad,
    server: { interceptors: [(_, next) => void next()] },
  }),
  "client's interceptor": (bad) => ({ client: { interceptors: [bad] } }),
  "call, under an interceptor that drops next's promise": (bad) => ({
    run: bad,
    client: { interceptors: [(_, next) => void next()] },
  }),
  maskError: (bad) => ({ run: WAYS.throws, server: { maskError: bad } }),
  audit: (bad) => ({ server: { audit: bad, auditCalls: true } }),
  'audit, of a refusal': (bad) => ({ server: { audit: bad }, exported: nobody }),
  "server's logger, on a refusal": (bad) => ({ server: { logger: loggerOf(bad) }, exported: nobody }),
  "server's logger, on an error": (bad) => under({}, { run: WAYS.throws, server: { logger: loggerOf(bad) } }),
  "client's logger": (bad) => ({ client: { logger: loggerOf(bad), identity: undefined, token: WAYS.throws } }),
  "client's token source": (bad) => ({ client: { identity: undefined, token: bad } }),
  "stub's token source": (bad) => ({ options: { token: bad } }),
  jwks: (bad) => ({ server: { jwt: [{ ...issuer.jwt, jwks: bad }] }, options: { token: () => issuer.token('bob') } }),
  "a once store's claim": (bad) => once({ claim: bad }),
  "a once store's finish": (bad) => once({ claim: () => ({ state: 'held', finish: bad, release: bad }) }),
  "server's logger, when its once store fails": (bad) => once({ claim: WAYS.rejects }, { logger: loggerOf(bad) }),
  headers: (bad) => ({ client: { headers: bad } }),
  createSocket: (bad) => ({ client: { createSocket: bad } }),
  "method's args": (bad) => ({ exported: { methods: { run: { args: schemaOf(bad) } } } }),
  'schemas of two arguments': (bad) =>
    under({ args: [schemaOf(bad), schemaOf(WAYS.rejects)] }, { args: () => [1, 2], body: [1, 2] }),
  "zod's refinement": (bad) => under({ args: [z.any().refine(async () => bad())] }, { args: () => [1], body: [1] }),
  'schema of a result': (bad) => under({ result: schemaOf(bad) }),
  'schema of an item': (bad) => under({ stream: schemaOf(bad) }, { run: () => Readable.from([1]) }),
  "schema of an upload's item": (bad) =>
    under({ args: [streamOf(schemaOf(bad))] }, { run: readOne, args: () => [Readable.from([1])] }),
  "schema of a callback's result": (bad) =>
    under({ args: [callbackOf({ result: schemaOf(bad) })] }, { run: (callback) => callback(), args: () => [() => 1] }),
  "schema of an error's fields": (bad) =>
    under(
      { errors: { RangeError: { class: RangeError, fields: schemaOf(bad) } } },
      { run: () => raise(new RangeError()) },
    ),
  callback: (bad) => ({ run: (callback) => callback(), args: () => [bad] }),
  "callback's onRelease": (bad) => ({
    run: (callback) => callback[Symbol.dispose](),
    args: () => [byReference(() => 1, { onRelease: bad })],
  }),
  "returned object's onRelease": (bad) => ({ run: () => byReference({}, { methods: {}, onRelease: bad }) }),
  'getter in a result': (bad) => ({ run: () => withGetter(bad) }),
  'getter in an argument': (bad) => ({ args: () => [withGetter(bad)] }),
  'getter in an error': (bad) => ({ run: () => raise(Object.defineProperty(new Error(), 'code', { get: bad })) }),
  toJSON: (bad) => ({ run: () => ({ toJSON: bad }) }),
  "a type's is": (bad) => ({ run: () => new Money(), server: money({ is: bad }) }),
  "a type's encode": (bad) => ({ run: () => new Money(), server: money({ encode: bad }) }),
  "a type's decode": (bad) => ({ args: () => [new Money()], client: money({}), server: money({ decode: bad }) }),
  "a source's iterator": (bad) => ({ run: () => ({ [Symbol.asyncIterator]: bad }) }),
  "a source's next": (bad) => ({ run: () => iterable({ next: bad }) }),
  "a source's return": (bad) => ({ run: () => iterable({ return: bad }) }),
  "a source's destroy": (bad) => ({ run: () => ({ ...iterable({}), destroy: bad }) }),
  'the on of a stream in a thrown error': (bad) => ({
    run: () => Promise.reject(Object.assign(new Error('failed'), { file: { ...iterable({}), on: bad } })),
  }),
  'the on of a stream in a result that cannot travel': (bad) => ({
    run: () => [Symbol(), { ...iterable({}), on: bad }],
  }),
  "a web stream's cancel": (bad) => ({
    run: () => new ReadableStream({ start: (items) => items.enqueue(1), cancel: bad }),
  }),
  "an upload's next": (bad) => ({ run: readOne, args: () => [iterable({ next: bad })] }),
  "an upload's return": (bad) => ({ run: readOne, args: () => [iterable({ return: bad })] }),
};

/** A Node stream that fails by itself, before anything reads it. */
const failing = () => new Readable({ read() {}, construct: (done) => setImmediate(done, new Error('trouble')) });
const slowly = async (value) => (await nextTurn(), await nextTurn(), await nextTurn(), value);
const afterNext = { interceptors: [async (_, next) => slowly(await next())] };

class Upload {
  file = failing();
}
class Refused extends Error {
  file = failing();
}

const EMITTERS = {
  'in a result': { run: failing },
  'inside a result': { run: () => ({ files: [failing()] }) },
  'under a contract': under({ stream: z.any() }, { run: failing }),
  'in a result that breaks its contract': under({ result: z.string() }, { run: () => ({ file: failing() }) }),
  'in a field that its contract drops': under({ result: z.object({}) }, { run: () => ({ files: [failing()] }) }),
  'in a field that its contract drops from the last of many nested objects': under(
    { result: z.object({ rows: z.array(z.object({ size: z.number().default(0), id: z.number() })) }) },
    { run: () => ({ rows: Array.from({ length: 500 }, (_, id) => ({ id, file: id === 499 ? failing() : null })) }) },
  ),
  "in a field that its contract drops from a Map's value": under(
    { result: z.map(z.string(), z.object({})) },
    { run: () => new Map([['a', { file: failing() }]]) },
  ),
  "in a field that an item's schema drops": under(
    { stream: z.object({}) },
    { run: () => Readable.from([0].values()).map(() => ({ file: failing() })) },
  ),
  'in an instance that its contract drops': under({ result: z.object({}) }, { run: () => ({ upload: new Upload() }) }),
  'in an instance that breaks its contract': under({ result: z.string() }, { run: () => new Upload() }),
  'in an instance that cannot travel': { run: () => new Upload() },
  "as a dropped Map's key": under({ result: z.object({}) }, { run: () => ({ files: new Map([[failing(), 1]]) }) }),
  "behind an item's slow schema": under(
    { stream: schemaOf((value) => slowly({ value })) },
    { run: () => Readable.from([0].values()).map(() => ({ file: failing() })) },
  ),
  'in an error that a source throws': { run: () => iterable({ next: async () => raise(new Refused()) }) },
  'in a thrown error': { run: () => raise(new Refused()) },
  "in a field that an error's schema drops": under(
    { errors: { Refused: { class: Refused, fields: z.object({}) } } },
    { run: () => raise(new Refused()) },
  ),
  'from a method that has no result': under({}, { run: failing }),
  'behind a slow schema': under(
    { result: schemaOf((value) => slowly({ value })) },
    { run: () => ({ file: failing() }) },
  ),
  'behind a slow interceptor': { run: () => ({ file: failing() }), server: afterNext },
  'beside a value that cannot travel': { run: () => [Symbol(), failing()] },
  'in an item': { run: () => Readable.from([0].values()).map(() => ({ file: failing() })) },
  'in an argument': { run: slowly, args: () => [failing()] },
  'in an argument that is refused': { exported: nobody, args: () => [failing()] },
  'in an argument that cannot travel': { args: () => [Symbol(), failing()] },
  "in an argument, behind a client's interceptor": {
    args: () => [failing()],
    client: { interceptors: [async (_, next) => (await slowly(), next())] },
  },
  'that fails as it is closed': {
    run: () =>
      new Readable({
        read() {
          this.push('x');
        },
        destroy: (_, done) => done(new Error('trouble')),
      }),
  },
};

function overHttp(server, path, args) {
  const { certPem: cert, keyPem: key } = alice.current;
  const options = { method: 'POST', ca: pki.caPem, cert, key, headers: { 'content-type': 'application/json' } };
  return new Promise((done) => {
    const sending = request(`https://127.0.0.1:${server.port}/${path}`, options, (response) => {
      response.on('error', done).once('data', () => done(sending.destroy()));
    });
    sending.on('error', done).end(JSON.stringify(args));
  });
}

async function survive(name, { run = () => 1, args = () => [], body = [], exported = {}, options = {}, ...ends }) {
  const server = await createServer({ identity, trust: pki.trust, jwt: [issuer.jwt], http: true, ...ends.server });
  const methods = exported.contract ? {} : { run: {} };
  const ref = server.exportObject({ run }, { name: 'S', service: true, methods, ...exported });
  const client = createClient({ identity: alice, trust: pki.trust, ...ends.client });
  try {
    const result = await withOptions(client.stub(ref), options).run(...args());
    await slowly();
    if (result?.[Symbol.asyncIterator]) for await (const item of result) if (item) break;
  } catch {
    // The call may fail in any way, as long as the process lives.
  }
  if (!ends.client && !options.token) await overHttp(server, 'S/run', body);
  await client.close();
  await server.close({ graceMs: 0 });
  await slowly();
  console.log(name);
}

const rows = [
  ...Object.entries(PLACES).flatMap(([place, row]) =>
    Object.entries(WAYS).map(([way, bad]) => [`${place} ${way}`, row(bad)]),
  ),
  ...Object.entries(EMITTERS).map(([place, row]) => [`a stream ${place} emits an error`, row]),
];
const [skip = 0] = process.argv.slice(2).map(Number);
console.log(JSON.stringify(rows.map(([name]) => name)));
for (const [name, row] of rows.slice(skip)) await survive(name, row);
