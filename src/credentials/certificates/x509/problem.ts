import { RemoteError } from '../../../errors.js';
import type { Reason } from '../../../reasons.js';

/** The error for a certificate, key or CRL that cannot be used. */
export function badCredential(reason: Reason, message: string): RemoteError {
  return new RemoteError('INVALID_CREDENTIAL', message, { reason });
}

export function damagedBinary(name: string): RemoteError {
  return badCredential('file-damaged', `${name} is cut short or damaged; copy it again, as a binary file`);
}

/** A moment, for a message. */
export function dateOf(epochMs: number): string {
  return new Date(epochMs).toISOString().replace('.000Z', 'Z');
}
