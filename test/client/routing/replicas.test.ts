import { setImmediate as nextTurn } from 'node:timers/promises';
import { callContext, createRegistry, withOptions } from 'securecall';
import { describe, expect, it } from 'vitest';
import { fakeClock } from '../../support/fake-clock.js';
import { Kind, rawClient } from '../../support/raw-peer.js';
import { AT_REST, failureOf, gate, issuer, startClient, startServer } from '../../support/world.js';
import { shares, startReplica, threeReplicas } from './scene.js';

const EVEN = { a: 10, b: 10, c: 10 };
const WITHOUT_A = { b: 15, c: 15 };
const together = (calls, make) => Promise.all(Array.from({ length: calls }, make));
const settled = (call) => call.catch((error) => error.code);

describe('calls to several replicas', () => {
  it('are shared equally, even one at a time', async () => {
    const { stub } = await threeReplicas();
    expect(await shares(stub, 30)).toEqual(EVEN);
  });

  it('are shared equally by those that are left', async () => {
    const { stub, replicas } = await threeReplicas();
    await replicas[0].server.close();
    const counts = await shares(stub, 30);
    expect([counts.b + counts.c, Math.abs(counts.b - counts.c) <= 2]).toEqual([30, true]);
  });

  it('keep off a replica that is busy with the calls of another user', async () => {
    const { stub, replicas } = await threeReplicas();
    const [arrived, done] = [gate(), gate()];
    replicas[0].work = () => (arrived.open(), done.opened);
    const bob = withOptions(stub, { token: await issuer.token('bob') });
    let held;
    while (!held) {
      const call = bob.work();
      if (!(await Promise.race([call, arrived.opened]))) held = call;
    }
    expect(await shares(stub, 30)).not.toHaveProperty('a');
    done.open('a');
    expect(await held).toBe('a');
  });

  it('keep off a slow replica, and return to it once it is quick again', async () => {
    const { stub, replicas, clock } = await threeReplicas();
    replicas[0].work = () => clock.advance(300).then(() => 'a');
    expect((await shares(stub, 60)).a).toBe(3);
    replicas[0].work = () => 'a';
    await clock.advance(6000);
    expect(await shares(stub, 30)).toEqual(EVEN);
  });

  it('lose one call to a replica that hangs, and no more until it answers a ping', async () => {
    const { stub, replicas, clock, client } = await threeReplicas({ client: { timeoutMs: 1000 } });
    replicas[0].freeze();
    const calls = Array.from({ length: 3 }, () => settled(stub.work()));
    await expect.poll(() => client.stats().calls).toBe(1);
    await clock.advance(1000);
    expect((await Promise.all(calls)).sort()).toEqual(['DEADLINE_EXCEEDED', 'b', 'c']);
    await clock.advance(10_000);
    expect(await shares(stub, 30)).toEqual(WITHOUT_A);
    replicas[0].thaw();
    await expect.poll(() => shares(stub, 3)).toHaveProperty('a');
  });

  it('move on when a replica hangs during the login of a new user', async () => {
    const { stub, replicas, clock, client } = await threeReplicas();
    await shares(withOptions(stub, { token: await issuer.token('bob') }), 3);
    replicas[0].freeze();
    const carol = withOptions(stub, { token: await issuer.token('carol') });
    let answered = 0;
    const calls = together(3, () => carol.work().finally(() => answered++));
    await expect.poll(() => answered).toBe(2);
    await clock.advance(250);
    expect(await calls).not.toContain('a');
    expect(Object.keys(await shares(carol, 12)).sort()).toEqual(['b', 'c']);
    await client.close();
  });

  it('do not wait for old hints to be refreshed', async () => {
    const { stub, replicas, clock } = await threeReplicas();
    for (const replica of replicas) replica.freeze();
    await clock.advance(61_000);
    const failure = failureOf(withOptions(stub, { timeoutMs: 100 }).work());
    await nextTurn();
    await clock.advance(100);
    // The outcome shows that the call was sent, though no replica could give hints.
    expect(await failure).toMatchObject({ code: 'DEADLINE_EXCEEDED', outcome: 'unknown' });
  });

  it('get their first hints although the replica that was asked hangs', async () => {
    const { replicas, urls, clock, client } = await threeReplicas();
    for (const { server, label } of replicas)
      server.exportObject({ work: () => label }, { name: 'Other', service: true, methods: { work: {} } });
    replicas[0].freeze();
    replicas[1].freeze();
    const calls = Array.from({ length: 3 }, () => settled(client.service(urls, 'Other').work()));
    await nextTurn();
    await clock.advance(1000);
    expect(await Promise.race(calls)).toBe('c');
  });
});

