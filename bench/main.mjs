// npm run bench [-- --quick] [--peers a,b] [work…]. Only a whole run rewrites docs/performance.md.
import { readFileSync, writeFileSync } from 'node:fs';
import { parseArgs } from 'node:util';
import { format, resolveConfig } from 'prettier';
import { growth } from './growth.mjs';
import { http } from './http.mjs';
import { once } from './once.mjs';
import { overload } from './overload.mjs';
import { release } from './release.mjs';
import { replicas } from './replicas.mjs';
import { tables } from './report.mjs';
import { speed } from './speed.mjs';
import { users } from './users.mjs';

const works = { ...speed, http, ...growth, ...once, overload, ...replicas, ...users, release };
const options = { quick: { type: 'boolean' }, peers: { type: 'string' } };
const { values, positionals } = parseArgs({ options, allowPositionals: true });
const { quick = false } = values;
const unknown = positionals.find((name) => !Object.hasOwn(works, name));
if (unknown) throw new Error(`there is no work named ${unknown}; choose from ${Object.keys(works).join(', ')}`);

const plan = {
  quick,
  peers: values.peers?.split(','),
  starts: quick ? 1 : 3,
  warmUps: quick ? 0 : 3,
  rounds: quick ? 1 : 5,
  ms: quick ? 50 : 300,
  of: (size) => (quick ? Math.ceil(size / 100) : size),
};
const results = {};
for (const name of positionals.length > 0 ? positionals : Object.keys(works)) {
  console.error(`measuring ${name}`);
  results[name] = await works[name](plan);
}

const page = `${import.meta.dirname}/../docs/performance.md`;
const style = { ...(await resolveConfig(page)), parser: 'markdown' };
console.log(await format(tables(results), style));
if (quick) console.log('A quick run only shows that the benchmark works. Its figures mean nothing.');
else if (!plan.peers && positionals.length === 0) await publish();

async function publish() {
  const [begin, end] = ['<!-- figures -->', '<!-- /figures -->'];
  const [before, rest] = readFileSync(page, 'utf8').split(begin);
  const section = [begin, tables(results), end].join('\n\n');
  writeFileSync(page, await format(before + section + rest.split(end)[1], style));
}
