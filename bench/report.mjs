// Turns results into Markdown tables and a chart.
import { cpus } from 'node:os';
import { median, spreadOf } from './rounds.mjs';
import { targets } from './targets.mjs';

const PEERS = {
  securecall: 'securecall',
  birpc: 'birpc',
  capnweb: "Cap'n Web",
  trpc: 'tRPC',
  grpc: 'grpc-js',
  skeleton: 'skeleton (no checks)',
  ws: 'bare ws (no RPC)',
  loaded: 'bare ws, securecall loaded',
  tls: 'raw TLS (no RPC)',
};
const REFERENCES = ['skeleton', 'ws', 'loaded', 'tls'];
const CALLS = { busy: '100 bytes, 128 in flight', lone: '100 bytes, 1 in flight' };
const PAYLOADS = {
  nested: '10 KB nested, 16 in flight',
  nestedLone: '10 KB nested, 1 in flight',
  bytes: '1 MiB of bytes',
  stream: 'Byte stream, MiB/s',
};

const figure = (value) => Number(value.toPrecision(3)).toLocaleString('en');
const table = (head, rows) => [head, head.map(() => '---'), ...rows].map((row) => `| ${row.join(' | ')} |`).join('\n');
const column = (rounds, key) => rounds.map((round) => round[key]);

function rate(rounds) {
  const { median, min, max } = spreadOf(column(rounds, 'rate'));
  return `${figure(median)} (${figure(min)}–${figure(max)})`;
}

const latency = (rounds) => ['p50', 'p99'].map((key) => figure(median(column(rounds, key)))).join(' / ');
const rates = (works) => Object.entries(works).map(([work, title]) => ({ work, title, cell: rate }));

function byPeer(results, allColumns) {
  const columns = allColumns.filter(({ work }) => results[work]);
  const rows = Object.entries(PEERS)
    .filter(([peer]) => columns.some(({ work }) => results[work][peer]))
    .map(([peer, name]) => [
      name,
      ...columns.map(({ work, cell }) => (results[work][peer] ? cell(results[work][peer]) : '–')),
    ]);
  return columns.length === 0 ? [] : [table(['Calls/s', ...columns.map(({ title }) => title)], rows)];
}

export function tables(results) {
  const rows = Object.entries(results).flatMap(([work, result]) => targets[work](result));
  return [
    `Node ${process.versions.node} on ${cpus().length} cores of ${cpus()[0].model.trim()}.`,
    ...byPeer(results, [...rates(CALLS), { work: 'lone', title: 'p50 / p99 µs, 1 in flight', cell: latency }]),
    ...byPeer(results, rates(PAYLOADS)),
    table(
      ['Work', 'Measured', 'Target', 'Met'],
      rows.map((row) => [...row.slice(0, -1), row.at(-1) ? 'yes' : '**no**']),
    ),
  ].join('\n\n');
}

/** Bars of calls a second for the RPC libraries, with a line from the slowest round to the fastest. */
export function chart(results) {
  const libraries = Object.keys(PEERS).filter((peer) => !REFERENCES.includes(peer));
  const panelHeight = 44 + 24 * libraries.length;
  const panels = Object.entries(CALLS).flatMap(([work, title], panel) => {
    const spreads = libraries.map((peer) => spreadOf(column(results[work][peer], 'rate')));
    const x = (value) => (100 + (460 * value) / Math.max(...spreads.map(({ max }) => max))).toFixed(1);
    const top = 24 + panel * panelHeight;
    const bars = spreads.map(({ median, min, max }, row) => {
      const y = top + 12 + 24 * row;
      return [
        `<text x="92" y="${y + 13}" text-anchor="end">${PEERS[libraries[row]]}</text>`,
        `<path d="M100 ${y}H${x(median)}v18H100z" fill="${row === 0 ? '#1f6feb' : '#afb8c1'}"/>`,
        `<path d="M${x(min)} ${y + 9}H${x(max)}" stroke="#24292f"/>`,
        `<text x="${x(max)}" dx="6" y="${y + 13}">${figure(median)}</text>`,
      ].join('');
    });
    const heading = `${title}: calls a second over mutual TLS, Node ${process.versions.node}`;
    return [`<text x="12" y="${top}" font-weight="bold">${heading}</text>`, ...bars];
  });
  const size = `width="640" height="${2 * panelHeight + 4}"`;
  const svg = `<svg xmlns="http://www.w3.org/2000/svg" ${size} font-family="sans-serif" font-size="13" fill="#24292f">`;
  return [svg, `<rect ${size} fill="#fff"/>`, ...panels, '</svg>', ''].join('\n');
}
