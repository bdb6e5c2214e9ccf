// The release's examples stand for the programs that were written against it. They get today's package, installed.
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { beforeAll, expect, it, onTestFinished } from 'vitest';
import { send } from '../server/connections/http.js';
import { built, install } from '../support/built.js';
import { describeEachRelease, version } from '../support/release.js';

const root = resolve(import.meta.dirname, '../..');
const TSC = join(root, 'node_modules/typescript/bin/tsc');
const COMPILING_MS = 300_000;

const node = (cwd, ...args) =>
  promisify(execFile)(process.execPath, args, { cwd }).then(
    ({ stdout }) => stdout,
    (error) => Promise.reject(new Error(error.message + error.stdout)),
  );

describeEachRelease("on today's package, the release's examples", (release) => {
  const project = join(built, `examples-${release}`);
  const installed = join(project, 'node_modules/securecall');
  function write(name, content) {
    mkdirSync(join(project, name, '..'), { recursive: true });
    writeFileSync(join(project, name), content);
  }

  let released;
  beforeAll(async () => {
    released = (await version(release)).folder;
    await install(installed);
    for (const name of ['examples', 'certs', 'test/types'])
      cpSync(join(released, name), join(project, name), { recursive: true });
    write('package.json', '{ "type": "module" }');
    const { compilerOptions } = JSON.parse(readFileSync(join(released, 'tsconfig.json'), 'utf8'));
    // The release's own test files have no annotations.
    const files = { include: ['examples', 'test/types'], exclude: ['**/*.test.ts'] };
    write('tsconfig.json', JSON.stringify({ compilerOptions: { ...compilerOptions, paths: undefined }, ...files }));
    // Two of them name the source of the command and of the browser build.
    write('src/cli/main.ts', "import '../../node_modules/securecall/dist/cli/main.js';");
    write('src/browser.ts', "export * from '../node_modules/securecall/dist/browser.js';");
  });

  it('compile, as does all that it promised about the types of stubs', { timeout: COMPILING_MS }, async () => {
    const declarationsOnly = ['--noCheck', '--outDir', join(installed, 'dist')];
    await node(root, TSC, '-p', 'tsconfig.build.json', ...declarationsOnly);
    const files = await node(project, TSC, '--listFiles');
    for (const file of ['securecall/dist/index.d.ts', 'demo/main.ts', 'types/stubs.ts']) expect(files).toContain(file);
  });

  // Explanations may be reworded and counterexamples may differ, so just what a program would rely on is compared.
  it.each([
    ['enforce-authentication', /.+/g],
    ['configure-preferences', /^\w+, .*/gm],
    ['property-test-negotiation', /^\S.*/gm],
    ['demo/main', /^ {2}\S.*/gm],
  ])('%s gives the results that it gave', { timeout: COMPILING_MS }, async (name, results) => {
    const resultsIn = async (folder) => (await node(folder, '--import', 'tsx', `examples/${name}.ts`)).match(results);
    const expected = await resultsIn(released);
    expect(expected.length).toBeGreaterThan(3);
    expect(await resultsIn(project)).toEqual(expected);
  });

  it('browser/server bundles its page and serves it', async () => {
    const args = ['--import', 'tsx', 'examples/browser/server.ts', '0'];
    const child = spawn(process.execPath, args, { cwd: project, stdio: ['ignore', 'pipe', 'inherit'] });
    const exited = once(child, 'exit');
    onTestFinished(async () => void (child.kill(), await exited));
    const [output] = await Promise.race([once(child.stdout, 'data'), exited]);
    const page = `${/https:\S+/.exec(String(output))[0]}page.js`;
    // Its certificate is made for the run, by a CA that it tells nobody of.
    const { status, body } = await send(page, { rejectUnauthorized: false });
    expect([status, body.includes('node_modules/securecall/dist/')]).toEqual([200, true]);
  });
});
