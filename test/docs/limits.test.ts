import { readFileSync } from 'node:fs';
import { getHeapStatistics } from 'node:v8';
import { expect, it } from 'vitest';
import { ERROR_CODES } from '../../src/errors.js';
import { DEFAULT_LIMITS } from '../../src/calls/limits.js';
import { anonymousBytesOf, DEFAULT_SERVER_LIMITS } from '../../src/server/limits.js';

const read = (name) => readFileSync(new URL(`../../docs/reference/${name}`, import.meta.url), 'utf8');
const page = `${read('errors.md')}\n${read('limits.md')}`;

/** The rows of each table whose first column has this heading. */
function tables(heading: string): string[][][] {
  const cellsOf = (line: string) =>
    line
      .split('|')
      .slice(1, -1)
      .map((cell) => cell.replaceAll('`', '').trim());
  const blocks = page.split(/\r?\n\r?\n/).map((block) => block.trim().split('\n').map(cellsOf));
  return blocks.filter(([headings]) => headings[0] === heading).map((rows) => rows.slice(2));
}

function amount(text: string): number {
  if (text === 'maxArgumentBytes, or two messages if that is more')
    return Math.max(DEFAULT_SERVER_LIMITS.maxArgumentBytes, 2 * DEFAULT_LIMITS.maxMessageBytes);
  if (text === 'no limit') return Infinity;
  if (text === '¼ of the heap limit') return Math.floor(getHeapStatistics().heap_size_limit / 4);
  return text.endsWith(' MiB') ? parseInt(text) * 2 ** 20 : Number(text.replaceAll(',', ''));
}

it('documents every limit with its default', () => {
  const [shared, serverOnly] = tables('Limit').map((rows) =>
    Object.fromEntries(rows.map(([name, value]) => [name, amount(value)])),
  );
  expect(shared).toEqual(DEFAULT_LIMITS);
  const maxAnonymousBytes = anonymousBytesOf(DEFAULT_SERVER_LIMITS);
  expect({ ...shared, ...serverOnly }).toEqual({ ...DEFAULT_SERVER_LIMITS, maxAnonymousBytes });
});

it('documents every error code with a cause, a remedy and an outcome', () => {
  const [rows] = tables('Code');
  expect(rows).toEqual(ERROR_CODES.map((code) => [code, ...new Array(3).fill(expect.stringMatching(/\w/))]));
});
