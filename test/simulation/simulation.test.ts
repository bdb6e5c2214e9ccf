import { describe, expect, it } from 'vitest';
import { COMMON } from './coverage.js';
import { search } from './search.js';
import { simulate } from './simulate.js';

const { SIMULATION_SEED } = process.env;

async function resultsOf(seeds: number[]) {
  const results = [];
  for await (const result of simulate(seeds)) results.push(result);
  return results;
}

describe('clients, three replicas and a gateway, under faults', () => {
  if (SIMULATION_SEED) {
    it(`keep every promise with seed ${SIMULATION_SEED}`, async () => {
      const [result] = await resultsOf([Number(SIMULATION_SEED)]);
      console.log(result!.trace.join('\n'));
      expect(result!.violations).toEqual([]);
    });
    return;
  }

  it('do just the same whenever a seed is run again', async () => {
    const traces = async (seeds: number[]) => (await resultsOf(seeds)).map(({ trace }) => trace);
    const first = await traces([0, 1, 3, 6]);
    expect((await traces([6, 3, 1, 0])).reverse()).toEqual(first);
    expect(new Set(first.map(String)).size).toBe(4);
  });

  it('keep every promise', async () => {
    const { failures, tally } = await search(0, 20);
    expect(failures).toEqual([]);
    expect(COMMON.filter((kind) => !tally.has(kind))).toEqual([]);
  });
});
