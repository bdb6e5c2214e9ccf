export interface Abortable {
  aborted(reason: unknown): void;
}

// Each signal gets one listener, however many calls share the signal. Node warns past ten listeners, and adds each in
// linear time.
const watchers = new WeakMap<AbortSignal, Set<Abortable>>();

export function watchSignal(signal: AbortSignal, watcher: Abortable): void {
  let all = watchers.get(signal);
  if (!all) {
    const created = (all = new Set());
    watchers.set(signal, created);
    signal.addEventListener('abort', () => [...created].forEach((each) => each.aborted(signal.reason)), { once: true });
  }
  all.add(watcher);
}

export function unwatchSignal(signal: AbortSignal, watcher: Abortable): void {
  watchers.get(signal)?.delete(watcher);
}
