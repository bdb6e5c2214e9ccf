import { invalidArgument } from '../../support/options.js';

/** A node's change of name. */
export interface NameChange {
  /** The node that is renamed. */
  readonly node: Node;
  /** The node's name before the change. */
  readonly oldName: string;
  /** The node's name after the change. */
  readonly newName: string;
}

/** A listener that has a say in a node's name. */
export interface NodeNameListener {
  /**
   * Is asked before a rename, and throws to veto it. The listener should change nothing, since a later listener may yet
   * veto.
   */
  vetoableChange(change: NameChange): void;
  /** Told after a rename that nobody vetoed. */
  nameChanged?(change: NameChange): void;
}

/** A node of a network: something with a name, whose listeners can veto a new name. */
export class Node {
  #name: string;
  #listeners: readonly NodeNameListener[] = [];

  /** @param name Default: none (the empty string), for a node that a registrar will name. */
  constructor(name = '') {
    this.#name = checked(name);
  }

  /** The present name. */
  get name(): string {
    return this.#name;
  }

  /** Asks every listener, then takes the name. A veto is thrown on, and the name stays as it was. */
  rename(newName: string): void {
    if (checked(newName) === this.#name) return;
    this.askListeners(newName);
    this.takeName(newName);
  }

  /** Adds a listener, unless it is there already. */
  addListener(listener: NodeNameListener): void {
    if (typeof listener?.vetoableChange !== 'function') throw invalidArgument('A listener needs vetoableChange()');
    if (!this.#listeners.includes(listener)) this.#listeners = [...this.#listeners, listener];
  }

  /** Removes a listener, if it is there. */
  removeListener(listener: NodeNameListener): void {
    this.#listeners = this.#listeners.filter((other) => other !== listener);
  }

  /** @internal The first half of a rename. `first` is asked even if it does not listen. */
  askListeners(newName: string, first?: NodeNameListener): void {
    const change = Object.freeze({ node: this, oldName: this.#name, newName });
    for (const listener of new Set([first, ...this.#listeners])) listener?.vetoableChange(change);
  }

  /** @internal The second half of a rename. Every listener is told, even if one throws. */
  takeName(newName: string): void {
    const change = Object.freeze({ node: this, oldName: this.#name, newName });
    this.#name = newName;
    const errors: unknown[] = [];
    for (const listener of this.#listeners) {
      try {
        listener.nameChanged?.(change);
      } catch (error) {
        errors.push(error);
      }
    }
    if (errors.length > 0) throw errors[0];
  }
}

function checked(name: string): string {
  if (typeof name !== 'string') throw invalidArgument("A node's name must be a string");
  return name;
}
