// One validated call over HTTP/1.1 and mutual TLS, served by each library.
import { withPairs } from './pair.mjs';
import { interleave } from './rounds.mjs';

export const HTTP_PEERS = ['securecall', 'connect', 'orpc', 'bare'];
// Each call in flight has a connection of its own.
export const HTTP_WORKS = {
  'Text, 1': { workload: 'text', inFlight: 1 },
  'Text, 32': { workload: 'text', inFlight: 32 },
  'Text, 320': { workload: 'text', inFlight: 320 },
  'Nested, 8': { workload: 'nested', inFlight: 8 },
};

/** Gives, by work and then by peer, the result of each round. */
export async function http(plan) {
  const peers = HTTP_PEERS.filter((peer) => plan.peers?.includes(peer) ?? true);
  const results = {};
  async function measure(...pairs) {
    for (const [title, work] of Object.entries(HTTP_WORKS)) {
      const inFlight = plan.quick ? Math.min(work.inFlight, 8) : work.inFlight;
      const run = ({ client }, index) => [peers[index], () => client('run', { ...work, inFlight, ms: plan.ms })];
      const rounds = await interleave(Object.fromEntries(pairs.map(run)), plan.rounds, plan.warmUps);
      for (const peer of peers) ((results[title] ??= {})[peer] ??= []).push(...rounds[peer]);
    }
  }
  const modules = peers.map((peer) => `http/${peer}`);
  for (let start = 0; start < plan.starts; start++) await withPairs(modules, measure);
  return results;
}
