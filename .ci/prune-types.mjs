// Removes the declarations that no public type leads to.
import { readdirSync, readFileSync, rmdirSync, rmSync } from 'node:fs';
import { join, resolve } from 'node:path';
import ts from 'typescript';

const root = resolve(import.meta.dirname, '..');
const entries = JSON.stringify(JSON.parse(readFileSync(join(root, 'package.json'), 'utf8')).exports).match(
  /[\w./]+\.d\.ts/g,
);
const program = ts.createProgram(
  entries.map((path) => join(root, path)),
  { module: ts.ModuleKind.NodeNext, noLib: true, types: [] },
);
const needed = new Set(program.getSourceFiles().map(({ fileName }) => resolve(fileName)));

// Longer paths first, so that a folder comes after what it holds.
const paths = readdirSync(join(root, 'dist'), { recursive: true }).sort((a, b) => b.length - a.length);
for (const path of paths.map((each) => join(root, 'dist', each))) {
  if (!path.endsWith('.d.ts')) {
    if (readdirSync(path).length === 0) rmdirSync(path);
  } else if (!needed.has(path)) rmSync(path);
}
