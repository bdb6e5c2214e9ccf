import { existsSync } from 'node:fs';
import { join, posix } from 'node:path';
import { expect, it } from 'vitest';
import { nodesOf, pages, root } from './markdown.js';

const plainText = (node) => (node.children ? node.children.map(plainText).join('') : (node.value ?? ''));

/** The anchors that GitHub gives to a page's headings. It numbers those that repeat. */
async function anchorsOf(page: string) {
  const slugs = (await nodesOf(page))
    .filter(({ type }) => type === 'heading')
    .map((heading) =>
      plainText(heading)
        .toLowerCase()
        .replace(/[^\p{L}\p{N}_ -]/gu, '')
        .replaceAll(' ', '-'),
    );
  return slugs.map((slug, index) => {
    const repeats = slugs.slice(0, index).filter((earlier) => earlier === slug).length;
    return repeats ? `${slug}-${repeats}` : slug;
  });
}

async function resolves(page: string, url: string) {
  const [path, anchor] = url.split('#').map(decodeURIComponent);
  const target = path ? posix.join(posix.dirname(page), path) : page;
  if (path?.startsWith('/') || target.startsWith('..') || !existsSync(join(root, target))) return false;
  return anchor === undefined || (target.endsWith('.md') && (await anchorsOf(target)).includes(anchor));
}

it.each(pages())('has no broken link in %s', async (page) => {
  const broken: string[] = [];
  for (const { url, position } of await nodesOf(page)) {
    if (url === undefined || URL.canParse(url)) continue;
    if (!(await resolves(page, url))) broken.push(`${page}:${position.start.line}: ${url}`);
  }
  expect(broken).toEqual([]);
});

it.each([
  ['tutorial.md#4-accept-a-token', true],
  ['../examples', true],
  ['missing.md', false],
  ['tutorial.md#missing', false],
  ['#missing', false],
  ['../examples#missing', false],
  ['../..', false],
])('tells whether %s resolves', async (url, expected) => {
  expect(await resolves('docs/threat-model.md', url)).toBe(expected);
});
