// Vitest's global setup: compiles the package once for the whole run, with a file for each source file, so that
// tests can reach its parts. `install` in built.ts gives the package as it is shipped.
import { cpSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import type { TestProject } from 'vitest/node';

export default async function setup(project: TestProject) {
  const { root } = project.config;
  const folder = project.getProvidedContext().build;
  async function compile() {
    rmSync(folder, { recursive: true, force: true });
    const options = { absWorkingDir: root, entryPoints: ['src/**/*.ts'], outdir: join(folder, 'dist') };
    await build({ ...options, target: 'es2023', sourcemap: true, sourcesContent: false });
    for (const name of ['package.json', 'schema']) cpSync(join(root, name), join(folder, name), { recursive: true });
  }
  await compile();
  project.onTestsRerun(compile);
  return () => rmSync(folder, { recursive: true, force: true });
}
