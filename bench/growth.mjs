// How memory and cost grow.
import lookup from './lookup.mjs';
import { withPairs } from './pair.mjs';
import { interleave, ratioOf, spreadOf } from './rounds.mjs';

/** What each further idle connection costs the server. The first few hundred warm it up. */
async function idle(plan) {
  const count = plan.of(5000);
  const measure = (peer) => () =>
    withPairs([peer], async ({ client, server }) => {
      await client('firstCall', { count: plan.of(300), keep: true });
      const before = await server('memory');
      await client('firstCall', { count, keep: true });
      const after = await server('memory');
      return { rss: (after.rss - before.rss) / count, heap: (after.heapUsed - before.heapUsed) / count };
    });
  return { plain: [await measure('plain')()], ws: [await measure('ws')()] };
}

const heap = (plan) =>
  withPairs(['securecall'], async ({ client, server }) => {
    const samples = [];
    // The first batch warms up.
    for (let batch = 0; batch <= 10; batch++) {
      await client('run', { workload: 'service', inFlight: 128, calls: plan.of(500_000) });
      samples.push({ client: (await client('memory')).heapUsed, server: (await server('memory')).heapUsed });
    }
    return samples;
  });

const slowReader = (plan) =>
  withPairs(['plain'], async ({ client, server }) => {
    await client('stream', { mebibytes: plan.of(1024), pauseEvery: 2 });
    return { client: (await client('memory')).peak, server: (await server('memory')).peak };
  });

const exportAndUse = (what) => async (pair, count) => {
  const exported = await pair.server('timed', what, count);
  return exported.ms + (await pair.client('timed', 'use', exported.result)).ms;
};
const open = (what) => async (pair, count) => (await pair.client('timed', what, count)).ms;
const DIMENSIONS = {
  connections: [300, open('connections')],
  methods: [100, exportAndUse('methods')],
  'policy entries': [1000, exportAndUse('policyEntries')],
  objects: [10_000, exportAndUse('objects')],
  logins: [200, open('logins')],
  constraints: [200, exportAndUse('constraints')],
};

/** For each dimension: the time to set ten times as many up, and the time of one call afterwards, as ratios. */
async function scaling(plan) {
  const results = {};
  for (const [name, [base, grow]] of Object.entries(DIMENSIONS)) {
    const count = plan.of(base);
    const setUps = [];
    const rates = { few: [], many: [] };
    // Two processes with the same work differ by a tenth, so several are started.
    for (let start = 0; start < plan.starts; start++) {
      await withPairs(['scaling', 'scaling'], async (few, many) => {
        setUps.push((await grow(many, 10 * count)) / (await grow(few, count)));
        const calls = (pair) => () => pair.client('run', { workload: 'text', inFlight: 128, ms: plan.ms });
        const more = await interleave({ few: calls(few), many: calls(many) }, plan.rounds, plan.warmUps);
        for (const size of ['few', 'many']) rates[size].push(...more[size]);
      });
    }
    results[name] = { count, setUp: spreadOf(setUps), call: ratioOf(rates, 'few', 'many') };
  }
  return results;
}

const payload = (plan) =>
  withPairs(['securecall'], ({ client }) => {
    const calls = (workload) => () => client('run', { workload, inFlight: 1, ms: plan.ms });
    const contenders = { nested: calls('nested'), nestedTenfold: calls('nestedTenfold') };
    return interleave(contenders, plan.starts * plan.rounds, plan.warmUps);
  });

export const growth = { idle, heap, slowReader, scaling, payload, lookup };
