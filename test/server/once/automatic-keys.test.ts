import { createMemoryOnceStore, currentCall, defineContract, byReference, withOptions } from 'securecall';
import { describe, expect, it, onTestFinished } from 'vitest';
import { z } from 'zod';
import { systemClock } from '../../../src/support/clock.js';
import { fakeClock } from '../../support/fake-clock.js';
import { Flag } from '../../support/raw-peer.js';
import { AT_REST, failureOf, id, issuer, startClient, startServer } from '../../support/world.js';
import { Bank, newBank, Overdrawn, PlainBank } from './bank.js';
import { pauseNextRun, rawCaller, SERIES, startBank } from './scene.js';

/** Counts the calls that pass `authorize`, so that a test can wait for a repeat to arrive. */
function counting() {
  const seen = { count: 0, authorize: () => ++seen.count > 0 };
  return { seen, exported: { authorize: () => seen.authorize() } };
}

describe('a once call whose connection is lost', () => {
  it.each(['close', 'reset', 'reset-client'] as const)(
    'waits for its first run after a %s, and gets that answer',
    async (ending) => {
      const { seen, exported } = counting();
      const { bank, proxy, alice, server } = await startBank({ exported });
      const { paused, resume } = pauseNextRun(bank, () => currentCall().signal);
      const paying = alice.transfer('bob', 10n);
      const signal = await paused;
      proxy.endAll(ending);
      await expect.poll(() => seen.count).toBe(2);
      resume();
      expect(await paying).toEqual({ serial: 1, from: id('alice'), to: 'bob', amount: 10n });
      expect([bank.runs, signal.aborted]).toEqual([['bob'], false]);
      await expect.poll(() => server.stats()).toMatchObject(AT_REST);
    },
  );

  it('gets the answer that was lost on its way, however often that happens', async () => {
    const { seen, exported } = counting();
    const { bank, proxy, alice } = await startBank({ exported, client: { maxBackoffMs: 10 } });
    seen.authorize = () => (++seen.count < 9 && proxy.endAll('reset-client'), true);
    expect(await alice.transfer('bob', 10n)).toMatchObject({ serial: 1 });
    expect([bank.runs, seen.count]).toEqual([['bob'], 9]);
  });

  it('gets what the method threw, as an instance with its fields', async () => {
    const { bank, proxy, alice } = await startBank();
    bank.during = () => proxy.endAll('reset');
    const error = await failureOf(alice.transfer('bob', 130n));
    expect(error).toBeInstanceOf(Overdrawn);
    expect([error.missing, error.outcome, bank.runs]).toEqual([30n, 'ran', ['bob']]);
  });

  it("gives each of two users on one connection that user's own answers", async () => {
    const { bank, proxy, stubOf } = await startBank();
    const shared = await stubOf('backend');
    const users = await Promise.all(
      ['ann', 'ben'].map(async (name) => ({ name, stub: withOptions(shared, { token: await issuer.token(name) }) })),
    );
    bank.during = () => bank.runs.length % 25 === 0 && proxy.endAll('reset');
    const pay = async ({ name, stub }, n) => {
      const { from, to } = await stub.transfer(`${name}${n}`, 1n);
      return from.endsWith(`#${name}`) && to === `${name}${n}`;
    };
    const answers = await Promise.all(Array.from({ length: 100 }, (_, n) => pay(users[n % 2], n)));
    expect([answers.every(Boolean), bank.runs.length, new Set(bank.runs).size]).toEqual([true, 100, 100]);
  });

  it('is settled for an anonymous caller, and for a stub without the contract', async () => {
    const { bank, proxy } = await startBank({ exported: { allow: 'anyone' } });
    bank.during = () => proxy.endAll('reset');
    const stub = (await startClient()).service(proxy.url, 'Bank');
    expect(await stub.transfer('bob', 1n)).toMatchObject({ serial: 1, from: 'anonymous' });
  });

  it('is the only kind that is repeated', async () => {
    const { bank, proxy, alice } = await startBank();
    bank.during = () => proxy.endAll('reset');
    expect(await failureOf(alice.plain('bob', 1n))).toMatchObject({ code: 'CONNECTION_LOST', outcome: 'unknown' });
  });

  it('ends unknown at once, and does not run again, when its token source has turned to another user', async () => {
    let [user, aheadMs] = ['ann', 0];
    const clock = { ...systemClock, now: () => Date.now() + aheadMs, elapsed: () => systemClock.elapsed() + aheadMs };
    const token = () => issuer.token(user, { expiresInMs: aheadMs + 60_000 });
    const { stubOf, bank, proxy } = await startBank();
    const stub = await stubOf(undefined, { token, clock, timeoutMs: Infinity });
    bank.during = () => {
      user = 'ben';
      proxy.endAll('reset');
      aheadMs = 61_000;
    };
    const error = await failureOf(stub.transfer('bob', 1n));
    expect([error.code, error.outcome, bank.runs]).toEqual(['UNAUTHENTICATED', 'unknown', ['bob']]);
    expect(error.message).toContain('keeps its first caller');
  });

  it('gets no answer once `authorize` refuses its caller', async () => {
    const { seen, exported } = counting();
    const { bank, proxy, alice } = await startBank({ exported });
    seen.authorize = () => ++seen.count === 1;
    bank.during = () => proxy.endAll('reset');
    expect(await failureOf(alice.transfer('bob', 1n))).toMatchObject({ reason: 'not-authorized', outcome: 'unknown' });
  });

  it('ends unknown, and does not run again, where it meets a server with another memory', async () => {
    const { bank, proxy, alice } = await startBank();
    const other = await startServer();
    other.exportObject(bank, { contract: Bank, service: true });
    bank.during = () => ((proxy.target = other), proxy.endAll('reset'));
    expect(await failureOf(alice.transfer('bob', 1n))).toMatchObject({ reason: 'other-store', outcome: 'unknown' });
    expect(bank.runs).toEqual(['bob']);
  });

  it('is not even sent to a server with another store', async () => {
    const events = [];
    const [{ alice, bank, proxy }, other] = [
      await startBank(),
      await startServer({ audit: (each) => events.push(each) }),
    ];
    other.exportObject(newBank(), { contract: Bank, service: true });
    bank.during = () => {
      proxy.target = other;
      proxy.endAll('reset');
    };
    expect([(await failureOf(alice.transfer('bob', 1n))).reason, events]).toEqual(['other-store', []]);
  });

  it('is answered by another server that shares the store', async () => {
    const onceStore = createMemoryOnceStore();
    const { bank, proxy, alice } = await startBank({ server: { onceStore } });
    const other = await startServer({ onceStore });
    other.exportObject(bank, { contract: Bank, service: true });
    bank.during = () => ((proxy.target = other), proxy.endAll('reset'));
    expect(await alice.transfer('bob', 1n)).toMatchObject({ serial: 1 });
  });

  it('goes back to the replica that has its record', async () => {
    const scenes = [await startBank(), await startBank(), await startBank()];
    const stub = (await startClient('alice')).service(
      scenes.map(({ proxy }) => proxy.url),
      Bank,
    );
    for (const { bank, proxy } of scenes) bank.during = () => proxy.endAll('reset');
    for (let n = 0; n < 4; n++) expect(await stub.transfer(`to${n}`, 1n)).toMatchObject({ to: `to${n}` });
    expect(scenes.flatMap(({ bank }) => bank.runs)).toHaveLength(4);
  });

  it('is not repeated if it first reached a replica that does not serve it with `once`', async () => {
    const onceStore = createMemoryOnceStore();
    const { bank, proxy, alice, server } = await startBank({ server: { onceStore } });
    const behind = await startServer({ onceStore });
    behind.exportObject(bank, { contract: PlainBank, service: true });
    proxy.target = behind;
    expect(await alice.transfer('first', 1n)).toMatchObject({ serial: 1 });
    bank.during = () => ((proxy.target = server), proxy.endAll('reset'));
    expect(await failureOf(alice.transfer('second', 1n))).toMatchObject({ outcome: 'unknown' });
    expect(bank.runs).toEqual(['first', 'second']);
  });

  it('stops being repeated after five minutes, even with no timeout', async () => {
    const clock = fakeClock();
    const { bank, proxy, alice } = await startBank({ client: { clock, timeoutMs: Infinity, heartbeatMs: 1e9 } });
    const { paused, resume } = pauseNextRun(bank);
    const paying = failureOf(alice.transfer('bob', 1n));
    await paused;
    await clock.advance(5 * 60_000);
    proxy.endAll('reset');
    expect(await paying).toMatchObject({ code: 'CONNECTION_LOST', outcome: 'unknown' });
    resume();
  });
});

