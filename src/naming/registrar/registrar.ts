import { invalidArgument } from '../../support/options.js';
import type { Node, NodeNameListener } from './node.js';

/**
 * A policy on the names of nodes. A registrar listens to the nodes that it has registered, and vetoes illegal names.
 */
export interface NodeNameRegistrar extends NodeNameListener {
  /** Whether a node could be registered under this name now. */
  isLegalName(name: string): boolean;
  /** Gives a name that is legal now, and never the same name twice in a row. */
  getLegalName(): string;
  /** Tracks a node. Throws ILLEGAL_NAME exactly when its name is not legal, and then tracks nothing. */
  register(node: Node): void;
  /** Gives a node a generated name and tracks it. Always succeeds. */
  nameAndRegister(node: Node): void;
  /** Stops tracking a node, which frees its name. No effect on an unknown node. */
  unregister(node: Node): void;
  /** Whether this node, or a node of this name, is tracked. */
  isRegistered(nodeOrName: Node | string): boolean;
  /** The node of this name, or `null`. A policy that cannot tell throws `UnsupportedOperationError`. */
  getNode(name: string): Node | null;
  /** A snapshot of the tracked names. A policy that cannot tell throws `UnsupportedOperationError`. */
  getRegisteredNames(): string[];
}

const METHODS = [
  'isLegalName',
  'getLegalName',
  'register',
  'nameAndRegister',
  'unregister',
  'isRegistered',
  'getNode',
  'getRegisteredNames',
  'vetoableChange',
] as const;

export function checkRegistrar(registrar: NodeNameRegistrar, where: string): void {
  const missing = METHODS.find((method) => typeof registrar?.[method] !== 'function');
  if (missing) throw invalidArgument(`${where} must be a NodeNameRegistrar, but has no ${missing}()`);
}
