import { RemoteError } from '../../errors.js';
import { CURSOR_EXPIRED, type NamePage } from '../protocol.js';

/** Who made a binding: the caller's sorted principals, or `null` for a process that hosts the registry. */
export type NameOwner = readonly string[] | null;

/** One reference under a name. Only replicas share a name. */
export interface NameBinding {
  /** Tells the bindings of one name apart. */
  readonly id: string;
  /** Plain JSON, which a store does not look into. */
  readonly ref: unknown;
  /** Who made it. */
  readonly owner: NameOwner;
  /** Whether it shares its name with other replicas. */
  readonly replica: boolean;
  /** The store removes the binding if it goes this long without renewal; `null` for never. */
  readonly leaseMs: number | null;
}

/** What a name held at one moment. A store may add what it needs to recognize that moment. */
export interface NameEntry {
  /** The name that was read. */
  readonly name: string;
  /** Empty for a free name. */
  readonly bindings: readonly NameBinding[];
}

/** A change to one name, which is made only if the name still holds what `entry` shows. */
export interface NameStoreChange {
  /** The very object that `read` gave. */
  readonly entry: NameEntry;
  /** Takes the place of a binding with the same id. */
  readonly put?: NameBinding;
  /** The ids of other bindings of the entry. */
  readonly remove?: readonly string[];
}

/** Hears of every binding that comes or goes, in order, whichever process made the change. */
export interface NameStoreWatcher {
  /** All that there is: at the start, and after the store has missed changes. */
  reset(bindings: Iterable<{ name: string; id: string; owner: NameOwner }>): void;
  /** A binding was made or replaced. */
  put(name: string, id: string, owner: NameOwner): void;
  /** A binding was removed, or its lease ran out. */
  remove(name: string, id: string): void;
}

/** Where a registry keeps its names. A store knows nothing of callers or rules. */
export interface NameStore {
  /** The latest state of a name. */
  read(name: string): Promise<NameEntry>;
  /**
   * Makes all the changes and gives `true`, or makes none and gives `false`: then read and decide again.
   * Where it cannot tell which, it throws an error whose `outcome` is `'unknown'`.
   */
  commit(changes: readonly NameStoreChange[]): Promise<boolean>;
  /** Starts a binding's lease afresh. Gives `false` if it has run out. */
  renew(entry: NameEntry, id: string): Promise<boolean>;
  /** One page of a snapshot of the names, in any order. A `null` cursor takes a new snapshot. */
  list(cursor: string | null): Promise<NamePage>;
  /** Resolves, to what ends the watch, once the watcher has had its first `reset`. */
  watch(watcher: NameStoreWatcher): Promise<() => void>;
}

export const PAGE_SIZE = 1000;

export function cursorExpired(): RemoteError {
  return new RemoteError('UNAVAILABLE', 'The listing of names took too long and has expired; start it again', {
    reason: CURSOR_EXPIRED,
  });
}