describe('a replica that refuses', () => {
  it('fails no call, is set aside, and is tried again after a rest', async () => {
    const { stub, replicas, clock, client } = await threeReplicas();
    const [a] = replicas;
    a.fault = 'audit';
    expect(Object.keys(await shares(stub, 60)).sort()).toEqual(['b', 'c']);
    expect(a.audited).toBe(3);
    await clock.advance(1000);
    await shares(stub, 30);
    expect(a.audited).toBe(4);
    a.fault = undefined;
    await clock.advance(2000);
    expect(await shares(stub, 30)).toEqual(EVEN);
    expect(client.stats()).toMatchObject(AT_REST);
  });

  it('fails no call of a first burst', async () => {
    const { stub, replicas } = await threeReplicas({ warm: false });
    replicas[0].fault = 'audit';
    expect(new Set(await together(300, () => settled(stub.work())))).toEqual(new Set(['b', 'c']));
  });

  it('fails no call, and keeps its turn, when only its authorize throws', async () => {
    const { stub, replicas } = await threeReplicas();
    replicas[0].fault = 'authorize';
    expect(await shares(stub, 150)).toEqual({ b: 75, c: 75 });
    replicas[0].fault = undefined;
    expect(await shares(stub, 30)).toEqual(EVEN);
  });

  it('is not passed over for a caller whom it denies', async () => {
    const { stub, replicas } = await threeReplicas();
    replicas[0].fault = 'denies';
    expect(await shares(stub, 30)).toEqual({ 'not-authorized': 10, b: 10, c: 10 });
  });

  it('is not passed over for a caller who calls too often', async () => {
    const replicas = [
      await startReplica('a', { limits: { callsPerSecond: 2 }, clock: fakeClock() }),
      await startReplica('b'),
    ];
    const client = await startClient('alice', { clock: fakeClock() });
    const stub = client.service(
      replicas.map(({ url }) => url),
      'Work',
    );
    await callContext(stub, 'work');
    expect(await shares(stub, 20)).toEqual({ a: 2, 'calls-per-second': 8, b: 10 });
  });

  it('does not multiply the load when all refuse', async () => {
    const { stub, replicas } = await threeReplicas();
    await shares(stub, 100);
    for (const replica of replicas) Object.assign(replica, { fault: 'audit', audited: 0 });
    expect(await shares(stub, 100)).toEqual({ 'audit-failed': 100 });
    const sendings = replicas.reduce((sum, { audited }) => sum + audited, 0);
    expect([sendings > 130, sendings <= 150]).toEqual([true, true]);
  });

  it('is passed over under a replicated name, by stubs from later lookups too', async () => {
    const replicas = await Promise.all(['a', 'b', 'c'].map((label) => startReplica(label)));
    const server = await startServer();
    await createRegistry(server, { writers: 'anyone' });
    const registries = [server.endpoints[0]];
    const owner = await startClient('server', { registries });
    for (const { ref } of replicas) await owner.naming.publish('work', ref, { replica: true });
    const { naming } = await startClient('alice', { registries, clock: fakeClock() });
    replicas[0].fault = 'audit';
    for (let lookup = 0; lookup < 10; lookup++)
      expect(await shares(await naming.lookup('work'), 3)).not.toHaveProperty('audit-failed');
    expect(replicas[0].audited).toBe(3);
  });
});

describe('what one user alone meets at a replica', () => {
  const user = async (stub, name) => withOptions(stub, { token: await issuer.token(name) });

  it.each([
    ['slow answers', 300],
    ['timeouts', 1000],
  ])('moves only the calls of that user, until a second meets it too: %s', async (_, ms) => {
    const { stub, replicas, clock } = await threeReplicas({ client: { timeoutMs: 1000 } });
    const [bob, carol, dave] = await Promise.all(['bob', 'carol', 'dave'].map((name) => user(stub, name)));
    for (const each of [bob, carol, dave]) await shares(each, 3);
    let slowCalls = 0;
    replicas[0].work = () => (slowCalls++, clock.advance(ms).then(() => 'a'));
    // After a timeout, the replica is avoided until it has answered a ping.
    await expect.poll(async () => (await shares(bob, 12), slowCalls), { interval: 1 }).toBe(3);
    await shares(bob, 12);
    expect(slowCalls).toBe(3);
    await expect.poll(async () => (await shares(carol, 12), slowCalls), { interval: 1 }).toBe(4);
    await shares(dave, 12);
    expect(slowCalls).toBe(4);
  });

  it('leaves the others their retries, even if every replica refuses that user', async () => {
    const { stub, replicas } = await threeReplicas();
    const [bob, carol] = [await user(stub, 'bob'), await user(stub, 'carol')];
    replicas[0].fault = 'authorize';
    for (let round = 0; round < 30; round++) {
      for (let nth = 0; nth < 3; nth++) expect(await settled(bob.work('breaks authorize'))).toBe('UNAVAILABLE');
      expect(await carol.work()).toMatch(/^[bc]$/);
    }
  });

  it.each([
    ['a source', async (token) => () => token],
    ['a new token', () => issuer.token('bob', { claims: { jti: crypto.randomUUID() } })],
  ])("leaves the others their retries, even if each of that user's calls has %s", async (_, renew) => {
    const { stub, replicas } = await threeReplicas();
    const [token, carol] = [await issuer.token('bob'), await user(stub, 'carol')];
    replicas[0].fault = 'authorize';
    for (let round = 0; round < 30; round++) {
      for (let nth = 0; nth < 3; nth++) {
        const bob = withOptions(stub, { token: await renew(token) });
        expect(await settled(bob.work('breaks authorize'))).toBe('UNAVAILABLE');
      }
      expect(await carol.work()).toMatch(/^[bc]$/);
    }
  });
});

