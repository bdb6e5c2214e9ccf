import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, it, onTestFinished } from 'vitest';
import { freePorts } from '../support/etcd.js';
import { describeWith, works } from '../support/programs.js';
import { startClient } from '../support/world.js';
import { ADDRESSES, Bank, hasMoreLoopback, HOST, resolveTo, startReplica } from './replicas.js';

// Debian puts it outside an ordinary user's PATH.
const haproxy = ['haproxy', '/usr/sbin/haproxy'].find((command) => works(command, '-v'));
// Each round takes at least 2 ms, so this many outlast the age of a connection.
const MEASURED_ROUNDS = 500;

/** It has no health checks, so it goes on sending connections to a replica that is closing. */
async function startHaproxy(port, backends) {
  const folder = mkdtempSync(join(tmpdir(), 'securecall-haproxy-'));
  const lines = [
    ...[
      'global',
      'maxconn 200',
      'nbthread 1',
      'listen bank',
      'mode tcp',
      `bind 127.0.0.1:${port}`,
      'balance roundrobin',
    ],
    ...['option redispatch 1', 'timeout connect 5s', 'timeout client 60s', 'timeout server 60s'],
    ...backends.map((backend, index) => `server replica${index} 127.0.0.1:${backend.port}`),
  ];
  writeFileSync(join(folder, 'haproxy.cfg'), `${lines.join('\n')}\n`);
  const child = spawn(haproxy, ['-db', '-f', 'haproxy.cfg'], { cwd: folder, stdio: 'ignore' });
  onTestFinished(() => void (child.kill('SIGKILL'), rmSync(folder, { recursive: true })));
  await once(child, 'spawn');
}

/** Restarts the replicas in turn under load, and gives each one's share of the calls after that. */
async function restartInTurn(url, places, options, clientCount) {
  const [ran, failures] = [[], []];
  const start = (index) => startReplica(String(index), { ...places[index], ...options }, { ran });
  const servers = await Promise.all(places.map((_, index) => start(index)));
  let [answers, sent, running] = [[], 0, true];
  onTestFinished(() => void (running = false));
  const load = async (bank) => {
    while (running) {
      await bank.where(sent++).then(
        (label) => answers.push(label),
        (error) => failures.push(error.message),
      );
      await sleep(2);
    }
  };
  const clients = await Promise.all(Array.from({ length: clientCount }, () => startClient('alice')));
  const banks = clients.map((client) => client.service(url, Bank));
  for (const bank of banks) await expect.poll(() => bank.who()).toBeDefined();
  const loads = banks.flatMap((bank) => [load(bank), load(bank), load(bank)]);
  async function rounds(count) {
    const goal = sent + count * loads.length;
    while (sent < goal) await sleep(5);
  }
  for (const [index, server] of servers.entries()) {
    await rounds(20);
    await server.close();
    await rounds(10);
    await start(index);
  }
  await rounds(100);
  answers = [];
  await rounds(options.maxConnectionAgeMs ? MEASURED_ROUNDS : 50);
  running = false;
  await Promise.all(loads);
  expect(failures).toEqual([]);
  expect([ran.length, new Set(ran).size]).toEqual([sent, sent]);
  return places.map((_, index) => answers.filter((label) => label === String(index)).length / answers.length);
}

describeWith('HAProxy', haproxy, 'three replicas behind HAProxy in TCP mode, restarted in turn', () => {
  async function sharesWith(options) {
    const [port, ...others] = await freePorts(4);
    const places = others.map((each) => ({ port: each }));
    await startHaproxy(port, places);
    return restartInTurn(`wss://127.0.0.1:${port}`, places, options, 6);
  }

  it('fail no call, run none twice, and each get back a quarter of the calls with maxConnectionAgeMs', async () => {
    expect(Math.min(...(await sharesWith({ maxConnectionAgeMs: 400 })))).toBeGreaterThanOrEqual(0.25);
  });

  it('leave the last one without calls if connections never age', async () => {
    expect((await sharesWith({}))[2]).toBeLessThan(0.25);
  });
});

describeWith('a second loopback address', hasMoreLoopback, 'three addresses of one name, restarted in turn', () => {
  it('fail no call, run none twice, and each get back a quarter of the calls', async () => {
    const [port] = await freePorts(1);
    resolveTo(ADDRESSES);
    const places = ADDRESSES.map((host) => ({ host, port }));
    const shares = await restartInTurn(`wss://${HOST}:${port}`, places, { maxConnectionAgeMs: 1000 }, 1);
    expect(Math.min(...shares)).toBeGreaterThanOrEqual(0.25);
  });
});
