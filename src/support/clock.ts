/** Time, handed in so that tests of expiry, heartbeats and backoff need not sleep. */
export interface Clock {
  /** Milliseconds since the epoch; for the validity of credentials. */
  now(): number;
  /** Milliseconds since any fixed moment, never going back; for deadlines and intervals. */
  elapsed(): number;
  /** Runs `task` once after `delayMs`, and returns what cancels it. Only `keepAlive` holds the process open. */
  after(delayMs: number, task: () => void, keepAlive?: boolean): () => void;
}

// With a longer delay, setTimeout fires at once.
const LONGEST_TIMER_MS = 2 ** 31 - 1;

export const systemClock: Clock = {
  now: () => Date.now(),
  elapsed: () => performance.now(),
  after(delayMs, task, keepAlive = false) {
    const timer = setTimeout(task, Math.min(Math.max(Math.ceil(delayMs), 0), LONGEST_TIMER_MS));
    // A browser's timer is a number, which has no `unref`.
    if (!keepAlive) (timer as Partial<NodeJS.Timeout>).unref?.();
    return () => clearTimeout(timer);
  },
};

/** Runs `task` every `intervalMs` without holding the process open, and returns what stops it. */
export function every(clock: Clock, intervalMs: number, task: () => void): () => void {
  const run = (): void => {
    cancel = clock.after(intervalMs, run);
    task();
  };
  let cancel = clock.after(intervalMs, run);
  return () => cancel();
}
