import { withOptions } from 'securecall';
import { describe, expect, it } from 'vitest';
import { fakeClock } from '../../support/fake-clock.js';
import { startProxy } from '../../support/faulty-proxy.js';
import { describeEachRelease, version } from '../../support/release.js';
import { AT_REST, failureOf, gate, startClient } from '../../support/world.js';
import { shares, startReplica } from './scene.js';

const QUICK = { maxBackoffMs: 5 };

/** One replica behind a proxy, which resets every connection while `state.isDown`. */
async function behindProxy(options = {}) {
  const replica = await startReplica('a');
  const state = { isDown: false };
  const proxy = await startProxy(replica.server, () => (state.isDown ? { ending: 'reset', afterBytes: 1 } : {}));
  const client = await startClient('alice', { ...QUICK, ...options });
  return { replica, state, proxy, client, stub: client.service(proxy.url, 'Work') };
}

describe('waitForReady', () => {
  it('waits for a server to come up, while a call without it fails', async () => {
    const { state, proxy, stub, client } = await behindProxy();
    state.isDown = true;
    const waiting = withOptions(stub, { waitForReady: true }).work();
    expect((await failureOf(stub.work())).code).toBe('CONNECT_FAILED');
    await expect.poll(() => proxy.met.connections).toBeGreaterThan(12);
    state.isDown = false;
    expect(await waiting).toBe('a');
    expect(client.stats()).toMatchObject(AT_REST);
  });

  it('can be set for a whole client, and unset for a stub', async () => {
    const { replica, stub } = await behindProxy({ waitForReady: true });
    replica.fault = 'audit';
    expect((await failureOf(withOptions(stub, { waitForReady: false }).work())).reason).toBe('audit-failed');
    const waiting = stub.work();
    await expect.poll(() => replica.audited).toBeGreaterThan(4);
    replica.fault = undefined;
    expect(await waiting).toBe('a');
  });

  it('backs off, and says at its deadline what it was waiting for', async () => {
    const clock = fakeClock();
    const { replica, stub, client } = await behindProxy({ clock, heartbeatMs: 1e7, maxBackoffMs: 1e6 });
    await stub.work();
    replica.fault = 'audit';
    const failure = failureOf(withOptions(stub, { waitForReady: true, timeoutMs: 20 }).work());
    await expect.poll(() => clock.pending().filter((ms) => ms > 20 && ms <= 50)).toHaveLength(1);
    await clock.advance(20);
    expect(await failure).toMatchObject({
      code: 'DEADLINE_EXCEEDED',
      outcome: 'not-run',
      message: expect.stringMatching(/audit/),
    });
    expect([replica.audited, client.stats().calls]).toEqual([2, 0]);
  });

  it('ends when its client closes', async () => {
    const clock = fakeClock();
    const { replica, stub, client } = await behindProxy({ clock });
    replica.fault = 'audit';
    const failure = failureOf(withOptions(stub, { waitForReady: true }).work());
    await expect.poll(() => clock.pending()[0]).toBeLessThanOrEqual(5);
    await client.close();
    expect(await failure).toMatchObject({ reason: 'client-closed', outcome: 'not-run' });
  });

  it('never sends again a call that may have run', async () => {
    const { replica, proxy, stub } = await behindProxy({ waitForReady: true });
    replica.work = () => (proxy.endAll('reset'), gate().opened);
    expect(await failureOf(stub.work())).toMatchObject({ code: 'CONNECTION_LOST', outcome: 'unknown' });
    expect(replica.audited).toBe(1);
  });

  it('must be a boolean', async () => {
    const { stub } = await behindProxy();
    expect(() => withOptions(stub, { waitForReady: 'yes' })).toThrow(/waitForReady/);
  });
});

describe('an idempotent call whose repeat fails', () => {
  it('tells of its first sending too', async () => {
    const { replica, state, proxy, stub } = await behindProxy();
    replica.work = () => ((state.isDown = true), proxy.endAll('reset'), gate().opened);
    const error = await failureOf(stub.read());
    expect(error).toMatchObject({ code: 'CONNECT_FAILED', outcome: 'unknown' });
    expect(error.message).toMatch(/cannot connect.*first sent to wss:.*may have run: the connection was lost/);
  });
});

describeEachRelease('ready', (release) => {
  it('is taken for true of a server of a release', async () => {
    const old = await (await version(release)).startServer();
    const ref = old.exportObject({ work: () => 'old' }, { methods: { work: {} } });
    old.ready = false;
    const current = await version('current');
    expect(await (await current.startClient('alice')).stub(current.refFrom(ref)).work()).toBe('old');
  });

  it('does not disturb a client of a release when it changes', async () => {
    const { server, ref } = await startReplica('a');
    const old = await version(release);
    const stub = (await old.startClient('alice')).stub(old.refFrom(ref));
    await stub.work();
    server.ready = false;
    expect([await shares(stub, 2), server.stats().connections]).toEqual([{ a: 2 }, 1]);
  });
});
