import { constants } from 'node:crypto';
import { once } from 'node:events';
import { lstat, unlink } from 'node:fs/promises';
import { connect, type Server } from 'node:net';
import type { SecureContextOptions } from 'node:tls';
import { messageOf, RemoteError } from '../../errors.js';

export interface ListenAddress {
  readonly host: string;
  readonly port: number;
  readonly socketPath?: string | undefined;
}

export function serverContext(certPem: string, keyPem: string, caPems: readonly string[] = []): SecureContextOptions {
  return {
    cert: certPem,
    key: keyPem,
    // An empty list keeps the public roots out, whereas leaving the option out would let them in.
    ca: [...caPems],
    minVersion: 'TLSv1.2',
    // Sessions are not resumed, since a resumed session shows no certificate and some versions of Node still call it
    // authorized.
    secureOptions: constants.SSL_OP_NO_TICKET | constants.SSL_OP_NO_RENEGOTIATION,
  };
}

export async function listen(server: Server, { host, port, socketPath }: ListenAddress): Promise<void> {
  try {
    if (socketPath) await removeIfStale(socketPath);
    // Without `exclusive`, node:cluster would give all workers that ask for any port the same port, and so each other's
    // calls.
    const tcp = { host, port, backlog: 4096, exclusive: port === 0 };
    await once(server.listen(socketPath ? { path: socketPath } : tcp), 'listening');
  } catch (cause) {
    const inUse = (cause as NodeJS.ErrnoException).code === 'EADDRINUSE';
    const why = inUse ? 'the address is in use; choose another, or port 0 for any free one' : messageOf(cause);
    const message = `cannot listen on ${socketPath ?? `${host}:${port}`}: ${why}`;
    throw new RemoteError('UNAVAILABLE', message, { reason: inUse ? 'address-in-use' : 'cannot-listen', cause });
  }
}

/** Removes the socket file that a killed server has left behind. No other file is ever removed. */
async function removeIfStale(path: string): Promise<void> {
  const file = await lstat(path).catch(() => undefined);
  if (!file?.isSocket()) return;
  const probe = connect(path);
  const error = await once(probe, 'connect').then(
    () => undefined,
    (failure: NodeJS.ErrnoException) => failure,
  );
  probe.destroy();
  if (error?.code === 'ECONNREFUSED') await unlink(path);
}
