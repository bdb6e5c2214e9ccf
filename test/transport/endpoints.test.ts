import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { connect as connectTcp } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import {
  callContext,
  Confidentiality,
  ConnectionRelativeTime,
  Integrity,
  RemoteRef,
  ServerAuthentication,
  withConstraints,
} from 'securecall';
import { describe, expect, it, onTestFinished } from 'vitest';
import { fakeClock } from '../support/fake-clock.js';
import { failureOf, gate, id, issuer, mirror, startClient, startServer } from '../support/world.js';

const at = (ref, ...endpoints) => RemoteRef.fromJSON({ ...ref.toJSON(), endpoints });

async function serve(options, method = { allow: 'anyone' }) {
  const server = await startServer(options);
  const impl = mirror();
  return { server, impl, ref: server.exportObject(impl, { methods: { whoami: method } }) };
}

function socketPath() {
  const folder = mkdtempSync(join(tmpdir(), 'sc-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  return join(folder, 'socket');
}

/** A `createSocket` that notes the ports that it is asked for. */
function noting(ports = []) {
  return { ports, createSocket: ({ host, port }) => (ports.push(port), connectTcp(port, host)) };
}

it('listens on loopback with TLS, on any free port or a given one', async () => {
  const first = await startServer();
  const { port } = first;
  expect(first.endpoints).toEqual([`wss://127.0.0.1:${port}/`]);
  expect(await failureOf(startServer({ port }))).toMatchObject({ code: 'UNAVAILABLE', reason: 'address-in-use' });
  await first.close();
  expect((await startServer({ port })).port).toBe(port);
});

describe.each([
  ['ws://', () => ({ tls: false })],
  ['a Unix socket', () => ({ socketPath: socketPath() })],
])('%s', (_, endpoint) => {
  it('is used only if the client opts in too', async () => {
    const { ref, server } = await serve(endpoint());
    const error = await failureOf((await startClient('alice')).stub(ref).whoami());
    expect(error).toMatchObject({ code: 'UNSUPPORTED_CONSTRAINT', message: expect.stringContaining('allowPlaintext') });
    expect(server.stats().connections).toBe(0);
    expect((await (await startClient('alice', { allowPlaintext: true })).stub(ref).whoami()).name).toBe('anonymous');
  });

  it('declares what it lacks', async () => {
    const stub = (await startClient('alice', { allowPlaintext: true })).stub((await serve(endpoint())).ref);
    for (const type of [Integrity, Confidentiality, ServerAuthentication]) {
      const error = await failureOf(withConstraints(stub, { require: [type.YES] }).whoami());
      expect(error.code).toBe('UNSUPPORTED_CONSTRAINT');
      await withConstraints(stub, { require: [type.NO] }).whoami();
    }
  });

  it('carries a token only on a further opt-in', async () => {
    const { ref } = await serve(endpoint(), {});
    const token = await issuer.token('alice');
    const call = async (allowPlaintext) => (await startClient(undefined, { token, allowPlaintext })).stub(ref).whoami();
    expect((await failureOf(call(true))).message).toContain("allowPlaintext: 'with-tokens'");
    expect((await call('with-tokens')).name).toBe(issuer.principal('alice'));
  });
});

it('never removes a file that lies where its socket should go', async () => {
  const path = socketPath();
  writeFileSync(path, 'keep me');
  expect((await failureOf(startServer({ socketPath: path }))).code).toBe('UNAVAILABLE');
  expect(readFileSync(path, 'utf8')).toBe('keep me');
});

describe('several endpoints', () => {
  const portsOf = (server) => server.endpoints.map((url) => Number(new URL(url).port));

  it('stand in a reference in order, and the encrypted one is taken first', async () => {
    const { ref, server } = await serve({ endpoints: [{ tls: false }, {}, { socketPath: socketPath() }] });
    expect(ref.toJSON().endpoints.map((url) => url.split(':')[0])).toEqual(['ws', 'wss', 'unix']);
    const { ports, createSocket } = noting();
    const stub = (await startClient(undefined, { allowPlaintext: true, createSocket })).stub(ref);
    expect((await callContext(stub, 'whoami')).attempts.map(({ endpoint }) => endpoint)).toEqual([1, 0, 2]);
    await withConstraints(stub, { prefer: [Confidentiality.NO] }).whoami();
    await stub.whoami();
    expect(ports).toEqual(portsOf(server).slice(0, 2));
  });

  it('are walked in order, past one that is down', async () => {
    const down = await startServer();
    const [dead] = down.endpoints;
    const { ref, server } = await serve();
    await down.close();
    const client = await startClient('alice');
    expect((await client.stub(at(ref, dead, ...server.endpoints)).whoami()).name).toBe(id('alice'));
    const error = await failureOf(client.stub(at(ref, dead)).whoami());
    expect(error).toMatchObject({ code: 'CONNECT_FAILED', outcome: 'not-run' });
    expect(error.message).toContain('nothing is listening');
  });

  it('share an open connection that does as well as a new one', async () => {
    const { ref, server } = await serve({ endpoints: [{}, {}] });
    const { ports, createSocket } = noting();
    const client = await startClient('alice', { createSocket });
    await client.stub(at(ref, server.endpoints[1])).whoami();
    await client.stub(ref).whoami();
    expect(ports).toEqual([portsOf(server)[1]]);
  });

  it.each([
    ['require', 'CONNECT_FAILED'],
    ['prefer', id('alice')],
  ])('with a connection time that the client would %s give %s', async (strength, expected) => {
    const clock = fakeClock();
    const { ref, server } = await serve({ endpoints: [{}, {}] });
    const dialling = gate();
    const createSocket = ({ host, port }) =>
      port === server.port ? new Promise(() => dialling.open()) : connectTcp(port, host);
    const client = await startClient('alice', { clock, createSocket, [strength]: [new ConnectionRelativeTime(2000)] });
    const call = client.stub(strength === 'prefer' ? ref : at(ref, server.endpoints[0])).whoami();
    const outcome = call.then(
      ({ name }) => name,
      ({ code }) => code,
    );
    await dialling.opened;
    await clock.advance(2000);
    expect(await outcome).toBe(expected);
  });
});

describe('a socket that the application opens', () => {
  it('may lead anywhere, and the server is still verified under the name in the reference', async () => {
    const { ref, server } = await serve();
    const createSocket = async () => connectTcp(server.port, '127.0.0.1');
    const client = await startClient('alice', { createSocket });
    expect((await client.stub(at(ref, 'wss://localhost:1')).whoami()).name).toBe(id('alice'));
    expect((await failureOf(client.stub(at(ref, 'wss://bank.test:1')).whoami())).reason).toBe('host-name-mismatch');
  });

  it('fails the call with its cause if it cannot be opened', async () => {
    const createSocket = () => Promise.reject(new Error('the tunnel is down'));
    const error = await failureOf((await startClient('alice', { createSocket })).stub((await serve()).ref).whoami());
    expect(error).toMatchObject({ code: 'CONNECT_FAILED', message: expect.stringContaining('the tunnel is down') });
  });
});
