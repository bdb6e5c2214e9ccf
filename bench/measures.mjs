// The rows that give one measure each, and those that show how cost grows.
import { figure, ratio, withRange } from './figures.mjs';
import { LAST_RELEASE } from './release.mjs';
import { median, ratioOf, spreadOf } from './rounds.mjs';

const MIB = 1024 * 1024;

/** A row for one contender's figure over another's, if both ran. */
const over = (what, results, ours, theirs, key) =>
  results[ours] && results[theirs] ? [[what, withRange(ratioOf(results, ours, theirs, key))]] : [];
const ofBytes = (what) => (results) => [
  ...over(`${what}, over bare ws`, results, 'plain', 'ws'),
  ...over(`${what}, over grpc-js`, results, 'plain', 'grpc'),
];

const PER_REQUEST = {
  options: '`withOptions`',
  constraints: '`withConstraints`',
  asCaller: '`asCaller(withOptions(…))`',
  token: "A returning user's token",
  source: "A returning user's token source",
};

const MEASURES = {
  bytes: ofBytes('1 MiB echoed'),
  stream: ofBytes('Byte stream'),
  connect: (results) => over('Time to connect and call, over bare ws', results, 'plain', 'ws', 'us'),
  import(results) {
    const ms = figure(median(results.securecall.map((round) => round.ms)));
    return over(`Time to import (${ms} ms), over ws and jose`, results, 'securecall', 'others', 'ms');
  },
  logins: (results) => [
    ...over('Calls with a token, over a certificate', results, 'token', 'certificate'),
    ...over('Delegated calls, over a certificate', results, 'delegated', 'certificate'),
  ],
  once: (results) => [
    ...over('`once` in memory, over a plain call', results, 'once', 'plain'),
    ...over('The same with a new `idempotencyKey` for each call', results, 'chosen', 'plain'),
  ],
  oncePostgres(results) {
    const rate = (way) => `${figure(median(results[way].map((round) => round.rate)))}/s`;
    const ways = { plain: 'a plain call', once: '`once` on PostgreSQL', transactional: '`transactional`' };
    return Object.entries(results.pg ? ways : {}).flatMap(([way, what]) =>
      over(`An insert in ${what} (${rate(way)}), over pg alone (${rate('pg')})`, results, way, 'pg'),
    );
  },
  stubs: (sizes) =>
    Object.entries(PER_REQUEST).map(([way, what]) => {
      const kept = way === 'asCaller' ? 'keptAtGateway' : 'kept';
      return [
        `${what}, over a kept stub`,
        sizes.map((results) => ratio(ratioOf(results, way, kept, 'us').median)).join(', '),
      ];
    }),
  newUsers(batches) {
    const [first, second, third] = batches;
    const overJose = (some) => withRange(spreadOf(some.map(({ login, jose }) => login / jose)));
    const each = (third.server - first.server) / (third.users - first.users) / 1024;
    const [half, last] = [batches[(batches.length - 1) >> 1], batches.at(-1)];
    const level = (end) => [
      `Heap of the ${end} (${figure(last[end] / MIB)} MiB), ${figure(last.users)} users over ${figure(half.users)}`,
      ratio(last[end] / half[end]),
    ];
    return [
      [`A new user's login, over jose, up to ${figure(second.users)} users`, overJose([second])],
      [`The same, from ${figure(half.users)} users on`, overJose(batches.slice(batches.indexOf(half) + 1))],
      ["The server's heap for a login", `${each.toFixed(2)} KiB`],
      ...['client', 'server'].map(level),
    ];
  },
  replicas(results) {
    const faults = { slow: '60 times slower', hung: 'hung', refusing: 'refusing' };
    const late = results.hung.reduce((sum, { counts }) => sum + counts.failedLater, 0);
    const failed = [...results.slow, ...results.refusing].reduce((sum, { counts }) => sum + counts.failed, 0);
    return [
      ...Object.entries(faults).flatMap(([fault, what]) =>
        over(`One replica of three ${what}, over two healthy ones`, results, fault, 'twoHealthy'),
      ),
      ['Failed calls with one replica slow or refusing', String(failed)],
      ['With one hung, failed calls that began after the first timeout', String(late)],
      ['Calls that three refusing replicas get, over those made', withRange(spreadOf(results.allRefusing))],
    ];
  },
  release: (works) =>
    Object.entries(works).flatMap(([title, results]) =>
      over(`${title}, over release ${LAST_RELEASE.version}`, results, 'now', 'released'),
    ),
  idle(results) {
    const what = `Memory for an idle connection (${(results.plain[0].rss / 1024).toFixed(0)} KiB), over bare ws`;
    return over(what, results, 'plain', 'ws', 'rss');
  },
  heap(samples) {
    const growth = samples.flatMap((sample) => ['client', 'server'].map((end) => sample[end] / samples[0][end]));
    return [['Highest heap in 5 million calls, over the first', ratio(Math.max(...growth))]];
  },
  slowReader: ({ client, server }) => [
    ['Peak memory, 1 GiB to a slow reader', `${(Math.max(client, server) / MIB).toFixed(0)} MiB`],
  ],
  lookup: (stores) =>
    Object.entries(stores)
      .filter(([, result]) => result.ratio)
      .map(([store, { large, small, ratio: found }]) => [
        `Lookup time in ${store}, ${figure(large.names)} names over ${figure(small.names)}`,
        ratio(found),
      ]),
};

export const measureRows = (results) =>
  Object.entries(results).flatMap(([work, found]) => MEASURES[work]?.(found) ?? []);

export const growthRows = ({ scaling = {}, payload }) => [
  ...Object.entries(scaling).map(([name, { count, setUp, call }]) => [
    `${figure(10 * count)} ${name}`,
    ratio(setUp.median),
    ratio(call.median),
  ]),
  ...(payload ? [['100 KB of nested records', '–', ratio(ratioOf(payload, 'nested', 'nestedTenfold').median)]] : []),
];
