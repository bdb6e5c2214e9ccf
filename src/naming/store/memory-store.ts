import type { Clock } from '../../support/clock.js';
import type { NamePage } from '../protocol.js';
import {
  cursorExpired,
  PAGE_SIZE,
  type NameBinding,
  type NameStoreChange,
  type NameEntry,
  type NameStore,
  type NameStoreWatcher,
} from './store.js';

const MAX_SNAPSHOTS = 16;
const FREE: readonly NameBinding[] = Object.freeze([]);

/** Names in this process's memory. */
export class MemoryStore implements NameStore {
  readonly #clock: Clock;
  /** Each change makes a new array, so an array's identity is the name's version. */
  readonly #names = new Map<string, readonly NameBinding[]>();
  readonly #cancelExpiry = new Map<NameBinding, () => void>();
  readonly #watchers = new Set<NameStoreWatcher>();
  readonly #snapshots = new Map<string, string[]>();
  /** The snapshot that is still true, which further readers share. */
  #currentSnapshot: string | undefined;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  read(name: string): Promise<NameEntry> {
    return Promise.resolve({ name, bindings: this.#bindings(name) });
  }

  commit(changes: readonly NameStoreChange[]): Promise<boolean> {
    if (changes.some(({ entry }) => entry.bindings !== this.#bindings(entry.name))) return Promise.resolve(false);
    for (const { entry, put, remove = [] } of changes) this.#apply(entry.name, put && compact(put), remove);
    return Promise.resolve(true);
  }

  renew({ name }: NameEntry, id: string): Promise<boolean> {
    const binding = this.#bindings(name).find((binding) => binding.id === id);
    if (binding) this.#startLease(name, binding);
    return Promise.resolve(binding !== undefined);
  }

  list(cursor: string | null): Promise<NamePage> {
    const [, id = '', digits] = /^([\w-]+):(\d+)$/.exec(cursor ?? `${this.#snapshot()}:0`) ?? [];
    const names = this.#snapshots.get(id);
    if (!names) return Promise.reject(cursorExpired());
    const start = Number(digits);
    const end = start + PAGE_SIZE;
    return Promise.resolve({ names: names.slice(start, end), next: end < names.length ? `${id}:${end}` : null });
  }

  watch(watcher: NameStoreWatcher): Promise<() => void> {
    watcher.reset([...this.#names].flatMap(([name, all]) => all.map(({ id, owner }) => ({ name, id, owner }))));
    this.#watchers.add(watcher);
    return Promise.resolve(() => void this.#watchers.delete(watcher));
  }

  #bindings(name: string): readonly NameBinding[] {
    return this.#names.get(name) ?? FREE;
  }

  #apply(name: string, put: NameBinding | undefined, remove: readonly string[]): void {
    const before = this.#bindings(name);
    const after = before.filter(({ id }) => id !== put?.id && !remove.includes(id));
    for (const binding of before) if (!after.includes(binding)) this.#stopLease(binding);
    if (put) {
      after.push(put);
      this.#startLease(name, put);
    }
    if (after.length > 0) this.#names.set(name, after);
    else this.#names.delete(name);
    if (before.length === 0 || after.length === 0) this.#currentSnapshot = undefined;
    for (const watcher of this.#watchers) {
      if (put) watcher.put(name, put.id, put.owner);
      for (const id of remove) watcher.remove(name, id);
    }
  }

  #startLease(name: string, binding: NameBinding): void {
    if (binding.leaseMs === null) return;
    this.#stopLease(binding);
    const expire = (): void => this.#apply(name, undefined, [binding.id]);
    this.#cancelExpiry.set(binding, this.#clock.after(binding.leaseMs, expire));
  }

  #stopLease(binding: NameBinding): void {
    this.#cancelExpiry.get(binding)?.();
    this.#cancelExpiry.delete(binding);
  }

  #snapshot(): string {
    if (this.#currentSnapshot) return this.#currentSnapshot;
    const id = (this.#currentSnapshot = crypto.randomUUID());
    this.#snapshots.set(id, [...this.#names.keys()]);
    if (this.#snapshots.size > MAX_SNAPSHOTS) this.#snapshots.delete(this.#snapshots.keys().next().value!);
    return id;
  }
}

/**
 * Keeps the reference as text, which takes the memory that its limit counts. As objects it can take twenty times as
 * much.
 */
function compact({ id, ref, owner, replica, leaseMs }: NameBinding): NameBinding {
  const text = JSON.stringify(ref);
  return {
    ...{ id, owner, replica, leaseMs },
    get ref(): unknown {
      return JSON.parse(text) as unknown;
    },
  };
}
