import { currentCall, withOptions } from 'securecall';
import { createPostgresStore } from 'securecall/postgres';
import { expect, it } from 'vitest';
import { httpCaller } from '../server/http/caller.js';
import { hasPostgres } from '../support/postgres.js';
import { describeWith } from '../support/programs.js';
import { failureOf, gate, issuer } from '../support/world.js';
import { newBank, Overdrawn } from '../server/once/bank.js';
import { usePostgres } from './database.js';
import { pauseNextRun, startBank } from '../server/once/scene.js';

const keyed = (stub, idempotencyKey = 'order-1', more = {}) => withOptions(stub, { idempotencyKey, ...more });

describeWith('postgres', hasPostgres, 'a transactional method', () => {
  const newDatabase = usePostgres();

  async function scene({ exported = {}, server = {}, pool: poolOptions = {} } = {}) {
    const database = await newDatabase();
    await database.query('CREATE TABLE payments (payee text UNIQUE DEFERRABLE INITIALLY DEFERRED)');
    async function replica(transactional = true) {
      const pool = database.newPool(poolOptions);
      const onceStore = await createPostgresStore(pool);
      const bank = newBank();
      const pay = bank.transfer;
      bank.transfer = async (to, amount) => {
        await (transactional ? onceStore.transaction() : pool).query('INSERT INTO payments VALUES ($1)', [to]);
        return pay(to, amount);
      };
      const started = await startBank({
        bank,
        server: { onceStore, http: true, ...server },
        exported: { methods: { transfer: { transactional } }, ...exported },
      });
      return { ...started, pool, onceStore };
    }
    const paid = async () => (await database.query('SELECT payee FROM payments ORDER BY 1')).map(({ payee }) => payee);
    return { ...database, ...(await replica()), replica, paid };
  }

  it('commits its writes with its answer, after `around`, and another replica gives that answer', async () => {
    const seen: string[][] = [];
    const around = async (_, run) => (await run(), seen.push(await paid()));
    const { alice, replica, paid } = await scene({ exported: { around } });
    const first = await keyed(alice).transfer('bob', 1n);
    expect(await keyed((await replica()).alice).transfer('bob', 1n)).toEqual(first);
    expect([seen, await paid()]).toEqual([[[]], ['bob']]);
  });

  it('has its writes rolled back when it throws, and what it threw stored', async () => {
    const { alice, bank, paid } = await scene();
    for (let n = 0; n < 2; n++) expect(await failureOf(keyed(alice).transfer('bob', 101n))).toBeInstanceOf(Overdrawn);
    expect([bank.runs, await paid()]).toEqual([['bob'], []]);
  });

  it('has its writes rolled back when `around` throws afterwards, or its result breaks the contract', async () => {
    const around = async ({ metadata }, run) => {
      await run();
      if (metadata.veto) throw new Error('no');
    };
    const { alice, paid, bank, onceStore } = await scene({ exported: { around } });
    await failureOf(withOptions(alice, { metadata: { veto: 'yes' } }).transfer('bob', 1n));
    bank.transfer = async () => (
      await onceStore.transaction().query("INSERT INTO payments VALUES ('eve')"),
      'nonsense'
    );
    expect(await failureOf(alice.transfer('eve', 1n))).toMatchObject({ reason: 'contract-broken' });
    expect(await paid()).toEqual([]);
  });

  it.each([
    ['breaks a deferred constraint', "INSERT INTO payments VALUES ('bob')", []],
    ['hides a failed query', 'SELECT 1/0', []],
    ['rolls back by itself', 'ROLLBACK', []],
    ['commits by itself', 'COMMIT', ['bob']],
    ['begins another transaction', 'ROLLBACK; BEGIN', []],
  ])('fails, and is not run again, when it %s', async (_, statement, expected) => {
    const { alice, bank, onceStore, paid } = await scene();
    bank.during = () =>
      onceStore
        .transaction()
        .query(statement)
        .catch(() => undefined);
    for (let n = 0; n < 2; n++)
      expect(await failureOf(keyed(alice).transfer('bob', 1n))).toMatchObject({ reason: 'commit-failed' });
    expect([bank.runs, await paid()]).toEqual([['bob'], expected]);
  });

  it('runs anew, and takes effect once, when its connection to the database breaks', async () => {
    const { alice, bank, onceStore, paid, query } = await scene();
    bank.during = async () => {
      bank.during = () => undefined;
      const { rows } = await onceStore.transaction().query('SELECT pg_backend_pid() AS pid');
      await query('SELECT pg_terminate_backend($1, 5000)', [rows[0].pid]);
    };
    expect(await alice.transfer('bob', 1n)).toMatchObject({ serial: 2 });
    expect(await paid()).toEqual(['bob']);
  });

  it('leaves its key free when it gives up on being cancelled', async () => {
    const { alice, bank, paid, server } = await scene();
    const controller = new AbortController();
    bank.during = () => {
      const { signal } = currentCall();
      controller.abort();
      return new Promise((_, reject) => signal.addEventListener('abort', () => reject(signal.reason)));
    };
    await failureOf(keyed(alice, 'order-1', { signal: controller.signal }).transfer('bob', 1n));
    await expect.poll(() => server.stats().calls).toBe(0);
    bank.during = () => undefined;
    expect(await keyed(alice).transfer('bob', 1n)).toMatchObject({ serial: 2 });
    expect(await paid()).toEqual(['bob']);
  });

  it('is rolled back, and frees its connection, when it is cut short while it waits for the same pool', async () => {
    const { alice, bank, paid, pool, server } = await scene({ pool: { max: 1 } });
    const controller = new AbortController();
    bank.during = () => (controller.abort(), pool.query('SELECT 1'));
    await failureOf(keyed(alice, 'order-1', { signal: controller.signal }).transfer('bob', 1n));
    await expect.poll(() => server.stats().calls).toBe(0);
    expect(await paid()).toEqual([]);
    bank.during = () => undefined;
    expect(await keyed(alice).transfer('bob', 1n)).toMatchObject({ serial: 2 });
    expect(await paid()).toEqual(['bob']);
  });

  it('can write nothing more once it is cut short, while its key runs anew', async () => {
    const { alice, bank, paid, onceStore, server } = await scene({ pool: { max: 1 } });
    const controller = new AbortController();
    const { paused, resume } = pauseNextRun(bank, () => ({ client: onceStore.transaction() }));
    const first = failureOf(keyed(alice, 'order-1', { signal: controller.signal }).transfer('bob', 1n));
    const { client } = await paused;
    controller.abort();
    await first;
    const second = await keyed(alice).transfer('bob', 1n);
    expect(() => client.query("INSERT INTO payments VALUES ('eve')")).toThrow(/the call has ended/);
    resume();
    await expect.poll(() => server.stats().calls).toBe(0);
    expect([await keyed(alice).transfer('bob', 1n), await paid()]).toEqual([second, ['bob']]);
  });

  it("has the pool's isolation level, and takes effect once when serializable calls meet", async () => {
    const options = '-c default_transaction_isolation=serializable';
    const { alice, bank, paid, onceStore } = await scene({ pool: { options } });
    const levels = new Set();
    bank.during = async () =>
      levels.add((await onceStore.transaction().query('SHOW transaction_isolation')).rows[0].transaction_isolation);
    const pay = () => keyed(alice, 'order-1', { waitForReady: true }).transfer('bob', 1n);
    const receipts = await Promise.all(Array.from({ length: 8 }, pay));
    expect([receipts, [...levels], await paid()]).toEqual([Array(8).fill(receipts[0]), ['serializable'], ['bob']]);
  });

  it.each([true, false])(
    'is waited for by repeats on another replica, which hold no connection (there transactional: %s)',
    async (transactional) => {
      let arrived = 0;
      const exported = { authorize: () => ++arrived > 0 };
      const { alice, bank, replica, paid } = await scene({ exported, pool: { max: 1 } });
      const other = await replica(transactional);
      const { paused, resume } = pauseNextRun(bank);
      const first = keyed(alice).transfer('bob', 1n);
      await paused;
      const repeats = Array.from({ length: 5 }, () => keyed(other.alice).transfer('bob', 1n));
      await expect.poll(() => arrived).toBe(6);
      await other.alice.transfer('carol', 1n);
      resume();
      expect(await Promise.all(repeats)).toEqual(Array(5).fill(await first));
      expect(await paid()).toEqual(['bob', 'carol']);
    },
  );

  it("gives each of two users at once that user's own transaction", async () => {
    const { alice, bank, paid } = await scene();
    const both = gate();
    bank.during = () => (bank.runs.length === 2 ? both.open() : both.opened);
    const as = async (name) => withOptions(alice, { token: await issuer.token(name) });
    const [ann, ben] = [await as('ann'), await as('ben')];
    await Promise.all([ann.transfer('kept', 1n), failureOf(ben.transfer('undone', 101n))]);
    expect(await paid()).toEqual(['kept']);
  });

  it('is the only place with a transaction, and its client is of no use afterwards', async () => {
    const { alice, bank, onceStore } = await scene();
    let kept;
    bank.during = () => (kept = onceStore.transaction());
    await alice.transfer('bob', 1n);
    expect(() => kept.query('SELECT 1')).toThrow(/the call has ended/);
    expect(() => onceStore.transaction()).toThrow(/only inside/);
    expect(await failureOf(alice.refund('bob', 1n))).toMatchObject({ reason: 'no-transaction' });
  });

  it('has its transaction without a key too, and then leaves no record', async () => {
    const { server, paid, query } = await scene();
    const post = await httpCaller(server, 'alice');
    expect((await post('Bank/transfer', ['bob', { $bigint: '1' }])).status).toBe(200);
    expect((await post('Bank/transfer', ['eve', { $bigint: '101' }])).status).toBe(422);
    expect(await paid()).toEqual(['bob']);
    await expect.poll(() => query('SELECT id FROM securecall_once')).toEqual([]);
  });

  it('does not run while the database is down, and runs once it is back', async () => {
    const { alice, bank, cluster, pool } = await scene();
    await cluster.crash();
    const error = await failureOf(keyed(alice).transfer('bob', 1n)).finally(() => cluster.start());
    expect([error.reason, error.outcome, bank.runs]).toEqual(['once-store-failed', 'not-run', []]);
    expect(await keyed(alice).transfer('bob', 1n)).toMatchObject({ serial: 1 });
    await expect.poll(() => pool.idleCount).toBe(pool.totalCount);
  });

  it('differs from one that is not, whose lost replica leaves the call unknown for good', async () => {
    const { replica, age, paid } = await scene();
    const [lost, other] = [await replica(false), await replica(false)];
    const { paused } = pauseNextRun(lost.bank);
    const first = failureOf(keyed(lost.alice).transfer('bob', 1n));
    await paused;
    lost.proxy.target = other.server;
    await lost.server.close({ graceMs: 0 });
    await age(11_000);
    expect(await first).toMatchObject({ reason: 'answer-lost', outcome: 'unknown' });
    expect(await failureOf(keyed(other.alice).transfer('bob', 1n))).toMatchObject({ reason: 'answer-lost' });
    expect([other.bank.runs, await paid()]).toEqual([[], ['bob']]);
  });
});
