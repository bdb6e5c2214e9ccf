// Turns results into Markdown tables.
import { cpus } from 'node:os';
import { figure, ratio } from './figures.mjs';
import { HTTP_PEERS, HTTP_WORKS } from './http.mjs';
import { growthRows, measureRows } from './measures.mjs';
import { OVERLOAD_COLUMNS, overloadRows } from './overload.mjs';
import { median, ratioOf } from './rounds.mjs';
import { LIBRARIES } from './speed.mjs';

const NAMES = {
  capnweb: "Cap'n Web",
  trpc: 'tRPC',
  orpc: 'oRPC',
  connect: 'Connect',
  grpc: 'grpc-js',
  bare: 'Bare handler',
};
const COLUMNS = {
  service: 'Service, 128',
  object: 'Object, 128',
  serviceLone: 'Service, 1',
  objectLone: 'Object, 1',
  cold: 'Cold, 1',
  nested: 'Nested, 16',
};

const table = (head, rows) =>
  rows.length === 0 ? [] : [[head, head.map(() => '---'), ...rows].map((row) => `| ${row.join(' | ')} |`).join('\n')];

function cell(results, peer) {
  if (!results[peer]) return '–';
  const rate = figure(median(results[peer].map((round) => round.rate)));
  return peer === 'securecall' || !results.securecall
    ? rate
    : `${rate} (${ratio(ratioOf(results, 'securecall', peer).median)})`;
}

function httpTable({ http = {} }) {
  const works = Object.keys(HTTP_WORKS);
  const peers = HTTP_PEERS.filter((peer) => http[works[0]]?.[peer]);
  return table(
    ['Calls a second over HTTP', ...works],
    peers.map((peer) => [NAMES[peer] ?? peer, ...works.map((work) => cell(http[work], peer))]),
  );
}

export function tables(results) {
  const works = Object.keys(COLUMNS).filter((work) => results[work]);
  const libraries = LIBRARIES.filter((peer) => works.some((work) => results[work][peer]));
  return [
    `Node ${process.versions.node} on ${cpus().length} cores of ${cpus()[0].model.trim()}.`,
    ...table(
      ['Calls a second', ...works.map((work) => COLUMNS[work])],
      libraries.map((peer) => [NAMES[peer] ?? peer, ...works.map((work) => cell(results[work], peer))]),
    ),
    ...httpTable(results),
    ...table(OVERLOAD_COLUMNS, overloadRows(results)),
    ...table(['Measure', 'Result'], measureRows(results)),
    ...table(['Ten times as many', 'Time to set up', 'Time of a call'], growthRows(results)),
  ].join('\n\n');
}
