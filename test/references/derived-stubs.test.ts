import { inspect } from 'node:util';
import Fastify from 'fastify';
import {
  byReference,
  callContext,
  ClientAuthentication,
  constrained,
  createRegistry,
  currentCall,
  defineContract,
  withConstraints,
  withOptions,
} from 'securecall';
import { describe, expect, it } from 'vitest';
import { id, issuer, startServer } from '../support/world.js';
import { startShop, times, who } from '../client/logins/scene.js';

const ANONYMOUS = { require: [ClientAuthentication.NO] };
const cart = () => byReference({ who, cart }, { methods: { who: {}, cart: {} } });

describe('stubs that derive from one stub', () => {
  it('each call under their own terms, whatever the others have negotiated', async () => {
    const { stub } = await startShop();
    const [alice, bob] = [await issuer.token('alice'), await issuer.token('bob')];
    const wrongServer = { require: ['ServerAuthentication.YES', { ServerMinPrincipal: [id('other')] }] };
    const rightServer = { require: ['ServerAuthentication.YES', { ServerMinPrincipal: [id('server')] }] };
    const ways = [
      ['web', () => withConstraints(stub, rightServer)],
      ['refused', () => withConstraints(stub, wrongServer)],
      ['anonymous', () => withConstraints(stub, ANONYMOUS)],
      ['alice', () => withConstraints(withOptions(stub, { token: alice }), rightServer)],
      ['bob', () => withOptions(withConstraints(stub, rightServer), { token: bob })],
      ['refused', () => withOptions(withConstraints(stub, wrongServer), { token: bob })],
      ['bob', () => withConstraints(withOptions(stub, { token: bob }), { prefer: ANONYMOUS.require })],
      ['refused', () => withConstraints(withOptions(stub, { token: bob }), ANONYMOUS)],
      ['refused', () => withConstraints(withConstraints(stub, wrongServer), rightServer)],
      ['web', () => withOptions(stub, { timeoutMs: 5000 })],
    ];
    for (const order of [ways, ways.toReversed()]) {
      const seen = [];
      for (const [, derive] of order)
        seen.push(
          await derive()
            .who()
            .catch(() => 'refused'),
        );
      expect(seen).toEqual(order.map(([expected]) => expected));
    }
  });

  it('are, under a contract, frozen objects of its methods', async () => {
    const { web, ref } = await startShop();
    const derive = () => withOptions(web.stub(ref, defineContract('shop', { who: {}, via: {} })), {});
    expect([Object.keys(derive()), Object.isFrozen(derive())]).toEqual([['who', 'via'], true]);
    expect(['who' in derive(), 'claims' in derive(), derive().claims]).toEqual([true, false, undefined]);
    expect(() => Object.assign(derive(), { who: 1 })).toThrow(TypeError);
    expect(() => Object.defineProperty(derive(), 'more', { value: 1 })).toThrow(TypeError);
    const stub = derive();
    const before = stub.who;
    expect([{ ...stub }.who, stub.who, inspect(stub)]).toEqual([before, before, String(stub)]);
  });
});

describe('an object that arrives inside a constrained block', () => {
  const impl = {
    cart,
    async *carts() {
      yield cart();
    },
    give: (callback) => callback(cart()),
  };

  it('keeps its constraints after the block, by every route', async () => {
    const { stub } = await startShop({ impl });
    const given = [];
    const [result, items] = await constrained(ANONYMOUS, async () => {
      await stub.give((each) => void given.push(each));
      return [await stub.cart(), await stub.carts()];
    });
    const arrived = [result, await result.cart(), ...given];
    for await (const item of items) arrived.push(item);
    expect(await times(4, (n) => arrived[n].who())).toEqual(Array(4).fill('anonymous'));
    expect(await (await stub.cart()).who()).toBe('web');
  });

  it('keeps them when it was looked up, apart from what the registry had to prove', async () => {
    const { web, ref } = await startShop();
    const server = await startServer({}, 'registry');
    await createRegistry(server, { writers: 'authenticated' });
    const url = `//127.0.0.1:${server.port}`;
    await web.naming.bind(`${url}/shop`, ref);
    const registryOnly = ['ServerAuthentication.YES', { ServerMinPrincipal: [id('registry')] }];
    const require = [...ANONYMOUS.require, ...registryOnly];
    const found = await constrained({ require }, () => web.naming.lookup(`${url}/shop`));
    expect([await found.who(), await (await web.naming.lookup(`${url}/shop`)).who()]).toEqual(['anonymous', 'web']);
  });

  it('does not gather a copy of them with each further object', async () => {
    const { stub } = await startShop({ impl });
    let object = stub;
    for (let hop = 0; hop < 3; hop++) object = await constrained({ prefer: ['Integrity.YES'] }, () => object.cart());
    expect((await callContext(object, 'who')).attempts[0].preferences).toHaveLength(1);
  });
});

it('an object that arrives through a stub keeps its token, and not its metadata', async () => {
  const seen = () => [who(), currentCall().metadata];
  const { as } = await startShop({ impl: { open: () => byReference({ seen }, { methods: { seen: {} } }) } });
  const opened = await withOptions(await as('alice'), { metadata: { 'request-id': 'r1' } }).open();
  expect(await opened.seen()).toEqual(['alice', {}]);
});

it('a stub decorates Fastify, with a contract or without, and serves its routes', async () => {
  const { web, ref, stub } = await startShop();
  const app = Fastify()
    .decorate('plain', stub)
    .decorate('typed', web.stub(ref, defineContract('shop', { who: {} })));
  app.get('/', () => Promise.all([app.plain.who(), app.typed.who()]));
  expect((await app.inject('/')).json()).toEqual(['web', 'web']);
});

it('metadata that is refused has its faulty key named', async () => {
  const { stub } = await startShop();
  expect(() => withOptions(stub, { metadata: { a: '', 'request-id': undefined } })).toThrow(
    '"request-id" is no string',
  );
});
