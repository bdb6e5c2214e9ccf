import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { onTestFinished } from 'vitest';
import { fakeClock } from '../../support/fake-clock.js';
import { startClient, startServer } from '../../support/world.js';

/** A TCP proxy that can hold back all traffic and pass it on later, as a process that is stopped and continued does. */
async function freezable(port) {
  const sockets = [];
  let isFrozen = false;
  const listener = createServer((near) => {
    const far = connect(port, '127.0.0.1');
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      from.setNoDelay().on('error', () => undefined);
      from.on('data', (chunk) => to.write(chunk)).on('close', () => to.destroySoon());
      sockets.push(isFrozen ? from.pause() : from);
    }
  });
  await once(listener.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void (listener.close(), sockets.forEach((socket) => socket.destroy())));
  const set = (frozen) => sockets.forEach((socket) => (frozen ? socket.pause() : socket.resume()));
  return {
    url: `wss://127.0.0.1:${listener.address().port}`,
    freeze: () => set((isFrozen = true)),
    thaw: () => set((isFrozen = false)),
  };
}

/** A replica that answers with its label. `audited` counts the calls that reach it, and `fault` makes it refuse. */
export async function startReplica(label, { concurrency, ...options } = {}) {
  const replica = { label, audited: 0, fault: undefined, work: () => label };
  const failIf = (fault) => {
    if (replica.fault === fault) throw new Error('the disk is full');
  };
  const audit = ({ decision }) => {
    if (decision === 'refused') return;
    replica.audited++;
    failIf('audit');
  };
  const server = await startServer({ audit, auditCalls: true, ...options });
  const ref = server.exportObject(
    { work: (...args) => replica.work(...args), read: (...args) => replica.work(...args) },
    {
      name: 'Work',
      service: true,
      concurrency,
      methods: { work: {}, read: { idempotent: true } },
      authorize(_, argument) {
        if (argument === 'breaks authorize') throw new Error('no such account');
        failIf('authorize');
        return replica.fault !== 'denies';
      },
    },
  );
  return Object.assign(replica, { server, ref }, await freezable(server.port));
}

/** Three replicas, and a client whose clock stands still. With `warm`, it has called each of them. */
export async function threeReplicas({ warm = true, server = {}, client = {} } = {}) {
  const replicas = await Promise.all(['a', 'b', 'c'].map((label) => startReplica(label, server)));
  const clock = fakeClock();
  const caller = await startClient('alice', { clock, heartbeatMs: 1e7, idleTimeoutMs: 1e7, ...client });
  const urls = replicas.map(({ url }) => url);
  const stub = caller.service(urls, 'Work');
  if (warm) await shares(stub, 9);
  for (const replica of replicas) replica.audited = 0;
  return { replicas, urls, clock, client: caller, stub };
}

/** Makes calls one after another, and counts them by the replica that answered or by the reason of the failure. */
export async function shares(stub, calls) {
  const counts = {};
  for (let call = 0; call < calls; call++) {
    const label = await stub.work().catch((error) => error.reason ?? error.code);
    counts[label] = (counts[label] ?? 0) + 1;
  }
  return counts;
}
