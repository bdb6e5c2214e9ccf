// Connect's own protocol, with binary protobuf over HTTP/2 and no compression.
import { once } from 'node:events';
import { createSecureServer } from 'node:http2';
import { createClient } from '@connectrpc/connect';
import { connectNodeAdapter, createConnectTransport } from '@connectrpc/connect-node';
import { checked, mapMethods } from './methods.mjs';
import { Bench } from './protobuf.mjs';
import { clientTls, serverTls } from './wss.mjs';

export async function serve(credentials) {
  const handler = connectNodeAdapter({ routes: (router) => router.service(Bench, checked), acceptCompression: [] });
  const server = createSecureServer(serverTls(credentials), handler);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return `https://127.0.0.1:${server.address().port}`;
}

export function connect(credentials, baseUrl) {
  const options = { baseUrl, httpVersion: '2', nodeOptions: clientTls(credentials), acceptCompression: [] };
  const client = createClient(Bench, createConnectTransport(options));
  return mapMethods((_, name) => client[name]);
}
