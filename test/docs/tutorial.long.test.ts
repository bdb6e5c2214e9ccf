// Follows docs/tutorial.md as a reader would: it saves each file, runs each command, and compares what is printed with
// the `text` block that comes next. Three things differ from a reader's run. The packages are linked and not downloaded
// (.ci/check-package.mjs installs them), the ports are free ones, and nobody presses Ctrl+C.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { createServer, type AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { afterAll, expect, it } from 'vitest';
import { built } from '../support/built.js';
import { blocksOf, root } from './markdown.js';

const folder = mkdtempSync(join(tmpdir(), 'securecall-tutorial-'));
const running = new Map<string, ReturnType<typeof start>>();

async function freePorts(count) {
  const servers = Array.from({ length: count }, () => createServer().listen(0, '127.0.0.1'));
  await Promise.all(servers.map((server) => once(server, 'listening')));
  const ports = servers.map((server) => String((server.address() as AddressInfo).port));
  await Promise.all(servers.map((server) => once(server.close(), 'close')));
  return ports;
}

function link(name, source) {
  mkdirSync(join(folder, 'node_modules/.bin'), { recursive: true });
  symlinkSync(source, join(folder, 'node_modules', name));
  const { bin = {} } = JSON.parse(readFileSync(join(source, 'package.json'), 'utf8'));
  for (const [command, path] of Object.entries<string>(typeof bin === 'string' ? { [name]: bin } : bin)) {
    chmodSync(join(source, path), 0o755);
    symlinkSync(join(source, path), join(folder, 'node_modules/.bin', command));
  }
}

function install(packages) {
  for (const name of packages) {
    if (name.startsWith('git+file:')) link('securecall', built);
    else link(name, join(root, 'node_modules', name));
  }
}

function start(command) {
  const env = { HOME: folder, PATH: `${dirname(process.execPath)}:${process.env.PATH}`, npm_config_offline: 'true' };
  // In a group of its own, so that stopping it reaches the program behind npx.
  const child = spawn(command, { cwd: folder, env, shell: true, detached: true });
  const run = { child, stdout: '', stderr: '', closed: once(child, 'close') };
  child.stdout.on('data', (data) => (run.stdout += data));
  child.stderr.on('data', (data) => (run.stderr += data));
  return run;
}

async function stop(command) {
  const run = running.get(command);
  running.delete(command);
  if (run?.child.exitCode === null) process.kill(-run.child.pid!, 'SIGINT');
  await run?.closed;
}

async function keepRunning(command) {
  await stop(command);
  const run = start(command);
  running.set(command, run);
  await expect.poll(() => run.stdout + run.stderr, { message: command }).toMatch(/ is ready\.\n$/);
}

/** Runs one line of a `sh` block, and gives what it printed. */
async function type(line) {
  const [, before, packages] = /^(.*) && npm install (.*)/.exec(line) ?? [];
  const run = start(before ?? line);
  running.set(line, run);
  const [exitCode] = await run.closed;
  running.delete(line);
  expect(exitCode !== 0, `${line}\n${run.stdout}${run.stderr}`).toBe(line.endsWith('# fails'));
  if (packages) install(packages.split(' '));
  return run.stdout;
}

afterAll(async () => {
  await Promise.all([...running.keys()].map(stop));
  rmSync(folder, { recursive: true });
});

it('prints what the tutorial shows, step by step', { timeout: 300_000 }, async () => {
  const [bankPort, gatewayPort] = await freePorts(2);
  const withPorts = (text) => text.replace(/\b(1099|1100)\b/g, (port) => (port === '1099' ? bankPort : gatewayPort));
  let printed = '';
  for (const block of await blocksOf('docs/tutorial.md')) {
    const code = withPorts(block.code);
    const where = `docs/tutorial.md:${block.line}`;
    if (block.language === 'text') {
      expect.soft(printed, where).toBe(code);
    } else if (block.language === 'sh') {
      printed = '';
      for (const line of code.trimEnd().split('\n')) {
        if (line.endsWith('# keeps running')) await keepRunning(line);
        else printed += await type(line);
      }
    } else {
      expect(block.file, `${where} names no file to save`).toBeDefined();
      writeFileSync(join(folder, block.file!), code);
    }
  }

  // The page ends by asking the reader to break the rules.
  const rules = join(folder, 'rules.mts');
  writeFileSync(rules, readFileSync(rules, 'utf8').replace(/^ *allow: .*/m, ''));
  const failures = await type('npx tsx --test --test-reporter=tap bank.test.mts # fails');
  expect(failures).toContain('# fail 2');
  expect(failures).toContain('Broken promise: only alice transfers money');
});
