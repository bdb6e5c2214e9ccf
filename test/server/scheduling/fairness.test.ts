import { connect } from 'node:net';
import { describe, expect, it } from 'vitest';
import { Kind } from '../../support/raw-peer.js';
import { AT_REST, issuer } from '../../support/world.js';
import { busyServer, OVERLOADED, range } from './busy.js';

const batchOf = (count, method, ms, options) => range(count).map((n) => [method, [n, ms], options]);

/** Lets `queue` line calls up behind a held slot, and gives the order in which they then run. */
async function orderOf(count, queue) {
  const busy = await busyServer({ exported: { concurrency: 1 } });
  (await busy.connectAs('first')).one('hold', ['first']);
  await busy.begun(1);
  await queue(busy);
  await busy.queued(count);
  busy.finish('first');
  await busy.begun(count + 1);
  return busy.ran.slice(1).join('');
}

async function send(peer, label, count, options) {
  peer.batch(range(count).map(() => ['work', [label], options]));
  await peer.settled();
}

const asUser = async (peer, name) => ({ login: (await peer.login({ token: await issuer.token(name) })).login });

describe('a caller gets no larger share', () => {
  it('with more connections, of either kind', async () => {
    const order = await orderOf(9, async ({ connectAs, httpAs, queued }) => {
      for (let nth = 0; nth < 2; nth++) await send(await connectAs('mallory'), 'm', 2);
      const post = await httpAs('mallory');
      for (let nth = 0; nth < 2; nth++) post('S/work', ['m']).catch(() => undefined);
      await queued(6);
      await send(await connectAs('bob'), 'b', 3);
    });
    expect(order).toBe('mbmbmbmmm');
  });

  it.each(['mallory', undefined])('with more logins, through the certificate %s', async (certificate) => {
    const order = await orderOf(7, async ({ connectAs }) => {
      for (const n of range(4)) {
        const peer = await connectAs(certificate);
        await send(peer, 'm', 1, await asUser(peer, `puppet${n}`));
      }
      await send(await connectAs('bob'), 'b', 3);
    });
    expect(order).toBe('mbmbmbm');
  });

  it.each([5, 1e9, null])('with a deadline of %s', async (timeoutMs) => {
    const order = await orderOf(6, async ({ connectAs }) => {
      await send(await connectAs('bob'), 'b', 3, { timeoutMs: 1000 });
      await send(await connectAs('mallory'), 'm', 3, { timeoutMs });
    });
    expect(order).toBe('bmbmbm');
  });

  it('than another user of the same gateway, however often it logs in', async () => {
    const order = await orderOf(8, async ({ connectAs }) => {
      const gateway = await connectAs('gateway');
      for (let nth = 0; nth < 3; nth++) await send(gateway, 'm', 2, await asUser(gateway, 'mallory'));
      await send(gateway, 'b', 2, await asUser(gateway, 'bob'));
    });
    expect(order).toBe('mbmbmmmm');
  });
});

describe('the calls of one caller that wait for a slot', () => {
  const LARGE = 'x'.repeat(10_000);

  /** Sends 30 calls, one turn after another, to a method that is full. Gives the errors of those that cannot wait. */
  async function flood(peer, options) {
    const errors = [];
    for (let nth = 0; nth < 30; nth++) {
      void peer.one('hold', ['m', LARGE], options).then(({ error }) => error && errors.push(error));
      await peer.settled();
      await peer.settled();
    }
    return errors;
  }

  it.each([{ maxCalls: 20 }, { maxBufferedBytes: 250_000 }, { maxArgumentBytes: 250_000 }])(
    'leave room under %j for another user of their connection',
    async (limits) => {
      const { server, ran, connectAs, finish } = await busyServer({ limits, exported: { concurrency: 1 } });
      const gateway = await connectAs('gateway');
      const [mallory, bob] = [await asUser(gateway, 'mallory'), await asUser(gateway, 'bob')];
      const errors = await flood(gateway, mallory);
      expect(errors.length).toBeGreaterThan(10);
      for (const error of errors) expect(error).toMatchObject(OVERLOADED);
      const answer = gateway.one('work', ['b', 0, LARGE], bob);
      await gateway.settled();
      finish('m');
      expect([(await answer).error, ran.includes('b')]).toEqual([undefined, true]);
      await expect.poll(() => server.stats()).toMatchObject(AT_REST);
      // The room has all been given back.
      const again = gateway.batch(range(3).map(() => ['hold', ['m', LARGE], mallory]));
      expect((await Promise.all(again)).filter(({ error }) => error)).toEqual([]);
    },
  );

  it('may fill a connection that is their own', async () => {
    const { connectAs, queued } = await busyServer({ limits: { maxCalls: 30 }, exported: { concurrency: 1 } });
    expect(await flood(await connectAs('alice'))).toEqual([]);
    await queued(29);
  });
});

