import { describe, expect, it } from 'vitest';
import { search } from './search.js';
import { simulate } from './simulate.js';

const { SIMULATION_SEED } = process.env;

describe('clients, three replicas and a gateway, under faults', () => {
  if (SIMULATION_SEED) {
    it(`keep every promise with seed ${SIMULATION_SEED}`, async () => {
      const { trace, violations } = await simulate(Number(SIMULATION_SEED));
      console.log(trace.join('\n'));
      expect(violations).toEqual([]);
    });
    return;
  }

  it('do just the same whenever a seed is run again', async () => {
    const traces = async (seeds: number[]) => {
      const bySeed: string[][] = [];
      for (const seed of seeds) bySeed[seed] = (await simulate(seed)).trace;
      return bySeed;
    };
    const first = await traces([0, 1, 2, 3]);
    expect(await traces([3, 2, 1, 0])).toEqual(first);
    expect(new Set(first.map(String)).size).toBe(4);
  });

  it('keep every promise', async () => {
    const { failures, tally } = await search(4, 16);
    expect(failures).toEqual([]);
    expect([...tally.keys()]).toEqual(expect.arrayContaining(['pay answered', 'relay answered', 'not-run', 'unknown']));
  });
});