describe('a method that has lost its connection', () => {
  async function orphaned(options = {}, server = {}) {
    const { seen, exported } = counting();
    const scene = await startBank({ exported, server });
    const { paused, resume } = pauseNextRun(scene.bank, () => currentCall().signal);
    const paying = withOptions(scene.alice, options)
      .transfer('bob', 1n)
      .catch((error) => error);
    const signal: AbortSignal = await paused;
    scene.proxy.endAll('reset');
    await expect.poll(() => seen.count).toBe(2);
    onTestFinished(resume);
    return { ...scene, paying, signal, resume };
  }

  it('is aborted when its caller cancels', async () => {
    const controller = new AbortController();
    const { signal, paying } = await orphaned({ signal: controller.signal });
    controller.abort();
    expect(await paying).toMatchObject({ code: 'CANCELLED', outcome: 'unknown' });
    await expect.poll(() => signal.reason?.code).toBe('CANCELLED');
  });

  it('is aborted at its deadline', async () => {
    const clock = fakeClock();
    const { signal } = await orphaned({ timeoutMs: 8000 }, { clock });
    await clock.advance(8000);
    expect(signal.reason).toMatchObject({ code: 'DEADLINE_EXCEEDED' });
  });

  it('is aborted when its caller is revoked, who then gets no answer', async () => {
    const { signal, server, paying, resume } = await orphaned();
    server.revoke({ principal: id('alice') });
    resume();
    expect(signal.reason).toMatchObject({ reason: 'principal-revoked' });
    expect(await paying).toMatchObject({ code: 'UNAUTHENTICATED', outcome: 'unknown' });
  });

  it('is waited for by a closing server, and aborted when the grace period ends', async () => {
    const clock = fakeClock();
    const { bank, proxy, server } = await startBank({ server: { clock } });
    const { send, peer } = await rawCaller(proxy.url);
    const { paused } = pauseNextRun(bank, () => currentCall().signal);
    send(1, { series: SERIES }).catch(() => undefined);
    const signal = await paused;
    peer.terminate();
    await expect.poll(() => server.stats().connections).toBe(0);
    const closing = server.close({ graceMs: 1000 });
    await clock.advance(900);
    expect(signal.aborted).toBe(false);
    await clock.advance(500);
    await closing;
    expect(signal.reason).toMatchObject({ reason: 'shutting-down' });
  });

  it('leaves its `concurrency` to others while its repeat waits', async () => {
    const { seen, exported } = counting();
    const { bank, proxy, alice } = await startBank({ exported: { ...exported, concurrency: 2 } });
    const { paused, resume } = pauseNextRun(bank);
    const paying = alice.transfer('slow', 1n);
    await paused;
    proxy.endAll('reset');
    await expect.poll(() => seen.count).toBe(2);
    expect(await alice.transfer('quick', 1n)).toMatchObject({ serial: 2 });
    resume();
    expect(await paying).toMatchObject({ serial: 1 });
  });
});

