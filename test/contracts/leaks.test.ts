import { inspect } from 'node:util';
import { scope, type } from 'arktype';
import { byReference, callbackOf, defineContract } from 'securecall';
import { describe, expect, it } from 'vitest';
import * as yup from 'yup';
import { z } from 'zod';
import { recordingLogger } from '../support/logs.js';
import { failureOf, id, startClient, startServer } from '../support/world.js';
import { all, serve, streamOfValues } from './serve.js';

const SECRET = 'hunter2';
const User = z.object({ id: z.string() });

class Model {
  #id = 'u1';
  password = SECRET;
  get id() {
    return this.#id;
  }
  toJSON() {
    return { id: this.id, password: this.password };
  }
}

const HOLDERS = [
  () => ({ id: 'u1', password: SECRET }),
  () => new Model(),
  () => Object.assign(new Error(SECRET), { id: 'u1' }),
  () => Object.assign(new Map([['password', SECRET]]), { id: 'u1' }),
];

describe('unlisted fields', () => {
  const ark = type({ id: 'string' });
  const row = yup.object({ id: yup.string() }).strict();
  const tree = scope({ node: { 'user?': ark, 'next?': 'node' } }).export().node;

  it.each([
    ['arktype', ark, (user) => user],
    ['an arktype list', ark.array(), (user) => [user]],
    ['an arktype tuple', type(['string', '...', type('number[]'), ark]), (user) => ['a', 1, user]],
    ['an arktype record', type({ '[string]': ark }), (user) => ({ first: user })],
    ['an arktype union', type({ user: ark.or('null'), at: 'Date' }), (user) => ({ user, at: new Date(0) })],
    ['an arktype morph', ark.pipe((user) => user), (user) => user],
    ['a recursive arktype', tree, (user) => ({ next: { next: { user } } })],
  ])('do not leave through %s, whatever object holds them', async (_, result, around) => {
    const contract = defineContract('Users', { get: { args: [z.number()], result } });
    const { stub } = await serve(contract, { get: (index) => around(HOLDERS[index]()) });
    for (const index of HOLDERS.keys()) expect(await stub.get(index)).toStrictEqual(around({ id: 'u1' }));
  });

  it.each([
    ['yup', yup.object({ id: yup.string() }), (user) => user],
    ['a strict yup list', yup.array(row), (user) => [user]],
    ['a yup tuple', yup.tuple([yup.string(), row]), (user) => ['a', user]],
    [
      'a lazy yup field',
      yup.object({ user: yup.lazy(() => row), at: yup.date() }),
      (user) => ({ user, at: new Date(0) }),
    ],
  ])('do not leave through %s', async (_, stream, around) => {
    const list = () => streamOfValues(around(HOLDERS[0]()), around(new Model()));
    const { stub } = await serve(defineContract('Users', { list: { stream } }), { list });
    expect(await all(stub.list())).toStrictEqual([around({ id: 'u1' }), around({ id: 'u1' })]);
  });

  it('are warned of, once, where a library of unknown habits checks what is sent', async () => {
    const schemaOf = (vendor) => ({ '~standard': { version: 1, vendor, validate: (value) => ({ value }) } });
    const args = [schemaOf('arrives'), callbackOf({ args: [schemaOf('told')], result: schemaOf('arrives') })];
    const contract = defineContract('Users', { get: { args, stream: schemaOf('streamed') } });
    const { logger, warnings } = recordingLogger();
    const server = await startServer({ logger });
    for (const impl of [{ get() {} }, { get() {} }]) server.exportObject(impl, { contract });
    expect(warnings.map(({ library }) => library)).toEqual(['told', 'streamed']);
    const Held = defineContract('Held', { get: { result: schemaOf('returned') } });
    const open = () => byReference({ get() {} }, { contract: Held });
    await (await startClient('alice')).stub(server.exportObject({ open }, { methods: { open: {} } })).open();
    expect(warnings.at(-1).library).toBe('returned');
  });
});

