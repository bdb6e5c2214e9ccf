// One method with and without `once`. With BENCH_DATABASE, the store is PostgreSQL and the method inserts a row.
import pg from 'pg';
import { createMemoryOnceStore, defineContract, RemoteRef, withOptions } from '../../dist/index.js';
import { createPostgresStore } from '../../dist/postgres/index.js';
import { mapMethods } from './methods.mjs';
import { CLIENT, startClient, startServer } from './plain.mjs';

const { input, output, run } = mapMethods((method) => method).object;
const plain = { args: [input], result: output };
const once = { ...plain, once: true };
const contract = defineContract('Bench', { plain, once, transactional: once });
const pool = process.env.BENCH_DATABASE && new pg.Pool({ connectionString: process.env.BENCH_DATABASE });

async function insert(client, note) {
  await client.query('INSERT INTO notes VALUES ($1, $2)', [note.id, note.text]);
  return note;
}

export async function serve(credentials) {
  const onceStore = pool ? await createPostgresStore(pool) : createMemoryOnceStore({ maxBytesPerCaller: Infinity });
  const server = await startServer(credentials, { onceStore });
  const work = pool ? (note) => insert(pool, note) : run;
  const impl = { plain: work, once: work, transactional: (note) => insert(onceStore.transaction(), note) };
  const methods = { transactional: { transactional: Boolean(pool) } };
  return server.exportObject(impl, { contract, allow: [CLIENT], service: true, methods }).toJSON();
}

export async function connect(credentials, reference) {
  const stub = (await startClient(credentials)).stub(RemoteRef.fromJSON(reference), contract);
  const both = { plain: (note) => stub.plain(note), once: (note) => stub.once(note) };
  if (pool) return { ...both, transactional: (note) => stub.transactional(note), pg: (note) => insert(pool, note) };
  let order = 0;
  return { ...both, chosen: (note) => withOptions(stub, { idempotencyKey: `order-${order++}` }).once(note) };
}