describe('a server', () => {
  const repeat = { flags: Flag.REPEAT };

  it('runs a repeat whose first sending never came, and not that sending when it comes late', async () => {
    const { bank, server } = await startBank();
    const [first, second] = [await rawCaller(server), await rawCaller(server)];
    const answer = await second.send(1, { series: SERIES, number: 7 }, repeat);
    expect(await first.send(7, { series: SERIES })).toEqual(answer);
    expect([answer.result.serial, bank.runs]).toEqual([1, ['bob']]);
  });

  it('runs no sending that comes after the record has expired', async () => {
    const clock = fakeClock();
    const { bank, server } = await startBank({ server: { clock, heartbeatMs: 1e9 } });
    const { send } = await rawCaller(server);
    await send(1, { series: SERIES, number: 7 }, repeat);
    await clock.advance(31_000);
    expect((await send(7, { series: SERIES })).error).toMatchObject({ reason: 'key-expired' });
    expect(bank.runs).toHaveLength(1);
  });

  it("neither runs nor answers another caller's key, or the key of another method", async () => {
    const { bank, server } = await startBank();
    const [alice, bob] = [await rawCaller(server), await rawCaller(server, 'bob')];
    await alice.send(7, { series: SERIES });
    const key = { series: SERIES, number: 7 };
    expect((await bob.send(1, key, repeat)).error).toMatchObject({ reason: 'key-reused' });
    expect((await alice.send(8, key, { ...repeat, method: 'refund' })).error).toMatchObject({ reason: 'key-reused' });
    expect(bank.runs).toHaveLength(1);
  });

  it.each([
    [{ series: SERIES, store: 'another' }, 'other-store'],
    [{ series: SERIES, until: 1e15 }, 'key-expired'],
    [{ series: SERIES, until: 'soon' }, 'malformed-message'],
    [{ series: 'short' }, 'malformed-message'],
    [{ series: SERIES, number: 0.5 }, 'malformed-message'],
    [{ series: SERIES, key: 'both' }, 'malformed-message'],
    [{}, 'malformed-message'],
  ])('refuses the key %j', async (key, reason) => {
    const { bank, server } = await startBank();
    expect((await (await rawCaller(server)).send(1, key)).error).toMatchObject({ reason, outcome: 'not-run' });
    expect(bank.runs).toEqual([]);
  });

  it('keeps a record until the client confirms that it has read the answer', async () => {
    const onceStore = createMemoryOnceStore({ maxBytesPerCaller: 500 });
    const { server } = await startBank({ server: { onceStore } });
    const { send, peer } = await rawCaller(server);
    await send(1, { series: SERIES });
    const question = await peer.next(136);
    peer.send(137, question.id + 1);
    expect((await send(2, { series: SERIES })).error).toMatchObject({ reason: 'once-store-full' });
    peer.send(137, question.id);
    expect((await send(3, { series: SERIES })).result).toMatchObject({ serial: 2 });
  });

  it('serves far more calls than its store has room for', async () => {
    const onceStore = createMemoryOnceStore({ maxBytesPerCaller: 200_000 });
    const { alice, bank } = await startBank({ server: { onceStore } });
    const work = async () => {
      for (let n = 0; n < 60; n++) await alice.transfer('bob', 1n);
    };
    await Promise.all(Array.from({ length: 32 }, work));
    expect(bank.runs).toHaveLength(1920);
  });

  it('reads the shared heads of calls with the longest names', async () => {
    const method = 'm'.repeat(256);
    const Long = defineContract('S'.repeat(248), { [method]: { once: true } });
    const server = await startServer({ onceStore: Object.assign(createMemoryOnceStore(), { id: 'i'.repeat(64) }) });
    let runs = 0;
    const ref = server.exportObject({ [method]: () => void runs++ }, { contract: Long, service: true });
    const stub = (await startClient('alice')).stub(ref);
    for (let n = 0; n < 5; n++) await stub[method]();
    expect(runs).toBe(5);
  });

  it('does not start the method while the record that an interceptor gave up is being released', async () => {
    const real = createMemoryOnceStore();
    let next;
    let late;
    const claim = (asked) => ({ ...real.claim(asked), release: () => (late = failureOf(next())) });
    const onceStore = { id: real.id, now: () => real.now(), claim, forget() {}, maintain() {} };
    const interceptors = [(_, given) => ((next = given), Promise.reject(new Error('no')))];
    const { alice, bank } = await startBank({ server: { onceStore, interceptors } });
    expect(await failureOf(alice.transfer('bob', 1n))).toMatchObject({ outcome: 'not-run' });
    expect([(await late).code, bank.runs]).toEqual(['INTERNAL', []]);
  });

  it("connects anew when the client's clock has drifted from the store's", async () => {
    const clock = fakeClock();
    const { alice, proxy } = await startBank({ server: { onceStore: createMemoryOnceStore({ clock }) } });
    await alice.transfer('bob', 1n);
    await clock.advance(60_000);
    expect(await alice.transfer('bob', 1n)).toMatchObject({ serial: 2 });
    expect(proxy.met.connections).toBe(2);
  });
});

