// Compiled, never run: a program can implement a NameStore with the exported types alone.
import {
  createRegistry,
  type NameBinding,
  type NameEntry,
  type NameOwner,
  type NamePage,
  type NameStore,
  type NameStoreChange,
  type NameStoreWatcher,
  type Server,
} from 'securecall';
import { expectTypeOf } from 'vitest';

interface RevisedEntry extends NameEntry {
  readonly revision: number;
}

declare class OwnStore implements NameStore {
  read(name: string): Promise<RevisedEntry>;
  commit(changes: readonly NameStoreChange[]): Promise<boolean>;
  renew(entry: NameEntry, id: string): Promise<boolean>;
  list(cursor: string | null): Promise<NamePage>;
  watch(watcher: NameStoreWatcher): Promise<() => void>;
}

declare const server: Server;
void createRegistry(server, { store: new OwnStore() });

expectTypeOf<NameEntry['bindings']>().toEqualTypeOf<readonly NameBinding[]>();
expectTypeOf<NameStoreChange['put']>().toEqualTypeOf<NameBinding | undefined>();
expectTypeOf<NameBinding['owner']>().toEqualTypeOf<NameOwner>();
expectTypeOf<NameStoreWatcher['put']>().parameters.toEqualTypeOf<[name: string, id: string, owner: NameOwner]>();
