// The servers and callers of the overload benchmark. Each function runs in a worker, when ../overload.mjs asks for it.
import { Agent, request } from 'node:https';
import { setTimeout as sleep } from 'node:timers/promises';
import { createSecureContext } from 'node:tls';
import { promisify } from 'node:util';
import { createClient, loadIdentity, loadTrust } from '../../dist/index.js';
import { startServer } from './plain.mjs';

const POOL_SIZE = 10;
const cell = new Int32Array(new SharedArrayBuffer(4));
// It holds the event loop as computing would, and leaves the processor to the callers.
const block = () => void Atomics.wait(cell, 0, 0, 2);

let free = POOL_SIZE;
const waiting = [];
async function query() {
  if (free > 0) free--;
  else await new Promise((go) => waiting.push(go));
  await sleep(20);
  if (waiting.length > 0) waiting.shift()();
  else free++;
}

const METHODS = { block, query, blockAfterAwait: () => Promise.resolve().then(block) };
const asItIs = (bytes) => bytes;
const EMPTY = Buffer.alloc(0);

async function serveSecurecall(credentials) {
  const server = await startServer(credentials, { http: true });
  const methods = { block: {}, blockAfterAwait: {}, query: { concurrency: POOL_SIZE } };
  server.exportObject(METHODS, { name: 'S', service: true, methods });
  return server.port;
}

/** `connect` gives a function that makes one call. Each such function has connections of its own. */
const SYSTEMS = {
  securecall: {
    serve: serveSecurecall,
    async connect({ ca, pems, port, method, timeoutMs }) {
      const client = createClient({ trust: await loadTrust(ca), identity: await loadIdentity(pems), timeoutMs });
      const stub = client.service(`wss://127.0.0.1:${port}`, 'S');
      return () => stub[method]();
    },
  },
  http: {
    serve: serveSecurecall,
    async connect({ ca, pems, port, method, timeoutMs }) {
      const agent = new Agent({ secureContext: createSecureContext({ ca, ...pems }), keepAlive: true, maxSockets: 32 });
      const headers = { 'content-type': 'application/json', 'securecall-timeout-ms': timeoutMs };
      return () => fetchOk({ agent, port, path: `/S/${method}`, method: 'POST', headers }, '[]');
    },
  },
  grpc: {
    async serve({ ca, server: { cert, key } }) {
      const { Server, ServerCredentials } = await import('@grpc/grpc-js');
      const server = new Server();
      for (const [name, run] of Object.entries(METHODS)) {
        const handle = async (call, reply) => call.cancelled || (await run(), reply(null, EMPTY));
        server.register(`/S/${name}`, handle, asItIs, asItIs, 'unary');
      }
      const pair = { cert_chain: Buffer.from(cert), private_key: Buffer.from(key) };
      const tls = ServerCredentials.createSsl(Buffer.from(ca), [pair], true);
      return promisify(server.bindAsync).call(server, '127.0.0.1:0', tls);
    },
    async connect({ ca, pems, port, method, timeoutMs }) {
      const { Client, credentials } = await import('@grpc/grpc-js');
      const tls = credentials.createSsl(...[ca, pems.key, pems.cert].map((pem) => Buffer.from(pem)));
      const client = new Client(`ipv4:127.0.0.1:${port}`, tls, {
        'grpc.ssl_target_name_override': 'localhost',
        'grpc.use_local_subchannel_pool': 1,
        'grpc.enable_http_proxy': 0,
        'grpc.enable_retries': 0,
      });
      const send = promisify(client.makeUnaryRequest).bind(client);
      return () => send(`/S/${method}`, asItIs, asItIs, EMPTY, { deadline: Date.now() + timeoutMs });
    },
  },
};

function fetchOk(options, body) {
  return new Promise((resolve, reject) => {
    const answered = (response) =>
      response.resume().on('end', () => (response.statusCode === 200 ? resolve() : reject(new Error('refused'))));
    request({ host: '127.0.0.1', ...options }, answered)
      .on('error', reject)
      .end(body);
  });
}

const calls = [];

export const listen = ({ system, credentials }) => SYSTEMS[system].serve(credentials);

export async function open({ system, connections, ...where }) {
  while (calls.length < connections) {
    const call = await SYSTEMS[system].connect(where);
    // On a busy machine the handshake can outlast the deadline.
    await call().catch(call).catch(call);
    calls.push(call);
  }
}

/** Makes each call a liveness probe, on a new connection. */
export function openProbe({ ca, port }) {
  calls.push(() => fetchOk({ agent: false, ca, port, path: '/healthz' }));
}

/** Keeps two calls going on each connection, and gives the answers a second. */
export async function closedLoop(ms) {
  const start = performance.now();
  let answers = 0;
  const keepCalling = async (call) => {
    while (performance.now() - start < ms) await call().then(() => answers++, asItIs);
  };
  await Promise.all([...calls, ...calls].map(keepCalling));
  return (1000 * answers) / (performance.now() - start);
}

/** Calls at a fixed rate, whatever comes back. Gives the time of each call from when it was due, or null if it failed. */
export async function openLoop({ perSecond, settleMs, ms }) {
  const start = performance.now();
  const now = () => performance.now() - start;
  const dueAt = (n) => (1000 * n) / perSecond;
  const times = [];
  for (let n = 0; now() < settleMs + ms; await sleep(1)) {
    // A caller that has fallen behind must still read its answers.
    for (const until = now(); dueAt(n) < until && now() < until + 20; n++) {
      const due = dueAt(n);
      const time = calls[n % calls.length]().then(
        () => now() - due,
        () => null,
      );
      if (due >= settleMs) times.push(time);
    }
  }
  return Promise.all(times);
}
