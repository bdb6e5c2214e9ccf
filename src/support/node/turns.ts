// Waiting for a turn of the event loop is not waiting for time, so these functions keep working under a test's fake
// timers.
import timers from 'node:timers';
import { scheduler } from 'node:timers/promises';

type Schedule = (task: () => void) => unknown;

/** The function as it is now, unless it is one of the fakes of Jest, Vitest or Sinon, which carry their clock. */
function unlessFaked<F extends object>(schedule: F): F | undefined {
  return 'clock' in schedule || '_isMockFunction' in schedule ? undefined : schedule;
}

const realTurn: Schedule = unlessFaked(timers.setImmediate) ?? ((task) => scheduler.yield().then(task));

/**
 * `setImmediate` is looked up each time, so that the simulator in test/simulation can order the turns of many hosts.
 */
export const nextTurn: Schedule = (task) => (unlessFaked(timers.setImmediate) ?? realTurn)(task);

// eslint-disable-next-line @typescript-eslint/unbound-method -- it does not use `this`
export const nextTick: Schedule = unlessFaked(process.nextTick) ?? nextTurn;

const realTimeout = unlessFaked(timers.setTimeout);

/** Runs a task after a moment, so that polling does not keep the processor busy. */
export const shortly: Schedule = realTimeout ? (task) => realTimeout(task, 1) : nextTurn;
