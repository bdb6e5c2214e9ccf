import { createMemoryOnceStore } from 'securecall';
import { describe, expect, it } from 'vitest';
import { fakeClock } from '../../support/fake-clock.js';
import { failureOf, id } from '../../support/world.js';
import { pauseNextRun, rawCaller, SERIES, startBank } from './scene.js';

/** A memory store whose claims go through `through`, which is given what makes the claim. */
function storeWith(through) {
  const real = createMemoryOnceStore();
  const claim = (asked) => through(() => real.claim(asked));
  return { id: real.id, now: () => real.now(), claim, forget: (ids) => real.forget(ids), maintain() {} };
}

describe('a call that waits for its store', () => {
  it("runs as its own caller, whoever settles the store's promise", async () => {
    const waiters = [];
    // A promise of another library calls back in the context of whoever settles it.
    const onceStore = storeWith((claim) => ({ then: (resolve) => waiters.push(() => resolve(claim())) }));
    const { alice, bank, stubOf } = await startBank({ server: { onceStore } });
    const paying = alice.transfer('carol', 1n);
    await expect.poll(() => waiters.length).toBe(1);
    bank.during = () => waiters.pop()?.();
    await (await stubOf('bob')).plain('carol', 1n);
    expect(await paying).toMatchObject({ from: id('alice') });
  });

  it('is refused if the store gives something that is no finding', async () => {
    const { alice, bank } = await startBank({ server: { onceStore: storeWith(async () => 'OK') } });
    const error = await failureOf(alice.transfer('bob', 1n));
    expect([error.reason, bank.runs]).toEqual(['once-store-failed', []]);
  });

  it('does not reach the store with a time that is long past', async () => {
    const asked = [];
    const { server } = await startBank({ server: { onceStore: storeWith((claim) => (asked.push(1), claim())) } });
    const { error } = await (await rawCaller(server)).send(1, { series: SERIES, until: -1e300 });
    expect([error.reason, asked]).toEqual(['key-expired', []]);
  });
});

describe('a repeat that waits for the first run', () => {
  it('is not told that the call did not run when the server sheds it', async () => {
    const clock = fakeClock();
    let claims = 0;
    const onceStore = storeWith((claim) => (claims++, claim()));
    const { server, bank, alice } = await startBank({
      server: { clock, heartbeatMs: 1e9, onceStore, limits: { maxQueueMs: 100 } },
      exported: { concurrency: 2 },
    });
    const { send } = await rawCaller(server);
    const first = pauseNextRun(bank);
    send(1, { key: 'order' }).catch(() => undefined);
    await first.paused;
    const repeating = send(2, { key: 'order' });
    await expect.poll(() => claims).toBe(2);
    const other = pauseNextRun(bank);
    alice.plain('carol', 1n).catch(() => undefined);
    await other.paused;
    await clock.advance(1000);
    expect((await repeating).error).toMatchObject({ reason: 'overloaded', outcome: 'unknown' });
    first.resume();
    other.resume();
  });
});
