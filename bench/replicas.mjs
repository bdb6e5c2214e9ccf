// What a client gets from three replicas when one of them, or all, go bad.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { createClient } from '../dist/index.js';
import { createTestPki } from '../dist/testing/index.js';

const CALLERS = 16;
const WORK_MS = 5;
const HEALTHY = { delayMs: WORK_MS, refuses: false };
const FAULTS = {
  slow: (replica) => replica.ask('set', { delayMs: 60 * WORK_MS }),
  hung: (replica) => replica.child.kill('SIGSTOP'),
  refusing: (replica) => replica.ask('set', { refuses: true }),
};

async function startReplica(pki) {
  const child = fork(`${import.meta.dirname}/replica.mjs`);
  const exited = once(child, 'exit');
  const failed = exited.then(() => Promise.reject(new Error('a replica exited')));
  failed.catch(() => undefined);
  const answer = async () => (await Promise.race([once(child, 'message'), failed]))[0][0];
  const ask = (...request) => (child.send(request), answer());
  await answer();
  const url = await ask('serve', { identity: await pki.issue('server'), ca: pki.caPem });
  return { child, url, ask, stop: () => (child.kill('SIGKILL'), exited) };
}

/** Keeps the callers busy through a new client, and has `task` watch the counts. */
async function underLoad(options, replicas, task) {
  for (const { child, ask } of replicas) await (child.kill('SIGCONT'), ask('set', HEALTHY));
  const client = createClient(options);
  const urls = replicas.map(({ url }) => url);
  const stub = client.service(urls, 'Work');
  const counts = { made: 0, answered: 0, failed: 0, failedLater: 0 };
  let isOver = false;
  async function caller() {
    while (!isOver) {
      const isLater = counts.failed > 0;
      counts.made++;
      try {
        await stub.work();
        counts.answered++;
      } catch {
        counts.failed++;
        if (isLater) counts.failedLater++;
      }
    }
  }
  const callers = Array.from({ length: CALLERS }, caller);
  try {
    return Object.assign(await task(counts), { counts });
  } finally {
    isOver = true;
    // The last calls may yet fail, so they are left to end.
    await Promise.all(callers);
    await client.close();
  }
}

async function rateOf(counts, ms) {
  const [before, start] = [counts.answered, performance.now()];
  await sleep(ms);
  return ((counts.answered - before) * 1000) / (performance.now() - start);
}

async function measure(plan) {
  const second = plan.quick ? 50 : 1000;
  const pki = await createTestPki();
  const options = { identity: await pki.identity('client'), trust: pki.trust, timeoutMs: plan.quick ? 300 : 1000 };
  const all = await Promise.all([0, 1, 2].map(() => startReplica(pki)));
  const received = async () => (await Promise.all(all.map(({ ask }) => ask('received')))).reduce((a, b) => a + b);
  const twoSecondsAfter = (fault) => async (counts) => {
    await sleep(second);
    await fault?.(all[0]);
    await sleep(2 * second);
    return { rate: await rateOf(counts, 2 * second) };
  };
  const results = { twoHealthy: [], slow: [], hung: [], refusing: [], allRefusing: [] };
  try {
    for (let start = 0; start < plan.starts; start++) {
      results.twoHealthy.push(await underLoad(options, all.slice(1), twoSecondsAfter(undefined)));
      for (const [name, fault] of Object.entries(FAULTS)) {
        results[name].push(await underLoad(options, all, twoSecondsAfter(fault)));
      }
      const outage = await underLoad(options, all, async (counts) => {
        await sleep(second);
        await Promise.all(all.map(FAULTS.refusing));
        const [madeBefore, receivedBefore] = [counts.made, await received()];
        await sleep(second);
        return { madeBefore, receivedBefore };
      });
      const sendings = (await received()) - outage.receivedBefore;
      results.allRefusing.push(sendings / (outage.counts.made - outage.madeBefore));
    }
    return results;
  } finally {
    await Promise.all(all.map(({ stop }) => stop()));
  }
}

export const replicas = { replicas: measure };
