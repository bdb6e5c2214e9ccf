// Gateways and CONNECT proxies on loopback. Each leads only to the port that it is given, and closes with the test.
import { once } from 'node:events';
import { createServer as createHttpServer } from 'node:http';
import { createServer as createHttpsServer } from 'node:https';
import { connect as connectTcp } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { onTestFinished } from 'vitest';
import { pki } from '../../support/world.js';

const lines = (headers) => Object.entries(headers).map(([name, value]) => `${name}: ${value}\r\n`);
const answer = (socket, { status, headers = {} }) =>
  socket.end(`HTTP/1.1 ${status} Status\r\n${lines({ ...headers, 'content-length': 0 }).join('')}\r\n`);

async function listen(server) {
  const sockets = new Set();
  server.on('connection', (socket) => sockets.add(socket));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void (server.close(), sockets.forEach((socket) => socket.destroy())));
  return server.address().port;
}

function join(near, far) {
  for (const [from, to] of [
    [near, far],
    [far, near],
  ]) {
    from.on('error', () => undefined).on('close', () => to.destroy());
    from.pipe(to);
  }
}

/** Ends TLS and goes on with TLS. While `refusal` is `{ status, headers }`, it answers that. `seen` has each upgrade's headers. */
export async function startGateway(server, { hosts } = {}) {
  const gateway = { seen: [], refusal: undefined };
  const front = createHttpsServer(await pki.issue('edge', { hosts })).on('upgrade', ({ headers }, near) => {
    gateway.seen.push(headers);
    near.on('error', () => undefined);
    if (gateway.refusal) return answer(near, gateway.refusal);
    const far = connectTls({ host: '127.0.0.1', port: server.port, ca: pki.caPem });
    far.write(`GET / HTTP/1.1\r\n${lines(headers).join('')}\r\n`);
    join(near, far);
  });
  const port = await listen(front);
  return Object.assign(gateway, { port, url: `wss://127.0.0.1:${port}/` });
}

/** Tunnels to `port`, whatever host is asked for. `refusal` is as above, or `'silence'`. `pems` makes it an https proxy. */
export async function startConnectProxy(port, pems) {
  const proxy = { seen: [], refusal: undefined, open: 0 };
  const front = (pems ? createHttpsServer(pems) : createHttpServer()).on('connect', ({ url, headers }, near) => {
    proxy.seen.push({ target: url, headers });
    proxy.open++;
    near.on('error', () => undefined).on('close', () => proxy.open--);
    if (proxy.refusal === 'silence') return near.on('end', () => near.destroy()).resume();
    if (proxy.refusal) return answer(near, proxy.refusal);
    near.write('HTTP/1.1 200 OK\r\n\r\n');
    join(near, connectTcp(port, '127.0.0.1'));
  });
  const own = await listen(front);
  return Object.assign(proxy, { port: own, url: `${pems ? 'https' : 'http'}://127.0.0.1:${own}`, server: front });
}
