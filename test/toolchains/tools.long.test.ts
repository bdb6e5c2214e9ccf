// What docs/reference/toolchains.md says of each tool, tried with the tool itself.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import { describe, expect, it } from 'vitest';
import { describeWith } from '../support/programs.js';
import { id, issuer } from '../support/world.js';
import { createProject, hasTools, root, setScene, tool } from './project.js';

const manual = readFileSync(join(root, 'docs/reference/toolchains.md'), 'utf8');
const BANNER = /--banner:js="(.*)"/.exec(manual)[1];

const OUTCOMES = {
  ecdsa: id('ecdsa'),
  rsa: id('rsa'),
  ed25519: id('ed25519'),
  token: issuer.principal('bob'),
  grant: id('ecdsa'),
  callback: true,
  stream: 6,
  intermediate: issuer.principal('bob'),
  untrusted: 'server-certificate-untrusted',
  misnamed: 'host-name-mismatch',
  revoked: 'server-certificate-revoked',
};

async function inScene() {
  const project = await createProject();
  await setScene(project);
  return project;
}

function expectOutcomes({ stdout, stderr }, outcomes = OUTCOMES) {
  expect(JSON.parse(stdout), stderr).toEqual(outcomes);
}

describe('a client that esbuild has bundled', () => {
  it.each([
    ['as an ES module, with the banner from the manual', 'out.mjs', { format: 'esm', banner: { js: BANNER } }],
    ['as CommonJS', 'out.cjs', { format: 'cjs' }],
  ])('works %s', async (_, name, options) => {
    const { at, node } = await inScene();
    const common = { bundle: true, minify: true, platform: 'node', logLevel: 'silent' } as const;
    await build({ entryPoints: [at('client.mjs')], outfile: at(name), ...common, ...options });
    expectOutcomes(await node(name));
  });
});

describeWith('toolchains/ (npm ci --prefix toolchains)', hasTools, 'the package', () => {
  it('works under Jest in CommonJS, with no configuration', async () => {
    const { node, buildForJest } = await inScene();
    await buildForJest();
    const { stdout } = await node(tool('jest/bin/jest.js'), '--json', '--no-watchman', '--testTimeout=60000');
    expect(JSON.parse(stdout)).toMatchObject({ numPassedTests: 5, numFailedTests: 0 });
  }, 300_000);

  it('gives stubs that NestJS takes as providers', async () => {
    expect((await (await createProject()).node('nest.mjs')).stdout).toBe('pong pong\n');
  });

  it("works under Next.js's webpack, with the setting from the manual", async () => {
    const { at, node } = await inScene();
    expect(manual).toContain(readFileSync(at('next.config.mjs'), 'utf8'));
    await node(tool('next/dist/bin/next'), 'build', '--webpack');
    expect(readFileSync(at('.next/server/app/ping.body'), 'utf8')).toBe('pong'.repeat(100));
  }, 300_000);

  it('gives a client that works on Bun', async () => {
    expectOutcomes(await (await inScene()).run(tool('.bin/bun'), '--no-install', 'client.mjs'));
  });

  it('gives a client that works on Deno', async () => {
    const permissions = ['--allow-net', '--allow-read', '--allow-env'];
    expectOutcomes(await (await inScene()).run(tool('.bin/deno'), 'run', ...permissions, 'client.mjs'));
  });
});