describe('a call that is turned away shortly before its deadline', () => {
  /** The servers have the client's clock, and one slot each. Makes a call that waits for the slot of a full replica. */
  async function lateRefusal({ full, usualMs }) {
    const clock = fakeClock();
    const { stub, replicas, client } = await threeReplicas({
      warm: false,
      server: { clock, concurrency: 1 },
      client: { clock, timeoutMs: 1000 },
    });
    for (const replica of replicas) replica.work = () => clock.advance(usualMs).then(() => replica.label);
    await shares(stub, 9);
    const done = gate();
    const other = await startClient('bob', { clock: fakeClock() });
    for (const replica of replicas.slice(0, full)) {
      const arrived = gate();
      replica.work = () => (arrived.open(), done.opened);
      void settled(other.service(replica.url, 'Work').work());
      await arrived.opened;
    }
    const total = (count) => replicas.reduce((sum, { server }) => sum + (server.stats()[count] ?? 0), 0);
    let call;
    while (total('queuedCalls') === 0) {
      call = stub.work().catch((error) => error);
      await expect.poll(() => client.stats().calls === total('queuedCalls'), { interval: 1 }).toBe(true);
    }
    await clock.advance(950);
    const end = await call;
    done.open();
    return { end, shedCalls: total('shedCalls') };
  }

  it('goes on to a replica that is quick enough', async () => {
    expect(await lateRefusal({ full: 1, usualMs: 0 })).toEqual({ end: expect.stringMatching(/^[bc]$/), shedCalls: 1 });
  });

  it('fails as not-run if none is, rather than run out of time in another queue', async () => {
    const { end, shedCalls } = await lateRefusal({ full: 3, usualMs: 100 });
    expect([end, shedCalls]).toMatchObject([{ reason: 'overloaded', outcome: 'not-run' }, 1]);
  });
});

describe('a replica that is not ready', () => {
  it('gets no calls until it is ready again', async () => {
    const { stub, replicas } = await threeReplicas();
    replicas[0].server.ready = false;
    await expect.poll(() => shares(stub, 30)).toEqual(WITHOUT_A);
    replicas[0].server.ready = true;
    await expect.poll(() => shares(stub, 30)).toEqual(EVEN);
  });

  it('gets no call from a client that connects meanwhile', async () => {
    const { stub, replicas } = await threeReplicas({ warm: false });
    replicas[0].server.ready = false;
    expect(new Set(await together(30, () => stub.work()))).toEqual(new Set(['b', 'c']));
  });

  it('says so only to a client that has asked, even if that was before its HELLO', async () => {
    const { server } = await startReplica('a');
    const [asking, other] = [await rawClient(server.endpoints[0]), await rawClient(server.endpoints[0])];
    server.ready = false;
    asking.send(Kind.HELLO, 0, [{ ready: true }]);
    expect([asking.welcome.ready, (await asking.next(Kind.READY)).values]).toEqual([true, [false]]);
    await other.settled();
    expect(other.unread).toEqual([]);
  });

  it('is still used if no other is ready, or no other is up', async () => {
    const { stub, replicas } = await threeReplicas({ warm: false });
    for (const { server } of replicas) server.ready = false;
    expect(Object.keys(await shares(stub, 30)).sort()).toEqual(['a', 'b', 'c']);
    await Promise.all(replicas.slice(1).map(({ server }) => server.close()));
    expect(await shares(stub, 6)).toEqual({ a: 6 });
  });
});

describe('a list of URLs', () => {
  it.each([
    [[], /1 to 64 URLs/],
    [Array.from({ length: 65 }, (_, port) => `wss://127.0.0.1:${port + 1}`), /1 to 64 URLs/],
    [['wss://127.0.0.1:1', 7], /must be a URL/],
    [['wss://127.0.0.1:1', 'ws://127.0.0.1:2'], /all of the URLs use TLS/],
  ])('is refused if it is empty, too long, or unsound (%#)', async (urls, message) => {
    const client = await startClient('alice', { allowPlaintext: true });
    expect(() => client.service(urls, 'Work')).toThrow(message);
  });

  it('may mix host names and addresses, and name a replica twice', async () => {
    const { urls, client } = await threeReplicas({ warm: false });
    const stub = client.service([urls[0], urls[1].replace('127.0.0.1', 'localhost'), urls[0]], 'Work');
    expect(Object.keys(await shares(stub, 12)).sort()).toEqual(['a', 'b']);
  });
});