describe('a store that fails', () => {
  function failing(step: 'claim' | 'finish', how: () => unknown) {
    const real = createMemoryOnceStore();
    const state = { isDown: true };
    const onceStore = {
      id: real.id,
      now: () => real.now(),
      forget: how,
      maintain: how,
      claim(claim) {
        if (state.isDown && step === 'claim') return how();
        const found = real.claim(claim);
        return found.state === 'held' && state.isDown ? { ...found, finish: how } : found;
      },
    };
    return { onceStore, state };
  }
  const ways = [
    ['throws', () => JSON.parse('{')],
    ['rejects', () => Promise.reject(new Error('down'))],
  ] as const;

  it.each([...ways, ['gives nothing', async () => undefined] as const])(
    'lets no call run while its claim %s',
    async (_, how) => {
      const { onceStore } = failing('claim', how);
      const { alice, bank } = await startBank({ server: { onceStore } });
      const error = await failureOf(alice.transfer('bob', 1n));
      expect([error.reason, error.outcome, bank.runs]).toEqual(['once-store-failed', 'not-run', []]);
    },
  );

  it.each(ways)('does not keep the answer from the caller when storing it %s', async (_, how) => {
    const { alice } = await startBank({ server: { onceStore: failing('finish', how).onceStore } });
    expect(await alice.transfer('bob', 1n)).toMatchObject({ serial: 1 });
  });

  it('has a repeat keep trying until the store is back', async () => {
    let failures = 0;
    const { onceStore, state } = failing('claim', () => Promise.reject(new Error('down')));
    const authorize = () => (state.isDown && ++failures > 3 && (state.isDown = false), true);
    state.isDown = false;
    const { alice, bank, proxy } = await startBank({
      server: { onceStore },
      exported: { authorize },
      client: { maxBackoffMs: 10 },
    });
    bank.during = () => ((state.isDown = true), proxy.endAll('reset'));
    expect(await alice.transfer('bob', 1n)).toMatchObject({ serial: 1 });
    expect(failures).toBe(4);
  });
});

