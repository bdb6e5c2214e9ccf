import { newWebSocketRpcSession, RpcTarget } from 'capnweb';
import { WebSocket } from 'ws';
import { checked, mapMethods } from './methods.mjs';
import { listen, open } from './wss.mjs';

// Node 20 has no WebSocket of its own, and capnweb reads its constants.
globalThis.WebSocket ??= WebSocket;

class Bench extends RpcTarget {}
Object.assign(Bench.prototype, checked);

export async function serve(credentials) {
  const { sockets, url } = await listen(credentials);
  sockets.on('connection', (socket) => newWebSocketRpcSession(socket, new Bench()));
  return url;
}

export async function connect(credentials, url) {
  const stub = newWebSocketRpcSession(await open(credentials, url));
  return mapMethods((_, name) => (value) => stub[name](value));
}
