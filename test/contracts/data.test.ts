import { type } from 'arktype';
import { AccessError, createRegistry, defineContract, refOf, UnicastRemoteObject, withOptions } from 'securecall';
import { assertServerPromise, createTestPair } from 'securecall/testing';
import { describe, expect, it, onTestFinished } from 'vitest';
import { z } from 'zod';
import { failureOf, gate, id, pki, startClient, startServer } from '../support/world.js';
import { LIBRARIES } from './libraries.js';
import { all, serve, streamOfValues } from './serve.js';

const ROW = { name: 'carol', passwordHash: 'secret', cards: [{ last: 1234, number: 'secret' }] };
const SHOWN = { name: 'carol', cards: [{ last: 1234 }] };

describe.each(Object.entries(LIBRARIES))(
  'a contract written with %s',
  (_, { text, maybeText, amount, length, user }) => {
    const Shop = defineContract('Shop', {
      measure: { args: [length, maybeText], result: length },
      pay: { args: [user, amount] },
      find: { args: [text], result: user },
      list: { args: [text], stream: user },
    });
    const calls = [];
    const impl = {
      measure: (size, unit = 'cm') => `${size}${unit}`,
      pay: (...args) => calls.push(args),
      find: (name) => (name === 'carol' ? ROW : { name: 7, cards: 'secret' }),
      list: (name) => streamOfValues(ROW, impl.find(name)),
      notListed: () => 'secret',
    };

    it("gives the method, and then the caller, the schemas' outputs", async () => {
      const { stub } = await serve(Shop, impl);
      expect([await stub.measure('ten chars.'), await stub.measure('one', 'meters')]).toEqual([4, 7]);
      expect(await stub.pay(SHOWN, 1n)).toBeUndefined();
    });

    it('refuses wrong, missing and surplus arguments, with their paths and without their values', async () => {
      const { plain } = await serve(Shop, impl);
      calls.length = 0;
      for (const [args, paths] of [
        [
          [{ name: 'carol', cards: [{ last: 'hunter2' }] }, 'hunter2'],
          [[0, 'cards', 0, 'last'], [1]],
        ],
        [[SHOWN], [[1]]],
        [[SHOWN, 1n, 'hunter2'], [[2]]],
      ]) {
        const error = await failureOf(plain.pay(...args));
        expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', outcome: 'not-run' });
        expect(error.issues.map(({ path }) => path)).toEqual(paths);
        expect(JSON.stringify([error.message, error.issues])).not.toContain('hunter2');
      }
      expect(calls).toEqual([]);
    });

    it('sends no field that a result or an item does not list, and leaves the original whole', async () => {
      const { plain } = await serve(Shop, impl);
      expect([await plain.find('carol'), ...(await all(plain.list('carol')))]).toEqual([SHOWN, SHOWN, SHOWN]);
      expect(ROW.cards[0].number).toBe('secret');
    });

    it('answers a result or an item that does not fit with INTERNAL, and logs where', async () => {
      const { stub, logged } = await serve(Shop, impl);
      for (const error of [await failureOf(stub.find('other')), await failureOf(all(stub.list('other')))]) {
        expect(error).toMatchObject({ code: 'INTERNAL', outcome: 'ran', reason: 'contract-broken' });
        expect(error.issues).toBeUndefined();
      }
      expect(logged.map(({ issues }) => issues.map(({ path }) => path[0]).sort())).toEqual(
        Array(2).fill(['cards', 'name']),
      );
      expect(JSON.stringify(logged)).not.toContain('secret');
    });

    it('describes its parameters in the reference', async () => {
      const { ref } = await serve(Shop, impl);
      expect(ref.toJSON().methods.pay.signature).toMatch(
        /^\(\{ (?=.*name: string)(?=.*cards: \{ last: number \}\[\]).* \}, bigint\)$/,
      );
    });
  },
);

