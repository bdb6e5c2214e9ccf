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
  /** Who made the binding. */
  readonly owner: NameOwner;
  /** Whether the binding shares its name with other replicas. */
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
  /** The binding to store, which takes the place of any binding with the same id. */
  readonly put?: NameBinding;
  /** The ids of the entry's other bindings that are to be removed. */
  readonly remove?: readonly string[];
}

/** Hears of every binding that comes or goes, in order, whichever process made the change. */
export interface NameStoreWatcher {
  /** Gives all the bindings that exist, at the start and after the store has missed changes. */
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
   * Makes all the changes and gives `true`, or makes none and gives `false`, after which the registry reads and decides
   * again. A store that cannot tell which happened throws an error whose `outcome` is `'unknown'`.
   */
  commit(changes: readonly NameStoreChange[]): Promise<boolean>;
  /** Starts a binding's lease afresh. Gives `false` if the lease has run out. */
  renew(entry: NameEntry, id: string): Promise<boolean>;
  /** One page of a snapshot of the names, in any order. A `null` cursor takes a new snapshot. */
  list(cursor: string | null): Promise<NamePage>;
  /** Resolves once the watcher has had its first `reset`, and gives a function that ends the watch. */
  watch(watcher: NameStoreWatcher): Promise<() => void>;
}

export const PAGE_SIZE = 1000;

export function cursorExpired(): RemoteError {
  return new RemoteError('UNAVAILABLE', 'The listing of names took too long and has expired; start it again', {
    reason: CURSOR_EXPIRED,
  });
}
