import { expect, it } from 'vitest';
import { describeWithRelease } from '../support/release.js';
import { numRuns, seed as fuzzSeed } from '../support/seed.js';
import { ALL } from './coverage.js';
import { simulate } from './simulate.js';

/** Runs the seeds. Gives a report for each of the first few that fail, and how often each kind of thing happened. */
export async function search(first: number, count: number) {
  const failures: string[] = [];
  const tally = new Map<string, number>();
  for await (const result of simulate(Array.from({ length: count }, (_, index) => first + index))) {
    const { seed } = result;
    for (const [kind, times] of result.tally) tally.set(kind, (tally.get(kind) ?? 0) + times);
    if (result.violations.length === 0) continue;
    const replay = `SIMULATION_SEED=${seed} npx vitest run test/simulation/simulation.test.ts`;
    failures.push(`seed ${seed}: ${result.violations[0]} (replay it with ${replay})`);
    if (failures.length === 10) break;
  }
  return { failures, tally };
}

/** Two files call this, so that two cores share the seeds. FUZZ_SEED and FUZZ_RUNS move and lengthen the search. */
export function searchManySeeds(half: 0 | 1): void {
  const count = 5 * numRuns;
  const first = fuzzSeed * 1_000_000 + half * count;
  describeWithRelease('clients, three replicas and a gateway, under faults', () => {
    it(`keep every promise with ${count} seeds from ${first} on`, { timeout: count * 1000 }, async () => {
      const { failures, tally } = await search(first, count);
      expect(failures).toEqual([]);
      expect(ALL.filter((kind) => !tally.has(kind))).toEqual([]);
    });
  });
}
