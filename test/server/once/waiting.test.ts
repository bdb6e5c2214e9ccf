import { createMemoryOnceStore, currentCall, withOptions } from 'securecall';
import { describe, expect, it } from 'vitest';
import { fakeClock } from '../../support/fake-clock.js';
import { Flag, Kind } from '../../support/raw-peer.js';
import { failureOf, gate, id } from '../../support/world.js';
import { pauseNextRun, rawCaller, SERIES, startBank } from './scene.js';

const repeat = { flags: Flag.REPEAT };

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

  it('is admitted again afterwards', async () => {
    const [claiming, answering] = [gate(), gate()];
    const onceStore = storeWith((claim) => (claiming.open(), answering.opened.then(claim)));
    const { alice, bank, server } = await startBank({ server: { onceStore } });
    const pay = () => withOptions(alice, { idempotencyKey: 'order' }).transfer('bob', 1n);
    const paying = failureOf(pay());
    await claiming.opened;
    server.revoke({ principal: id('alice') });
    answering.open();
    expect([(await paying).outcome, bank.runs]).toEqual(['not-run', []]);
  });

  it('gets no answer that the store does not tie to its request', async () => {
    const onceStore = storeWith((claim) => ({ ...claim(), fingerprint: undefined }));
    const { server } = await startBank({ server: { onceStore } });
    await (await rawCaller(server)).send(7, { series: SERIES });
    const { error } = await (await rawCaller(server, 'bob')).send(1, { series: SERIES, number: 7 }, repeat);
    expect(error).toMatchObject({ reason: 'answer-lost' });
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
  it("cannot cancel another caller's run", async () => {
    let claims = 0;
    // PostgreSQL cannot see whose record an open transaction holds.
    const onceStore = storeWith((claim) => (claims++ === 0 ? claim() : { state: 'running' }));
    const { server, bank } = await startBank({ server: { onceStore } });
    const [alice, bob] = [await rawCaller(server), await rawCaller(server, 'bob')];
    const { paused, resume } = pauseNextRun(bank, () => currentCall().signal);
    const paying = alice.send(7, { series: SERIES });
    const signal = await paused;
    bob.send(1, { series: SERIES, number: 7 }, repeat).catch(() => undefined);
    await expect.poll(() => claims).toBeGreaterThan(1);
    bob.peer.send(Kind.CANCEL, 1);
    await expect.poll(() => server.stats().calls).toBe(1);
    expect(signal.aborted).toBe(false);
    resume();
    await paying;
  });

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

describe('a record that another sending may yet ask for', () => {
  const [CONFIRM, CONFIRMED] = [136, 137];

  /** Makes another call, and confirms all that the server asks about until that call's record has gone. */
  async function confirmAll({ send, peer }, forgotten) {
    await send(100, { series: SERIES });
    while (!forgotten.includes(`${SERIES}.100`)) {
      const count = forgotten.length;
      peer.send(CONFIRMED, (await peer.next(CONFIRM)).id);
      await expect.poll(() => forgotten.length).toBeGreaterThan(count);
    }
  }

  async function startForgetting() {
    const [real, forgotten] = [storeWith((claim) => claim()), []];
    const onceStore = { ...real, forget: (ids) => (forgotten.push(...ids), real.forget(ids)) };
    const scene = await startBank({ server: { onceStore } });
    return { ...scene, forgotten, caller: await rawCaller(scene.server) };
  }

  it('outlasts the confirmation of a repeat, so that a late first sending does not run', async () => {
    const { caller, forgotten } = await startForgetting();
    await caller.send(1, { series: SERIES, number: 7 }, repeat);
    await confirmAll(caller, forgotten);
    expect((await caller.send(7, { series: SERIES })).result).toMatchObject({ serial: 1 });
  });

  it('outlasts the confirmations of a client that was never sent its answer', async () => {
    const { bank, caller, forgotten } = await startForgetting();
    const { paused, resume } = pauseNextRun(bank, () => currentCall().signal);
    caller.send(7, { series: SERIES }).catch(() => undefined);
    const signal = await paused;
    caller.peer.send(Kind.CANCEL, 7);
    await expect.poll(() => signal.aborted).toBe(true);
    resume();
    await confirmAll(caller, forgotten);
    expect((await caller.send(8, { series: SERIES, number: 7 }, repeat)).result).toMatchObject({ serial: 1 });
  });
});

describe('a run that has lost its connection', () => {
  it('is aborted when its service is unexported by force', async () => {
    const { server, ref, bank } = await startBank();
    const { send, peer } = await rawCaller(server);
    const { paused, resume } = pauseNextRun(bank, () => currentCall().signal);
    send(1, { series: SERIES }).catch(() => undefined);
    const signal = await paused;
    peer.terminate();
    await expect.poll(() => server.stats().connections).toBe(0);
    await server.unexportObject(ref, { force: true });
    expect(signal.reason).toMatchObject({ code: 'NO_SUCH_OBJECT' });
    resume();
  });
});