describe('what a method throws under a contract', () => {
  class Overdrawn extends Error {
    shortBy = 5n;
  }
  class Shared extends Error {}
  const Bank = defineContract('Bank', {
    pay: { errors: { Overdrawn } },
    list: { stream: z.string(), errors: [Overdrawn] },
    other: {},
  });
  const database = () => Object.assign(new Error('password authentication failed'), { code: '28P01' });
  const throwing = (thrown, server) => {
    const pay = () => Promise.reject(thrown);
    async function* list() {
      yield await pay();
    }
    return serve(Bank, { pay, other: pay, list }, { server });
  };

  it('arrives as an instance if the method lists it, without an unlisted cause', async () => {
    const { stub } = await throwing(new Overdrawn('too little', { cause: database() }));
    for (const error of [await failureOf(stub.pay()), await failureOf(all(stub.list()))]) {
      expect(error).toBeInstanceOf(Overdrawn);
      expect([error.message, error.shortBy, error.cause]).toEqual(['too little', 5n, undefined]);
    }
    expect(await failureOf(stub.other())).toMatchObject({ code: 'INTERNAL', outcome: 'ran' });
  });

  it.each([database(), 'password', { message: 'password' }, new AggregateError([database()], 'password')])(
    'is logged, and arrives as INTERNAL, if it is %s',
    async (thrown) => {
      const { plain, logged } = await throwing(thrown);
      for (const error of [await failureOf(plain.pay()), await failureOf(all(plain.list()))]) {
        expect(error).toMatchObject({ code: 'INTERNAL', outcome: 'ran' });
        expect([error.message.includes('password'), error.cause]).toEqual([false, undefined]);
      }
      expect(logged.map(({ error }) => error.includes('password'))).toEqual([true, true]);
    },
  );

  it('leaves out the members of a listed AggregateError that are not listed themselves', async () => {
    const thrown = new AggregateError([database(), new Overdrawn('too little')]);
    const { stub } = await throwing(thrown, { errors: { AggregateError } });
    expect((await failureOf(stub.pay())).errors.map(({ message }) => message)).toEqual(['too little']);
  });

  it("arrives if it is a RemoteError, in the server's errors, or what maskError gave", async () => {
    const messageOf = async (...how) => (await failureOf((await throwing(...how)).stub.pay())).message;
    expect(await messageOf(new AccessError('not yours'))).toContain('not yours');
    expect(await messageOf(new Shared('shared'), { errors: { Shared } })).toBe('shared');
    expect(await messageOf(database(), { maskError: () => new Error('try later') })).toBe('try later');
  });
});

