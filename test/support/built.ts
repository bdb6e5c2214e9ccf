// The package as build.ts compiled it, for tests that start processes. With tsx, each would compile it again.
import { execFile } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { existsSync } from 'node:fs';
import { cp, rename } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { build } from 'esbuild';
import { inject } from 'vitest';

/** The folder of the package, with its `package.json` and `dist`. It is removed when the run ends. */
export const built: string = inject('build');

/** Compiles a TypeScript program that imports `securecall` by name, and gives the path for Node to run. */
export async function compiled(program: URL): Promise<string> {
  const source = fileURLToPath(program);
  const outfile = join(built, `${basename(source, '.ts')}-${randomUUID()}.js`);
  const options = { bundle: true, packages: 'external', platform: 'node', format: 'esm', target: 'es2023' } as const;
  // The project's tsconfig.json would lead the package's names to src.
  await build({ ...options, entryPoints: [source], outfile, tsconfigRaw: {} });
  return outfile;
}

/** A folder that `fill` makes when it is first asked for, and that the whole run shares. */
export async function sharedFolder(name: string, fill: (folder: string) => Promise<unknown>): Promise<string> {
  const folder = join(built, name);
  if (existsSync(folder)) return folder;
  const draft = `${folder}-${randomUUID()}`;
  await fill(draft);
  // Another worker may have been quicker.
  await rename(draft, folder).catch((error) => existsSync(folder) || Promise.reject(error));
  return folder;
}

/** Copies the package to this folder as users get it, in a few large files, but without its types. */
export async function install(target: string): Promise<void> {
  const root = join(import.meta.dirname, '../..');
  const folder = await sharedFolder('shipped', (draft) =>
    promisify(execFile)(process.execPath, [join(root, '.ci/bundle.mjs'), draft]),
  );
  await cp(folder, target, { recursive: true });
  for (const name of ['package.json', 'schema']) await cp(join(root, name), join(target, name), { recursive: true });
}

/** The path of the `securecall` command, bundled with its dependencies so that it starts quickly. */
export async function bundledCommand(): Promise<string> {
  const folder = await sharedFolder('command', (draft) =>
    build({
      entryPoints: [join(built, 'dist/cli/main.js')],
      // As deep as dist/cli, from where the command finds package.json.
      outdir: join(draft, 'cli'),
      splitting: true,
      bundle: true,
      minifyWhitespace: true,
      platform: 'node',
      format: 'esm',
      external: ['etcd3'],
      banner: {
        js: "import { createRequire as requireFrom } from 'module'; const require = requireFrom(import.meta.url);",
      },
    }),
  );
  return join(folder, 'cli/main.js');
}
