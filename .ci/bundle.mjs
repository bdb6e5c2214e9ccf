// Compiles src into a few files, since Node takes about a millisecond to load each one. Nothing is minified, and
// dependencies stay outside, so that their fixes reach users. Usage: node .ci/bundle.mjs [the package's folder]
import { readFileSync } from 'node:fs';
import { isAbsolute, join, resolve } from 'node:path';
import { build } from 'rolldown';

const root = join(import.meta.dirname, '..');
const { exports, bin } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
const dir = resolve(process.argv[2] ?? root, 'dist');
const nameOf = (path) => path.replace(/^(\.\/)?dist\/|\.js$/g, '');
const sourceOf = (path) => join(root, 'src', `${nameOf(path)}.ts`);

const bundle = (platform, input, alias) =>
  build({
    cwd: root,
    platform,
    input,
    external: (id) => !id.startsWith('.') && !isAbsolute(id),
    plugins: [{ name: 'alias', resolveId: (id, importer) => importer && alias[resolve(importer, '..', id)] }],
    onLog: (level, log, report) => report(level === 'warn' ? 'error' : level, log),
    output: { dir, chunkFileNames: `${platform}/[name].js`, minifyInternalExports: false },
  });

const entries = Object.values(exports).filter((entry) => entry.default);
const forNode = [...entries.map((entry) => entry.default), ...Object.values(bin)];
await bundle('node', Object.fromEntries(forNode.map((path) => [nameOf(path), sourceOf(path)])), {});

const forBrowsers = entries.filter((entry) => entry.browser).map((entry) => entry.browser);
// Each of these files of src is replaced in a browser. The stand-in says why a page can do without it.
const standIns = {
  'constraints/token-matcher': 'constraints/browser-token-matcher',
  'contracts/dropped-streams': 'contracts/browser-guards',
  'contracts/zod-guard': 'contracts/browser-guards',
  'wire/codec': 'wire/browser-codec',
  'wire/values/colliding-keys': 'wire/browser-codec',
};
await bundle(
  'browser',
  Object.fromEntries(
    forBrowsers.map((entry) => [nameOf(entry.default), sourceOf(entry.types.replace('.d.ts', '.js'))]),
  ),
  Object.fromEntries(
    Object.entries(standIns).map(([name, standIn]) => [join(root, 'src', `${name}.js`), sourceOf(standIn)]),
  ),
);
