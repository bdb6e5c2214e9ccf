import { expect, it } from 'vitest';
import { fakeClock } from '../../support/fake-clock.js';
import { startClient } from '../../support/world.js';
import { busyServer, range } from './busy.js';

/** Three replicas, of which the first `overloaded` have no slot free. Makes 120 calls, and gives how each has ended. */
async function callReplicas(overloaded) {
  const options = { exported: { concurrency: 1 }, limits: { maxQueueMs: 50 } };
  const replicas = await Promise.all(range(3).map(() => busyServer(options)));
  const full = replicas.slice(0, overloaded);
  for (const { connectAs, begun } of full) {
    (await connectAs('other')).one('hold', ['other']);
    await begun(1);
  }
  const urls = replicas.map(({ server }) => server.endpoints[0]);
  const stub = (await startClient('alice', { clock: fakeClock() })).service(urls, 'S');
  const ends = [];
  for (const round of range(20)) {
    for (let nth = 0; nth < 6; nth++)
      void stub
        .work('alice')
        .then(
          () => 'served',
          ({ reason }) => reason,
        )
        .then((end) => ends.push(end));
    const passTime = async () => (await Promise.all(full.map(({ clock }) => clock.advance(50))), ends.length);
    await expect.poll(passTime, { interval: 1 }).toBe(6 * (round + 1));
  }
  const shed = replicas.map(({ server }) => server.stats().shedCalls ?? 0);
  return { ends, shed, served: replicas.map(({ ran }) => ran.filter((label) => label === 'alice').length) };
}

it('overload of one replica moves its calls to the others', async () => {
  const { ends, shed, served } = await callReplicas(1);
  expect(new Set(ends)).toEqual(new Set(['served']));
  expect([served[0], served[1] + served[2], shed[0] > 0]).toEqual([0, 120, true]);
});

it('overload of all replicas causes no storm of retries', async () => {
  const { ends, shed } = await callReplicas(3);
  expect(new Set(ends)).toEqual(new Set(['overloaded']));
  expect(shed[0] + shed[1] + shed[2]).toBeLessThan(1.5 * 120);
});
