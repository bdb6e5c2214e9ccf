import { compileAllow, type Allow } from '../access/allow.js';
import { currentCall } from '../calls/node/scopes.js';
import type { Constraints } from '../constraints/sourced.js';
import type { CallerRule } from '../constraints/token-rule.js';
import { RemoteError } from '../errors.js';
import type { ApiOf, Contract } from '../exports/contract.js';
import { RemoteRef } from '../references/remote-ref.js';
import type { Remote } from '../references/remote-types.js';
import { refOf, underContract } from '../references/stub.js';
import type { Server } from '../server/server.js';
import { checkOptions, invalidArgument } from '../support/options.js';
import type { Stub } from '../support/stub-type.js';
import { listNames } from './list-names.js';
import { targetsIn } from './locator.js';
import { REGISTRY_ID, type RegistryProtocol } from './protocol.js';
import { publish, type Leasing, type Publication, type Publisher, type PublishOptions } from './publication.js';
import { checkRegistrar, type NodeNameRegistrar } from './registrar/registrar.js';
import { UniqueNodeNamePolicy } from './registrar/unique-policy.js';
import { MemoryStore } from './store/memory-store.js';
import type { NameStore } from './store/store.js';
import { resolveLimits, type RegistryLimits } from './table/limits.js';
import { NameTable } from './table/name-table.js';
import { NamingRules, type Requester, type RuleOptions } from './table/rules.js';

/** Options of {@link createRegistry}. `require` and `prefer` apply to every remote call to the registry. */
export interface RegistryOptions extends RuleOptions, Constraints {
  /** Who may look names up and list them. Default: `'anyone'`. */
  readers?: Allow;
  /** Who may make no call to the registry, whatever the other rules say. Default: nobody. */
  deny?: readonly CallerRule[];
  /** The policy on names. Default: a new `UniqueNodeNamePolicy`. */
  registrar?: NodeNameRegistrar;
  /** Where the names are kept. Whoever made the store closes it, after the server. Default: this process's memory. */
  store?: NameStore;
  /** How much the registry holds. Default: see each limit. */
  limits?: RegistryLimits;
}

/** A registry, seen from the process that hosts it: names are bare, and the host has an administrator's rights. */
export interface Registry {
  /** A stub for what the name is bound to now, with the methods of a contract and no others. */
  lookup<C extends Contract>(name: string, contract: C): Promise<Remote<ApiOf<C>>>;
  /** A stub for what the name is bound to now. Of several replicas, one is picked at random. */
  lookup<T>(name: string): Promise<Remote<T>>;
  /** A sorted snapshot of the names. */
  list(): Promise<string[]>;
  /** Binds a free name, until it is unbound. */
  bind(name: string, ref: RemoteRef | Stub): Promise<void>;
  /** Binds a name that the registrar generates, and gives that name. */
  bindGenerated(ref: RemoteRef | Stub): Promise<string>;
  /** Binds a name, in the place of whatever was bound to it. */
  rebind(name: string, ref: RemoteRef | Stub): Promise<void>;
  /** Frees a name. */
  unbind(name: string): Promise<void>;
  /** Moves a binding to a free name in one step, unless the rename is vetoed. */
  rename(name: string, newName: string): Promise<void>;
  /**
   * Binds a name under a lease and keeps it bound, until the name is withdrawn or this server or the object's server
   * closes.
   */
  publish(name: string, ref: RemoteRef | Stub, options?: PublishOptions): Promise<Publication>;
}

const OPTIONS = [
  'writers',
  'replicas',
  'administrators',
  'readers',
  'deny',
  'registrar',
  'store',
  'limits',
  'require',
  'prefer',
];
const STORE_METHODS = ['read', 'commit', 'renew', 'list', 'watch'] as const;

