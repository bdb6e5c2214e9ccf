// node bench/profile.mjs <work>: where securecall's two processes spend their time.
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { speed } from './speed.mjs';

// The first that matches a frame's file and function names it.
const PARTS = {
  Idle: /\(idle\)/,
  // Some builds of Node give a native write no frame of its own, so its callers count too.
  'TLS and the kernel': /^ (writeBuffer|writev|\(program\))$|stream_base_commons (handleWriteReq|writevGeneric)$/,
  ws: /node_modules\/ws\//,
  msgpackr: /node_modules\/msgpackr\//,
  zod: /node_modules\/zod\//,
  Collector: /\(garbage collector\)/,
  AsyncLocalStorage: /async_hooks|async_local_storage|async_context_frame/,
  securecall: /\/dist\//,
  'Node and the benchmark': /^(node:|file:)/,
};
// What these do is counted for whoever called them.
const ON_BEHALF = /^node:(internal\/)?(buffer|encoding|perf|process\/per_thread)|^ [^(]/;

function shares(file) {
  const { nodes, samples, timeDeltas } = JSON.parse(readFileSync(file, 'utf8'));
  const parents = new Map(nodes.flatMap((node) => (node.children ?? []).map((id) => [id, node])));
  const byId = new Map(nodes.map((node) => [node.id, node]));
  const partOf = (node) => {
    const frame = `${node.callFrame.url} ${node.callFrame.functionName}`;
    if (ON_BEHALF.test(frame) && !PARTS['TLS and the kernel'].test(frame)) return partOf(parents.get(node.id));
    return Object.keys(PARTS).find((part) => PARTS[part].test(frame)) ?? 'Node and the benchmark';
  };
  const totals = Object.fromEntries(Object.keys(PARTS).map((part) => [part, 0]));
  for (const [index, id] of samples.entries()) totals[partOf(byId.get(id))] += timeDeltas[index];
  const all = Object.values(totals).reduce((sum, time) => sum + time);
  return Object.fromEntries(Object.entries(totals).map(([part, time]) => [part, Math.round((100 * time) / all)]));
}

const [work] = process.argv.slice(2);
const WORKS = ['service', 'object', 'serviceLone', 'objectLone', 'nested', 'bytes', 'stream'];
if (!WORKS.includes(work)) throw new Error(`name one of ${WORKS.join(', ')}`);
const peer = work === 'bytes' || work === 'stream' ? 'plain' : 'securecall';
const folder = (process.env.BENCH_PROFILE = mkdtempSync(join(tmpdir(), 'securecall-profile-')));
try {
  await speed[work]({ peers: [peer], starts: 1, rounds: 9, ms: 2000, of: (size) => size });
  const [client, server] = ['client', 'server'].map((role) => shares(join(folder, `${peer}-${role}.cpuprofile`)));
  console.table(
    Object.fromEntries(
      Object.keys(PARTS).map((part) => [part, { 'client %': client[part], 'server %': server[part] }]),
    ),
  );
} finally {
  rmSync(folder, { recursive: true, force: true });
}