describe('a contract', () => {
  it('never loses the rules of a method, however they are given', async () => {
    const [contract, impl] = [defineContract('Vault', { open: {} }), { open() {} }];
    const rules = { open: { allow: [id('bob')] } };
    for (const methods of [
      new Map(Object.entries(rules)),
      Promise.resolve(rules),
      { open: Promise.resolve(rules.open) },
    ])
      expect(await failureOf(serve(contract, impl, { exported: { methods } }))).toMatchObject({
        code: 'INVALID_ARGUMENT',
      });
    const { stub } = await serve(contract, impl, { exported: { methods: Object.create(rules) } });
    expect((await failureOf(stub.open())).reason).toBe('not-allowed');
  });

  const Echo = defineContract('Echo', {
    echo: { args: [z.unknown()], result: z.unknown(), idempotent: true },
    filter: { result: z.unknown() },
  });
  const impl = { echo: (value) => value, filter: () => ({ where: { [Symbol('or')]: [1] } }), hidden: () => 1 };

  it('gives a stub its methods and no others, and keeps them in derived stubs', async () => {
    const { stub, plain } = await serve(Echo, impl);
    for (const each of [stub, withOptions(stub, { timeoutMs: 5000 }), (await startClient('bob')).stub(stub)]) {
      expect([Object.keys(each), each.hidden, each.onModuleInit, each.then]).toEqual([
        ['echo', 'filter'],
        undefined,
        undefined,
        undefined,
      ]);
      expect(await each.echo(1)).toBe(1);
    }
    expect((await failureOf(plain.hidden())).code).toBe('NO_SUCH_METHOD');
    expect(refOf(stub).toJSON()).toMatchObject({ name: 'Echo', methods: { echo: { idempotent: true } } });
  });

  it('refuses a symbol key that holds data, in either direction', async () => {
    const { stub } = await serve(Echo, impl);
    expect(await failureOf(stub.echo(impl.filter()))).toMatchObject({
      message: expect.stringContaining('args[0].where'),
      outcome: 'not-run',
    });
    expect(await failureOf(stub.filter())).toMatchObject({
      message: expect.stringContaining('result.where'),
      outcome: 'ran',
    });
  });

  it('takes rules for single methods', async () => {
    const { stub } = await serve(Echo, impl, {
      exported: { allow: [id('bob')], methods: { echo: { allow: 'authenticated' } } },
    });
    expect(await stub.echo(1)).toBe(1);
    expect((await failureOf(stub.filter())).code).toBe('ACCESS_DENIED');
  });

  it('keeps calls in order behind checks that do not wait, and awaits those that do', async () => {
    const started = [];
    const note = (number) => void started.push(number);
    const slow = z.number().refine(async (number) => number > 0);
    const Steps = defineContract('Steps', {
      a: { args: [z.number()] },
      b: { args: [z.number()] },
      slow: { args: [slow] },
    });
    const { stub } = await serve(
      Steps,
      { a: note, b: note, slow: note },
      { exported: { methods: { b: { authorize: () => true } } } },
    );
    await Promise.all([stub.a(0), stub.b(1), stub.a(2), stub.b(3)]);
    await stub.slow(4);
    expect((await failureOf(stub.slow(-1))).code).toBe('INVALID_ARGUMENT');
    expect(started).toEqual([0, 1, 2, 3, 4]);
  });

  it('does not run a call whose caller was revoked while its arguments were checked', async () => {
    const [checking, checked, ran] = [gate(), gate(), []];
    const slow = z.number().refine(() => (checking.open(), checked.opened));
    const { stub, server } = await serve(defineContract('Slow', { run: { args: [slow] } }), {
      run: (n) => ran.push(n),
    });
    const failure = failureOf(stub.run(1));
    await checking.opened;
    server.revoke({ principal: id('alice') });
    checked.open(true);
    expect(await failure).toMatchObject({ reason: 'principal-revoked', outcome: 'not-run' });
    expect(ran).toEqual([]);
  });

  it('sends no unlisted field if an arktype schema cannot be made to drop it', async () => {
    const row = type({ a: 'number' });
    const result = {
      '~standard': row['~standard'],
      onDeepUndeclaredKey(action) {
        if (action === 'delete') throw new Error('the union is indeterminate');
        return row.onDeepUndeclaredKey(action);
      },
    };
    const Rows = defineContract('Rows', { get: { result } });
    const { stub } = await serve(Rows, { get: () => ({ a: 1, hash: 'secret' }) });
    expect((await failureOf(stub.get())).reason).toBe('contract-broken');
  });

  it('works in a lookup, a UnicastRemoteObject and the test kit', async () => {
    class Service extends UnicastRemoteObject {
      echo(value) {
        return value;
      }
      filter() {}
    }
    const server = await startServer();
    const registry = await createRegistry(server);
    await registry.bind('echo', new Service(server, { contract: Echo }).ref);
    const pair = await createTestPair(impl, { contract: Echo }, { pki });
    onTestFinished(() => pair.close());
    const found = await (await startClient('alice')).naming.lookup(`//127.0.0.1:${server.port}/echo`, Echo);
    for (const stub of [found, await registry.lookup('echo', Echo), pair.stub]) {
      expect([await stub.echo(1), stub.hidden]).toEqual([1, undefined]);
    }
    const exported = { contract: Echo, methods: { filter: { allow: 'anyone' } } };
    const search = () =>
      assertServerPromise('only known callers', { exported }, ({ caller }) => caller.principals.length > 0);
    expect(search).toThrow('Echo.filter');
  });

  it('with 200 methods fits a registry', async () => {
    const wide = z.object(Object.fromEntries(Array.from({ length: 30 }, (_, i) => [`field${i}`, z.string()])));
    const each = (value) => Object.fromEntries(Array.from({ length: 200 }, (_, i) => [`methodNumber${i}`, value]));
    const { server, ref } = await serve(
      defineContract('Wide', each({ args: [wide], result: wide })),
      each(() => undefined),
    );
    await expect((await createRegistry(server)).bind('wide', ref)).resolves.toBeUndefined();
  });

  it.each([
    ['a misspelt key', { pay: { arg: [] } }, 'args'],
    ['a tuple for args', { pay: { args: z.tuple([]) } }, 'must be a list'],
    ['something that is no schema', { pay: { args: [String] } }, 'args[0]'],
    ['a result that is undefined', { pay: { result: undefined } }, 'result'],
    ['both a result and a stream', { pay: { result: z.string(), stream: z.string() } }, 'not both'],
    ['a method named then', { then: {} }, 'rename'],
  ])('cannot be defined with %s', (_, methods, text) => {
    expect(() => defineContract('Bad', methods)).toThrow(text);
  });

  it.each([
    ['an object that lacks a method', { echo() {} }, {}, 'no method "filter"'],
    ['rules for a method that it lacks', impl, { methods: { hidden: {} } }, 'the contract has no method'],
    ['a validator beside its own', impl, { methods: { echo: { args: z.tuple([]) } } }, 'args'],
    ['something else as the contract', impl, { contract: { name: 'Echo' } }, 'defineContract'],
  ])('cannot be exported with %s', async (_, object, exported, text) => {
    await expect(serve(Echo, object, { exported })).rejects.toThrow(text);
  });
});
