export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

/**
 * Lets the contenders take turns, so that noise falls on them alike, and gives each one's results by round.
 * The first rounds warm up and are dropped.
 */
export async function interleave(contenders, rounds, warmUps = 1) {
  const names = Object.keys(contenders);
  const results = Object.fromEntries(names.map((name) => [name, []]));
  for (let round = 1 - warmUps; round <= rounds; round++) {
    for (const name of round % 2 ? names.toReversed() : names) {
      const result = await contenders[name]();
      if (round > 0) results[name].push(result);
    }
  }
  return results;
}

/** Pools the rounds of several starts, since two processes with the same work can differ by half. */
export async function restarting(starts, measure) {
  const results = {};
  for (let start = 0; start < starts; start++) {
    for (const [name, rounds] of Object.entries(await measure())) (results[name] ??= []).push(...rounds);
  }
  return results;
}

export const spreadOf = (values) => ({ median: median(values), min: Math.min(...values), max: Math.max(...values) });

/** One contender's figure over another's, round by round. */
export const ratioOf = (results, ours, theirs, key = 'rate') =>
  spreadOf(results[ours].map((result, round) => result[key] / results[theirs][round][key]));
