import { createMemoryOnceStore } from 'securecall';
import { describe, expect, it } from 'vitest';
import { fakeClock } from '../../support/fake-clock.js';
import { keepsTheOnceStoreInterface } from './store-suite.js';

describe('the store in memory', () => {
  keepsTheOnceStoreInterface(async (limits) => {
    const clock = fakeClock();
    const store = createMemoryOnceStore({ ...limits, clock });
    return { store, age: (ms) => clock.advance(ms).then(() => store.maintain()) };
  });

  it('keeps the record of a call for as long as the call runs', async () => {
    const clock = fakeClock();
    const store = createMemoryOnceStore({ clock });
    const claim = { id: 'a', caller: 'alice', fingerprint: 'asked', until: 1000, isChosenKey: false };
    store.claim(claim);
    await clock.advance(3_600_000);
    store.maintain();
    expect(store.claim({ ...claim, until: store.now() + 1000 })).toMatchObject({ state: 'running' });
  });

  it('is another store each time', () => {
    expect(createMemoryOnceStore().id).not.toBe(createMemoryOnceStore().id);
  });
});
