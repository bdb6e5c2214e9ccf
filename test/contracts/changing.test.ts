import { byReference, defineContract, withOptions } from 'securecall';
import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { failureOf, gate, startClient } from '../support/world.js';
import { all, serve, streamOfValues } from './serve.js';

const OldOrder = z.object({ id: z.string() });
const Order = OldOrder.extend({ tags: z.array(z.string()).default([]) });

function contractOf(order) {
  const Cart = defineContract('Cart', { get: { result: order } });
  return {
    Cart,
    Orders: defineContract('Orders', { get: { result: order }, list: { stream: order }, cart: { result: Cart } }),
  };
}

const old = contractOf(OldOrder);
const order = { id: 'o1' };
const impl = {
  get: () => order,
  list: () => streamOfValues(order),
  cart: () => byReference({ get: () => order }, { contract: old.Cart }),
};
const everything = async (stub) => [await stub.get(), ...(await all(stub.list())), await (await stub.cart()).get()];

it('ignores surplus arguments that are all undefined, and refuses any other', async () => {
  const { plain } = await serve(defineContract('Echo', { count: { args: [z.string()], result: z.number() } }), {
    count: (...args) => args.length,
  });
  expect(await plain.count('a', undefined, undefined)).toBe(1);
  expect((await failureOf(plain.count('a', undefined, null))).reason).toBe('validation-failed');
});

describe('checkResults', () => {
  it("gives an older server's results, items and objects the caller's defaults, for a stub or a whole client", async () => {
    const { ref, client } = await serve(old.Orders, impl);
    const { Orders } = contractOf(Order);
    const checking = (await startClient('bob', { checkResults: true })).stub(ref, Orders);
    const [bare, filled] = [Array(3).fill(order), Array(3).fill({ id: 'o1', tags: [] })];
    expect(await everything(client.stub(ref, Orders))).toEqual(bare);
    expect(await everything(withOptions(client.stub(ref, Orders), { checkResults: true }))).toEqual(filled);
    expect(await everything(checking)).toEqual(filled);
    expect(await withOptions(checking, { checkResults: false }).get()).toEqual(order);
  });

  it.each([
    ['does not fit', OldOrder.extend({ total: z.number() })],
    ['makes the schema reject', OldOrder.refine(() => Promise.reject(new Error('down')))],
  ])('fails a call that has run if its answer %s, and stops the stream', async (_, schema) => {
    const stopped = gate();
    async function* list() {
      try {
        for (;;) yield order;
      } finally {
        stopped.open();
      }
    }
    const { ref, client } = await serve(old.Orders, { ...impl, list });
    const stub = withOptions(client.stub(ref, contractOf(schema).Orders), { checkResults: true });
    for (const error of [await failureOf(stub.get()), await failureOf(all(stub.list()))]) {
      expect(error).toMatchObject({ code: 'INTERNAL', reason: 'contract-broken', outcome: 'ran', object: 'Orders' });
    }
    await stopped.opened;
  });

  it('is refused for a stub that has no contract to check by', async () => {
    const { plain } = await serve(old.Orders, impl);
    expect(() => withOptions(plain, { checkResults: true })).toThrow('needs a stub with a contract');
  });
});

describe('defineContract', () => {
  class Gone extends Error {}
  const args = [z.string(), z.string()];

  it.each([
    ...[['a'], ['a', 'a'], ['a', 'b c'], ['a', '__proto__'], 'ab'].map((params) => [{ args, params }, 'params must']),
    ...[200, 401, 407, 408, 421, 425, 429, 500, 404.5, '404'].map((status) => [
      { errors: { Gone: { class: Gone, status } } },
      'status must',
    ]),
    [{ errors: { Gone: { class: Gone, fields: undefined } } }, 'fields must'],
    [{ errors: { Gone: { class: Gone, feilds: Order } } }, 'did you mean "fields"'],
    [{ errors: { Gone: { status: 404 } } }, 'classes that extend Error'],
    [{ description: 7 }, 'description must'],
  ])('refuses %o', (get, message) => {
    expect(() => defineContract('Orders', { get })).toThrow(message);
  });
});
