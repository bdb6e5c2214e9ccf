import { describe, expect, it } from 'vitest';
import { problem } from '../http/caller.js';
import { AT_REST, failureOf, issuer, startClient } from '../../support/world.js';
import { busyServer, OVERLOADED, range } from './busy.js';

const oneAtATime = { exported: { concurrency: 1 } };
const served = (answers) => answers.filter((answer) => 'result' in answer).length;

describe('a call is turned away', () => {
  it('shortly before its deadline, over either carrier, even if no slot comes free', async () => {
    const { server, clock, ran, connectAs, httpAs, queued } = await busyServer(oneAtATime);
    const [, waiting] = (await connectAs('alice')).batch([
      ['hold', ['a']],
      ['work', ['b'], { timeoutMs: 500 }],
    ]);
    await queued(1);
    const overHttp = (await httpAs('bob'))('S/work', ['c'], { headers: { 'securecall-timeout-ms': '500' } });
    await queued(2);
    await clock.advance(470);
    expect(server.stats()).toMatchObject({ queuedCalls: 2, longestWaitMs: 470 });
    await clock.advance(10);
    expect((await waiting).error).toMatchObject(OVERLOADED);
    expect(await overHttp).toMatchObject({ ...problem(503, 'overloaded'), headers: { 'retry-after': '1' } });
    expect([ran, server.stats().shedCalls, server.stats().calls]).toEqual([['a'], 2, 1]);
  });

  it('after limits.maxQueueMs, and otherwise never if it has no deadline', async () => {
    for (const maxQueueMs of [100, undefined]) {
      const { clock, connectAs, finish, queued } = await busyServer({ ...oneAtATime, limits: { maxQueueMs } });
      const [, waiting] = (await connectAs('alice')).batch([
        ['hold', ['a']],
        ['work', ['b']],
      ]);
      await queued(1);
      await clock.advance(99);
      await queued(1);
      await clock.advance(2000);
      finish('a');
      expect((await waiting).error?.reason).toBe(maxQueueMs && 'overloaded');
    }
  });

  it('in place of running after its deadline, and the rest of its batch is served', async () => {
    const { server, ran, connectAs } = await busyServer();
    const answers = await Promise.all(
      (await connectAs('alice')).batch(range(300).map((n) => ['work', [n, 4], { timeoutMs: 400 }])),
    );
    expect([served(answers), ran]).toEqual([95, range(95)]);
    expect(answers.slice(95)).toMatchObject(range(205).map(() => ({ error: OVERLOADED })));
    await expect.poll(() => server.stats()).toMatchObject({ ...AT_REST, shedCalls: 205 });
  });

  it('with its propagated metadata in the audit event', async () => {
    const { audited, connectAs } = await busyServer({ propagate: ['request-id'] });
    const late = ['work', ['b'], { timeoutMs: 50, metadata: { 'request-id': 'r1' } }];
    await Promise.all((await connectAs('alice')).batch([['work', ['a', 100], { timeoutMs: 500 }], late]));
    expect(audited).toMatchObject([{ reason: 'overloaded', metadata: { 'request-id': 'r1' } }]);
  });

  it('if the server reads it, at the end of a long batch, only after its deadline', async () => {
    const { ran, connectAs } = await busyServer();
    await Promise.all((await connectAs('alice')).batch(range(2100).map((n) => ['work', [n, 100], { timeoutMs: 50 }])));
    expect(ran).toEqual([0]);
  });

  it('with one audit event and one warning in ten seconds, however many there are', async () => {
    const { clock, audited, warnings, connectAs } = await busyServer({ auditCalls: true });
    const alice = await connectAs('alice');
    for (const round of [1, 2]) {
      await Promise.all(alice.batch(range(200).map((n) => ['work', [n, 100], { timeoutMs: 50 }])));
      const overloads = warnings.filter(({ message }) => message.includes('overloaded'));
      expect([audited.length, audited.at(-1).reason, overloads.length]).toEqual([2 * round, 'overloaded', round]);
      await clock.advance(10_000);
    }
  });

  it('with an error that the client hands to its caller', async () => {
    const { clock, ref, connectAs, begun, queued } = await busyServer({ ...oneAtATime, limits: { maxQueueMs: 50 } });
    (await connectAs('alice')).one('hold', ['a']);
    await begun(1);
    const failure = failureOf((await startClient('bob')).stub(ref).work('b'));
    await queued(1);
    await clock.advance(50);
    expect(await failure).toMatchObject(OVERLOADED);
  });
});

describe('a call is not turned away', () => {
  it('for a short deadline, at a server that has time for it', async () => {
    const { connectAs } = await busyServer(oneAtATime);
    const alice = await connectAs('alice');
    await Promise.all(alice.batch(range(10).map(() => ['work', ['slow', 200]])));
    const answers = await Promise.all(
      alice.batch(range(4).map(() => ['workAfterAwait', ['quick', 1], { timeoutMs: 5 }])),
    );
    expect(served(answers)).toBe(4);
  });

  it.each([70, 2100])('from a batch of %i that ends in time, although its first calls were slow', async (count) => {
    const { connectAs } = await busyServer();
    const times = [200, 200, 200, 200, ...range(count).map(() => 140 / count)];
    const answers = await Promise.all(
      (await connectAs('alice')).batch(times.map((ms) => ['work', [ms, ms], { timeoutMs: 1000 }])),
    );
    expect(served(answers)).toBe(times.length);
  });
});

describe('how long a method takes', () => {
  /** Has each teacher run a call of 300 ms, and then gives the fate of a call that has 250 of its 1,000 ms left. */
  async function fateAfter(teachers, pupil) {
    const busy = await busyServer(oneAtATime);
    const callerOf = async ([certificate, user]) => {
      const peer = await busy.connectAs(certificate);
      const login = user && (await peer.login({ token: await issuer.token(user) })).login;
      return (args, timeoutMs) => peer.one('work', args, { login, timeoutMs });
    };
    const holder = await busy.connectAs('holder');
    holder.one('hold', ['first']);
    await busy.begun(1);
    const lessons = [];
    for (const teacher of teachers) lessons.push((await callerOf(teacher))(['lesson', 300]));
    await busy.queued(teachers.length);
    busy.finish('first');
    await Promise.all(lessons);

    holder.one('hold', ['second']);
    await busy.begun(teachers.length + 2);
    const call = await callerOf(pupil);
    const old = call(['old'], 1000);
    await busy.queued(1);
    await busy.clock.advance(750);
    call(['new'], 1000);
    await busy.queued(2);
    busy.finish('second');
    return (await old).error?.reason ?? 'served';
  }
  const usersOf = (certificate) => range(5).map((n) => [certificate, `user${n}`]);

  it("is learned from a caller's own calls, so that one which would end too late gives way to a newer", async () => {
    expect(await fateAfter([['bob']], ['bob'])).toBe('overloaded');
  });

  it('is not learned from another caller, however many logins that has', async () => {
    expect(await fateAfter([['mallory'], ...usersOf('mallory')], ['bob'])).toBe('served');
    expect(
      await fateAfter(
        range(5).map(() => ['gateway', 'mallory']),
        ['gateway', 'bob'],
      ),
    ).toBe('served');
  });

  it('is taken, for a newcomer, from five peers or from five callers of its own peer', async () => {
    expect(
      await fateAfter(
        range(5).map((n) => [`peer${n}`]),
        ['bob'],
      ),
    ).toBe('overloaded');
    expect(await fateAfter(usersOf('gateway'), ['gateway', 'bob'])).toBe('overloaded');
  });
});
