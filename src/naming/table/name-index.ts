import { messageOf, RemoteError } from '../../errors.js';
import type { Reason } from '../../reasons.js';
import type { Logger } from '../../support/logger.js';
import { printable, quoted } from '../../support/text.js';
import { Node } from '../registrar/node.js';
import type { NodeNameRegistrar } from '../registrar/registrar.js';
import type { NameOwner, NameStoreWatcher } from '../store/store.js';
import { OwnerCounts } from './owner-counts.js';

/** The node of a bound name. The node refuses a direct rename, which would part it from its binding. */
class BoundNode extends Node {
  override rename(): void {
    throw new RemoteError('UNSUPPORTED_OPERATION', `Rename ${quoted(this.name)} through its registry`);
  }
}

interface Slot {
  node: BoundNode;
  /** Whether the registrar has accepted the node. */
  registered: boolean;
  /** The bindings that the store holds, by id, each with a function that takes it off its owner's count. */
  readonly stored: Map<string, () => void>;
  /** Changes under way in this process. */
  holds: number;
}

/**
 * Keeps the registrar in step with the store, with one node for each name, and counts names for the limits. The store
 * alone decides whether a name is free, since this index may lag behind other processes by a moment.
 */
export class NameIndex implements NameStoreWatcher {
  readonly owners = new OwnerCounts();
  readonly #registrar: NodeNameRegistrar;
  readonly #logger: Logger;
  readonly #slots = new Map<string, Slot>();

  constructor(registrar: NodeNameRegistrar, logger: Logger) {
    this.#registrar = registrar;
    this.#logger = logger;
  }

  /** Names that are bound or about to be. */
  get size(): number {
    return this.#slots.size;
  }

  has(name: string): boolean {
    return this.#slots.has(name);
  }

  /**
   * Has the registrar accept a name, and reserves the name while it is being bound. Returns what ends the reservation.
   */
  claim(name: string): () => void {
    const slot = this.#slots.get(name) ?? newSlot(name);
    if (!slot.registered) askPolicy(`The name ${quoted(name)} is not legal`, () => this.#registrar.register(slot.node));
    slot.registered = true;
    this.#slots.set(name, slot);
    return this.#hold(name, slot);
  }

  /**
   * Lets the registrar and the node's listeners veto a new name, and gives the name to the node if `commit` succeeds.
   */
  async rename(name: string, newName: string, commit: () => Promise<boolean>): Promise<boolean> {
    const from = this.#slotFor(name);
    const releases = [this.#hold(name, from)];
    try {
      const problem = `Renaming ${quoted(name)} to ${quoted(newName)} was vetoed`;
      askPolicy(problem, () => from.node.askListeners(newName, this.#registrar), 'vetoed');
      releases.push(this.claim(newName));
      if (!(await commit())) return false;
      this.#move(from, this.#slotFor(newName));
      return true;
    } finally {
      for (const release of releases) release();
      this.#register(this.#slots.get(newName));
      this.#register(this.#slots.get(name));
    }
  }

  put(name: string, id: string, owner: NameOwner): void {
    const slot = this.#slotFor(name);
    slot.stored.get(id)?.();
    slot.stored.set(id, this.owners.add(owner, name, id));
  }

  remove(name: string, id: string): void {
    const slot = this.#slots.get(name);
    if (!slot) return;
    slot.stored.get(id)?.();
    slot.stored.delete(id);
    this.#dropIfUnused(name, slot);
  }

  reset(bindings: Iterable<{ name: string; id: string; owner: NameOwner }>): void {
    const all = [...bindings];
    const kept = new Set(all.map(({ name, id }) => `${id}/${name}`));
    for (const [name, { stored }] of this.#slots) {
      for (const id of stored.keys()) if (!kept.has(`${id}/${name}`)) this.remove(name, id);
    }
    for (const { name, id, owner } of all) this.put(name, id, owner);
  }

  /** Gives the slot of a name that is in the store, whether or not the registrar accepts the name. */
  #slotFor(name: string): Slot {
    let slot = this.#slots.get(name);
    if (!slot) {
      slot = newSlot(name);
      this.#slots.set(name, slot);
      this.#register(slot);
    }
    return slot;
  }

  #move(from: Slot, to: Slot): void {
    const { node } = from;
    const newName = to.node.name;
    this.#unregister(from);
    this.#unregister(to);
    from.node = new BoundNode(node.name);
    to.node = node;
    this.#tolerate(newName, () => node.takeName(newName));
  }

  #hold(name: string, slot: Slot): () => void {
    slot.holds++;
    return () => {
      slot.holds--;
      this.#dropIfUnused(name, slot);
    };
  }

  #dropIfUnused(name: string, slot: Slot): void {
    if (slot.holds > 0 || slot.stored.size > 0) return;
    this.#slots.delete(name);
    this.#unregister(slot);
  }

  #register(slot: Slot | undefined): void {
    if (!slot || slot.registered) return;
    this.#tolerate(slot.node.name, () => {
      this.#registrar.register(slot.node);
      slot.registered = true;
    });
  }

  #unregister(slot: Slot): void {
    if (slot.registered) this.#tolerate(slot.node.name, () => this.#registrar.unregister(slot.node));
    slot.registered = false;
  }

  /** The store has already made the change, so an objection can only be logged. */
  #tolerate(name: string, task: () => void): void {
    try {
      task();
    } catch (error) {
      const fields = { name: printable(name), error: printable(messageOf(error)) };
      this.#logger.warn(fields, 'the naming policy failed on a change that the store has made');
    }
  }
}

function newSlot(name: string): Slot {
  return { node: new BoundNode(name), registered: false, stored: new Map(), holds: 0 };
}

function askPolicy(problem: string, question: () => void, reason?: Reason): void {
  try {
    question();
  } catch (cause) {
    const explained = cause instanceof RemoteError && cause.code === 'ILLEGAL_NAME';
    const message = explained ? cause.message : `${problem}: ${printable(messageOf(cause))}`;
    throw new RemoteError('ILLEGAL_NAME', message, { reason, cause });
  }
}
