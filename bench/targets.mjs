// The rows that compare a result with its target, and those that show how cost grows.
import { figure, ratio, withRange } from './figures.mjs';
import { median, ratioOf, spreadOf } from './rounds.mjs';

const MIB = 1024 * 1024;
const verdict = (target, isMet) => (isMet ? target : `${target}, **missed**`);
const atLeast = (what, found, bound) => [what, withRange(found), verdict(`≥${bound}×`, found.median >= bound)];
const atMost = (what, found, bound) => [what, withRange(found), verdict(`≤${bound}×`, found.median <= bound)];

const over = (what, ours, theirs, bound) => (results) =>
  results[ours] && results[theirs] ? [atLeast(what, ratioOf(results, ours, theirs), bound)] : [];
const overBirpc = (what, bound) => over(`${what}, over birpc`, 'securecall', 'birpc', bound);
const ofBytes = (what) => (results) => [
  ...over(`${what}, over bare ws`, 'plain', 'ws', 0.7)(results),
  ...over(`${what}, over grpc-js`, 'plain', 'grpc', 1)(results),
];

const PER_REQUEST = {
  options: '`withOptions`',
  constraints: '`withConstraints`',
  asCaller: '`asCaller(withOptions(…))`',
  token: "A returning user's token",
  source: "A returning user's token source",
};

const TARGETS = {
  service: overBirpc('Service, 128', 3),
  object: overBirpc('Object, 128', 1.7),
  serviceLone: overBirpc('Service, 1', 1.1),
  objectLone: overBirpc('Object, 1', 1),
  cold: overBirpc('Cold', 0.8),
  bytes: ofBytes('1 MiB echoed'),
  stream: ofBytes('Byte stream'),
  connect: (results) => [atMost('Time to connect and call, over bare ws', ratioOf(results, 'plain', 'ws', 'us'), 1.5)],
  import(results) {
    const ms = figure(median(results.securecall.map((round) => round.ms)));
    return [atMost(`Time to import (${ms} ms), over ws and jose`, ratioOf(results, 'securecall', 'others', 'ms'), 2)];
  },
  logins: (results) => [
    ...over('Calls with a token, over a certificate', 'token', 'certificate', 0.9)(results),
    ...over('Delegated calls, over a certificate', 'delegated', 'certificate', 0.9)(results),
  ],
  once: (results) => [
    atLeast('`once` in memory, over a plain call', ratioOf(results, 'once', 'plain'), 0.7),
    ['The same with a new `idempotencyKey` for each call', withRange(ratioOf(results, 'chosen', 'plain')), '–'],
  ],
  oncePostgres(results) {
    const rate = (way) => `${figure(median(results[way].map((round) => round.rate)))}/s`;
    const ways = { plain: 'a plain call', once: '`once` on PostgreSQL', transactional: '`transactional`' };
    return Object.entries(results.pg ? ways : {}).map(([way, what]) => [
      `An insert in ${what} (${rate(way)}), over pg alone (${rate('pg')})`,
      withRange(ratioOf(results, way, 'pg')),
      '–',
    ]);
  },
  stubs: (sizes) =>
    Object.entries(PER_REQUEST).map(([way, what]) => {
      const found = sizes.map(
        (results) => ratioOf(results, way, way === 'asCaller' ? 'keptAtGateway' : 'kept', 'us').median,
      );
      const target = way === 'source' ? '–' : verdict('≤3.5×', Math.max(...found) <= 3.5);
      return [`${what}, over a kept stub`, found.map(ratio).join(', '), target];
    }),
  newUsers(batches) {
    const [first, second, third] = batches;
    const overJose = (some) => spreadOf(some.map(({ login, jose }) => login / jose));
    const each = (third.server - first.server) / (third.users - first.users) / 1024;
    const [half, last] = [batches[(batches.length - 1) >> 1], batches.at(-1)];
    const level = (end) =>
      atMost(
        `Heap of the ${end} (${figure(last[end] / MIB)} MiB), ${figure(last.users)} users over ${figure(half.users)}`,
        spreadOf([last[end] / half[end]]),
        1.1,
      );
    return [
      atMost(`A new user's login, over jose, up to ${figure(second.users)} users`, overJose([second]), 3),
      atMost(`The same, from ${figure(half.users)} users on`, overJose(batches.slice(batches.indexOf(half) + 1)), 3),
      ["The server's heap for a login", `${each.toFixed(2)} KiB`, verdict('≤2 KiB', each <= 2)],
      ...['client', 'server'].map(level),
    ];
  },
  replicas(results) {
    const faults = { slow: '60 times slower', hung: 'hung', refusing: 'refusing' };
    const late = results.hung.reduce((sum, { counts }) => sum + counts.failedLater, 0);
    const failed = [...results.slow, ...results.refusing].reduce((sum, { counts }) => sum + counts.failed, 0);
    return [
      ...Object.entries(faults).flatMap(([fault, what]) =>
        over(`One replica of three ${what}, over two healthy ones`, fault, 'twoHealthy', 0.9)(results),
      ),
      ['Failed calls with one replica slow or refusing', String(failed), verdict('0', failed === 0)],
      ['With one hung, failed calls that began after the first timeout', String(late), verdict('0', late === 0)],
      atMost('Calls that three refusing replicas get, over those made', spreadOf(results.allRefusing), 1.5),
    ];
  },
  idle(results) {
    const what = `Memory for an idle connection (${(results.plain[0].rss / 1024).toFixed(0)} KiB), over bare ws`;
    return [atMost(what, ratioOf(results, 'plain', 'ws', 'rss'), 1.3)];
  },
  heap(samples) {
    const growth = samples.flatMap((sample) => ['client', 'server'].map((end) => sample[end] / samples[0][end]));
    return [atMost('Highest heap in 5 million calls, over the first', spreadOf([Math.max(...growth)]), 1.1)];
  },
  slowReader({ client, server }) {
    const peak = Math.max(client, server) / MIB;
    return [['Peak memory, 1 GiB to a slow reader', `${peak.toFixed(0)} MiB`, verdict('<200 MiB', peak < 200)]];
  },
  lookup: (stores) =>
    Object.entries(stores)
      .filter(([, result]) => result.ratio)
      .map(([store, result]) => {
        const what = `Lookup time in ${store}, ${figure(result.large.names)} names over ${figure(result.small.names)}`;
        return atMost(what, spreadOf([result.ratio]), 2);
      }),
};

export const targetRows = (results) => Object.entries(results).flatMap(([work, found]) => TARGETS[work]?.(found) ?? []);

export const growthRows = ({ scaling = {}, payload }) => [
  ...Object.entries(scaling).map(([name, { count, setUp, call }]) => [
    `${figure(10 * count)} ${name}`,
    ratio(setUp.median),
    ratio(call.median),
  ]),
  ...(payload ? [['100 KB of nested records', '–', ratio(ratioOf(payload, 'nested', 'nestedTenfold').median)]] : []),
];
