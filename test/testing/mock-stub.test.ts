import { callbackOf, currentCall, defineContract, streamOf, withOptions } from 'securecall';
import { mockStub, runAs } from 'securecall/testing';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { z } from 'zod';
import { all, streamOfValues } from '../contracts/serve.js';
import { connect, failureOf, gate, id, issuer } from '../support/world.js';

class OutOfStock extends Error {}
const Cart = defineContract('Cart', { size: { result: z.number() } });
const Stock = defineContract('Stock', {
  reserve: { args: [z.object({ sku: z.string() })], result: z.object({ id: z.bigint() }), errors: [OutOfStock] },
  pay: { args: [z.number()], result: z.number(), once: true },
  who: { result: z.any() },
  double: { args: [streamOf(z.number())], stream: z.number() },
  ask: { args: [callbackOf({ result: z.string() })], result: z.string() },
  cart: { result: Cart },
});
const who = () => ({ principals: currentCall().caller.principals, metadata: currentCall().metadata });

describe('a mock', () => {
  it('copies arguments and results, and strips what the contract does not list', async () => {
    const reserve = vi.fn((line) => ((line.sku = 'changed'), { id: 1n, secret: 'x' }));
    const line = { sku: 'a1', extra: true };
    expect(await mockStub(Stock, { reserve }).reserve(line)).toEqual({ id: 1n });
    expect([line.sku, reserve.mock.calls]).toEqual(['a1', [[{ sku: 'changed' }]]]);
  });

  it.each([
    ['bad arguments', () => ({ id: 1n }), 5, { code: 'INVALID_ARGUMENT', outcome: 'not-run' }],
    ['a bad result', () => ({ id: 1 }), 'a1', { code: 'INTERNAL', reason: 'contract-broken' }],
    ['an unlisted error', () => Promise.reject(new RangeError('x')), 'a1', { code: 'INTERNAL', outcome: 'ran' }],
    ['a listed error', () => Promise.reject(new OutOfStock()), 'a1', expect.any(OutOfStock)],
    ['a method that was left out', undefined, 'a1', { code: 'NO_SUCH_METHOD' }],
  ])('fails on %s as a real call does', async (_, reserve, sku, expected) => {
    expect({ error: await failureOf(mockStub(Stock, { reserve }).reserve({ sku })) }).toMatchObject({
      error: expected,
    });
  });

  it('carries streams, callbacks, other mocks and calls that run once', async () => {
    const stock = mockStub(Stock, {
      async *double(numbers) {
        for await (const number of numbers) yield 2 * number;
      },
      ask: (callback) => callback(),
      cart: () => mockStub(Cart, { size: () => 3 }),
      pay: (amount) => amount,
    });
    expect(await all(stock.double(streamOfValues(1, 2)))).toEqual([2, 4]);
    expect([await stock.ask(() => 'yes'), await (await stock.cart()).size()]).toEqual(['yes', 3]);
    expect(await withOptions(stock, { idempotencyKey: 'k' }).pay(5)).toBe(5);
  });

  it('takes call options, and tells each call from the others', async () => {
    const stock = mockStub(Stock, { who, cart: () => gate().opened });
    const tokens = [await issuer.token('alice'), () => issuer.token('bob'), 'not a JWT'];
    const answers = await Promise.all(tokens.map((token) => withOptions(stock, { token, metadata: { a: 'b' } }).who()));
    expect(answers.map(({ principals }) => principals)).toEqual([
      [issuer.principal('alice')],
      [issuer.principal('bob')],
      [],
    ]);
    expect(answers[0].metadata).toEqual({ a: 'b' });
    expect(await failureOf(withOptions(stock, { timeoutMs: 1 }).cart())).toMatchObject({ code: 'DEADLINE_EXCEEDED' });
  });

  it('is called as the caller of `runAs`, who still cannot be passed to a real stub', async () => {
    const { stub } = await connect({ who });
    const caller = { principals: [id('alice')], metadata: { 'request-id': 'r1' } };
    await runAs(caller, async () => {
      const { asCaller, metadata } = currentCall();
      expect(metadata).toEqual(caller.metadata);
      expect((await asCaller(mockStub(Stock, { who }), { audience: 'stock' }).who()).principals).toEqual([id('alice')]);
      expect(() => asCaller(stub)).toThrow(/has not delegated/);
    });
  });

  it('says why it failed, since it has no log', async () => {
    const emitWarning = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
    onTestFinished(() => emitWarning.mockRestore());
    await failureOf(mockStub(Cart, { size: () => Promise.reject(new RangeError('expected 2 items')) }).size());
    await failureOf(mockStub(Cart, { size: () => 'three' }).size());
    expect(emitWarning.mock.calls.map(([text]) => text)).toEqual([
      expect.stringMatching(/^mockStub: .*RangeError: expected 2 items/),
      expect.stringMatching(/^mockStub: the result of Cart.size .*expected number/),
    ]);
  });

  it('works under fake timers', async () => {
    vi.useFakeTimers();
    onTestFinished(() => void vi.useRealTimers());
    expect(await mockStub(Cart, { size: () => 3 }).size()).toBe(3);
  });

  it('refuses a method that the contract lacks', () => {
    expect(() => mockStub(Cart, { sise: () => 3 })).toThrow(/no method "sise"/);
  });
});
