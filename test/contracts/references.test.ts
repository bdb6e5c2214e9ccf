import { byReference, callbackOf, defineContract, refOf, streamOf, withOptions } from 'securecall';
import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { AT_REST, failureOf, id, mirror, startServer } from '../support/world.js';
import { all, serve, streamOfValues } from './serve.js';

class Frozen extends Error {}
const Entry = z.object({ amount: z.number() });
const ENTRY = { amount: 1, note: 'secret' };
const Account = defineContract('Account', { last: { result: Entry }, close: { errors: { Frozen } } });
const account = { last: () => ENTRY, close: () => Promise.reject(new Frozen()) };

describe('a callback in a contract', () => {
  const Bank = defineContract('Bank', {
    ask: { args: [callbackOf({ args: [Entry], result: z.boolean() })], result: z.unknown() },
  });

  it('is sent only what its schemas list', async () => {
    const seen = [];
    const { stub } = await serve(Bank, { ask: (callback) => callback(ENTRY) });
    expect(await stub.ask((entry) => seen.push(entry) > 0)).toBe(true);
    expect(seen).toEqual([{ amount: 1 }]);
  });

  it('cannot hand the method a result that does not fit, even through a derived stub', async () => {
    const ask = (callback) =>
      failureOf(withOptions(callback, { timeoutMs: 5000 })(ENTRY)).then(({ code, issues }) => [code, issues.length]);
    const { plain } = await serve(Bank, { ask });
    expect(await plain.ask(() => 'yes')).toEqual(['INVALID_ARGUMENT', 1]);
  });

  it('is not called with what does not fit', async () => {
    const seen = [];
    const { stub } = await serve(Bank, { ask: (callback) => callback({ amount: 'one' }) });
    expect(await failureOf(stub.ask((entry) => seen.push(entry) > 0))).toMatchObject({
      code: 'INTERNAL',
      reason: 'contract-broken',
    });
    expect(seen).toEqual([]);
  });

  it('must be a function, and by default not a reference', async () => {
    const { plain, ref } = await serve(Bank, { ask: () => 'ran' });
    for (const value of ['text', byReference(account, { contract: Account })]) {
      expect((await failureOf(plain.ask(value))).issues).toEqual([{ path: [0], message: 'expected a function' }]);
    }
    expect((await failureOf(plain.ask(ref))).reason).toBe('reference-not-allowed');
  });

  it('can be a result, whose arguments the server checks', async () => {
    const Maker = defineContract('Maker', { make: { result: callbackOf({ args: [z.number()], result: Entry }) } });
    const made = await (await serve(Maker, { make: () => (amount) => ({ ...ENTRY, amount }) })).plain.make();
    expect(await made(2)).toEqual({ amount: 2 });
    expect((await failureOf(made('two'))).code).toBe('INVALID_ARGUMENT');
  });

  it('is not sent as a result if it is an object', async () => {
    const Maker = defineContract('Maker', { make: { result: callbackOf({}) } });
    const { stub } = await serve(Maker, { make: () => byReference(account, { contract: Account }) });
    expect((await failureOf(stub.make())).reason).toBe('contract-broken');
  });

  it('is checked too if it is a function at another server', async () => {
    const maker = (await startServer({}, 'third')).exportObject({ make: () => () => 'yes' }, { methods: { make: {} } });
    const { plain, client } = await serve(
      Bank,
      { ask: (callback) => callback(ENTRY) },
      { server: { references: 'any' } },
    );
    expect((await failureOf(plain.ask(await client.stub(maker).make()))).reason).toBe('validation-failed');
  });
});

describe('a stream argument in a contract', () => {
  const Bank = defineContract('Bank', { upload: { args: [streamOf(Entry)], result: z.unknown() } });

  it("gives the method each item's output", async () => {
    const { stub } = await serve(Bank, { upload: all });
    expect(await stub.upload(streamOfValues(ENTRY, ENTRY))).toEqual([{ amount: 1 }, { amount: 1 }]);
  });

  it('ends at the first item that does not fit, and must be a stream', async () => {
    const { plain, server } = await serve(Bank, { upload: all });
    const error = await failureOf(plain.upload(streamOfValues(ENTRY, { amount: 'two' }, ENTRY)));
    expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', outcome: 'ran', issues: [{ path: ['amount'] }] });
    expect(await failureOf(plain.upload([ENTRY]))).toMatchObject({ code: 'INVALID_ARGUMENT', outcome: 'not-run' });
    await expect.poll(() => server.stats()).toMatchObject(AT_REST);
  });

  it('gives no more items to a method that reads on after one that does not fit', async () => {
    const upload = async (items) => [(await failureOf(items.next())).code, (await items.next()).done];
    const { plain } = await serve(Bank, { upload });
    expect(await plain.upload(streamOfValues({ amount: 'one' }, ENTRY))).toEqual(['INVALID_ARGUMENT', true]);
  });
});

describe('an object in a contract', () => {
  const Bank = defineContract('Bank', {
    open: { result: Account },
    each: { stream: Account },
    read: { args: [Account], result: z.unknown() },
  });
  const bankWith = (open, options) =>
    serve(Bank, { open, each: () => streamOfValues(open()), read: (other) => other.last() }, options);

  it('arrives as a stub with its own contract', async () => {
    const { stub, server } = await bankWith(() => byReference(account, { contract: Account }));
    for (const opened of [await stub.open(), ...(await all(stub.each()))]) {
      expect([Object.keys(opened), await opened.last()]).toEqual([['last', 'close'], { amount: 1 }]);
      expect(await failureOf(opened.close())).toBeInstanceOf(Frozen);
      opened[Symbol.dispose]();
    }
    await expect.poll(() => server.stats()).toMatchObject(AT_REST);
  });

  it.each([
    ['bare', () => account],
    ['wrapped without the contract', () => byReference(account, { methods: { last: {} } })],
    ['wrapped with another contract', () => byReference(account, { contract: defineContract('Other', { last: {} }) })],
  ])('is not sent if it is %s', async (_, open) => {
    expect(await failureOf((await bankWith(open)).stub.open())).toMatchObject({
      code: 'INTERNAL',
      reason: 'contract-broken',
    });
  });

  it("is checked by the server if it is the caller's own", async () => {
    const { plain } = await bankWith(() => undefined);
    const own = (last) => byReference({ last: () => last }, { methods: { last: {} } });
    expect(await plain.read(own(ENTRY))).toEqual({ amount: 1 });
    expect((await failureOf(plain.read(own({ amount: 'one' })))).code).toBe('INVALID_ARGUMENT');
  });

  it("is not called beyond its contract if it is the caller's own", async () => {
    const Reader = defineContract('Reader', { read: { args: [Account], result: z.unknown() } });
    const { plain } = await serve(Reader, { read: (other) => refOf(other).invoke('unlisted') });
    const own = byReference({ unlisted: () => 'unchecked' }, { methods: { unlisted: {} } });
    expect((await failureOf(plain.read(own))).code).toBe('NO_SUCH_METHOD');
  });

  it.each([
    ['the export', { exported: { references: [id('third')] } }],
    ['the server', { server: { references: 'any' } }],
  ])('may be at another server if references on %s says so', async (_, options) => {
    const ref = (await startServer({}, 'third')).exportObject({ ...account, ...mirror() }, { contract: Account });
    expect(await (await bankWith(() => undefined, options)).stub.read(ref)).toEqual({ amount: 1 });
    expect((await failureOf((await bankWith(() => undefined)).stub.read(ref))).reason).toBe('reference-not-allowed');
  });
});
