import { createSecureContext } from 'node:tls';
import { ConnectError } from '../../errors.js';
import type { Endpoint } from '../endpoint.js';

export const HYBRID_GROUP = 'X25519MLKEM768';

/**
 * Node does not always tell which group a handshake used. With these settings, a handshake can have used only the
 * hybrid group.
 */
export const HYBRID_ONLY = { ecdhCurve: HYBRID_GROUP, minVersion: 'TLSv1.3' } as const;

export const LACKS_HYBRID_GROUP = `Node ${process.versions.node} lacks the group ${HYBRID_GROUP}, which Node 24 has`;

/** OpenSSL's codes for a peer that shares no group or version. */
export const NOTHING_IN_COMMON = /ALERT_(HANDSHAKE_FAILURE|PROTOCOL_VERSION|INSUFFICIENT_SECURITY)/;

let isPresent: boolean | undefined;

export function hasHybridGroup(): boolean {
  return (isPresent ??= probe());
}

function probe(): boolean {
  // The version is checked first, since a failed try can leave an error in OpenSSL's queue for some socket to find.
  const [major = 0, minor = 0] = process.versions.openssl.split('.').map(Number);
  if (major < 3 || (major === 3 && minor < 5)) return false;
  try {
    createSecureContext(HYBRID_ONLY);
    return true;
  } catch {
    return false;
  }
}

/** Names the likely cause of a failed dial, if the two ends had no key exchange in common. */
export function withKeyExchangeCause(error: unknown, { url }: Endpoint, wasHybridOnly: boolean): unknown {
  const cause = error instanceof ConnectError ? (error.cause as NodeJS.ErrnoException | undefined) : undefined;
  if (!cause?.code || !NOTHING_IN_COMMON.test(cause.code)) return error;
  if (wasHybridOnly) {
    const message = `cannot connect to ${url}: the server refused a handshake with only ${HYBRID_GROUP} (${cause.code})`;
    return new ConnectError(message, { reason: 'no-post-quantum', cause });
  }
  if (hasHybridGroup()) return error;
  const { message, reason } = error as ConnectError;
  return new ConnectError(`${message}; if the endpoint is post-quantum, ${LACKS_HYBRID_GROUP}`, { reason, cause });
}
