import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { gzipSync } from 'node:zlib';
import { build } from 'esbuild';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { install } from '../support/built.js';

// docs/reference/client.md states this limit.
const MAX_GZIPPED_BYTES = 81_000;
const root = resolve(import.meta.dirname, '../..');
const project = await mkdtemp(join(tmpdir(), 'securecall-bundle-'));
afterAll(() => rm(project, { recursive: true }));

describe('bundled for a browser from an installed package', () => {
  let bundle;
  beforeAll(async () => {
    await install(join(project, 'node_modules/securecall'));
    bundle = await build({
      stdin: { contents: "export * from 'securecall'", resolveDir: project },
      nodePaths: [join(root, 'node_modules')],
      platform: 'browser',
      format: 'esm',
      bundle: true,
      minify: true,
      metafile: true,
      write: false,
    });
  });

  it('has the client, and needs nothing of Node', () => {
    const [{ exports, imports }] = Object.values(bundle.metafile.outputs);
    expect(exports).toEqual(expect.arrayContaining(['createClient', 'callContext', 'RemoteError']));
    expect(exports).not.toContain('createServer');
    expect([imports, bundle.warnings]).toEqual([[], []]);
  });

  it(`takes at most ${MAX_GZIPPED_BYTES} bytes with all that it exports, minified and gzipped`, () => {
    expect(gzipSync(bundle.outputFiles[0].contents, { level: 9 }).length).toBeLessThanOrEqual(MAX_GZIPPED_BYTES);
  });
});
