import { withOptions } from 'securecall';
import { expect } from 'vitest';
import { failureOf, id, issuer } from '../../support/world.js';
import { Overdrawn } from './bank.js';

const note = { z: new Date(0), a: [new Uint8Array([1]), -0, 1.5, 'größe'], m: new Map([[1, new Set([2n])]]) };

/** The calls whose records are in fixtures/once-records-v1.json. Each takes Alice's stub. */
export const STORED_CALLS = {
  result: (alice) => withOptions(alice, { idempotencyKey: 'order-1' }).transfer('bob', 10n, note),
  thrown: (alice) => withOptions(alice, { idempotencyKey: 'order-2' }).transfer('bob', 130n),
  byToken: async (alice) =>
    withOptions(alice, { idempotencyKey: 'order-1', token: await issuer.token('ann') }).refund('eve', 1n),
};

export async function expectStoredAnswers({ alice, bank }) {
  expect(await STORED_CALLS.result(alice)).toEqual({ serial: 1, from: id('alice'), to: 'bob', amount: 10n });
  const thrown = await failureOf(STORED_CALLS.thrown(alice));
  expect([thrown instanceof Overdrawn, thrown.missing]).toEqual([true, 30n]);
  expect(await STORED_CALLS.byToken(alice)).toMatchObject({ serial: 3, to: 'eve' });
  expect(bank.runs).toEqual([]);
}
