// Runs examples/orders as its first lines say, against a real PostgreSQL, and uses it as a browser would.
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { promisify } from 'node:util';
import pg from 'pg';
import { afterAll, beforeAll, beforeEach, expect, it, onTestFinished } from 'vitest';
import { hasPostgres, startPostgres } from './support/postgres.js';
import { describeWith } from './support/programs.js';

const cwd = join(import.meta.dirname, '..');

describeWith('PostgreSQL', hasPostgres, 'the order system example', () => {
  const log = [];
  let postgres, child, exited, origin, alice, bob;

  async function signIn(user) {
    const { headers } = await fetch(`${origin}/login/${user}`, { method: 'POST' });
    const cookie = headers.getSetCookie()[0]?.split(';')[0] ?? '';
    async function send(init = {}) {
      const response = await fetch(`${origin}/orders`, {
        ...init,
        headers: { cookie, 'content-type': 'application/json' },
      });
      return { status: response.status, body: await response.json() };
    }
    const place = (reference, quantity = 1, signal?) =>
      send({ method: 'POST', body: JSON.stringify({ reference, item: 'tea', quantity }), signal });
    return { place, list: send, references: async () => (await send()).body.map(({ reference }) => reference) };
  }

  const reservations = async (tenant = 'acme') =>
    (await postgres.query('SELECT quantity FROM reservations WHERE tenant = $1 ORDER BY 1', [tenant])).map(
      ({ quantity }) => quantity,
    );
  const linesOf = (id) =>
    log.map((line) => ({ ...line, ...line.audit })).filter(({ metadata }) => metadata?.['request-id'] === id);

  /** Holds a lock until `unlock`, so that an order stops at a known step. */
  async function lock(statement) {
    const holder = new pg.Client(postgres.url);
    onTestFinished(() => holder.end());
    await holder.connect();
    await holder.query(`BEGIN; ${statement}`);
    const waiters = () => postgres.query('SELECT 1 FROM pg_locks WHERE NOT granted');
    return { reached: () => expect.poll(waiters).toHaveLength(1), unlock: () => holder.query('COMMIT') };
  }
  const openTransactions = () =>
    postgres.query(
      "SELECT 1 FROM pg_stat_activity WHERE backend_type = 'client backend' AND xact_start IS NOT NULL AND pid <> pg_backend_pid()",
    );

  beforeAll(async () => {
    postgres = await startPostgres();
    child = spawn(process.execPath, ['--import', 'tsx', 'examples/orders/main.ts', postgres.url, '0'], { cwd });
    exited = once(child, 'exit');
    createInterface(child.stdout).on('line', (line) => log.push(JSON.parse(line)));
    let printed = '';
    origin = await new Promise((resolve, reject) => {
      child.stderr.on('data', (text) => {
        const found = /(http:\S+)\/login/.exec((printed += text));
        if (found) resolve(found[1]);
      });
      void exited.then(() => reject(new Error(printed)));
    });
    [alice, bob] = await Promise.all([signIn('alice'), signIn('bob')]);
  });
  beforeEach(() => postgres.query('TRUNCATE orders, reservations'));
  afterAll(async () => {
    child?.kill();
    await exited;
    await postgres?.stop();
  });

  it('keeps two tenants apart while both order more than there is', async () => {
    const placeMany = (user, quantity) =>
      Promise.all(Array.from({ length: 30 }, (_, index) => user.place(`R-${index}`, quantity)));
    const [ofAlice, ofBob] = await Promise.all([placeMany(alice, 4), placeMany(bob, 5)]);

    for (const [user, tenant, answers, quantity] of [
      [alice, 'acme', ofAlice, 4],
      [bob, 'globex', ofBob, 5],
    ]) {
      const placed = answers.filter(({ status }) => status === 200).map(({ body }) => body);
      expect(placed).toHaveLength(100 / quantity);
      expect(answers.filter(({ status }) => status === 409)).toHaveLength(30 - placed.length);
      expect(new Set((await user.list()).body)).toEqual(new Set(placed));
      expect((await reservations(tenant)).filter(Boolean)).toEqual(placed.map(() => quantity));
    }
  });

  it('fails an order whose commit fails, and undoes its reservation', async () => {
    await alice.place('A-1', 2);
    expect(await alice.place('A-1', 3)).toEqual({
      status: 500,
      body: { error: 'The request failed', requestId: expect.any(String) },
    });
    expect(await alice.references()).toEqual(['A-1']);
    expect(await reservations()).toEqual([0, 2]);
  });

  it("has the request's id in the log of each service, with the user and the cause", async () => {
    await alice.place('A-1');
    const { requestId } = (await alice.place('A-1')).body;

    const steps = () => linesOf(requestId).map(({ name, method, err }) => `${name}: ${err?.code ?? method}`);
    const uniqueViolation = 'orders: 23505';
    await expect.poll(steps).toEqual(['orders: place', 'stock: reserve', 'stock: release', uniqueViolation]);
    expect(linesOf(requestId)[3].msg).toBe('around threw an error that its contract does not list');
    expect(linesOf(requestId)[1]).toMatchObject({
      principals: ['jwt:https://login.example#alice'],
      actors: expect.arrayContaining(['spiffe://dev.test/orders']),
    });
  });

  it('undoes the reservation of a user who leaves after it was made', async () => {
    const { reached, unlock } = await lock('LOCK orders');
    const browser = new AbortController();
    const placing = alice.place('A-1', 7, browser.signal);
    await reached();
    expect(await reservations()).toEqual([7]);

    const logged = log.length;
    browser.abort();
    await expect(placing).rejects.toThrow('aborted');
    await expect.poll(() => log.slice(logged).some(({ err }) => err?.code === 'CANCELLED')).toBe(true);
    // This call follows the cancellation on the back end's connection, so its answer shows that both have arrived.
    expect((await alice.place('A-2', 0)).status).toBe(400);
    await unlock();

    await expect.poll(reservations).toEqual([0]);
    expect(await alice.references()).toEqual([]);
  });

  it('reserves nothing when the release overtakes the reservation', async () => {
    const { reached, unlock } = await lock('SELECT FROM items FOR UPDATE');
    const browser = new AbortController();
    const placing = alice.place('A-1', 7, browser.signal);
    await reached();
    browser.abort();
    await expect(placing).rejects.toThrow('aborted');
    await expect.poll(reservations).toEqual([0]);

    await unlock();
    await expect.poll(openTransactions).toEqual([]);
    expect([await reservations(), await alice.references()]).toEqual([[0], []]);
  });

  it('turns away a stranger, and an order that does not fit the contract', async () => {
    expect((await (await signIn('mallory')).place('M-1')).status).toBe(401);
    expect(await alice.place('A-1', -1)).toMatchObject({ status: 400, body: { issues: [{ path: [0, 'quantity'] }] } });
    expect(await reservations()).toEqual([]);
  });
});

it("passes the order system's own unit test", async () => {
  const args = ['--import', 'tsx', '--test', '--test-reporter=tap', 'examples/orders/web.test.ts'];
  expect((await promisify(execFile)(process.execPath, args, { cwd })).stdout).toContain('# pass 1');
});
