// The mutual-TLS WebSocket that every WebSocket peer runs over, with compression off.
import { once } from 'node:events';
import { createServer } from 'node:https';
import { createSecureContext } from 'node:tls';
import { WebSocket, WebSocketServer } from 'ws';

export const serverTls = ({ ca, server }) => ({ ca, ...server, requestCert: true, rejectUnauthorized: true });

let secureContext;
export const clientTls = ({ ca, client }) => ({
  secureContext: (secureContext ??= createSecureContext({ ca, ...client })),
});

export async function listen(credentials) {
  const server = createServer(serverTls(credentials));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return { sockets: new WebSocketServer({ server }), url: `wss://127.0.0.1:${server.address().port}` };
}

export const socketOptions = (credentials) => ({ ...clientTls(credentials), perMessageDeflate: false });

export async function open(credentials, url, protocol = []) {
  const socket = new WebSocket(url, protocol, socketOptions(credentials));
  await once(socket, 'open');
  return socket;
}