/** Exports a registry on a server's port. The registry ends when the server closes. */
export async function createRegistry(server: Server, options: RegistryOptions = {}): Promise<Registry> {
  if (typeof server?.exportWellKnown !== 'function')
    throw invalidArgument('createRegistry takes a server as its first argument');
  checkOptions(options, OPTIONS, 'createRegistry');
  const { clock, logger } = server;
  const { readers = 'anyone', registrar = new UniqueNodeNamePolicy(), store = new MemoryStore(clock) } = options;
  compileAllow(readers, 'createRegistry: readers');
  checkRegistrar(registrar, 'createRegistry: registrar');
  if (STORE_METHODS.some((method) => typeof store?.[method] !== 'function')) {
    throw invalidArgument('createRegistry: store must be a NameStore, such as await createEtcdStore(…) gives');
  }
  const rules = new NamingRules(options);
  for (const { allow, where } of rules.all) server.checkIssuers(allow, `createRegistry: ${where}`);
  const table = await NameTable.open({ store, registrar, rules, limits: resolveLimits(options.limits), clock, logger });
  try {
    const read = { allow: readers, idempotent: true };
    const change = { allow: rules.gate };
    const lease = { ...change, idempotent: true };
    const methods = {
      ...{ lookup: read, list: read },
      ...{ bind: change, bindGenerated: change, rebind: change, unbind: change, rename: change },
      ...{ publish: lease, renew: lease, withdraw: lease },
    };
    const { require, prefer, deny } = options;
    server.exportWellKnown(REGISTRY_ID, remoteFace(table, server), {
      name: REGISTRY_ID,
      methods,
      require,
      prefer,
      deny,
      references: 'none',
    });
    server.onClosed(() => table.close());
  } catch (error) {
    table.close();
    throw error;
  }
  return hostFace(table, server);
}

function remoteFace(table: NameTable, server: Server): RegistryProtocol {
  async function serve<T>(operation: (who: Requester) => Promise<T>): Promise<T> {
    try {
      return await operation(currentCall().caller);
    } catch (error) {
      throw error instanceof RemoteError && error.outcome === 'not-run' ? server.refuse(error) : error;
    }
  }
  const checked = (json: unknown): unknown => RemoteRef.fromJSON(table.withinLimit(json)).toJSON();
  return {
    lookup: (name) => serve(async () => ({ refs: await table.lookup(name) })),
    list: (cursor) => serve(() => table.list(cursor ?? null)),
    bind: (name, ref) => serve((who) => table.bind(who, name, checked(ref))),
    bindGenerated: (ref) => serve((who) => table.bindGenerated(who, checked(ref))),
    rebind: (name, ref) => serve((who) => table.rebind(who, name, checked(ref))),
    unbind: (name) => serve((who) => table.unbind(who, name)),
    rename: (name, newName) => serve((who) => table.rename(who, name, newName)),
    publish: (name, ref, terms) => serve((who) => table.publish(who, name, checked(ref), terms)),
    renew: (name, id) => serve((who) => table.renew(who, name, id)),
    withdraw: (name, id) => serve((who) => table.withdraw(who, name, id)),
  };
}

function hostFace(table: NameTable, server: Server): Registry {
  const leasing: Leasing = {
    publish: (name, ref, terms) => table.publish('host', name, ref, terms),
    renew: (name, id) => table.renew('host', name, id),
    withdraw: (name, id) => table.withdraw('host', name, id),
  };
  const publisher: Publisher = {
    clock: server.clock,
    logger: server.logger,
    detached: (task) => task(),
    onClose: (task) => server.onClosing(async () => task()),
    foreground: leasing,
    background: leasing,
  };
  return {
    async lookup<T>(name: string, contract?: Contract) {
      const targets = targetsIn({ refs: await table.lookup(name) }, name);
      return underContract<T>(server.stub(targets[Math.floor(Math.random() * targets.length)]!), contract, 'lookup');
    },
    list: () => listNames((cursor) => table.list(cursor)),
    bind: async (name, ref) => table.bind('host', name, refOf(ref).toJSON()),
    bindGenerated: async (ref) => table.bindGenerated('host', refOf(ref).toJSON()),
    rebind: async (name, ref) => table.rebind('host', name, refOf(ref).toJSON()),
    unbind: (name) => table.unbind('host', name),
    rename: (name, newName) => table.rename('host', name, newName),
    publish: async (name, ref, options) => publish(publisher, name, refOf(ref), options),
  };
}
