import type { Caller } from './application/caller.js';
import { ONCE_METHODS } from './application/contracts.js';
import type { Script } from './history.js';
import type { World } from './world.js';

const PATIENT_MS = 5000;

/** Plans bursts of calls, and gives the times at which they begin. */
export function planCalls(world: World, callers: readonly Caller[], durationMs: number): number[] {
  const { random, loop } = world;
  const favourites = new Map(
    callers.map((caller) => [caller, random.some(world.onlyOnce ? ONCE_METHODS : caller.methods)]),
  );
  return Array.from({ length: random.between(4, 14) }, () => {
    const caller = random.pick(callers);
    const startsAt = loop.time + random.between(0, durationMs);
    const spreadMs = random.pick([0, 30, 300]);
    for (let count = random.between(1, 5); count > 0; count--) {
      const script = scriptFor(world, random.pick(favourites.get(caller)!));
      caller.host.at(startsAt + random.between(0, spreadMs), () => void caller.call(script));
    }
    return startsAt;
  });
}

function scriptFor({ random, calm }: World, method: string): Script {
  const isKeyed = ONCE_METHODS.includes(method) && random.chance(0.4);
  return {
    method,
    timeoutMs: calm ? PATIENT_MS : random.pick([40, 600, 2500, PATIENT_MS, PATIENT_MS]),
    workMs: random.between(0, random.pick([0, 20, 300, calm ? 300 : 1200])),
    ...(random.chance(0.2) && { computeMs: random.between(1, 20) }),
    ...(random.chance(0.2) && { waitForReady: true }),
    ...(random.chance(0.1) && { throws: true }),
    ...(!calm && random.chance(0.08) && { cancelAfterMs: random.between(0, 400) }),
    ...(method === 'book' && random.chance(0.2) && { commitFails: true }),
    ...(isKeyed && { keyed: { key: random.pick(['a', 'b', 'c']), argument: random.chance(0.9) ? -1 : -2 } }),
    ...(method === 'relay' && random.chance(0.3) && { detached: true }),
    ...(method === 'events' && { items: random.between(1, 12), workMs: random.between(0, 300) }),
    ...(['statement', 'upload'].includes(method) && { items: random.between(1, calm ? 2 : 5) }),
  };
}

/** Has each caller make a few plain calls, one after another. They must all succeed. */
export function planProbes({ random }: World, callers: readonly Caller[]): void {
  for (const caller of callers) {
    const methods = ['pay', 'pay', 'pay', random.pick(caller.methods), caller.methods.at(-1)!];
    caller.host.soon(async () => {
      for (const method of methods) await caller.call({ method, timeoutMs: PATIENT_MS, workMs: 0, items: 1 });
    });
  }
}
