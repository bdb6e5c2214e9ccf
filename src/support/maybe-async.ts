/** Calls start in order, so a step that need not wait must not give up its turn. */
export type MaybeAsync<T> = T | PromiseLike<T>;

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof value === 'object' && typeof (value as Partial<PromiseLike<unknown>> | null)?.then === 'function';
}

/** Runs the application's code where nobody waits for it. What it throws or rejects with goes to `failed`. */
export function guarded(task: () => unknown, failed: (error: unknown) => void): void {
  try {
    const result = task();
    if (isThenable(result)) result.then(undefined, failed);
  } catch (error) {
    failed(error);
  }
}

/** Marks a promise that nobody may wait for, since its rejection would otherwise end the process. */
export function dropPromise<T>(value: T): T {
  if (value instanceof Promise) value.catch(() => undefined);
  return value;
}
