// What `once` costs, with its records in memory and in PostgreSQL.
import { tsImport } from 'tsx/esm/api';
import { withPairs } from './pair.mjs';
import { interleave, restarting } from './rounds.mjs';

const compare = (plan, inFlight) =>
  restarting(plan.starts, () =>
    withPairs(['once'], ({ client, operations }) => {
      const measure = (as) => () => client('run', { workload: 'object', as, inFlight, ms: plan.ms });
      return interleave(Object.fromEntries(operations.map((as) => [as, measure(as)])), plan.rounds, plan.warmUps);
    }),
  );

async function oncePostgres(plan) {
  const { hasPostgres, startPostgres } = await tsImport('../test/support/postgres.ts', import.meta.url);
  if (!hasPostgres) return {};
  const postgres = await startPostgres({ fsync: 'on' });
  try {
    await postgres.query('CREATE TABLE notes (id integer, text text)');
    process.env.BENCH_DATABASE = postgres.url;
    return await compare(plan, 32);
  } finally {
    delete process.env.BENCH_DATABASE;
    await postgres.stop();
  }
}

export const once = { once: (plan) => compare(plan, 128), oncePostgres };
