// Seeds whose one trouble is load. A heavy caller floods the replicas, and a light one must hardly notice.
import type { Caller } from './application/caller.js';
import type { World } from './world.js';

const COMPUTE_MS = 10;
/** What the light caller may wait, beyond the network's time. */
const FAIR_WAIT_MS = 100;

export async function flood(world: World, heavy: Caller, light: Caller): Promise<void> {
  const { random, loop, history, network } = world;
  const plain = { method: 'pay', timeoutMs: 5000, workMs: 0 };
  // Both connect to every replica first.
  for (const caller of [heavy, light]) {
    for (let count = 0; count < 9; count++) caller.host.at(loop.time + count * 30, () => void caller.call(plain));
  }
  await loop.runFor(600);

  const first = history.calls.length;
  const timeoutMs = random.pick([150, 250, 5000]);
  // Either the processor is scarce, or the slots of `query` are.
  const work = random.pick([{ computeMs: COMPUTE_MS }, { method: 'query', workMs: 2 * COMPUTE_MS }]);
  const script = { ...plain, ...work, timeoutMs, ...(timeoutMs < 5000 && { mayBeShed: true }) };
  for (let count = 0; count < 90; count++) heavy.host.soon(() => heavy.call(script));
  for (let count = 1; count <= 5; count++) {
    light.host.at(loop.time + count * 30, () => void light.call({ ...plain, ...work }));
  }
  await loop.runFor(1500);

  for (const { id, host, startedAt, answeredAt = Infinity, workMs } of history.calls.slice(first)) {
    // A first call to a replica also has to connect and log in.
    const waitMs = answeredAt - startedAt - workMs - 10 * network.maxLatencyMs;
    history.check(host !== light.host || waitMs <= FAIR_WAIT_MS, 'fair turns', `call ${id} waited ${waitMs} ms`);
  }
}
