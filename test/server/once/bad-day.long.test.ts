import { fork } from 'node:child_process';
import { once } from 'node:events';
import { withOptions } from 'securecall';
import { expect, it, onTestFinished } from 'vitest';
import { compiled } from '../../support/built.js';
import { seeded, startProxy } from '../../support/faulty-proxy.js';
import { hasPostgres } from '../../support/postgres.js';
import { describeWith } from '../../support/programs.js';
import { pki, startClient } from '../../support/world.js';
import { usePostgres } from '../../postgres/database.js';
import { Payments } from './payments.js';

const program = await compiled(new URL('replica.ts', import.meta.url));
const identity = await pki.issue('server');
const LONG = { timeout: 900_000 };
const MIB = 1024 * 1024;

async function startReplica(settings: { port?: number; database?: string } = {}) {
  const child = fork(program, { execArgv: ['--expose-gc'] });
  const exited = once(child, 'exit');
  const kill = () => (child.kill('SIGKILL'), exited);
  onTestFinished(async () => void (await kill()));
  const died = exited.then(() => Promise.reject(new Error('the replica has exited')));
  const ask = async (question: object) => (
    child.send(question),
    (await Promise.race([once(child, 'message'), died]))[0]
  );
  const { port } = await ask({ ca: pki.caPem, identity, ...settings });
  return { port, kill, state: () => ask({}) };
}

/** Calls `task` for each number below `count`, with this many under way at a time. */
async function inParallel(count: number, width: number, task: (n: number) => Promise<unknown>) {
  let next = 0;
  const work = async () => {
    while (next < count) await task(next++);
  };
  await Promise.all(Array.from({ length: width }, work));
}

it('answers a million once calls through a proxy that keeps cutting, and runs none twice', LONG, async () => {
  const CALLS = 1_000_000;
  const random = seeded(28);
  const replica = await startReplica();
  const endings = ['close', 'reset', 'reset-client'] as const;
  const proxy = await startProxy(replica, (index) => ({
    ending: endings[index % 3],
    afterBytes: 20_000 + Math.floor(random() * 230_000),
  }));
  // A short timeout lets the records of repeated calls expire within the test.
  const client = await startClient('alice', { maxBackoffMs: 5, timeoutMs: 10_000, waitForReady: true });
  const stub = client.service(proxy.url, Payments);
  const serials = new Uint8Array(CALLS + 1);
  const samples: number[] = [];
  let wrong = 0;

  await inParallel(CALLS, 128, async (n) => {
    const { id, serial } = await stub.count(n);
    if (id !== n || serials[serial]!++ > 0) wrong++;
    if (n % 100_000 === 1000) samples.push((await replica.state()).bytes);
  });

  const { runs, mostRuns, bytes } = await replica.state();
  const cuts = endings.reduce((sum, ending) => sum + proxy.met[ending], 0);
  console.info(
    `${cuts} cuts; the server's heap in MiB: ${[...samples, bytes].map((each) => Math.round(each / MIB)).join(', ')}`,
  );
  expect({ wrong, runs, mostRuns }).toEqual({ wrong: 0, runs: CALLS, mostRuns: 1 });
  expect(cuts).toBeGreaterThanOrEqual(400);
  // Keeping every record would take over 300 MiB. Those of the calls that a cut met stay until they expire.
  expect(Math.max(...samples, bytes) - samples[0]!).toBeLessThan(48 * MIB);
  await client.close();
  await expect
    .poll(async () => (await replica.state()).bytes - samples[0]!, { interval: 500, timeout: 60_000 })
    .toBeLessThan(3 * MIB);
});

describeWith('postgres', hasPostgres, 'transactional payments', () => {
  const newDatabase = usePostgres();

  it('take effect once each while replicas are killed in turn and PostgreSQL crashes', LONG, async () => {
    const PAYMENTS = 10_000;
    const { url: database, query, cluster } = await newDatabase();
    // Nothing here would stop a second row for a payment.
    await query('CREATE TABLE payments (id integer, serial serial)');
    const replicas = await Promise.all([0, 1, 2].map(() => startReplica({ database })));
    const client = await startClient('alice', { maxBackoffMs: 200, timeoutMs: 120_000, waitForReady: true });
    const urls = replicas.map(({ port }) => `wss://127.0.0.1:${port}`);
    const stub = client.service(urls, Payments);
    const receipts: { id: number; serial: number }[] = [];
    let troubles = Promise.resolve();

    async function trouble(index: number) {
      if (index === 5) return cluster.crash().then(cluster.start);
      const { port, kill } = replicas[index % 3]!;
      await kill();
      replicas[index % 3] = await startReplica({ port, database });
    }

    await inParallel(PAYMENTS, 32, async (n) => {
      // One trouble ends before the next begins, and each begins with payments under way.
      if (n % 900 === 0 && n > 0 && n < PAYMENTS - 900) troubles = trouble(n / 900);
      else if (n % 900 >= 700) await troubles;
      receipts[n] = await (n % 2 ? withOptions(stub, { idempotencyKey: `order-${n}` }) : stub).pay(n);
    });
    await troubles;

    const rows = await query('SELECT id, serial FROM payments ORDER BY id');
    expect(rows).toHaveLength(PAYMENTS);
    expect(rows).toEqual(receipts);
    // An insert that was rolled back has used up its serial.
    expect(Math.max(...rows.map(({ serial }) => serial))).toBeGreaterThan(PAYMENTS);
  });
});
