import { UniqueNodeNamePolicy, type RemoteError } from 'securecall';
import { onTestFinished } from 'vitest';
import { listNames } from '../../src/naming/list-names.js';
import { resolveLimits } from '../../src/naming/table/limits.js';
import { NameTable } from '../../src/naming/table/name-table.js';
import { NamingRules } from '../../src/naming/table/rules.js';
import { systemClock } from '../../src/support/clock.js';
import { silentLogger } from '../../src/support/logger.js';

/** A caller with a development certificate, all of which have `dns:localhost`. */
export const caller = (name) => ({
  principals: [`spiffe://dev.test/${name}`, 'dns:localhost'],
  claims: {},
  actors: [],
});

/** A registry's logic over a store, without a server. */
export async function openTable(store, { registrar = new UniqueNodeNamePolicy(), limits = {}, ...rules } = {}) {
  const table = await NameTable.open({
    store,
    registrar,
    rules: new NamingRules({ writers: 'authenticated', ...rules }),
    limits: resolveLimits(limits),
    clock: systemClock,
    logger: silentLogger,
  });
  onTestFinished(() => table.close());
  return table;
}

export const namesIn = (table) => listNames((cursor) => table.list(cursor));

/** `'ok'`, or the code of the failure. */
export const codeOf = (promise: Promise<unknown>) =>
  promise.then(
    () => 'ok',
    (error: RemoteError) => error.code ?? Promise.reject(error),
  );

export const range = (length: number) => Array.from({ length }, (_, index) => index);
