import { invalidArgument } from '../support/options.js';

/** The object id and export name of every registry. */
export const REGISTRY_ID = 'registry';

const MIN_LEASE_MS = 100;
const MAX_LEASE_MS = 3_600_000;

/** The `reason` with which `list` refuses a cursor whose snapshot is gone. */
export const CURSOR_EXPIRED = 'cursor-expired';

/** On what terms a name is published. */
export interface LeaseTerms {
  /** The publisher chooses the id, so that publishing twice makes one binding. */
  id: string;
  leaseMs: number;
  /** Whether others may publish under the same name. */
  replica?: boolean;
  /**
   * Whether to take the name from another unshared binding of the same owner, such as the binding of an earlier run.
   */
  replace?: boolean;
}

/** Part of a snapshot of names. */
export interface NamePage {
  /** The names on this page. */
  names: string[];
  /** The cursor of the next page, or `null` on the last. */
  next: string | null;
}

/** The registry's remote interface, which is part of the wire protocol. References travel as plain JSON. */
export interface RegistryProtocol {
  lookup(name: string): Promise<{ refs: unknown[] }>;
  list(cursor: string | null): Promise<NamePage>;
  bind(name: string, ref: unknown): Promise<void>;
  bindGenerated(ref: unknown): Promise<string>;
  rebind(name: string, ref: unknown): Promise<void>;
  unbind(name: string): Promise<void>;
  rename(name: string, newName: string): Promise<void>;
  publish(name: string, ref: unknown, terms: LeaseTerms): Promise<void>;
  renew(name: string, id: string): Promise<boolean>;
  withdraw(name: string, id: string): Promise<void>;
}

export function checkLeaseMs(leaseMs: unknown): void {
  if (typeof leaseMs === 'number' && leaseMs >= MIN_LEASE_MS && leaseMs <= MAX_LEASE_MS) return;
  throw invalidArgument(`publish: leaseMs must be a number from ${MIN_LEASE_MS} to ${MAX_LEASE_MS}`);
}
