// The project's Markdown pages, parsed by Prettier's own parser.
import { readdirSync, readFileSync } from 'node:fs';
import { join, posix, resolve } from 'node:path';
import { parsers } from 'prettier/plugins/markdown';

export const root = resolve(import.meta.dirname, '../..').replaceAll('\\', '/');

export interface Block {
  /** The page and the line of the opening fence. */
  page: string;
  line: number;
  language: string;
  code: string;
  /** The name in a first line such as `// server.mts`, which makes the block a whole file. */
  file: string | undefined;
}

// The reports in test/api are generated, and are no pages.
const NOT_PAGES = /(^|\/)(\.[^/]+|node_modules|dist)$|^test\/api$/;

/** The path of every page, from the project's root. */
export function pages(folder = ''): string[] {
  return readdirSync(join(root, folder), { withFileTypes: true }).flatMap((entry) => {
    const path = posix.join(folder, entry.name);
    if (NOT_PAGES.test(path)) return [];
    if (entry.isDirectory()) return pages(path);
    return path.endsWith('.md') ? [path] : [];
  });
}

export const textOf = (page: string) => readFileSync(join(root, page), 'utf8');

const flatten = (node) => [node, ...(node.children ?? []).flatMap(flatten)];
const parsed = new Map();

/** Every node of a page's syntax tree, in reading order. */
export async function nodesOf(page: string) {
  if (!parsed.has(page)) parsed.set(page, flatten(await parsers.markdown.parse(textOf(page), {} as never)));
  return parsed.get(page);
}

export async function blocksOf(page: string): Promise<Block[]> {
  return (await nodesOf(page))
    .filter((node) => node.type === 'code')
    .map(({ lang, value, position }) => ({
      page,
      line: position.start.line,
      language: lang ?? '',
      code: `${value}\n`,
      file: /^\/\/ ([\w.-]+\.m[tj]s)\n/.exec(value)?.[1],
    }));
}
