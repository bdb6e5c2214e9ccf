import { fork } from 'node:child_process';
import { once } from 'node:events';
import { createTestIssuer, createTestPki } from '../dist/testing/index.js';

// So that an answer that never comes fails the run.
const MAX_LIFE_MS = 300_000;

const pki = await createTestPki();
const issuer = await createTestIssuer();
export const credentials = {
  ca: pki.caPem,
  jwt: issuer.jwt,
  token: await issuer.token('client', { expiresInMs: 86_400_000 }),
};
for (const name of ['server', 'client', 'gateway']) credentials[name] = await pki.issue(name);

export async function startWorker(peer, role, folder = import.meta.dirname) {
  const profile = process.env.BENCH_PROFILE;
  const flags = profile
    ? ['--cpu-prof', `--cpu-prof-dir=${profile}`, `--cpu-prof-name=${peer}-${role}.cpuprofile`]
    : [];
  const child = fork(`${folder}/worker.mjs`, [peer], {
    execArgv: ['--expose-gc', ...flags],
    signal: AbortSignal.timeout(MAX_LIFE_MS),
  });
  const exited = once(child, 'exit');
  const failed = exited.then(([code]) => Promise.reject(new Error(`the ${role} of ${peer} exited with ${code}`)));
  failed.catch(() => undefined);
  const answer = async () => (await Promise.race([once(child, 'message'), failed]))[0][0];
  await answer();
  const ask = (...request) => (child.send(request), answer());
  return Object.assign(ask, { stop: () => (child.connected && child.disconnect(), exited) });
}

/** Runs `task` with a server process and a connected client process for each peer: a name, or `{ peer, folder }`. */
export async function withPairs(peers, task) {
  const pairs = [];
  try {
    for (const entry of peers) {
      const { peer, folder } = typeof entry === 'string' ? { peer: entry } : entry;
      const [server, client] = await Promise.all(['server', 'client'].map((role) => startWorker(peer, role, folder)));
      const pair = { peer, server, client };
      pairs.push(pair);
      pair.operations = await client('connect', credentials, await server('serve', credentials));
    }
    return await task(...pairs);
  } finally {
    for (const { client, server } of pairs) await Promise.all([client.stop(), server.stop()]);
  }
}
