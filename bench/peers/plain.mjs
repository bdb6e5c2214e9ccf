// securecall without a contract, for the comparisons with bare ws. It has default options and an allow list.
import {
  ClientAuthentication,
  createClient,
  createServer,
  loadIdentity,
  loadTrust,
  RemoteRef,
} from '../../dist/index.js';
import { CHUNK } from '../workloads.mjs';

export const CLIENT = 'spiffe://dev.test/client';

const echo = {
  echo: (value) => value,
  async *chunks(count) {
    for (let left = count; left > 0; left--) yield CHUNK;
  },
};

let loaded;
/** The trust and the identities, loaded once. */
export const load = ({ ca, server, client }) =>
  (loaded ??= Promise.all([loadTrust(ca), loadIdentity(server), loadIdentity(client)]));

export async function startServer(credentials, options) {
  const [trust, identity] = await load(credentials);
  return createServer({ trust, identity, ...options });
}

export async function startClient(credentials, options) {
  const [trust, , identity] = await load(credentials);
  return createClient({ trust, identity, ...options });
}

export const exportEcho = (server, options) =>
  server.exportObject(echo, {
    require: [ClientAuthentication.YES],
    allow: [CLIENT],
    methods: { echo: {}, chunks: {} },
    ...options,
  });

export async function serve(credentials) {
  return exportEcho(await startServer(credentials)).toJSON();
}

export async function connect(credentials, reference) {
  const client = await startClient(credentials);
  const stub = client.stub(RemoteRef.fromJSON(reference));
  const call = (value) => stub.echo(value);
  const stream = async (count, onChunk) => {
    for await (const chunk of stub.chunks(count)) await onChunk(chunk);
  };
  return { text: call, bytes: call, stream, close: () => client.close() };
}
