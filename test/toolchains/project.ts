// A user's project in a folder of its own: toolchains/project, with the package installed and servers to call.
import { execFile } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { currentCall } from 'securecall';
import { createTestPki } from 'securecall/testing';
import { onTestFinished } from 'vitest';
import manifest from '../../package.json' with { type: 'json' };
import tools from '../../toolchains/package.json' with { type: 'json' };
import { install } from '../support/built.js';
import { identityOf, issuer, pki, startServer } from '../support/world.js';

export const root = join(import.meta.dirname, '../..');
export const tool = (path) => join(root, 'toolchains/node_modules', path);
export const hasTools = existsSync(tool('.package-lock.json'));

export async function createProject() {
  const folder = mkdtempSync(join(tmpdir(), 'securecall-project-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  const at = (path) => join(folder, path);
  cpSync(join(root, 'toolchains/project'), folder, { recursive: true });
  writeFileSync(at('package.json'), '{ "private": true }');
  await install(at('node_modules/securecall'));
  function link(name, target) {
    mkdirSync(dirname(at(`node_modules/${name}`)), { recursive: true });
    symlinkSync(target, at(`node_modules/${name}`), 'junction');
  }
  for (const name of [...Object.keys(manifest.dependencies), 'fast-check'])
    link(name, join(root, 'node_modules', name));
  if (hasTools) for (const name of Object.keys(tools.dependencies)) link(name, tool(name));

  // No tool is to phone home, or to write outside the folder.
  const quiet = { NEXT_TELEMETRY_DISABLED: '1', DO_NOT_TRACK: '1', DENO_NO_UPDATE_CHECK: '1' };
  const env = { PATH: process.env.PATH, HOME: folder, TMPDIR: folder, ...quiet };
  function run(command, ...args) {
    const running = promisify(execFile)(command, args, { cwd: folder, env });
    onTestFinished(() => void running.child.kill('SIGKILL'));
    return running;
  }
  const node = (...args) => run(process.execPath, ...args);
  const buildForJest = () => node(join(root, '.ci/build-for-jest.mjs'), at('node_modules/securecall'));
  return { at, run, node, buildForJest };
}

const whoami = () => currentCall().caller.principals.find((name) => /^(spiffe|jwt):/.test(name));
const service = {
  whoami,
  delegated: whoami,
  callBack: (callback) => callback(),
  async *count() {
    yield* [1, 2, 3];
  },
};

/** Starts the servers that the project's programs call, and gives it their references and its credentials. */
export async function setScene({ at }) {
  async function serve(identity, options) {
    const methods = { whoami: {}, delegated: { require: ['Delegation.YES'] }, callBack: {}, count: {} };
    return (await startServer({ identity: await identity, ...options })).exportObject(service, { methods });
  }
  const refs = {
    good: await serve(identityOf('server')),
    intermediate: await serve((await pki.intermediate()).identity('server')),
    untrusted: await serve((await createTestPki()).identity('server')),
    misnamed: await serve(pki.identity('server', { hosts: ['other.test'] })),
  };
  const files = {
    'scene.json': JSON.stringify({ refs, token: await issuer.token('bob') }),
    'ca.crt': pki.caPem,
    'ca.crl': await pki.crl([await identityOf('server')]),
    'other.crl': await pki.crl([]),
  };
  for (const keyType of ['ecdsa', 'rsa', 'ed25519']) {
    const { cert, key } = await pki.issue(keyType, { keyType });
    Object.assign(files, { [`${keyType}.crt`]: cert, [`${keyType}.key`]: key });
  }
  for (const [name, content] of Object.entries(files)) writeFileSync(at(name), content);
}
