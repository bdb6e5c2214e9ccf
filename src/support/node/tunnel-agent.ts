import type { Agent } from 'node:http';
import { Agent as TlsAgent } from 'node:https';
import type { Duplex } from 'node:stream';
import { connect as connectTls, type ConnectionOptions } from 'node:tls';
import type { HttpProxy, TunnelRequest } from './http-proxy.js';
import { nodeHttp } from './http.js';

type TunnelTarget = Omit<TunnelRequest, 'signal'> & { readonly signal: AbortSignal | undefined };

/**
 * An agent that takes one HTTP request through a tunnel. Destroying the agent gives up a tunnel that is still opening.
 */
export function tunnelAgent(proxy: HttpProxy, tls: boolean, { signal, ...target }: TunnelTarget): Agent {
  const opening = new AbortController();
  // A request hears of its own signal only once it has a socket.
  signal?.addEventListener('abort', () => opening.abort(), { signal: opening.signal });
  return Object.assign(tls ? new TlsAgent() : new nodeHttp.Agent(), {
    createConnection(options: ConnectionOptions, done: (error: unknown, socket?: Duplex) => void): undefined {
      proxy
        .tunnel({ ...target, signal: opening.signal })
        .then((socket) => (tls ? connectTls({ ...options, socket }) : socket))
        .then((socket) => done(null, socket), done);
    },
    destroy: () => opening.abort(),
  });
}
