import dns from 'node:dns';
import { once } from 'node:events';
import { createServer as createTcpServer } from 'node:net';
import { currentCall, defineContract } from 'securecall';
import { onTestFinished, vi } from 'vitest';
import { z } from 'zod';
import { pki, startServer } from '../support/world.js';

export const HOST = 'bank.test';
export const ADDRESSES = ['127.0.0.1', '127.0.0.2', '127.0.0.3'];
const identity = await pki.identity('bank', { hosts: [HOST, '127.0.0.1'] });

// macOS has only 127.0.0.1 unless more are configured.
const probe = createTcpServer();
export const hasMoreLoopback = await once(probe.listen(0, '127.0.0.2'), 'listening').then(
  () => !!probe.close(),
  () => false,
);

export const Bank = defineContract('Bank', {
  where: { args: [z.number().optional()], result: z.string() },
  who: { result: z.array(z.string()) },
});

/** A replica that answers with its label, and notes the numbers that it is sent in `ran`. */
export async function startReplica(label, options = {}, { ran = [], ...exported } = {}) {
  const server = await startServer({ identity, ...options });
  const bank = { where: (number) => (ran.push(number), label), who: () => [...currentCall().caller.principals] };
  server.exportObject(bank, { contract: Bank, service: true, ...exported });
  return server;
}

/** A replica at each address, all on one port. */
export async function startReplicas(addresses, options = {}, exported = {}) {
  const servers = [];
  for (const host of addresses)
    servers.push(await startReplica(host, { host, port: servers[0]?.port, ...options }, exported));
  return { servers, port: servers[0].port, url: `wss://${HOST}:${servers[0].port}` };
}

/** Has {@link HOST} resolve to `addresses`, which a test may change. With none, the lookup fails. */
export function resolveTo(addresses) {
  const zone = { addresses, lookups: 0 };
  const real = dns.lookup;
  const lookup = vi.spyOn(dns, 'lookup').mockImplementation((name, how, done) => {
    if (name !== HOST) return real(name, how, done);
    zone.lookups++;
    const found = zone.addresses.map((address) => ({ address, family: 4 }));
    if (found.length === 0) setImmediate(done, Object.assign(new Error('not found'), { code: 'ENOTFOUND' }));
    else if (how.all) setImmediate(done, null, found);
    else setImmediate(done, null, found[0].address, 4);
  });
  onTestFinished(() => lookup.mockRestore());
  return zone;
}

/** Listens until the test ends, and hands each socket to `accept`. */
export async function listenTcp(port, host, accept = () => undefined) {
  const sockets = [];
  const server = createTcpServer((socket) => {
    sockets.push(socket.on('error', () => undefined));
    accept(socket);
  });
  await once(server.listen(port, host), 'listening');
  onTestFinished(() => void (server.close(), sockets.forEach((socket) => socket.destroy())));
  return { port: server.address().port, sockets };
}

/** The replicas that answer a dozen calls. */
export async function answering(bank) {
  const labels = new Set();
  for (let i = 0; i < 12; i++) labels.add(await bank.where());
  return [...labels].sort();
}
