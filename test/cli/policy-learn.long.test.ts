import { gzipSync } from 'node:zlib';
import { expect, it } from 'vitest';
import { parse } from 'yaml';
import { start } from './command.js';

it('learns from two million lines, and past one of 256 MiB, with a heap of 48 MiB', async () => {
  const line = (_, at) =>
    JSON.stringify({
      ...{ time: new Date(at).toISOString(), peer: `10.0.0.1:${at}`, object: 'Bank', method: `m${at % 7}` },
      ...{ principals: [`x500:CN=renewal-${at}`, `spiffe://dev.test/s${at % 100}`], actors: [], decision: 'allowed' },
    });
  const lines = gzipSync(`${Array.from({ length: 10_000 }, line).join('\n')}\n`);
  const endless = gzipSync('x'.repeat(1 << 20));
  const input = Buffer.concat([...new Array(256).fill(endless), ...new Array(200).fill(lines)]);
  const env = { NODE_OPTIONS: '--max-old-space-size=48' };
  const { code, stdout } = await start(['policy', 'learn'], { input, env }).ended;
  expect(code).toBe(0);
  expect(Object.values(parse(stdout).objects.Bank.methods).map(({ allow }) => allow.length)).toEqual(
    new Array(7).fill(100),
  );
}, 300_000);

const call = (name, object = 'Bank') =>
  `${JSON.stringify({ principals: [`jwt:i#${name}`], actors: [], object, method: 'pay', decision: 'allowed' })}\n`;
const callsBy = (count, length) =>
  Array.from({ length: count }, (_, at) => call(at.toString(36).padEnd(length, 'x'))).join('');

it.each([
  ['more bytes than a policy may have', () => callsBy(700, 1900)],
  ['more words than a policy may have', () => callsBy(41_000, 0)],
  ['more text than it keeps in memory', () => callsBy(20, 900_000)],
])('prints no policy for callers that take %s', async (_, log) => {
  const { code, stdout, stderr } = await start(['policy', 'learn'], { input: log() }).ended;
  expect([code, stdout.length, stderr]).toEqual([2, 0, expect.stringContaining('--group')]);
});

it('leaves out an object whose name YAML takes for a merge, and keeps the others', async () => {
  const { code, stdout } = await start(['policy', 'learn'], { input: call('a') + call('a', '<<') }).ended;
  expect([code, Object.keys(parse(stdout).objects)]).toEqual([1, ['Bank']]);
});
