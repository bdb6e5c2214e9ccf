// docs/architecture.md names folders, files and functions of the source, and must follow them when they move.
import { readdirSync } from 'node:fs';
import { expect, it } from 'vitest';
import { root, textOf } from './markdown.js';
import { rowsOf, spansIn } from './reference-tables.js';

const page = textOf('docs/architecture.md').replace(/^```[^]*?^```/gm, '');
const rows = page.match(/(^\|.*\r?\n)+/gm)!.flatMap((table) => rowsOf('', table));
const paths = readdirSync(`${root}/src`, { recursive: true }).map((path) => `/src/${path}`.replaceAll('\\', '/'));
const pathsEndingIn = (name: string) => paths.filter((path) => path.endsWith(`/${name}`));

it('lists every folder of the source', () => {
  const listed = rows.filter(({ kind }) => kind === '`src/`').flatMap(({ names }) => names);
  const folders = readdirSync(`${root}/src`).filter((name) => !name.endsWith('.ts'));
  expect(listed.toSorted()).toEqual(folders.toSorted());
});

it('names only files that exist', () => {
  const named = spansIn(page).filter((span) => /^[\w-]+(\.ts|(\/[\w.-]+)+)$/.test(span));
  expect(named.length).toBeGreaterThan(30);
  expect(named.filter((name) => pathsEndingIn(name).length === 0)).toEqual([]);
});

it('names only functions that their files have', () => {
  const named = rows.flatMap(({ cells }) => spansIn(cells.Function).map((name) => [spansIn(cells.File)[0]!, name]));
  const has = ([file, name]: string[]) =>
    pathsEndingIn(file!).some((path) => new RegExp(`${name}[(<]`).test(textOf(path)));
  expect(named.length).toBeGreaterThan(10);
  expect(named.filter((pair) => !has(pair))).toEqual([]);
});
