import { inspect } from 'node:util';
import fc from 'fast-check';
import { defineContract, withOptions } from 'securecall';
import { expect, it } from 'vitest';
import { recordingLogger } from '../support/logs.js';
import { numRuns, seed } from '../support/seed.js';
import { startClient, startServer } from '../support/world.js';
import { findingsOf } from './findings.js';
import { build, schemaPairs, valuesNear } from './schema-pairs.js';

const FAILED = Symbol('failed');
const orFailed = (call) => call.catch(() => FAILED);
const isContainer = (value) => Array.isArray(value) || value?.constructor === Object;

/** Whether `whole` has all that `part` has. With `given`, only what the caller gave is looked for. */
function holds(whole, part, ...given) {
  if (given.length > 0 && !isContainer(whole) && inspect(whole) === inspect(given[0])) return true;
  if (!isContainer(part) || !isContainer(whole)) return inspect(whole) === inspect(part);
  return Object.keys(part).every((key) => {
    if (given.length > 0 && isContainer(given[0]) && given[0][key] === undefined) return true;
    return part[key] === undefined || holds(whole[key], part[key], ...given.map((value) => value?.[key]));
  });
}

const has = (kind, { node }) => inspect(node, { depth: 20 }).includes(`kind: '${kind}'`);

/** Runs `check` for each direction of each pair that the diff calls calm, and gives how many there were. */
async function whereCalm(definitionOf, check) {
  const server = await startServer({ logger: recordingLogger().logger });
  const client = await startClient('alice');
  let calm = 0;
  const property = fc.asyncProperty(schemaPairs, async (pair) => {
    const schemas = pair.map(build);
    fc.pre(!schemas.includes(undefined));
    const contracts = schemas.map((schema) => defineContract('Thing', { run: definitionOf(schema) }));
    for (const [caller, callee] of [
      [0, 1],
      [1, 0],
    ]) {
      if (findingsOf(contracts[caller], contracts[callee]).length > 0) continue;
      calm++;
      const refs = [];
      const serve = (index, run) => {
        refs.push(server.exportObject({ run }, { contract: contracts[index] }));
        return client.stub(refs.at(-1), contracts[caller]);
      };
      await check({
        pair,
        caller,
        callee,
        serve,
        valuesOf: (index) => fc.sample(valuesNear(pair[index].node), { seed, numRuns: 25 }),
      });
      await Promise.all(refs.map((ref) => server.unexportObject(ref, { force: true })));
    }
  });
  await fc.assert(property, { numRuns: 3 * numRuns, endOnFailure: true });
  return calm;
}

it("where the diff is calm, the other server takes each argument that the caller's own takes, and loses none of it", async () => {
  const calm = await whereCalm(
    (schema) => ({ args: [schema] }),
    async ({ caller, callee, serve, valuesOf }) => {
      let received;
      const [own, other] = [caller, callee].map((index) => serve(index, (value) => void (received = value)));
      for (const value of valuesOf(caller)) {
        if ((await orFailed(own.run(value))) === FAILED) continue;
        const meant = received;
        const outcome =
          (await orFailed(other.run(value))) === FAILED
            ? 'refused'
            : holds(received, meant, value)
              ? 'taken'
              : 'altered';
        expect(outcome, `from ${caller} to ${callee}: ${inspect({ value, meant, received }, { depth: 9 })}`).toBe(
          'taken',
        );
      }
    },
  );
  expect(calm).toBeGreaterThan(numRuns);
});

it("where the diff is calm, each result of the other server fits the caller's contract with no default added", async () => {
  const calm = await whereCalm(
    (schema) => ({ result: schema }),
    async ({ pair, caller, callee, serve, valuesOf }) => {
      // A schema that transforms does not take its own output, so it cannot be the judge.
      if (has('transformed', pair[caller])) return;
      let returned;
      const stub = serve(callee, () => returned);
      for (returned of valuesOf(callee)) {
        const arrived = await orFailed(stub.run());
        if (arrived === FAILED) continue;
        // In a union, an earlier member may add its defaults to a value that is whole as a later one.
        const checked = await orFailed(withOptions(stub, { checkResults: true }).run());
        expect(
          checked !== FAILED && (has('union', pair[caller]) || holds(arrived, checked)),
          `from ${callee} to ${caller}: ${inspect({ arrived, checked }, { depth: 9 })}`,
        ).toBe(true);
      }
    },
  );
  expect(calm).toBeGreaterThan(numRuns);
});

it('calls a schema calm beside itself, unless it has code that cannot be seen into', () => {
  const property = fc.property(schemaPairs, ([described]) => {
    const [first, second] = [build(described), build(described)];
    fc.pre(first !== undefined);
    const [a, b] = [first, second].map((schema) =>
      defineContract('Thing', { run: { args: [schema], result: schema } }),
    );
    expect(findingsOf(a, b, { assumesSame: true })).toEqual([]);
    expect(findingsOf(a, b).filter(({ kind }) => kind !== 'unknown')).toEqual([]);
  });
  fc.assert(property, { numRuns: 2 * numRuns, endOnFailure: true });
});