describe('a long batch', () => {
  it.each([
    ['a plain method', 'work', {}],
    ['work after an await', 'workAfterAwait', {}],
    ['work in the next turn', 'workNextTurn', {}],
    ['an async authorize', 'work', { exported: { authorize: async () => true } }],
    ['an interceptor', 'work', { interceptors: [async (_, next) => (await null, next())] }],
  ])('of %s leaves turns to others, keeps its order, and is served whole', async (_, method, options) => {
    const { server, ran, connectAs } = await busyServer(options);
    const [alice, bob] = [await connectAs('alice'), await connectAs('bob')];
    const answers = bob.batch(batchOf(600, method, 2));
    const waits = [];
    for (let nth = 0; nth < 5; nth++) {
      const before = ran.length;
      await alice.one('work', ['alice']);
      waits.push(ran.lastIndexOf('alice') - before);
    }
    expect(Math.max(...waits)).toBeLessThan(150);
    expect(ran.lastIndexOf('alice')).toBeLessThan(400);
    expect((await Promise.all(answers)).filter((answer) => !('result' in answer))).toEqual([]);
    expect(ran.filter((label) => label !== 'alice')).toEqual(range(600));
    await expect.poll(() => server.stats()).toMatchObject(AT_REST);
  });

  it('does not keep the server from seeing a ping or a cancellation that comes behind it', async () => {
    const { ran, connectAs } = await busyServer();
    const bob = await connectAs('bob');
    const answers = bob.batch(batchOf(600, 'work', 10));
    await bob.settled();
    expect(ran.length).toBeLessThan(100);
    bob.send(Kind.CANCEL, answers[598].id);
    await answers[599];
    expect([ran.length, ran.includes(598)]).toEqual([599, false]);
  });

  it.each([{ maxCalls: 10 }, { maxBufferedBytes: 20_000 }, { maxArgumentBytes: 100_000 }])(
    'is read more slowly, and not refused, where it would not fit under %j',
    async (limits) => {
      const { connectAs } = await busyServer({ limits });
      const answers = await Promise.all((await connectAs('bob')).batch(batchOf(300, 'work', 2)));
      expect(answers.filter((answer) => !('result' in answer))).toEqual([]);
    },
  );

  it('does not get its client taken for dead while the server is not reading', async () => {
    const { clock, ran, connectAs } = await busyServer({ heartbeatMs: 100, limits: { maxCalls: 10 } });
    const answers = (await connectAs('bob')).batch(batchOf(400, 'work', 10));
    await expect.poll(() => ran.length, { interval: 0 }).toBeGreaterThan(0);
    await clock.advance(500);
    expect((await Promise.all(answers)).filter((answer) => !('result' in answer))).toEqual([]);
  });

  it('does not make each new connection wait for a slice of calls', async () => {
    const { server, ran, connectAs } = await busyServer();
    const answers = (await connectAs('bob')).batch(batchOf(400, 'work', 10));
    await answers[0];
    const before = ran.length;
    const crowd = range(60).map(() => connect(server.port, '127.0.0.1').on('error', () => undefined));
    const late = await connectAs('alice');
    expect([Boolean(late.welcome), ran.length - before < 40]).toEqual([true, true]);
    for (const socket of crowd) socket.destroy();
  });

  it('keeps a good share of an event loop that other work makes slow', async () => {
    const { server, clock, ran, connectAs } = await busyServer();
    const bob = await connectAs('bob');
    const { elapsed } = clock;
    let [turns, isOver] = [0, false];
    clock.elapsed = () => elapsed() + 40 * turns;
    const otherWork = () => isOver || (ran.length > 0 && turns++, setImmediate(otherWork));
    otherWork();
    await Promise.all(bob.batch(batchOf(600, 'workAfterAwait', 1)));
    isOver = true;
    expect([turns < 60, server.stats().calls]).toEqual([true, 0]);
  });
});
