// Installs the package outside the checkout, from a tarball and from git, and follows the README there.
import assert from 'node:assert/strict';
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';

const root = resolve(import.meta.dirname, '..');
const manifest = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
const readme = readFileSync(join(root, 'README.md'), 'utf8');
const tool = (name) => join(root, 'node_modules/.bin', name);
const run = (cwd, command, ...args) =>
  execFileSync(command, args, { cwd, encoding: 'utf8', stdio: ['ignore', 'pipe', 'inherit'], timeout: 600_000 });

async function followReadme(folder, source) {
  mkdirSync(folder);
  const inFolder = (...command) => run(folder, ...command);
  inFolder('npm', 'init', '--yes');
  inFolder('npm', 'install', '--no-audit', '--no-fund', source);
  for (const optional of Object.keys(manifest.peerDependencies)) {
    assert(!existsSync(join(folder, 'node_modules', optional)), `a plain install brought ${optional}`);
  }
  const entries = ['securecall', 'securecall/negotiation', 'securecall/testing'];
  inFolder('node', '--input-type=module', '-e', entries.map((entry) => `import '${entry}';`).join(''));
  inFolder('node', '-e', "require('securecall').createClient()");

  const files = [...readme.matchAll(/```ts\n(\/\/ (\w+\.mts)\n.*?)```/gs)];
  assert.deepEqual(
    files.map((match) => match[2]),
    ['bank.mts', 'server.mts', 'client.mts'],
  );
  for (const [, code, name] of files) writeFileSync(join(folder, name), code);
  inFolder('sh', '-c', /^\S+securecall certs .*/m.exec(readme)[0]);
  const others = ['@types/node', 'zod'].map((name) => `${name}@${manifest.devDependencies[name]}`);
  inFolder('npm', 'install', '--no-audit', '--no-fund', ...others);
  // The kit's types compile too, also from CommonJS, though fast-check is not installed.
  writeFileSync(join(folder, 'kit.cts'), "export { createTestPair } from 'securecall/testing';");
  const strict = ['--noEmit', '--strict', '--module', 'nodenext', '--target', 'es2023', '--types', 'node'];
  inFolder(tool('tsc'), ...strict, '--lib', 'es2023', 'server.mts', 'client.mts', 'kit.cts');

  const server = spawn(tool('tsx'), ['server.mts'], { cwd: folder, stdio: ['ignore', 'pipe', 'inherit'] });
  const exited = once(server, 'exit');
  try {
    await Promise.race([once(server.stdout, 'data'), exited.then(() => assert.fail('the server exited'))]);
    assert.equal(inFolder(tool('tsx'), 'client.mts'), /```text\n([^`]*)```/.exec(readme)[1]);
    const describe = ['describe', 'wss://localhost:1099', 'Bank', '--ca', 'certs/ca.crt'];
    assert.match(inFolder('node_modules/.bin/securecall', ...describe), /\bfreeze\b/);
  } finally {
    server.kill();
    await exited;
  }
  console.log(`The README holds for ${source}`);
}

const scratch = mkdtempSync(join(tmpdir(), 'securecall-package-'));
try {
  // .ci/run has built it already, and the install from git builds it again.
  run(root, 'npm', 'pack', '--silent', '--ignore-scripts', '--pack-destination', scratch);
  const tarball = join(scratch, `securecall-${manifest.version}.tgz`);
  run(root, tool('publint'), 'run', '--strict', tarball);
  run(root, tool('attw'), tarball, '--profile', 'esm-only');
  await followReadme(join(scratch, 'from-tarball'), tarball);
  await followReadme(join(scratch, 'from-git'), `git+${pathToFileURL(root)}`);
} catch (error) {
  if (error.stdout) console.error(error.stdout);
  throw error;
} finally {
  rmSync(scratch, { recursive: true, force: true });
}
