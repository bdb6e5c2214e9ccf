// The tables of docs/reference, as rows that know where they stand.
import { pages, textOf } from './markdown.js';

export interface Row {
  /** The page and the nearest heading above, as in a link: `server.md#endpoints`. */
  section: string;
  /** The heading of the table's first column. */
  kind: string;
  /** The text of each cell, by the heading of its column. */
  cells: Record<string, string>;
  /** What the first cell names: `close` for `close(options)`, and `--ca` for `--ca PATH`. */
  names: string[];
}

export const spansIn = (text = '') => [...text.matchAll(/`([^`]+)`/g)].map(([, span]) => span!);

const anchorOf = (heading: string) =>
  heading
    .toLowerCase()
    .replace(/[^\w -]/g, '')
    .replaceAll(' ', '-');

function sectionsOf(page: string) {
  const parts = textOf(page)
    .replace(/^```[^]*?^```/gm, '')
    .split(/^#+ /m);
  return parts
    .slice(1)
    .map((text) => [`${page.split('/').at(-1)}#${anchorOf(text.split(/\r?\n/)[0]!)}`, text] as const);
}

/** The text under each heading, up to the next heading of any level. The pages that specify formats have no options. */
export const sections = pages('docs/reference')
  .filter((page) => !/(protocol|grant-format)\.md$/.test(page))
  .flatMap(sectionsOf);

export function rowsOf(section: string, table: string): Row[] {
  const cellsOf = (line: string) => [...line.matchAll(/\|([^|]*)(?=\|)/g)].map(([, cell]) => cell!.trim());
  const [headings = [], , ...body] = table.trim().split('\n').map(cellsOf);
  return body.map((cells) => ({
    section,
    kind: headings[0]!,
    cells: Object.fromEntries(headings.map((heading, column) => [heading, cells[column]!])),
    names: spansIn(cells[0]).map((span) => span.replace(/^[A-Z]\w+\.|[ (].*/g, '')),
  }));
}

export const rows = sections.flatMap(([section, text]) =>
  (text.match(/(^\|.*\r?\n)+/gm) ?? []).flatMap((table) => rowsOf(section, table)),
);

/** The number in a cell such as `16,384` or `4 MiB`. */
export function amountIn(cell: string) {
  const [digits, unit = ''] = cell.replaceAll(',', '').split(' ');
  return Number(digits) * ({ '': 1, KiB: 2 ** 10, MiB: 2 ** 20 }[unit] ?? NaN);
}
