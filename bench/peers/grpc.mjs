import { once } from 'node:events';
import { promisify } from 'node:util';
import grpc from '@grpc/grpc-js';
import { loadFileDescriptorSetFromBuffer } from '@grpc/proto-loader';
import { CHUNK } from '../workloads.mjs';
import { checked, mapMethods } from './methods.mjs';
import { descriptorBytes } from './protobuf.mjs';

const { Bench } = grpc.loadPackageDefinition(loadFileDescriptorSetFromBuffer(descriptorBytes, { defaults: true }));

export async function serve({ ca, server: { cert, key } }) {
  const server = new grpc.Server();
  const methods = mapMethods(
    (_, name) => (call, reply) => checked[name](call.request).then((value) => reply(null, value), reply),
  );
  const bytes = (call, reply) => reply(null, call.request);
  async function chunks(call) {
    for (let left = call.request.value; left > 0; left--) if (!call.write({ value: CHUNK })) await once(call, 'drain');
    call.end();
  }
  server.addService(Bench.service, { ...methods, bytes, chunks });
  const pair = { cert_chain: Buffer.from(cert), private_key: Buffer.from(key) };
  const tls = grpc.ServerCredentials.createSsl(Buffer.from(ca), [pair], true);
  return promisify(server.bindAsync).call(server, '127.0.0.1:0', tls);
}

export function connect({ ca, client: { cert, key } }, port) {
  const tls = grpc.credentials.createSsl(...[ca, key, cert].map((pem) => Buffer.from(pem)));
  const options = { 'grpc.ssl_target_name_override': 'localhost', 'grpc.enable_http_proxy': 0 };
  const client = new Bench(`127.0.0.1:${port}`, tls, options);
  const unary = (name) => promisify(client[name]).bind(client);
  const bytes = unary('bytes');
  return {
    ...mapMethods((_, name) => unary(name)),
    bytes: async (value) => (await bytes({ value })).value,
    stream: (count, onChunk) =>
      once(
        client.chunks({ value: count }).on('data', ({ value }) => onChunk(value)),
        'end',
      ),
  };
}