describe('a listed error', () => {
  class Declined extends Error {}
  class Stolen extends Declined {}
  const thrower = (errors, error, options) =>
    serve(defineContract('Cards', { pay: { errors } }), { pay: () => Promise.reject(error) }, options);

  it('carries no unlisted error in its fields, at any depth', async () => {
    const hidden = new Error(SECRET);
    const fields = { original: hidden, tries: [{ by: new Map([['db', hidden]]) }], earlier: new Declined('first') };
    const { stub } = await thrower({ Declined }, Object.assign(new Declined('no'), fields));
    const error = await failureOf(stub.pay());
    expect(inspect(error, { depth: 9 })).not.toContain(SECRET);
    expect(error.earlier).toBeInstanceOf(Declined);
  });

  it.each([
    ['zod', User],
    ['arktype', type({ id: 'string' })],
  ])(
    "carries only the output of its fields' %s schema, as do its subclasses and its nested instances",
    async (_, fields) => {
      const secrets = { id: 'u1', card: SECRET, code: SECRET };
      const inner = Object.assign(new Stolen('no', { cause: new Declined(SECRET) }), secrets);
      class Outer extends Error {}
      for (const thrown of [inner, Object.assign(new Outer('no'), { inner })]) {
        const { ref } = await thrower({ Declined: { class: Declined, fields }, Outer }, thrown, {
          server: { errors: { Stolen } },
        });
        const caller = await startClient('bob', { errors: { Stolen } });
        const error = await failureOf(caller.stub(ref, defineContract('Cards', { pay: { errors: { Outer } } })).pay());
        expect((error.inner ?? error).id).toBe('u1');
        expect(inspect(error, { depth: 9 })).not.toContain(SECRET);
      }
    },
  );

  it('is held back, and logged, if its fields do not fit', async () => {
    const { stub, logged } = await thrower({ Declined: { class: Declined, fields: User } }, new Declined(SECRET));
    const error = await failureOf(stub.pay());
    expect([error.code, error.outcome, error.message]).toEqual(['INTERNAL', 'ran', 'Cards.pay: the method failed']);
    expect(logged[0].error).toContain('errors.Declined: the fields do not fit');
  });

  it.each([[() => 1], [/a/]])('is held back, and logged, if its schema lets %s into its fields', async (retry) => {
    const errors = { Declined: { class: Declined, fields: z.object({ retry: z.any() }) } };
    const { stub, logged } = await thrower(errors, Object.assign(new Declined(SECRET), { retry }));
    expect(await failureOf(stub.pay())).toMatchObject({ code: 'INTERNAL', message: 'Cards.pay: the method failed' });
    expect(logged[0].error).toContain('fields');
  });
});

describe('an object that is returned under another contract of the same name', () => {
  class Frozen extends Error {}
  const cents = () => z.number().transform((units) => units * 100);
  const Public = defineContract('Account', {
    owner: { stream: User },
    pay: { args: [z.object({ amount: z.number().max(100).pipe(cents()) })], result: z.any() },
    check: {},
  });
  const Internal = defineContract('Account', {
    owner: { stream: User.extend({ password: z.string() }) },
    pay: {
      args: [z.object({ amount: cents(), free: z.boolean().optional(), via: z.string().default('card') }), z.any()],
      result: z.any(),
    },
    check: { errors: { Frozen } },
    wipe: {},
  });
  const impl = {
    owner: () => streamOfValues({ id: 'u1', password: SECRET }),
    pay: (order) => order,
    check: () => Promise.reject(new Frozen(SECRET)),
    wipe() {},
  };
  const Bank = defineContract('Bank', { open: { result: Public } });

  it('offers only what both contracts allow', async () => {
    const { plain } = await serve(Bank, {
      open: () => byReference(impl, { contract: Internal, methods: { wipe: {} } }),
    });
    const account = await plain.open();
    expect(await all(account.owner())).toEqual([{ id: 'u1' }]);
    expect(await account.pay({ amount: 2, free: true })).toEqual({ amount: 200, via: 'card' });
    const calls = [account.pay({ amount: 101 }), account.pay({ amount: 1 }, 'more'), account.check(), account.wipe()];
    const codes = (await Promise.all(calls.map(failureOf))).map(({ code }) => code);
    expect(codes).toEqual(['INVALID_ARGUMENT', 'INVALID_ARGUMENT', 'INTERNAL', 'NO_SUCH_METHOD']);
  });

  it('is warned of if it is an export of its own, which cannot be narrowed', async () => {
    const { logger, warnings } = recordingLogger();
    const open = () => server.exportObject(impl, { contract: Internal });
    const { server, stub } = await serve(Bank, { open }, { server: { logger } });
    await stub.open();
    expect(warnings).toMatchObject([{ contract: 'Account', declared: 'Account' }]);
  });
});

it("a caller's reference to her own server is held to the declared contract, both ways", async () => {
  const Listener = defineContract('Listener', { joined: { args: [User], result: z.boolean() } });
  const Room = defineContract('Room', { watch: { args: [Listener], result: z.string() } });
  const watch = (listener) => listener.joined({ id: 'u1', password: SECRET }).catch(({ reason }) => reason);
  const client = await startClient('server');
  const { stub } = await serve(Room, { watch }, { exported: { references: [id('alice')] }, server: { client } });
  const heard = [];
  const own = (await startServer({}, 'alice')).exportObject(
    { joined: (user) => heard.push(user) },
    { methods: { joined: {} } },
  );
  expect([await stub.watch(own), heard]).toEqual(['validation-failed', [{ id: 'u1' }]]);
});
