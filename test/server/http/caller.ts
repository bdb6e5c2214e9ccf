import { once } from 'node:events';
import plain from 'node:http';
import { Agent, createServer, request } from 'node:https';
import { text } from 'node:stream/consumers';
import { connect } from 'node:tls';
import { onTestFinished } from 'vitest';
import { identityOf, pki, startServer } from '../../support/world.js';

export const urlOf = (server) => server.endpoints[0].replace('ws', 'http').replace(/\/$/, '');

/** An HTTP client with an identity, the certificate of `name`, or with none. It keeps its connections open. */
export async function httpCaller(server, name = undefined, defaults = {}) {
  const { certPem: cert, keyPem: key } = name ? (name.current ?? (await identityOf(name)).current) : {};
  const secure = server.endpoints[0].startsWith('wss');
  const agent = new (secure ? Agent : plain.Agent)({ ca: pki.caPem, cert, key, keepAlive: true });
  onTestFinished(() => agent.destroy());

  /** Sends the headers, and leaves the body to the test. */
  function open(path, { headers = {}, method = 'POST' } = {}) {
    const all = { 'content-type': 'application/json', ...defaults, ...headers };
    const sending = (secure ? request : plain.request)(`${urlOf(server)}/${path}`, { agent, method, headers: all }).on(
      'error',
      () => undefined,
    );
    const response = once(sending, 'response').then(([head]) => head);
    response.catch(() => undefined);
    return { sending, response, answer: async () => answerOf(await response) };
  }

  function post(path, args: unknown = [], options = {}) {
    const { sending, answer } = open(path, options);
    sending.end(Array.isArray(args) ? JSON.stringify(args) : args);
    return answer();
  }

  return Object.assign(post, { open });
}

async function answerOf(response) {
  const { statusCode: status, headers } = response;
  const body = await text(response);
  const lines = headers['content-type']?.includes('json')
    ? body
        .trimEnd()
        .split('\n')
        .map((line) => JSON.parse(line))
    : [];
  return { status, headers, text: body, lines, body: lines[0] };
}

/** Serves an object as the service `S`: under a contract, or else with all its methods. `post` calls as alice. */
export async function serveHttp(impl, exported = {}, options = {}) {
  const audited = [];
  const server = await startServer({ http: true, audit: (event) => audited.push(event), ...options });
  const listed = exported.contract ? {} : Object.fromEntries(Object.keys(impl).map((name) => [name, {}]));
  const ref = server.exportObject(impl, {
    name: 'S',
    service: true,
    ...exported,
    methods: { ...listed, ...exported.methods },
  });
  return { server, ref, audited, post: await httpCaller(server, 'alice') };
}

/** A server of the application's that asks for certificates, and closes with the test. */
export async function sharedPort(application, more = {}) {
  const tls = { ...(await pki.issue('server')), ca: pki.caPem, requestCert: true, rejectUnauthorized: false };
  const https = createServer({ ...tls, ...more }, application);
  await once(https.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void https.close().closeAllConnections());
  return https;
}

/** The text of a call without arguments. */
export const requestFor = (path, headers: string[] = []) =>
  [
    `POST /${path} HTTP/1.1`,
    'Host: s',
    'Content-Type: application/json',
    'Content-Length: 2',
    ...headers,
    '',
    '[]',
  ].join('\r\n');

export function rawSocket({ port }, pems = {}) {
  const socket = connect({ host: '127.0.0.1', port, ca: pki.caPem, ...pems }).on('error', () => undefined);
  onTestFinished(() => void socket.destroy());
  return socket;
}

/** Sends text as it is, and gives all that comes back before the server hangs up. */
export async function exchange(server, requests, pems = {}) {
  const socket = rawSocket(server, pems);
  let answers = '';
  socket.on('data', (chunk) => (answers += chunk)).write(requests);
  await new Promise((closed) => socket.on('close', closed));
  return answers;
}

export const bearer = (token) => ({ headers: { authorization: `Bearer ${token}` } });

/** What matches an answer that is a failure. */
export const problem = (status, reason, outcome = 'not-run') => ({ status, body: { status, reason, outcome } });
