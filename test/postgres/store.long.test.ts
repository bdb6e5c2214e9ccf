import pg from 'pg';
import { createPostgresStore } from 'securecall/postgres';
import { expect, it } from 'vitest';
import fixture from '../fixtures/once-records-v1.json' with { type: 'json' };
import { hasPostgres } from '../support/postgres.js';
import { describeWith } from '../support/programs.js';
import { usePostgres } from './database.js';
import { startBank } from '../server/once/scene.js';
import { keepsTheOnceStoreInterface } from '../server/once/store-suite.js';
import { expectStoredAnswers } from '../server/once/stored-calls.js';

describeWith('postgres', hasPostgres, 'the store in PostgreSQL', () => {
  const newDatabase = usePostgres();
  const claimOf = (store, id = 'a') => ({
    id,
    caller: 'alice',
    fingerprint: 'asked',
    until: store.now() + 60_000,
    isChosenKey: false,
  });

  keepsTheOnceStoreInterface(async (limits) => {
    const { newPool, age } = await newDatabase();
    const pool = newPool();
    let current = await createPostgresStore(pool, limits);
    return {
      store: new Proxy(current, { get: (_, name) => current[name].bind(current) }),
      // A store does its upkeep every few seconds, and one that has just been opened does it at once.
      async age(ms) {
        await age(ms);
        await (current = await createPostgresStore(pool, limits)).maintain();
      },
    };
  });

  it('is one store for all the replicas that start together on an empty database', async () => {
    const { newPool } = await newDatabase();
    const stores = await Promise.all(Array.from({ length: 8 }, () => createPostgresStore(newPool())));
    expect(new Set(stores.map(({ id }) => id)).size).toBe(1);
    const found = await Promise.all(stores.map((store) => store.claim(claimOf(store))));
    expect(found.filter(({ state }) => state === 'held')).toHaveLength(1);
  });

  it('is another store in another table, and after its table has been dropped', async () => {
    const { newPool, query } = await newDatabase();
    const pool = newPool();
    await query('CREATE SCHEMA bank');
    const first = await createPostgresStore(pool);
    const other = await createPostgresStore(pool, { table: 'bank.order' });
    await query('DROP TABLE securecall_once');
    expect(new Set([first.id, other.id, (await createPostgresStore(pool)).id]).size).toBe(3);
  });

  it('opens under a role that may only read and write the tables', async () => {
    const { newPool, query, url } = await newDatabase();
    const { id } = await createPostgresStore(newPool());
    await query('CREATE ROLE app LOGIN; GRANT SELECT ON securecall_once_about TO app');
    await query('GRANT SELECT, INSERT, UPDATE, DELETE ON securecall_once TO app');
    const store = await createPostgresStore(newPool({ connectionString: url.replace('postgres@', 'app@') }));
    await store.maintain();
    expect([store.id, (await store.claim(claimOf(store))).state]).toEqual([id, 'held']);
  });

  it('counts what other replicas have stored against its limits', async () => {
    const { newPool } = await newDatabase();
    const first = await createPostgresStore(newPool(), { maxBytesPerCaller: 300 });
    await first.claim(claimOf(first));
    const second = await createPostgresStore(newPool(), { maxBytesPerCaller: 300 });
    expect((await second.claim(claimOf(second, 'b'))).state).toBe('full');
  });

  it('takes a record for abandoned once its holder falls silent, and not while the holder renews it', async () => {
    const { newPool, age } = await newDatabase();
    const [holder, other] = [await createPostgresStore(newPool()), await createPostgresStore(newPool())];
    await holder.claim(claimOf(holder));
    await age(3_600_000);
    await holder.maintain();
    await other.maintain();
    expect((await other.claim(claimOf(other))).state).toBe('running');
    await age(11_000);
    expect(await other.claim(claimOf(other))).toEqual({ state: 'abandoned', fingerprint: 'asked' });
  });

  it('does not let a holder that was given up for lost end the record of its successor', async () => {
    const { newPool, age } = await newDatabase();
    const [lost, next] = [await createPostgresStore(newPool()), await createPostgresStore(newPool())];
    const held = await lost.claim(claimOf(lost));
    await age(3_600_000);
    await next.maintain();
    expect((await next.claim(claimOf(next))).state).toBe('held');
    await held.release();
    await expect(held.finish(new Uint8Array([7]))).rejects.toThrow('another call holds the record');
    expect((await next.claim(claimOf(next))).state).toBe('running');
  });

  it('gives no hold to a claim whose time ends while its record is being made', async () => {
    const { newPool, query } = await newDatabase();
    const store = await createPostgresStore(newPool());
    await query(`
      CREATE FUNCTION dawdle() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN PERFORM pg_sleep_until(NEW.expires_at + interval ''5 ms''); RETURN NEW; END';
      CREATE TRIGGER slow BEFORE INSERT ON securecall_once FOR EACH ROW EXECUTE FUNCTION dawdle()`);
    expect(await store.claim({ ...claimOf(store), until: store.now() + 500 })).toEqual({ state: 'late' });
    expect((await newPool().query('SELECT id FROM securecall_once')).rows).toEqual([]);
  });

  it('stores an answer that an outage held up, once the database is back', async () => {
    const { newPool, cluster } = await newDatabase();
    const store = await createPostgresStore(newPool());
    const [held, unused] = [await store.claim(claimOf(store)), await store.claim(claimOf(store, 'b'))];
    await cluster.crash();
    await expect(held.finish(new Uint8Array([7]))).rejects.toThrow();
    await expect(unused.release()).rejects.toThrow();
    await cluster.start();
    await store.maintain();
    expect(await store.claim(claimOf(store))).toMatchObject({ state: 'answered', answer: Buffer.from([7]) });
    expect((await store.claim(claimOf(store, 'b'))).state).toBe('held');
  });

  it('opens tables of version 1 as the same store, and gives their answers', async () => {
    const { newPool, query } = await newDatabase();
    await query(fixture.tables.join(';'));
    await query('INSERT INTO securecall_once_about VALUES ($1, $2)', [fixture.about.version, fixture.about.store]);
    for (const { id, caller, fingerprint, holder, answer } of fixture.records) {
      const insert = "INSERT INTO securecall_once VALUES ($1, $2, $3, $4, now() + '1 day', now(), decode($5, 'hex'))";
      await query(insert, [id, caller, fingerprint, holder, answer]);
    }
    const onceStore = await createPostgresStore(newPool());
    expect(onceStore.id).toBe(fixture.about.store);
    await expectStoredAnswers(await startBank({ server: { onceStore } }));
  });

  it("refuses a later release's table, and leaves it alone", async () => {
    const { newPool, query } = await newDatabase();
    await createPostgresStore(newPool());
    await query('UPDATE securecall_once_about SET version = 2');
    await expect(createPostgresStore(newPool())).rejects.toMatchObject({ reason: 'once-store-version' });
    expect(await query('SELECT version FROM securecall_once_about')).toEqual([{ version: 2 }]);
  });

  it('refuses a single client, a table name that is not plain, and a database that is not there', async () => {
    const { newPool, url } = await newDatabase();
    await expect(createPostgresStore(new pg.Client(url))).rejects.toThrow(/takes a Pool/);
    await expect(createPostgresStore(newPool(), { table: 'a"; --' })).rejects.toThrow(/table must be a name/);
    await expect(createPostgresStore(newPool({ connectionString: `${url}_missing` }))).rejects.toMatchObject({
      code: 'UNAVAILABLE',
      message: expect.stringMatching(/does not exist/),
    });
  });
});
