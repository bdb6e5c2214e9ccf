import fc from 'fast-check';
import { currentCall, withOptions } from 'securecall';
import { describe, expect, it } from 'vitest';
import { fakeClock } from '../support/fake-clock.js';
import { Kind, rawClient } from '../support/raw-peer.js';
import { AT_REST, connect, gate } from '../support/world.js';

describe('calls whose ids end in the same bits', () => {
  const IDS = [1, 257, 65_537, 0xffffff01];

  async function running() {
    const [cancelled, finish] = [[], gate()];
    const hang = (id) => ((currentCall().signal.onabort = () => cancelled.push(id)), finish.opened.then(() => id));
    // With time standing still, no call has to wait for a later turn.
    const { server, ref } = await connect({ hang }, { server: { clock: fakeClock() } });
    const peer = await rawClient(server, { identity: 'alice' });
    const start = (id) => peer.sendFrame(peer.callMessage(ref, 'hang', [id], { id }).bytes);
    IDS.forEach(start);
    return { server, peer, start, cancelled, finish: finish.open };
  }

  it.each(IDS)('are cancelled and answered each by itself: %i', async (id) => {
    const { server, peer, cancelled, finish } = await running();
    peer.send(Kind.CANCEL, 513);
    peer.send(Kind.CANCEL, id);
    await peer.settled();
    expect([cancelled, server.stats().calls]).toEqual([[id], IDS.length]);
    finish();
    for (const other of IDS.filter((each) => each !== id)) expect(await peer.answer(other)).toEqual({ result: other });
    await expect.poll(() => server.stats()).toMatchObject(AT_REST);
  });

  it.each(IDS)('cannot share an id, and all end with their connection: %i', async (id) => {
    const { peer, start, cancelled } = await running();
    start(id);
    expect((await peer.closed).why.message).toContain('still running');
    expect(cancelled).toEqual(IDS);
  });
});

it('ends each of many calls at its own deadline, while others come and go', async () => {
  const clock = fakeClock();
  const gates = new Map();
  const wait = (n) => gates.get(n)?.opened;
  const { stub, client } = await connect(
    { wait },
    { server: { clock: fakeClock() }, client: { clock, heartbeatMs: 1e9, idleTimeoutMs: 1e9 } },
  );
  await stub.wait();
  const step = fc.record({ timeoutMs: fc.integer({ min: 1, max: 40 }), pauseMs: fc.nat(6), answer: fc.nat(20) });
  const property = fc.asyncProperty(fc.array(step, { minLength: 10, maxLength: 30 }), async (steps) => {
    const calls = [];
    for (const { timeoutMs, pauseMs, answer } of steps) {
      const [n, held] = [gates.size, gate()];
      gates.set(n, held);
      const ending = withOptions(stub, { timeoutMs }).wait(n);
      const endedAt = ending.catch(() => undefined).then(() => clock.elapsed());
      calls.push({ held, endedAt, due: clock.elapsed() + timeoutMs });
      const answered = calls[answer];
      if (answered?.due > clock.elapsed()) {
        answered.due = clock.elapsed();
        answered.held.open();
        await answered.endedAt;
      }
      await clock.advance(pauseMs);
    }
    await clock.advance(40);
    expect(client.stats().calls).toBe(0);
    expect(await Promise.all(calls.map(({ endedAt }) => endedAt))).toEqual(calls.map(({ due }) => due));
    for (const { held } of calls) held.open();
  });
  await fc.assert(property, { numRuns: 30 });
});
