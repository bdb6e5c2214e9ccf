import { AsyncLocalStorage } from 'node:async_hooks';
import { byReference, currentCall, defineContract } from 'securecall';
import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { problem } from '../http/caller.js';
import { Kind, verbatim } from '../../support/raw-peer.js';
import { AT_REST, connect, failureOf, gate, id, issuer, startClient, startServer } from '../../support/world.js';
import { busyServer, range } from './busy.js';

const oneAtATime = { exported: { methods: { hold: { concurrency: 1 } } } };

describe('concurrency', () => {
  it('lets that many calls run at once, over both carriers together, and the others follow in order', async () => {
    const { server, ran, connectAs, httpAs, finish, queued, begun } = await busyServer({
      exported: { concurrency: 2 },
    });
    const answers = (await connectAs('alice')).batch(['a', 'b', 'c'].map((label) => ['hold', [label]]));
    await queued(1);
    const overHttp = (await httpAs('alice'))('S/holdToo', ['d']);
    await queued(2);
    expect(ran).toEqual(['a', 'b']);
    finish('b');
    await begun(3);
    expect(server.stats()).toMatchObject({ calls: 3, queuedCalls: 1 });
    ['a', 'c', 'd'].forEach(finish);
    await Promise.all(answers);
    expect([(await overHttp).status, ran]).toEqual([200, ['a', 'b', 'c', 'd']]);
    await expect.poll(() => server.stats()).toEqual({ ...AT_REST, connections: 2, logins: 0 });
  });

  it("holds a call to its method's limit and to its object's, and a full method holds up no other", async () => {
    const exported = { concurrency: 2, methods: { hold: { concurrency: 1 } } };
    const { ran, connectAs, finish, queued, begun } = await busyServer({ exported });
    const calls = [
      ['hold', ['a']],
      ['hold', ['b']],
      ['holdToo', ['c']],
      ['holdToo', ['d']],
    ];
    (await connectAs('alice')).batch(calls);
    await queued(2);
    expect(ran).toEqual(['a', 'c']);
    finish('c');
    await begun(3);
    finish('a');
    await begun(4);
    expect(ran).toEqual(['a', 'c', 'd', 'b']);
  });

  it('frees the slot of a call that throws or is refused, but not of one that is cancelled and still runs', async () => {
    const methods = { fail: () => Promise.reject(new Error('no')) };
    const exported = { concurrency: 1, methods: { work: { authorize: async () => false } } };
    const { ran, connectAs, finish, queued, begun } = await busyServer({ methods, exported });
    const alice = await connectAs('alice');
    const [, , , held] = alice.batch([
      ['fail'],
      ['work', ['x']],
      ['hold', 'no list'],
      ['hold', ['a']],
      ['hold', ['b']],
    ]);
    await begun(1);
    alice.send(Kind.CANCEL, held.id);
    await alice.settled();
    await queued(1);
    finish('a');
    await begun(2);
    expect(ran).toEqual(['a', 'b']);
  });

  it('keeps the slot while the method runs, although an interceptor has answered without it', async () => {
    const impatient = (_, next) => Promise.race([next(), Promise.resolve('gave up')]);
    const { ran, connectAs, finish, queued } = await busyServer({ ...oneAtATime, interceptors: [impatient] });
    const alice = await connectAs('alice');
    expect(await alice.one('hold', ['a'])).toEqual({ result: 'gave up' });
    const second = alice.one('hold', ['b']);
    await queued(1);
    finish('a');
    await second;
    expect(ran).toEqual(['a', 'b']);
  });

  it('frees the slot when the method has returned, although its stream goes on', async () => {
    const impl = {
      async *count() {
        for (let n = 0; ; n++) yield n;
      },
    };
    const { stub } = await connect(impl, { exported: { concurrency: 1 } });
    const streams = [await stub.count(), await stub.count()];
    for (const stream of streams) expect(await stream.next()).toEqual({ done: false, value: 0 });
    for (const stream of streams) await stream.return();
  });

  it('gives no slot to an HTTP call whose body is still to come', async () => {
    const { server, httpAs } = await busyServer({ exported: { concurrency: 1 } });
    const post = await httpAs('alice');
    post.open('S/work', { headers: { 'content-length': '100' } }).sending.write('[');
    await expect.poll(() => server.stats().calls).toBe(1);
    expect((await post('S/work', ['a'])).status).toBe(200);
  });

  it('can be given to a method of a contract', async () => {
    const { opened, open } = gate();
    const contract = defineContract('C', { wait: { args: [], result: z.number() } });
    const server = await startServer();
    const ref = server.exportObject({ wait: () => opened }, { contract, methods: { wait: { concurrency: 1 } } });
    const stub = (await startClient('alice')).stub(ref, contract);
    const both = Promise.all([stub.wait(), stub.wait()]);
    await expect.poll(() => server.stats().queuedCalls).toBe(1);
    open(7);
    expect(await both).toEqual([7, 7]);
  });

  it.each([0, -1, 1.5, NaN, '2', null])('cannot be %s', async (concurrency) => {
    const server = await startServer();
    for (const options of [{ concurrency, methods: { a: {} } }, { methods: { a: { concurrency } } }])
      expect(() => server.exportObject({ a() {} }, options)).toThrow(/concurrency must be a whole number above zero/);
  });

  it("is refused for a client's callback, where it would not apply", async () => {
    const { stub } = await connect({ take() {} });
    const failure = await failureOf(stub.take(byReference(() => 1, { concurrency: 1 })));
    expect(failure).toMatchObject({ code: 'INVALID_ARGUMENT', message: expect.stringContaining('concurrency') });
  });
});

