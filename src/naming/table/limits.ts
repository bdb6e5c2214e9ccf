import { RemoteError } from '../../errors.js';
import type { Reason } from '../../reasons.js';
import { checkOptions, checkPositive, invalidArgument } from '../../support/options.js';

/** How much a registry holds. */
export interface RegistryLimits {
  /** Names in all. Default: 250,000. */
  names?: number;
  /** Bindings of one remote owner. Default: 10,000. */
  bindingsPerOwner?: number;
  /** The size of one reference as JSON. Default: 32 KiB. */
  refBytes?: number;
}

const MAX_NAME_BYTES = 1024;
// A change to a name checks each of its replicas, and an etcd transaction has at most 128 checks.
export const MAX_REPLICAS = 64;

export function resolveLimits(limits: RegistryLimits = {}): Required<RegistryLimits> {
  checkOptions(limits, ['names', 'bindingsPerOwner', 'refBytes'], 'createRegistry: limits');
  for (const [key, value] of Object.entries(limits)) checkPositive(value, `createRegistry: limits.${key}`);
  const { names = 250_000, bindingsPerOwner = 10_000, refBytes = 32 * 1024 } = limits;
  return { names, bindingsPerOwner, refBytes };
}

export function limitExceeded(message: string, reason: Reason): RemoteError {
  return new RemoteError('LIMIT_EXCEEDED', message, { reason });
}

/** Refuses what no registry can hold, whatever its policy. */
export function checkName(name: string): void {
  if (typeof name !== 'string') throw invalidArgument('A name must be a string');
  if (name.length > MAX_NAME_BYTES || Buffer.byteLength(name) > MAX_NAME_BYTES) {
    throw new RemoteError('ILLEGAL_NAME', `A name has at most ${MAX_NAME_BYTES} bytes of UTF-8`);
  }
  if (name === '' || !name.isWellFormed()) {
    throw new RemoteError('ILLEGAL_NAME', 'A name must be valid Unicode, and not empty');
  }
}
