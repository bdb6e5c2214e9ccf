// What the HTTP peers have in common: the validator, the TLS server, and a client that costs little.
import { once } from 'node:events';
import { createServer } from 'node:https';
import { connect } from 'node:tls';
import { z } from 'zod';
import { Orders } from '../methods.mjs';
import { clientTls, serverTls } from '../wss.mjs';

/** Each peer checks both the argument and the result with these. */
export const schemas = { text: z.string().max(1000), nested: Orders };

export const mapSchemas = (make) =>
  Object.fromEntries(Object.entries(schemas).map(([name, schema]) => [name, make(schema, name)]));

export async function listen(credentials, handler) {
  const server = createServer({ ...serverTls(credentials), keepAliveTimeout: 300_000 }, handler);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return server.address().port;
}

/** Node's own client would take more time than the servers do. `wrap` and `unwrap` give the peer's envelope. */
export function caller(credentials, port, { prefix, wrap, unwrap }) {
  const idle = [];
  return mapSchemas((_, name) => {
    let request;
    return async (value) => {
      request ??= requestFor(prefix + name, JSON.stringify(wrap(value, name)));
      const exchange = idle.pop() ?? open(credentials, port);
      const answer = await exchange(request);
      idle.push(exchange);
      return unwrap(JSON.parse(answer), name);
    };
  });
}

function requestFor(path, body) {
  const headers = `Host: localhost\r\nContent-Type: application/json\r\nContent-Length: ${body.length}`;
  return Buffer.from(`POST ${path} HTTP/1.1\r\n${headers}\r\n\r\n${body}`);
}

function open(credentials, port) {
  const socket = connect({ host: '127.0.0.1', port, ...clientTls(credentials) }).setNoDelay();
  let [unread, answered] = ['', undefined];
  socket.setEncoding('latin1').on('data', (data) => {
    const body = bodyOf((unread += data));
    if (body === undefined) return;
    if (!unread.startsWith('HTTP/1.1 200')) throw new Error(unread);
    unread = '';
    answered(body);
  });
  return (request) => new Promise((resolve) => ((answered = resolve), socket.write(request)));
}

/** Nothing until the response is whole. No JSON here holds a raw line break but at its end. */
function bodyOf(response) {
  const start = response.indexOf('\r\n\r\n') + 4;
  if (start < 4) return undefined;
  const length = /content-length: (\d+)/i.exec(response.slice(0, start))?.[1];
  if (length) return response.length - start >= Number(length) ? response.slice(start) : undefined;
  if (!response.endsWith('\r\n0\r\n\r\n')) return undefined;
  const sizesAndChunks = response.slice(start).split('\r\n');
  return sizesAndChunks.filter((_, index) => index % 2 === 1).join('');
}
