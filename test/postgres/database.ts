import pg from 'pg';
import { afterAll, beforeAll, onTestFinished } from 'vitest';
import { startPostgres } from '../support/postgres.js';

/** Starts PostgreSQL for the suite that calls it, and gives each test that asks a database of its own. */
export function usePostgres() {
  let cluster: Awaited<ReturnType<typeof startPostgres>>;
  beforeAll(async () => void (cluster = await startPostgres()));
  afterAll(() => cluster?.stop());
  return async function newDatabase() {
    const url = await cluster.newDatabase();
    const query = (text: string, values?: unknown[]) => cluster.query(text, values, url);
    function newPool(options: pg.PoolConfig = {}) {
      const pool = new pg.Pool({ connectionString: url, ...options });
      onTestFinished(() => void pool.end());
      return pool;
    }
    /** Moves the records' times back, since the database's clock cannot be moved on. */
    const age = (ms: number) =>
      query(
        `UPDATE securecall_once
         SET expires_at = expires_at - $1 * interval '1 ms', alive_until = alive_until - $1 * interval '1 ms'`,
        [ms],
      );
    return { cluster, url, query, newPool, age };
  };
}
