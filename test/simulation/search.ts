import { expect, it } from 'vitest';
import { describeWithRelease } from '../support/release.js';
import { numRuns, seed as fuzzSeed } from '../support/seed.js';
import { METHODS } from './application/clients.js';
import { simulate } from './simulate.js';

/** What a long search must have met, or else it would prove less than it seems to. */
const REACHED = [
  ...METHODS.map((method) => `${method} answered`),
  ...[
    'pay threw',
    'not-run',
    'ran',
    'unknown',
    'resumed',
    'answer replayed',
    'run anew',
    'key-reused',
    'key-expired',
    'answer-lost',
    'ran on release 0.2',
  ],
  ...['heartbeat-timeout', 'shutting-down', 'max-calls', 'overloaded', 'audit-failed', 'denied'],
  ...['certificate-expired', 'certificate-revoked', 'token-expired', 'token-revoked', 'principal-revoked'],
];

/** Runs the seeds. Gives a report for each of the first few that fail, and how often each kind of thing happened. */
export async function search(first: number, count: number) {
  const failures: string[] = [];
  const tally = new Map<string, number>();
  for (let seed = first; seed < first + count && failures.length < 10; seed++) {
    const result = await simulate(seed);
    for (const [kind, times] of result.tally) tally.set(kind, (tally.get(kind) ?? 0) + times);
    if (result.violations.length === 0) continue;
    const replay = `SIMULATION_SEED=${seed} npx vitest run test/simulation/simulation.test.ts`;
    failures.push(`seed ${seed}: ${result.violations[0]} (replay it with ${replay})`);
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
      expect(REACHED.filter((kind) => !tally.has(kind))).toEqual([]);
    });
  });
}
