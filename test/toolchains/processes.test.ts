// The package in the ways in which processes are loaded, forked, frozen and given fake time.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { rmSync, unlinkSync, writeFileSync } from 'node:fs';
import { text } from 'node:stream/consumers';
import { withOptions } from 'securecall';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { compiled } from '../support/built.js';
import { fakeClock } from '../support/fake-clock.js';
import { startProxy } from '../support/faulty-proxy.js';
import { connect, failureOf, gate, startClient, startServer } from '../support/world.js';
import { createProject } from './project.js';

it('gives `require` in Node the very module that `import` gives, and never the build for Jest', async () => {
  const { at, node, buildForJest } = await createProject();
  await buildForJest();
  rmSync(at('node_modules/securecall/dist/jest/bundle.cjs'));
  const program = `import('securecall').then((imported) => console.log(
    require('securecall') === imported,
    require('./node_modules/securecall/dist/jest/index.cjs') === imported,
    require.resolve('securecall').includes('jest'),
  ));`;
  writeFileSync(at('both.cjs'), program);
  expect((await node('both.cjs')).stdout).toBe('true true false\n');
});

it('loads the YAML parser and node-forge only for a program that needs them', async () => {
  const { at, node } = await createProject();
  for (const name of ['yaml', 'node-forge', 'commander']) unlinkSync(at(`node_modules/${name}`));
  const program = `import { createClient, loadPolicy } from 'securecall';
    await createClient().close();
    await loadPolicy('policy.yaml').catch((error) => console.log(error.code));`;
  writeFileSync(at('lazy.mjs'), program);
  expect((await node('lazy.mjs')).stdout).toBe('ERR_MODULE_NOT_FOUND\n');
});

it('gives a stub only the framework hooks that the server exported', async () => {
  const { stub } = await connect({ onModuleDestroy: () => 'ran' });
  expect([stub.onModuleInit, stub.onApplicationShutdown, stub.ngOnDestroy]).toEqual([undefined, undefined, undefined]);
  expect(await stub.onModuleDestroy()).toBe('ran');
  expect((await failureOf(stub.onAnythingElse())).code).toBe('NO_SUCH_METHOD');
});

it('leads the reference of each cluster worker on port 0 to that worker', async () => {
  const program = await compiled(new URL('cluster.ts', import.meta.url));
  const primary = spawn(process.execPath, [program], { stdio: ['ignore', 'pipe', 'inherit'] });
  onTestFinished(() => void primary.kill('SIGKILL'));
  const [output] = await Promise.all([text(primary.stdout), once(primary, 'exit')]);
  expect(output).toBe('1,1,2,2\n');
});

describe('under fake timers', () => {
  function fakeTimers() {
    vi.useFakeTimers();
    onTestFinished(() => void vi.useRealTimers());
  }

  it('calls, callbacks and streams complete, though the clock stands still', async () => {
    fakeTimers();
    const { stub } = await connect({
      callBack: (callback) => callback(),
      async *large() {
        for (let count = 0; count < 8; count++) yield new Uint8Array(500_000);
      },
    });
    expect(await stub.callBack(() => 'back')).toBe('back');
    let bytes = 0;
    for await (const item of stub.large()) bytes += item.length;
    expect(bytes).toBe(4_000_000);
  });

  it('a jump of the clock ends the calls that are past their deadline, and no others', async () => {
    fakeTimers();
    const finish = gate();
    const { stub } = await connect({ wait: () => finish.opened, ping() {} });
    await stub.ping();
    const [hasty, patient] = [1000, Infinity].map((timeoutMs) => withOptions(stub, { timeoutMs }).wait());
    await stub.ping();
    vi.advanceTimersByTime(120_000);
    expect((await failureOf(hasty)).code).toBe('DEADLINE_EXCEEDED');
    await stub.ping();
    finish.open('done');
    expect(await patient).toBe('done');
  });
});

describe('a client that was frozen', () => {
  /** A client with an open connection. `freeze` moves its date on, and runs no timer. */
  async function connected() {
    const server = await startServer();
    const proxy = await startProxy(server);
    let [calls, frozenMs] = [0, 0];
    const timers = fakeClock();
    const client = await startClient('alice', { clock: { ...timers, now: () => timers.now() + frozenMs } });
    const stub = client.stub(proxy.route(server.exportObject({ count: () => ++calls }, { methods: { count: {} } })));
    await stub.count();
    return { stub, proxy, timers, freeze: (ms) => (frozenMs += ms) };
  }

  it.each([
    ['its timers', 1000],
    ['the call', 0],
  ])('makes the next call once, on a new connection, if %s wake first', async (_, timersMs) => {
    const { stub, proxy, timers, freeze } = await connected();
    proxy.endAll('silence');
    freeze(15_000);
    await timers.advance(timersMs);
    expect([await stub.count(), await stub.count(), proxy.met.connections]).toEqual([2, 3, 2]);
  });

  it('keeps its connection after a short freeze, and after a long pause in which it ran', async () => {
    const { stub, proxy, timers, freeze } = await connected();
    freeze(5000);
    await stub.count();
    await timers.advance(14_000);
    expect([await stub.count(), proxy.met.connections]).toEqual([3, 1]);
  });
});