describe('a call that waits', () => {
  it('is not decoded until its turn, and its memory is counted meanwhile', async () => {
    const { server, connectAs, finish, queued } = await busyServer(oneAtATime);
    const [, malformed] = (await connectAs('alice')).batch([
      ['hold', ['a']],
      ['hold', verbatim(Buffer.alloc(50_000, 0xc1))],
    ]);
    await queued(1);
    expect(server.stats().bufferedBytes).toBeGreaterThan(50_000);
    finish('a');
    expect((await malformed).error).toMatchObject({ code: 'PROTOCOL_ERROR', outcome: 'not-run' });
    await expect.poll(() => server.stats()).toMatchObject(AT_REST);
  });

  it.each([
    ['max-buffered-bytes', { maxBufferedBytes: 250_000 }],
    ['max-argument-bytes', { maxArgumentBytes: 250_000 }],
    ['max-calls', { maxCalls: 3 }],
  ])('is refused with %s if there is no room to wait for a slot', async (reason, limits) => {
    const { connectAs, queued } = await busyServer({ ...oneAtATime, limits });
    const large = ['hold', ['x'.repeat(100_000)]];
    const answers = (await connectAs('alice')).batch([['hold', ['a']], large, large, large]);
    expect((await answers[3]).error).toMatchObject({ code: 'LIMIT_EXCEEDED', reason, outcome: 'not-run' });
    await queued(2);
  });

  it('never runs once its caller has cancelled or hung up', async () => {
    const { server, ran, connectAs, httpAs, finish, queued } = await busyServer(oneAtATime);
    const [alice, bob] = [await connectAs('alice'), await connectAs('bob')];
    const [first, cancelled] = alice.batch([
      ['hold', ['a']],
      ['hold', ['b']],
    ]);
    await queued(1);
    bob.one('hold', ['c']);
    const { sending } = (await httpAs('carol')).open('S/hold');
    sending.end('["d"]');
    await queued(3);
    alice.send(Kind.CANCEL, cancelled.id);
    bob.terminate();
    sending.destroy();
    await queued(0);
    finish('a');
    await first;
    finish('e');
    await alice.one('hold', ['e']);
    expect(ran).toEqual(['a', 'e']);
    await expect.poll(() => server.stats()).toMatchObject(AT_REST);
  });

  it('is admitted again when it leaves the queue, and only then audited as allowed', async () => {
    const barred = new Set();
    const allow = ({ principals }) => !principals.some((name) => barred.has(name));
    const { ran, audited, connectAs, httpAs, finish, queued } = await busyServer({
      exported: { ...oneAtATime.exported, allow },
      auditCalls: true,
    });
    (await connectAs('alice')).one('hold', ['a']);
    const answers = [(await connectAs('bob')).one('hold', ['b']), (await httpAs('bob'))('S/hold', ['c'])];
    await queued(2);
    barred.add(id('bob'));
    finish('a');
    expect(await Promise.all(answers)).toMatchObject([
      { error: { reason: 'not-allowed', outcome: 'not-run' } },
      problem(403, 'not-allowed'),
    ]);
    expect([ran, audited.map(({ decision }) => decision)]).toEqual([['a'], ['allowed', 'refused', 'refused']]);
  });

  it('leaves the queue as soon as its caller is revoked', async () => {
    const { server, ran, connectAs, httpAs, queued } = await busyServer(oneAtATime);
    (await connectAs('alice')).batch([
      ['hold', ['a']],
      ['hold', ['b']],
    ]);
    await queued(1);
    const answers = [(await connectAs('bob')).one('hold', ['c']), (await httpAs('bob'))('S/hold', ['d'])];
    await queued(3);
    server.revoke({ principal: id('bob') });
    expect(await Promise.all(answers)).toMatchObject([
      { error: { reason: 'principal-revoked', outcome: 'not-run' } },
      problem(401, 'principal-revoked'),
    ]);
    expect([ran, server.stats().queuedCalls]).toEqual([['a'], 1]);
  });

  it('fails as not-run when the server closes or the object is unexported', async () => {
    for (const end of [
      (server) => server.close({ graceMs: 0 }),
      (server, ref) => server.unexportObject(ref, { force: true }),
    ]) {
      const { server, ref, clock, ran, connectAs, finish, queued } = await busyServer(oneAtATime);
      const answers = (await connectAs('alice')).batch([
        ['hold', ['a']],
        ['hold', ['b']],
      ]);
      await queued(1);
      const ended = end(server, ref);
      await expect.poll(async () => (await clock.advance(1), server.stats().queuedCalls)).toBe(undefined);
      expect(await Promise.all(answers)).toMatchObject([
        { error: { outcome: 'unknown' } },
        { error: { outcome: 'not-run' } },
      ]);
      finish('a');
      await ended;
      expect(ran).toEqual(['a']);
    }
  });

  it('runs as its own caller, and outside the async context of the call that freed its slot', async () => {
    const user = new AsyncLocalStorage();
    const { opened, open } = gate();
    async function whoami() {
      const found = user.getStore();
      user.enterWith(currentCall().caller.principals[0]);
      await opened;
      return { found, name: currentCall().caller.principals[0] };
    }
    const { server, connectAs, queued } = await busyServer({ methods: { whoami }, exported: { concurrency: 1 } });
    const gateway = await connectAs('gateway');
    const logins = [];
    for (const n of range(3)) logins.push((await gateway.login({ token: await issuer.token(`user${n}`) })).login);
    const answers = gateway.batch(logins.map((login) => ['whoami', [], { login }]));
    await queued(2);
    open();
    for (const [n, { result }] of (await Promise.all(answers)).entries()) {
      expect([result.found, result.name]).toEqual([undefined, expect.stringContaining(`user${n}`)]);
    }
    expect(server.stats().calls).toBe(0);
  });

  it('still gets its callback and its stream', async () => {
    const { opened, open } = gate();
    async function sum(numbers, report) {
      let total = await opened;
      for await (const n of numbers) total += n;
      return report(total);
    }
    const { stub, server } = await connect({ sum }, { exported: { concurrency: 1 } });
    const numbers = async function* (n) {
      yield* range(n);
    };
    const all = Promise.all([3, 4, 5].map((n) => stub.sum(numbers(n), (total) => -total)));
    await expect.poll(() => server.stats().queuedCalls).toBe(2);
    open(0);
    expect(await all).toEqual([-3, -6, -10]);
  });

  it('begins before its object is released, if the caller let go of that afterwards', async () => {
    const [events, { opened, open }] = [[], gate()];
    const cursor = { next: () => (events.push('next'), opened) };
    const options = { methods: { next: {} }, concurrency: 1, onRelease: () => events.push('released') };
    const { stub, server } = await connect({ query: () => byReference(cursor, options), ping() {} });
    const remote = await stub.query();
    const both = Promise.all([remote.next(), remote.next()]);
    await expect.poll(() => server.stats().queuedCalls).toBe(1);
    remote[Symbol.dispose]();
    await stub.ping();
    open();
    await both;
    expect(events).toEqual(['next', 'next', 'released']);
  });
});
