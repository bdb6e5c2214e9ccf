// A unit test that needs no service, certificate or database. Run: node --import tsx --test examples/orders/web.test.ts
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { currentCall } from 'securecall';
import { createTestIssuer, mockStub } from 'securecall/testing';
import { Orders, OutOfStock } from './contracts.js';
import { createWeb } from './web.js';

await test("an order goes out in its user's name, and a lack of stock comes back as 409", async () => {
  const issuer = await createTestIssuer();
  const callers: string[] = [];
  const orders = mockStub(Orders, {
    place() {
      callers.push(...currentCall().caller.principals);
      throw new OutOfStock('There is not enough tea');
    },
  });
  const web = await createWeb({ orders, signIn: (user) => issuer.token(user) });

  const { cookies } = await web.inject().post('/login/alice');
  const cart = { reference: 'A-1', item: 'tea', quantity: 2 };
  const answer = await web.inject().post('/orders').cookies({ sessionId: cookies[0]!.value }).body(cart);

  assert.deepEqual([answer.statusCode, answer.json()], [409, { error: 'There is not enough tea' }]);
  assert.deepEqual(callers, [issuer.principal('alice')]);
});
