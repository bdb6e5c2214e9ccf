import { connect, type EphemeralKeyInfo, type TLSSocket } from 'node:tls';
import type { Endpoint } from '../../transport/endpoint.js';
import { serverNameOf } from '../../transport/node/connect-errors.js';
import { hasHybridGroup, HYBRID_GROUP, HYBRID_ONLY, LACKS_HYBRID_GROUP } from '../../transport/node/post-quantum.js';
import { outcome } from './outcome.js';

/** Says which key exchange the ordinary handshake used, and tries the key exchange that `PostQuantum.YES` would use. */
export async function describeKeyExchange(ordinary: TLSSocket, endpoint: Endpoint, timeoutMs: number): Promise<string> {
  // Node 24 names only the classical groups.
  const name = (ordinary.getEphemeralKeyInfo() as Partial<EphemeralKeyInfo> | null)?.name;
  const used = name ? `key exchange ${name}; ` : '';
  if (!hasHybridGroup()) return `${used}PostQuantum.YES cannot be met from here: ${LACKS_HYBRID_GROUP}`;
  const failure = await tryHybridOnly(endpoint, timeoutMs);
  const verdict = failure === undefined ? 'can be met' : 'cannot be met';
  const outcome = failure === undefined ? 'succeeded' : `failed (${failure})`;
  return `${used}PostQuantum.YES ${verdict}: a handshake with only ${HYBRID_GROUP} ${outcome}`;
}

/**
 * The certificate is not verified here, since this socket carries no credential and no data, and a later step judges
 * the certificate.
 */
function tryHybridOnly({ host, port, address }: Endpoint, timeoutMs: number): Promise<string | undefined> {
  const servername = serverNameOf(host);
  const socket = connect({ host: address ?? host, port, servername, ...HYBRID_ONLY, rejectUnauthorized: false });
  socket.on('error', () => undefined);
  return outcome(socket, 'secureConnect', timeoutMs).finally(() => socket.destroy());
}
