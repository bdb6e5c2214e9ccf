import { AsyncLocalStorage } from 'node:async_hooks';
import type { Sql, TransactionSql } from 'postgres';

const current = new AsyncLocalStorage<{ sql: TransactionSql; undo: (() => unknown)[] }>();

/** The transaction of the call being served, and the steps to take if that transaction fails. */
export const transaction = () => current.getStore()!;

export async function inTransaction(database: Sql, run: () => Promise<void>): Promise<void> {
  const undo: (() => unknown)[] = [];
  const committed = database.begin((sql) => current.run({ sql, undo }, run));
  await committed.catch(() => Promise.all(undo.map((step) => step())));
  return committed;
}
