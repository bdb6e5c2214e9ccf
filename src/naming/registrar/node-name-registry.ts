import { RemoteError } from '../../errors.js';
import { invalidArgument } from '../../support/options.js';
import type { NameChange, Node } from './node.js';
import { checkRegistrar, type NodeNameRegistrar } from './registrar.js';
import { UniqueNodeNamePolicy } from './unique-policy.js';

/** The process's one registrar, which checks uniqueness until it is given a policy, and then follows that policy. */
export class NodeNameRegistry implements NodeNameRegistrar {
  static #instance: NodeNameRegistry | undefined;
  #policy: NodeNameRegistrar = new UniqueNodeNamePolicy();
  #policySet = false;
  #lastGenerated: string | undefined;

  private constructor() {}

  /** The one instance. */
  static getInstance(): NodeNameRegistry {
    return (NodeNameRegistry.#instance ??= new NodeNameRegistry());
  }

  /**
   * Sets the policy, once only, and hands it every registered node. If the policy refuses a node, that error is thrown
   * and nothing changes: rename the node and try again.
   */
  setPolicy(policy: NodeNameRegistrar): void {
    if (this.#policySet) {
      throw new RemoteError('INVALID_ARGUMENT', 'The naming policy can be set only once', { reason: 'policy-is-set' });
    }
    checkRegistrar(policy, 'The policy');
    if (policy === this) throw invalidArgument('The NodeNameRegistry cannot be its own policy');
    const nodes = this.#policy.getRegisteredNames().map((name) => this.#policy.getNode(name)!);
    const moved: Node[] = [];
    try {
      for (const node of nodes.filter((node) => !policy.isRegistered(node))) {
        policy.register(node);
        moved.push(node);
      }
    } catch (error) {
      for (const node of moved) policy.unregister(node);
      throw error;
    }
    for (const node of nodes) this.#policy.unregister(node);
    this.#policy = policy;
    this.#policySet = true;
  }

  /** Whether {@link setPolicy} has succeeded. */
  isPolicySet(): boolean {
    return this.#policySet;
  }

  /** {@inheritDoc NodeNameRegistrar.isLegalName} */
  isLegalName(name: string): boolean {
    return this.#policy.isLegalName(name);
  }

  /** {@inheritDoc NodeNameRegistrar.getLegalName} */
  getLegalName(): string {
    const name = this.#policy.getLegalName();
    // A new policy may begin with the name that the old policy ended on.
    this.#lastGenerated = name === this.#lastGenerated ? this.#policy.getLegalName() : name;
    return this.#lastGenerated;
  }

  /** {@inheritDoc NodeNameRegistrar.register} */
  register(node: Node): void {
    this.#policy.register(node);
  }

  /** {@inheritDoc NodeNameRegistrar.nameAndRegister} */
  nameAndRegister(node: Node): void {
    this.#policy.nameAndRegister(node);
  }

  /** {@inheritDoc NodeNameRegistrar.unregister} */
  unregister(node: Node): void {
    this.#policy.unregister(node);
  }

  /** {@inheritDoc NodeNameRegistrar.isRegistered} */
  isRegistered(nodeOrName: Node | string): boolean {
    return this.#policy.isRegistered(nodeOrName);
  }

  /** {@inheritDoc NodeNameRegistrar.getNode} */
  getNode(name: string): Node | null {
    return this.#policy.getNode(name);
  }

  /** {@inheritDoc NodeNameRegistrar.getRegisteredNames} */
  getRegisteredNames(): string[] {
    return this.#policy.getRegisteredNames();
  }

  /** {@inheritDoc NodeNameListener.vetoableChange} */
  vetoableChange(change: NameChange): void {
    this.#policy.vetoableChange(change);
  }
}
