// What a stub for each request costs a back end, and what each user costs both ends.
import { withPairs } from './pair.mjs';
import { interleave, restarting } from './rounds.mjs';

/** The methods in the contract, if there is one, and the users who take turns. */
const SIZES = [
  [0, 1000],
  [50, 1000],
  [500, 10_000],
];

const own = (end) => async (name, argument) => (await end('timed', name, argument)).result;

/** The client's processor time for a call, by the way in which it gets its stub. */
const perRequest = (plan, methods, users) =>
  restarting(plan.starts, () =>
    withPairs(['users'], async (pair) => {
      const [client, server] = [own(pair.client), own(pair.server)];
      const count = plan.of(users);
      await client('visit', { texts: await server('tokens', { from: 0, count }), from: 0, keep: true });
      const measure = (way) => async () => ({
        us: await client('perRequest', {
          way,
          methods,
          users: count,
          calls: plan.of(way === 'source' ? 2000 : 20_000),
        }),
      });
      const compare = (...ways) =>
        interleave(Object.fromEntries(ways.map((way) => [way, measure(way)])), plan.rounds, plan.warmUps);
      const atBackEnd = await compare('kept', 'options', 'constraints', 'token', 'source');
      // Serving a call turns async hooks on, which would slow the kept stub above and flatter the others.
      await client('becomeGateway');
      return { ...atBackEnd, ...(await compare('keptAtGateway', 'asCaller')) };
    }),
  );

/** 100,000 users call once each through one client, in twenty batches. */
const newUsers = (plan) =>
  withPairs(['users'], async (pair) => {
    const [client, server] = [own(pair.client), own(pair.server)];
    const count = plan.of(5000);
    const batches = [];
    for (let batch = 0; batch < (plan.quick ? 5 : 20); batch++) {
      const from = batch * count;
      const texts = await server('tokens', { from, count });
      const jose = await server('jose', texts.slice(0, count / 5));
      const before = await server('cpu');
      await client('visit', { texts, from });
      const login = ((await server('cpu')) - before) / count;
      const [near, far] = await Promise.all([pair.client('memory'), pair.server('memory')]);
      batches.push({ users: from + count, jose, login, client: near.heapUsed, server: far.heapUsed });
    }
    return batches;
  });

async function stubs(plan) {
  const results = [];
  for (const [methods, users] of SIZES) results.push(await perRequest(plan, methods, users));
  return results;
}

export const users = { stubs, newUsers };
