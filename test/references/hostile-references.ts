// Run with a small heap. Feeds references and names of hostile shapes and sizes to their readers, and prints the outcomes.
import fc from 'fast-check';
import { RemoteError, RemoteRef } from 'securecall';
import { parseNameUrl } from '../../src/naming/url.js';

const [seed, numRuns] = process.argv.slice(2).map(Number);
const outcomes = {};

// Long runs of one piece are what makes a pattern backtrack, or a loop quadratic.
const piece = fc.constantFrom(...'a.-/:%[]@#*,+=\\" 0', '%2F', '../', '//', 'é', '\ud800', 'CN=a,', '\\,', '[::');
const run = fc.tuple(piece, fc.constantFrom(1, 2, 200, 2000, 300_000)).map(([text, count]) => text.repeat(count));
const after = (...starts) =>
  fc.tuple(fc.constantFrom(...starts), fc.array(run, { maxLength: 3 })).map(([start, runs]) => start + runs.join(''));
const many = (item) =>
  fc.tuple(item, fc.constantFrom(0, 1, 16, 300, 5000)).map(([one, count]) => {
    const fitting = Math.min(count, Math.ceil(4_000_000 / JSON.stringify(one ?? null).length));
    return Array(fitting).fill(one);
  });
const mostly = (usual, hostile) => fc.oneof({ arbitrary: fc.constant(usual), weight: 3 }, hostile, fc.jsonValue());

const principals = many(after('dns:', 'x500:CN=', 'spiffe://a/', 'jwt:https://a#', 'ip:', 'email:a@', 'uri:', ''));
const constraint = fc.oneof(
  fc.record({ ServerMinPrincipal: principals }),
  fc.record({ ConstraintAlternatives: many(fc.record({ ClientMaxPrincipal: principals })) }),
  after('Integrity.YES'),
);
const reference = fc.record({
  version: fc.constant(1),
  server: mostly('s', after('')),
  object: fc.constant('o'),
  name: mostly('n', after('')),
  endpoints: mostly(['wss://host:1/'], many(after('wss://', 'wss://host:1/', 'ws://[', 'unix:/', ''))),
  methods: fc.oneof(fc.constant({ get: {} }), fc.record({ get: fc.record({ require: many(constraint) }) })),
  exchange: mostly([], many(after('https://'))),
});

function attempt(what, read) {
  let outcome = `${what} accepted`;
  try {
    read();
  } catch (error) {
    if (!(error instanceof RemoteError) || error.message.length > 5000) throw error;
    outcome = `${what} refused`;
  }
  outcomes[outcome] = (outcomes[outcome] ?? 0) + 1;
}

for (let i = 0; i < numRuns; i++) {
  const [[json, name]] = fc.sample(fc.tuple(reference, after('', '//', '//host:1099/', '//[', 'rmi://')), {
    seed: seed + i,
    numRuns: 1,
  });
  attempt('reference', () => RemoteRef.fromJSON(RemoteRef.fromJSON(json).toJSON()));
  attempt('name', () => parseNameUrl(name));
}
console.log(JSON.stringify(outcomes));
