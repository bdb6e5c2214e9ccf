// A server in a process of its own, for the tests that measure or kill it. Its parent sends the settings.
import { once } from 'node:events';
import pg from 'pg';
import { createServer, loadIdentity, loadTrust } from 'securecall';
import { createPostgresStore } from 'securecall/postgres';
import { Payments } from './payments.js';

const [{ ca, identity, port, database }] = await once(process, 'message');
const onceStore = database && (await createPostgresStore(new pg.Pool({ connectionString: database })));
const trust = await loadTrust(ca);
const server = await createServer({ identity: await loadIdentity(identity), trust, port, onceStore });
const runs = new Uint8Array(1_000_000);
let serial = 0;

const payments = {
  count: (id: number) => (runs[id]!++, { id, serial: ++serial }),
  async pay(id: number) {
    const { rows } = await onceStore
      .transaction()
      .query('INSERT INTO payments (id) VALUES ($1) RETURNING serial', [id]);
    return { id, serial: rows[0].serial };
  },
};
const methods = { pay: { transactional: Boolean(onceStore) } };
server.exportObject(payments, { contract: Payments, service: true, methods });

process.on('message', () => {
  globalThis.gc!();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  process.send!({ bytes: heapUsed + arrayBuffers, runs: serial, mostRuns: runs.reduce((a, b) => Math.max(a, b)) });
});
process.on('disconnect', () => process.exit());
process.send!({ port: server.port });