describe('setting up', () => {
  const Account = defineContract('Account', { balance: { result: z.number() } });

  it.each([
    ['a stream', { stream: z.number() }],
    ['a returned object', { result: Account }],
    ['an object in an argument', { args: [Account] }],
    ['idempotent', { idempotent: true }],
  ])('refuses once with %s', (_, definition) => {
    expect(() => defineContract('Bad', { pay: { ...definition, once: true } })).toThrow(/Bad\.pay (is|may be) once/);
  });

  it('refuses once on what is not a service, and a store that is none', async () => {
    const server = await startServer();
    expect(() => server.exportObject(newBank(), { contract: Bank })).toThrow(/service: true/);
    await expect(startServer({ onceStore: Promise.resolve() })).rejects.toThrow(/onceStore must be/);
  });

  it.each([
    ['transfer', /onceStore that has transactions/],
    ['plain', /needs `once`/],
  ])('refuses transactional on %s', async (method, problem) => {
    const server = await startServer();
    const options = { contract: Bank, service: true, methods: { [method]: { transactional: true } } };
    expect(() => server.exportObject(newBank(), options)).toThrow(problem);
  });

  it('fails a call whose result hides a remote object', async () => {
    const Loose = defineContract('Loose', { get: { result: z.unknown(), once: true } });
    const server = await startServer();
    const get = () => byReference({ a() {} }, { methods: { a: {} } });
    const stub = (await startClient('alice')).stub(server.exportObject({ get }, { contract: Loose, service: true }));
    expect(await failureOf(stub.get())).toMatchObject({ reason: 'contract-broken', outcome: 'ran' });
  });
});
