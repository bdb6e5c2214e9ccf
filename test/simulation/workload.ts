import type { Caller } from './application/caller.js';
import { ONCE_METHODS } from './application/contracts.js';
import type { Script } from './history.js';
import type { World } from './world.js';

const PATIENT_MS = 5000;

/** Plans bursts of calls, and gives the times at which they begin. */
export function planCalls(world: World, callers: readonly Caller[], durationMs: number): number[] {
  const { random, loop, theme } = world;
  // Only large bursts fill a queue.
  const [bursts, largestBurst] = theme.name === 'queue' ? [random.between(2, 4), 14] : [random.between(3, 9), 5];
  return Array.from({ length: bursts }, () => {
    const caller = random.pick(callers);
    const startsAt = loop.time + random.between(0, durationMs);
    const spreadMs = random.pick([0, 30, 300]);
    for (let count = random.between(1, largestBurst); count > 0; count--) {
      const script = scriptFor(world, someMethod(world, caller));
      caller.host.at(startsAt + random.between(0, spreadMs), () => void caller.call(script));
    }
    return startsAt;
  });
}

function someMethod({ random, methods }: World, caller: Caller): string {
  const known = methods.filter((method) => caller.methods.includes(method));
  return known.length > 0 ? random.pick(known) : 'pay';
}

function scriptFor({ random, calm, sharesDatabase, theme }: World, method: string): Script {
  const isKeyed = ONCE_METHODS.includes(method) && random.chance(sharesDatabase ? 0.4 : 0.05);
  const isQueued = theme.name === 'queue';
  const workMs = random.between(0, random.pick(isQueued ? [300, 1200] : [0, 20, 300, calm ? 300 : 1200]));
  // The gateway first works by itself, and then waits as long for the bank.
  const cancelAfterMs = method === 'relay' ? random.between(workMs, 2 * workMs + 50) : random.between(0, 400);
  return {
    method,
    timeoutMs: calm ? PATIENT_MS : random.pick([40, 600, 2500, PATIENT_MS, PATIENT_MS]),
    workMs,
    ...(random.chance(0.2) && { computeMs: random.between(1, 20) }),
    ...(random.chance(theme.name === 'replicas' ? 0.6 : 0.2) && { waitForReady: true }),
    ...(random.chance(0.3) && { listens: true }),
    ...(random.chance(0.1) && { throws: true }),
    ...(!calm && random.chance(isQueued || method === 'relay' ? 0.25 : 0.08) && { cancelAfterMs }),
    ...(['book', 'statement'].includes(method) && random.chance(0.2) && { commitFails: true }),
    ...(isKeyed && { keyed: { key: random.pick(['a', 'b', 'c']), argument: random.chance(0.9) ? -1 : -2 } }),
    ...(method === 'relay' && random.chance(0.3) && { detached: true }),
    ...(method === 'events' && { items: random.between(1, 12), workMs: random.between(0, 300) }),
    ...(['statement', 'upload'].includes(method) && { items: random.between(1, calm ? 2 : 5) }),
  };
}

/** Has each caller make a few plain calls, one after another. They must all succeed. */
export function planProbes(world: World, callers: readonly Caller[]): void {
  for (const caller of callers) {
    const methods = ['pay', 'pay', someMethod(world, caller)];
    caller.host.soon(async () => {
      for (const method of methods) await caller.call({ method, timeoutMs: PATIENT_MS, workMs: 0, items: 1 });
    });
  }
}
