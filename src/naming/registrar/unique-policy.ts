import { RemoteError } from '../../errors.js';
import { invalidArgument } from '../../support/options.js';
import { quoted } from '../../support/text.js';
import { Node, type NameChange } from './node.js';
import type { NodeNameRegistrar } from './registrar.js';

// How many generated names may be refused, beyond those in use, before the search ends.
const MAX_REFUSALS = 1000;

/**
 * Allows names that are unique and not empty. Generated names are `Node 1`, `Node 2`, …, skipping any that is in use.
 * For a stricter policy, extend this class and override `isLegalName`, and also `getLegalName` if the policy rules such
 * names out.
 */
export class UniqueNodeNamePolicy implements NodeNameRegistrar {
  readonly #nodes = new Map<string, Node>();
  #generated = 0;

  /** {@inheritDoc NodeNameRegistrar.isLegalName} */
  isLegalName(name: string): boolean {
    return typeof name === 'string' && name !== '' && !this.#nodes.has(name);
  }

  /** {@inheritDoc NodeNameRegistrar.getLegalName} */
  getLegalName(): string {
    for (let tries = this.#nodes.size + MAX_REFUSALS; tries > 0; tries--) {
      const name = `Node ${++this.#generated}`;
      if (this.isLegalName(name)) return name;
    }
    throw new RemoteError('ILLEGAL_NAME', 'The policy allows no name like "Node 1"; override getLegalName()');
  }

  /** {@inheritDoc NodeNameRegistrar.register} */
  register(node: Node): void {
    checkNode(node);
    this.#checkLegal(node.name);
    this.#nodes.set(node.name, node);
    node.addListener(this);
  }

  /** The node's listeners are offered one name after another; if they veto a thousand, they are overruled. */
  nameAndRegister(node: Node): void {
    checkNode(node);
    this.unregister(node);
    let name = this.getLegalName();
    for (let tries = MAX_REFUSALS; tries > 0 && isVetoed(node, name); tries--) name = this.getLegalName();
    if (name !== node.name) node.takeName(name);
    this.register(node);
  }

  /** {@inheritDoc NodeNameRegistrar.unregister} */
  unregister(node: Node): void {
    if (!(node instanceof Node) || !this.isRegistered(node)) return;
    this.#nodes.delete(node.name);
    node.removeListener(this);
  }

  /** {@inheritDoc NodeNameRegistrar.isRegistered} */
  isRegistered(nodeOrName: Node | string): boolean {
    return nodeOrName instanceof Node ? this.#nodes.get(nodeOrName.name) === nodeOrName : this.#nodes.has(nodeOrName);
  }

  /** {@inheritDoc NodeNameRegistrar.getNode} */
  getNode(name: string): Node | null {
    return this.#nodes.get(name) ?? null;
  }

  /** {@inheritDoc NodeNameRegistrar.getRegisteredNames} */
  getRegisteredNames(): string[] {
    return [...this.#nodes.keys()];
  }

  /** {@inheritDoc NodeNameListener.vetoableChange} */
  vetoableChange({ oldName, newName }: NameChange): void {
    if (newName !== oldName) this.#checkLegal(newName);
  }

  /** {@inheritDoc NodeNameListener.nameChanged} */
  nameChanged({ node, oldName, newName }: NameChange): void {
    if (this.#nodes.get(oldName) !== node) return;
    this.#nodes.delete(oldName);
    this.#nodes.set(newName, node);
  }

  #checkLegal(name: string): void {
    if (this.isLegalName(name)) return;
    const problem = this.#nodes.has(name) ? 'another node has it' : 'the naming policy does not allow it';
    throw new RemoteError('ILLEGAL_NAME', `The name ${quoted(name)} is not legal: ${problem}`);
  }
}

function checkNode(node: Node): void {
  if (!(node instanceof Node)) throw invalidArgument('Only a Node can be registered');
}

function isVetoed(node: Node, name: string): boolean {
  try {
    if (name !== node.name) node.askListeners(name);
    return false;
  } catch {
    return true;
  }
}
