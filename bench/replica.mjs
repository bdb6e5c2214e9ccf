// One replica for replicas.mjs. Its method waits, as for a database, and its audit can be broken to make it refuse.
import { setTimeout as sleep } from 'node:timers/promises';
import { createServer, loadIdentity, loadTrust } from '../dist/index.js';

const state = { delayMs: 0, refuses: false };
let received = 0;

const requests = {
  async serve({ identity, ca }) {
    const server = await createServer({
      identity: await loadIdentity(identity),
      trust: await loadTrust(ca),
      auditCalls: true,
      audit({ decision }) {
        if (decision !== 'refused') received++;
        if (state.refuses) throw new Error('the disk is full');
      },
    });
    server.exportObject({ work: () => sleep(state.delayMs) }, { name: 'Work', service: true, methods: { work: {} } });
    return `wss://127.0.0.1:${server.port}`;
  },
  set: (change) => void Object.assign(state, change),
  received: () => received,
};

process.on('message', async ([name, value]) => process.send([await requests[name](value)]));
process.on('disconnect', () => process.exit());
process.send([]);
