// Sends users through one client, and reports what stays in memory. The server is in this process too.
import { AsyncLocalStorage } from 'node:async_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { currentCall, withOptions } from 'securecall';
import { createTestIssuer, createTestPair } from 'securecall/testing';

const issuer = await createTestIssuer();
const impl = { who: () => currentCall().caller.claims.sub };
const server = { jwt: [issuer.jwt], limits: { maxLogins: 200 } };
const { stub } = await createTestPair(impl, { methods: { who: {} } }, { server });
const request = new AsyncLocalStorage();
const requests = [];
let next = 0;

async function visit(n) {
  const text = await issuer.token(`user${n}`);
  const store = { text };
  if (n >= 100 && n < 200) requests.push(new WeakRef(store));
  const token = n % 2 ? text : () => request.getStore().text;
  const seen = await request.run(store, () => withOptions(stub, { token }).who());
  if (seen !== `user${n}`) throw new Error(`user${n} was served as ${seen}`);
}

async function heapAfter(users) {
  const keepVisiting = async () => {
    while (next < users) await visit(next++);
  };
  await Promise.all(Array.from({ length: 32 }, keepVisiting));
  for (let pass = 0; pass < 3; pass++) await sleep(10, gc());
  return process.memoryUsage().heapUsed;
}

// The logins of these requests are still open.
await heapAfter(200);
const keptRequests = requests.filter((each) => each.deref()).length;
const before = await heapAfter(2500);
const bytesForEachUser = ((await heapAfter(5500)) - before) / 3000;
process.send({ keptRequests, bytesForEachUser }, () => process.exit());
