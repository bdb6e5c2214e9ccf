import { describe, expect, it } from 'vitest';
import fixture from '../../fixtures/once-records-v1.json' with { type: 'json' };
import { failureOf } from '../../support/world.js';
import { startBank } from './scene.js';
import { expectStoredAnswers, STORED_CALLS } from './stored-calls.js';

/** A store that has the fixture's records and no room for more. */
function storeWith(change = (answer: Buffer) => answer) {
  function claim({ id, caller }) {
    const found = fixture.records.find((record) => record.id === id && record.caller === caller);
    return found
      ? { ...found, state: 'answered', answer: change(Buffer.from(found.answer, 'hex')) }
      : { state: 'full' };
  }
  return { id: 'fixture', now: () => 0, claim, forget() {}, maintain() {} };
}

describe('records of version 1', () => {
  it('are found by the same calls, and give the same answers', async () => {
    await expectStoredAnswers(await startBank({ server: { onceStore: storeWith() } }));
  });

  it.each([
    ['is from a later release', (answer) => answer.fill(2, 0, 1)],
    ['is cut short', (answer) => answer.subarray(0, -1)],
    ['is empty', (answer) => answer.subarray(0, 0)],
  ])('leave a call unknown, and do not let it run, where the answer %s', async (_, change) => {
    const { alice, bank } = await startBank({ server: { onceStore: storeWith(change) } });
    for (const call of Object.values(STORED_CALLS))
      expect(await failureOf(call(alice))).toMatchObject({ reason: 'answer-lost', outcome: 'unknown' });
    expect(bank.runs).toEqual([]);
  });
});
