import { setImmediate as nextTurn } from 'node:timers/promises';
import { afterAll } from 'vitest';

const TURNS_FOR_LOOPBACK = 4;

// Tokens and grants are signed and verified in Node's thread pool, which on a busy machine takes any number of turns.
const inThreadPool = new Set();
const subtle = Object.getPrototypeOf(crypto.subtle);
for (const name of ['sign', 'verify']) {
  const original = subtle[name];
  subtle[name] = function (...args) {
    const work = original.apply(this, args);
    inThreadPool.add(work);
    return work.finally(() => inThreadPool.delete(work));
  };
  afterAll(() => void (subtle[name] = original));
}

/** Lets the work that a timer began finish, so that the clock does not jump while a login is under way. */
async function settle() {
  for (let turn = 0; turn < TURNS_FOR_LOOPBACK; turn++) {
    await nextTurn();
    if (inThreadPool.size === 0) continue;
    await Promise.allSettled(inThreadPool);
    turn = -1;
  }
}

/** A clock that moves only when told to. It starts at the real time, so that certificates are valid. */
export function fakeClock(start = Date.now()) {
  const timers = new Set();
  let elapsed = 0;
  return {
    now: () => start + elapsed,
    elapsed: () => elapsed,
    after(delayMs, task) {
      const timer = { at: elapsed + Math.max(delayMs, 0), task };
      timers.add(timer);
      return () => void timers.delete(timer);
    },
    /** How far off each timer is. */
    pending: () => [...timers].map(({ at }) => at - elapsed).sort((a, b) => a - b),
    /** Runs the timers that fall due, in order, and lets the work of each finish. */
    async advance(ms) {
      const end = elapsed + ms;
      for (;;) {
        const [due] = [...timers].filter(({ at }) => at <= end).sort((a, b) => a.at - b.at);
        if (!due) break;
        timers.delete(due);
        elapsed = Math.max(elapsed, due.at);
        due.task();
        await settle();
      }
      elapsed = end;
    },
  };
}
