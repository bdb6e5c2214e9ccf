import type { Clock } from './clock.js';

/** Runs a function of the program's, which may throw or never settle, and waits for no longer than `timeoutMs`. */
export async function withinTime<T>(
  task: () => T | Promise<T>,
  timeoutMs: number,
  clock: Clock,
  keepAlive = false,
): Promise<T> {
  let cancelTimer: (() => void) | undefined;
  const tooSlow = new Promise<never>((_, reject) => {
    cancelTimer = clock.after(timeoutMs, () => reject(new Error(`no answer within ${timeoutMs} ms`)), keepAlive);
  });
  try {
    return await Promise.race([Promise.resolve().then(task), tooSlow]);
  } finally {
    cancelTimer?.();
  }
}
