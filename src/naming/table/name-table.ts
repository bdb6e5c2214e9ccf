import { AccessError, AlreadyBoundError, NotBoundError, RemoteError } from '../../errors.js';
import type { Clock } from '../../support/clock.js';
import type { Logger } from '../../support/logger.js';
import { checkOptions, checkType, invalidArgument } from '../../support/options.js';
import { printable, quoted } from '../../support/text.js';
import { checkLeaseMs, type LeaseTerms, type NamePage } from '../protocol.js';
import type { NodeNameRegistrar } from '../registrar/registrar.js';
import type { NameBinding, NameEntry, NameStore } from '../store/store.js';
import { checkName, limitExceeded, MAX_REPLICAS, type RegistryLimits } from './limits.js';
import { NameIndex } from './name-index.js';
import { ownerOf, owns, type Requester, type NamingRules } from './rules.js';

export interface TableParts {
  store: NameStore;
  registrar: NodeNameRegistrar;
  rules: NamingRules;
  limits: Required<RegistryLimits>;
  clock: Clock;
  logger: Logger;
}

/** The id of a binding without a lease. No publisher can choose it. */
const UNLEASED = '~';
const PUBLISHER_ID = /^[\w-]{1,64}$/;
const MAX_ROUNDS = 200;
const MAX_CONTENTION_MS = 10_000;

/** The registry's operations. Each reads a name, decides, and commits only if the name is still as it was read. */
export class NameTable {
  readonly #parts: TableParts;
  readonly #store: NameStore;
  readonly #rules: NamingRules;
  readonly #index: NameIndex;
  #stopWatching: (() => void) | undefined;

  private constructor(parts: TableParts) {
    this.#parts = parts;
    this.#store = parts.store;
    this.#rules = parts.rules;
    this.#index = new NameIndex(parts.registrar, parts.logger);
  }

  static async open(parts: TableParts): Promise<NameTable> {
    const table = new NameTable(parts);
    table.#stopWatching = await parts.store.watch(table.#index);
    return table;
  }

  /** Frees the names in the registrar. Bindings can still be read and withdrawn, but no longer made. */
  close(): void {
    this.#stopWatching?.();
    this.#stopWatching = undefined;
    this.#index.reset([]);
  }

  /**
   * Gives the reference back, or throws if it is too large to bind. Measuring a reference costs less than parsing it.
   */
  withinLimit(ref: unknown): unknown {
    const { refBytes } = this.#parts.limits;
    const text = JSON.stringify(ref, (_, value: unknown) => (typeof value === 'bigint' ? null : value)) ?? '';
    if (Buffer.byteLength(text) <= refBytes) return ref;
    throw limitExceeded(`A reference has at most ${refBytes} bytes as JSON`, 'ref-bytes');
  }

