import { expect, it } from 'vitest';
import { pages, textOf } from './markdown.js';

it('has fewer than 18,000 words outside the reference', () => {
  // Counted as `wc -w` does, so code and the bars of tables are words too.
  const counts = pages()
    .filter((page) => !page.startsWith('docs/reference/'))
    .map((page) => ({ page, words: textOf(page).match(/\S+/g)!.length }));
  const total = counts.reduce((sum, { words }) => sum + words, 0);
  expect(total, counts.map(({ page, words }) => `${words} ${page}`).join('\n')).toBeLessThan(18_000);
});
