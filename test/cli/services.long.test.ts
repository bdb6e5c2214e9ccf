import { once } from 'node:events';
import { createServer } from 'node:tls';
import { describe, expect, it, onTestFinished } from 'vitest';
import { hasHybridGroup } from '../../src/transport/node/post-quantum.js';
import { ADDRESSES, Bank, hasMoreLoopback, HOST, startReplica } from '../client/replicas.js';
import { pki, startServer } from '../support/world.js';
import { CA, flagsFor, securecall, start, write } from './command.js';

const ALICE = [...CA, ...(await flagsFor('alice'))];

async function serve() {
  const server = await startServer();
  const bank = { where: (number) => `at ${number}`, who: () => [] };
  server.exportObject(bank, { contract: Bank, service: true, methods: { who: { prefer: ['Delegation.YES'] } } });
  return `wss://localhost:${server.port}`;
}

describe("a service's URL and name", () => {
  it('call takes them before the method', async () => {
    const url = await serve();
    const [called, unknown, incomplete] = await Promise.all([
      securecall('call', url, 'Bank', 'where', '7', ALICE),
      securecall('call', url, 'Bnak', 'where', ALICE),
      securecall('call', url, 'where', ALICE),
    ]);
    expect(called).toMatchObject({ code: 0, stdout: '"at 7"\n' });
    expect(unknown).toMatchObject({ code: 5, text: expect.stringContaining('no service of this name') });
    expect(incomplete).toMatchObject({
      code: 2,
      text: expect.stringContaining("a service's name and then the method"),
    });
  });

  it('describe and explain show what the server says', async () => {
    const url = await serve();
    const [described, explained, refused] = await Promise.all([
      securecall('describe', url, 'Bank', CA),
      securecall('explain', url, 'Bank', 'who', ALICE),
      securecall('explain', url, 'Bank', 'who', CA),
    ]);
    expect(described.text).toContain(`${url}/ at 127.0.0.1`);
    expect(described.text).toContain('who() => string[] require ClientAuthentication.YES prefer Delegation.YES');
    expect(explained).toMatchObject({ code: 0, text: expect.stringContaining('Delegation.YES (from the server)') });
    expect(refused).toMatchObject({
      code: 4,
      text: expect.stringContaining('no offer meets ClientAuthentication.YES'),
    });
  });

  it('doctor checks that each address exports it', async () => {
    const url = await serve();
    const [found, missing] = await Promise.all(
      ['Bank', 'Bnak'].map((name) => securecall('doctor', url, name, ALICE, '--json')),
    );
    const step = { endpoint: `${url}/ at 127.0.0.1`, step: 'service' };
    expect([found.code, missing.code]).toEqual([0, 5]);
    expect(JSON.parse(found.stdout).steps).toContainEqual({
      ...step,
      status: 'ok',
      detail: 'Bank is exported here, with 2 methods',
    });
    expect(JSON.parse(missing.stdout).steps).toContainEqual(expect.objectContaining({ ...step, status: 'failed' }));
  });

  it.runIf(hasHybridGroup() && hasMoreLoopback)('doctor tries the post-quantum handshake at each address', async () => {
    const { port } = await startReplica('new');
    const old = createServer({ ...(await pki.issue('bank', { hosts: [HOST] })), ecdhCurve: 'X25519' }, (socket) =>
      socket.on('error', () => undefined).end(),
    );
    await once(old.listen(port, ADDRESSES[1]), 'listening');
    onTestFinished(() => void old.close());
    const found = JSON.stringify(ADDRESSES.slice(0, 2).map((address) => ({ address, family: 4 })));
    const zone = write('zone.cjs', `require('dns').lookup = (name, how, done) => setImmediate(done, null, ${found});`);
    const env = { NODE_OPTIONS: `--require ./${zone}` };
    const { stdout } = await start(['doctor', `wss://${HOST}:${port}`, 'Bank', CA, '--json'], { env }).ended;
    expect(JSON.parse(stdout).steps.filter(({ step }) => step === 'TLS')).toMatchObject([
      { detail: expect.stringContaining('can be met') },
      { detail: expect.stringContaining('cannot be met') },
    ]);
  });
});
