// npm run bench:http [-- --quick]. One validated call over HTTP/1.1 and mutual TLS, served by each library.
import { parseArgs } from 'node:util';
import { withPairs } from './pair.mjs';
import { interleave, ratioOf, spreadOf } from './rounds.mjs';

const { quick } = parseArgs({ options: { quick: { type: 'boolean' } } }).values;
const [rounds, warmUps, ms] = quick ? [1, 1, 50] : [7, 3, 300];
const OURS = 'http/securecall';
const WORKS = [
  ['100 characters, 32 in flight', 'text', 32],
  ['100 characters, 1 in flight', 'text', 1],
  ['39 orders, 8 in flight', 'nested', 8],
];

await withPairs([OURS, 'http/connect', 'http/orpc', 'http/bare'], async (...pairs) => {
  for (const [title, workload, inFlight] of WORKS) {
    const contenders = pairs.map(({ peer, client }) => [peer, () => client('run', { workload, inFlight, ms })]);
    const results = await interleave(Object.fromEntries(contenders), rounds, warmUps);
    console.log(`\n${title}`);
    for (const { peer } of pairs) {
      const rate = Math.round(spreadOf(results[peer].map((result) => result.rate)).median);
      const [median, min, max] = Object.values(ratioOf(results, OURS, peer)).map((ratio) => ratio.toFixed(2));
      const ratio = peer === OURS ? '' : `  securecall serves ${median} times as many (${min} to ${max})`;
      console.log(`  ${peer.slice('http/'.length).padEnd(11)}${String(rate).padStart(7)} calls/s${ratio}`);
    }
  }
});
if (quick) console.log('\nA quick run only shows that the benchmark works. Its figures mean nothing.');