  async lookup(name: string): Promise<unknown[]> {
    checkName(name);
    return bound(await this.#store.read(name)).bindings.map(({ ref }) => ref);
  }

  async list(cursor: string | null): Promise<NamePage> {
    if (cursor !== null && typeof cursor !== 'string') throw invalidArgument('A cursor must be a string or null');
    return this.#store.list(cursor);
  }

  async bind(who: Requester, name: string, ref: unknown): Promise<void> {
    const binding = this.#binding(who, ref);
    await this.#change(who, 'bind', name, (entry) => this.#put(who, free(entry), binding, []));
  }

  async bindGenerated(who: Requester, ref: unknown): Promise<string> {
    for (let round = 1; ; round++) {
      const name = this.#parts.registrar.getLegalName();
      try {
        await this.bind(who, name, ref);
        return name;
      } catch (error) {
        // Another process may have generated the same name.
        if (!(error instanceof AlreadyBoundError) || round === MAX_ROUNDS) throw error;
      }
    }
  }

  async rebind(who: Requester, name: string, ref: unknown): Promise<void> {
    const binding = this.#binding(who, ref);
    await this.#change(who, 'rebind', name, (entry) => {
      this.#checkOwner(who, name, entry.bindings);
      return this.#put(who, entry, binding, entry.bindings);
    });
  }

  async unbind(who: Requester, name: string): Promise<void> {
    await this.#change(who, 'unbind', name, (entry) => {
      this.#checkOwner(who, name, bound(entry).bindings);
      return this.#store.commit([{ entry, remove: entry.bindings.map(({ id }) => id) }]);
    });
  }

  async rename(who: Requester, name: string, newName: string): Promise<void> {
    this.#checkWriter(who, newName);
    await this.#change(who, 'rename', name, async (entry) => {
      const binding = bound(entry).bindings[0]!;
      this.#checkOwner(who, name, entry.bindings);
      if (binding.leaseMs !== null) {
        const message = `${quoted(name)} is kept bound by its publisher; publish the new name and withdraw this one`;
        throw new RemoteError('UNSUPPORTED_OPERATION', message, { reason: 'name-is-leased' });
      }
      if (newName === name) return true;
      const target = await this.#store.read(newName);
      // The two reads happen at different moments. If the old name has gone since the first read, NOT_BOUND is the
      // truer answer.
      if (target.bindings.length > 0) bound(await this.#store.read(name));
      const changes = [
        { entry: free(target), put: binding },
        { entry, remove: [binding.id] },
      ];
      this.#checkOpen();
      return this.#index.rename(name, newName, () => this.#store.commit(changes));
    });
  }

  async publish(who: Requester, name: string, ref: unknown, terms: LeaseTerms): Promise<void> {
    const { id, leaseMs, replica = false, replace = false } = checkedTerms(terms);
    const binding = { ...this.#binding(who, ref), id, leaseMs, replica };
    await this.#change(who, 'publish', name, (entry) => {
      const earlier = entry.bindings.filter((other) => other.id === id);
      const others = entry.bindings.filter((other) => other.id !== id);
      this.#checkOwner(who, name, earlier);
      if (others.some((other) => other.replica !== replica)) {
        throw alreadyBound(name, replica ? ', and not to replicas' : ' to replicas; publish with replica: true');
      }
      if (!replica) {
        if (!others.every(({ owner }) => replace && owns(who, owner))) throw alreadyBound(name);
        return this.#put(who, entry, binding, entry.bindings);
      }
      if (!this.#rules.mayJoin(who, name, entry.bindings)) {
        const remedy = "the registry's replicas option says who may join them";
        throw new AccessError(`The replicas of ${quoted(name)} belong to another; ${remedy}`, { reason: 'not-owner' });
      }
      if (others.length >= MAX_REPLICAS) throw limitExceeded(`A name has at most ${MAX_REPLICAS} replicas`, 'replicas');
      return this.#put(who, entry, binding, earlier);
    });
  }

  async renew(who: Requester, name: string, id: string): Promise<boolean> {
    checkId(id);
    this.#checkWriter(who, name);
    const entry = await this.#store.read(name);
    const own = entry.bindings.filter((binding) => binding.id === id);
    this.#checkOwner(who, name, own);
    return own.length > 0 && this.#store.renew(entry, id);
  }

  async withdraw(who: Requester, name: string, id: string): Promise<void> {
    checkId(id);
    await this.#change(who, 'withdraw', name, (entry) => {
      const own = entry.bindings.filter((binding) => binding.id === id);
      this.#checkOwner(who, name, own);
      return own.length === 0 || this.#store.commit([{ entry, remove: [id] }]);
    });
  }

  /** Repeats `attempt` on the latest state of a name until its commit goes through. */
  async #change(
    who: Requester,
    operation: string,
    name: string,
    attempt: (entry: NameEntry) => boolean | Promise<boolean>,
  ): Promise<void> {
    this.#checkWriter(who, name);
    const { clock, logger } = this.#parts;
    const giveUpAt = clock.elapsed() + MAX_CONTENTION_MS;
    for (let round = 0; round < MAX_ROUNDS && clock.elapsed() < giveUpAt; round++) {
      if (!(await attempt(await this.#store.read(name)))) continue;
      logger.info({ operation, name: printable(name), by: ownerOf(who)?.map((p) => printable(p)) }, 'changed a name');
      return;
    }
    throw new RemoteError('UNAVAILABLE', `${quoted(name)} could not be changed in time; try again`, {
      reason: 'contention',
    });
  }

  /** Commits a binding in the place of `replaced`, if the limits and the registrar allow it. */
  async #put(who: Requester, entry: NameEntry, put: NameBinding, replaced: readonly NameBinding[]): Promise<boolean> {
    this.#checkOpen();
    const { names, bindingsPerOwner } = this.#parts.limits;
    const isNewName = entry.bindings.length === 0;
    const isExtra = !replaced.some(({ owner }) => owns(who, owner));
    if (isNewName && !this.#index.has(entry.name) && this.#index.size >= names) {
      throw limitExceeded(`The registry holds its limit of ${names} names`, 'names');
    }
    if (isExtra && this.#index.owners.of(put.owner) >= bindingsPerOwner) {
      throw limitExceeded(`One owner has at most ${bindingsPerOwner} bindings`, 'bindings-per-owner');
    }
    const release = isNewName ? this.#index.claim(entry.name) : undefined;
    const refund = isExtra ? this.#index.owners.add(put.owner, entry.name, put.id) : undefined;
    try {
      const remove = replaced.map(({ id }) => id).filter((id) => id !== put.id);
      return await this.#store.commit([{ entry, put, remove }]);
    } finally {
      release?.();
      refund?.();
    }
  }

  #binding(who: Requester, ref: unknown): NameBinding {
    return { id: UNLEASED, ref: this.withinLimit(ref), owner: ownerOf(who), replica: false, leaseMs: null };
  }

  #checkOpen(): void {
    if (!this.#stopWatching) throw new RemoteError('UNAVAILABLE', "The registry's server is closed");
  }

  #checkWriter(who: Requester, name: string): void {
    checkName(name);
    if (this.#rules.mayWrite(who, name)) return;
    throw new AccessError(`The caller is not among the writers of ${quoted(name)}`, { reason: 'not-writer' });
  }

  #checkOwner(who: Requester, name: string, bindings: readonly NameBinding[]): void {
    if (this.#rules.mayChange(who, bindings)) return;
    const message = `${quoted(name)} belongs to another owner; only its owner or an administrator can change it`;
    throw new AccessError(message, { reason: 'not-owner' });
  }
}

function bound(entry: NameEntry): NameEntry {
  if (entry.bindings.length === 0) throw new NotBoundError(`Nothing is bound to ${quoted(entry.name)}`);
  return entry;
}

function free(entry: NameEntry): NameEntry {
  if (entry.bindings.length > 0) throw alreadyBound(entry.name);
  return entry;
}

function alreadyBound(name: string, detail = ''): AlreadyBoundError {
  return new AlreadyBoundError(`${quoted(name)} is already bound${detail}`);
}

function checkId(id: string): void {
  if (typeof id === 'string' && PUBLISHER_ID.test(id)) return;
  throw invalidArgument("A publisher's id has 1 to 64 letters, digits, hyphens and underscores");
}

function checkedTerms(terms: LeaseTerms): LeaseTerms {
  checkOptions(terms, ['id', 'leaseMs', 'replica', 'replace'], 'publish');
  checkId(terms.id);
  checkLeaseMs(terms.leaseMs);
  checkType(terms.replica, 'boolean', 'publish: replica');
  checkType(terms.replace, 'boolean', 'publish: replace');
  return terms;
}
