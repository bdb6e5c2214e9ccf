import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { defineConfig } from 'vitest/config';
import tsconfig from './tsconfig.json' with { type: 'json' };

// test/support/build.ts compiles the package into this folder, once a run. Node loads it from there, once a worker.
const build = join(import.meta.dirname, `node_modules/.cache/securecall-tests/${process.pid}`);

// Tests import the package by its public names, as users do, and a few of its parts by their paths.
const alias = [
  ...Object.entries(tsconfig.compilerOptions.paths).map(([name, [path]]) => ({
    find: new RegExp(`^${name}$`),
    replacement: join(build, path!.replace('src/', 'dist/').replace(/\.ts$/, '.js')),
  })),
  { find: /^(?:\.\.\/)+src\/(.*\.js)$/, replacement: join(build, 'dist/$1') },
];

const suite = (name: string, include: string[], exclude: string[] = []) => ({
  resolve: { alias },
  test: {
    name,
    include,
    exclude,
    isolate: false,
    setupFiles: ['test/support/each-file.ts', 'test/support/seed.ts'],
    // No test needs this machine's CAs, and each Node that a test starts would read them all.
    env: { NODE_EXTRA_CA_CERTS: '' },
    testTimeout: name === 'long' ? 180_000 : 60_000,
    hookTimeout: 60_000,
    expect: { requireAssertions: true, poll: { timeout: 20_000, interval: 20 } },
  },
});
const long = ['test/**/*.long.test.ts'];

export default defineConfig({
  test: {
    projects: [suite('quick', ['test/**/*.test.ts'], long), suite('long', long)],
    // One more than there are cores, since tests also wait: for files to be noticed, and for other programs.
    maxWorkers: Math.min(availableParallelism() + 1, 8),
    provide: { build },
    globalSetup: ['test/support/build.ts'],
    forceRerunTriggers: ['**/src/**', '**/package.json', '**/vitest.config.ts'],
  },
});
