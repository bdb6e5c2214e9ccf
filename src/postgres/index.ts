import type { Pool } from 'pg';
import { messageOf, RemoteError } from '../errors.js';
import { Quota, STORE_LIMITS, type OnceStoreLimits } from '../server/once/quota.js';
import { checkOptions, invalidArgument } from '../support/options.js';
import { printable } from '../support/text.js';
import { PostgresOnceStore, type PostgresStore } from './postgres-store.js';
import { OnceTable } from './table.js';
import { BorrowedClient } from './transaction.js';

export type { PostgresStore };

/** The options of {@link createPostgresStore}. */
export interface PostgresStoreOptions extends OnceStoreLimits {
  /** The table of records, as `name` or `schema.name`. A second table has `_about` added. Default: `securecall_once`. */
  table?: string;
}

const WHERE = 'createPostgresStore';
const DEFAULT_MAX_BYTES = 8 * 1024 ** 3;

/** Opens a store for `createServer({ onceStore })` on a pool of `pg`, and makes its tables unless they are there. */
export async function createPostgresStore(pool: Pool, options: PostgresStoreOptions = {}): Promise<PostgresStore> {
  // A single client is refused, since it has the same methods but would mix the transactions of all callers.
  if (typeof pool?.connect !== 'function' || typeof pool.totalCount !== 'number') {
    throw invalidArgument(`${WHERE} takes a Pool of the package pg`);
  }
  checkOptions(options, [...STORE_LIMITS, 'table'], WHERE);
  const quota = new Quota(options, DEFAULT_MAX_BYTES, WHERE);
  if (quota.keepMs === Infinity) throw invalidArgument(`${WHERE}: keepMs must be finite`);
  const table = new OnceTable(options.table ?? 'securecall_once', quota.keepMs);
  // Without a listener, the idle connections that a restart of the database breaks would end the process.
  if (pool.listenerCount('error') === 0) pool.on('error', () => undefined);
  try {
    const borrowed = await BorrowedClient.from(pool);
    const id = await borrowed.orClose((client) => table.open(client));
    borrowed.giveBack();
    const store = new PostgresOnceStore(id, pool, table, quota);
    await store.measure();
    return store;
  } catch (cause) {
    if (cause instanceof RemoteError) throw cause;
    const message = `Cannot use PostgreSQL: ${printable(messageOf(cause))}`;
    throw new RemoteError('UNAVAILABLE', message, { reason: 'once-store-failed', cause });
  }
}
