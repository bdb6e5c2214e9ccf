// One seed, from start to end. CONTRIBUTING.md says how to replay one.
import { backEnd } from './application/back-end.js';
import type { Caller } from './application/caller.js';
import { certificateHolder, tokenHolder } from './application/clients.js';
import { httpCaller } from './application/http-caller.js';
import { Cluster } from './cluster.js';
import { Faults } from './faults.js';
import { checkCalls, checkClosed, checkKeys, checkStats } from './invariants.js';
import { flood, sickReplica } from './load.js';
import { Random } from './machine/random.js';
import { installStandIns, runOn } from './machine/stand-ins.js';
import type { CallerName } from './themes.js';
import { planCalls, planProbes } from './workload.js';
import { HEARTBEAT_MS, World } from './world.js';

const TROUBLE_MS = 5000;
/** A dead connection is noticed within three heartbeats. */
const RECOVERY_MS = 3 * HEARTBEAT_MS + 1000;

/** Runs the seeds in turn. Time stands still between them, so the reader must wait for nothing else. */
export async function* simulate(seeds: Iterable<number>) {
  const restore = installStandIns();
  try {
    for (const seed of seeds) yield await simulateOne(seed);
  } finally {
    restore();
  }
}

async function simulateOne(seed: number) {
  const world = new World(seed);
  const { loop, network, history } = world;
  const crashed = (error: unknown) => history.check(false, 'nothing ends the process', String((error as Error)?.stack));
  // Every client and server here has a logger, and nothing to be warned of.
  const warned = ({ name, message }: Error) => history.check(name !== 'SecurecallWarning', 'no false alarm', message);
  runOn({ loop, network, random: new Random(seed, 'library') });
  process.on('unhandledRejection', crashed).on('uncaughtException', crashed).on('warning', warned);
  try {
    await play(world);
  } catch (error) {
    crashed(error);
  } finally {
    process.off('unhandledRejection', crashed).off('uncaughtException', crashed).off('warning', warned);
  }
  loop.note(`packets sum to ${network.checksum}`);
  return { seed, trace: loop.trace, violations: history.violations, tally: history.tally };
}

async function play(world: World): Promise<void> {
  const { loop, random, theme } = world;
  const cluster = new Cluster(world);
  const { issuer } = cluster;
  const makers: Record<CallerName, () => Caller> = {
    alice: () => certificateHolder(world, 'alice'),
    bob: () => certificateHolder(world, 'bob'),
    carol: () => tokenHolder(world, 'carol', issuer),
    curl: () => httpCaller(world, ['dave', 'erin'], issuer),
    shop: () => backEnd(world, 'shop', issuer),
    kiosk: () => backEnd(world, 'kiosk', issuer),
  };
  loop.note(`the theme is ${theme.name}`);
  const count = theme.name === 'flood' ? 2 : random.pick([1, 1, 2, 2, 3]);
  const names = random.shuffled(theme.callers).slice(0, count);
  const callers = names.map((name) => makers[name]());
  await loop.runFor(0);
  if (theme.name === 'flood') await flood(world, callers[0]!, callers[1]!);
  else if (theme.name === 'sick replica') await sickReplica(world, cluster, callers[0]!);
  else await makeTrouble(world, cluster, callers);
  await recoverAndClose(world, cluster, callers);
}

async function makeTrouble(world: World, cluster: Cluster, callers: readonly Caller[]): Promise<void> {
  const { loop, random } = world;
  const faults = new Faults(world, cluster, callers);
  const bursts = planCalls(world, callers, TROUBLE_MS - 500);
  for (let count = world.calm ? 0 : random.between(1, 12); count > 0; count--) {
    // Most faults strike while calls are on their way.
    const time = random.pick(bursts) + random.between(-20, random.pick([10, 80, 500]));
    loop.outside.at(time, () => faults.strike());
  }
  await loop.runFor(TROUBLE_MS);
  loop.note('the faults stop');
  faults.heal();
  await loop.runFor(world.longestFaultMs + RECOVERY_MS);
}

async function recoverAndClose(world: World, cluster: Cluster, callers: readonly Caller[]): Promise<void> {
  const { loop } = world;
  loop.note('all should be well again');
  const recoveredAt = loop.time;
  planProbes(world, callers);
  await loop.runFor(2000);
  // A frame that is still arriving, such as a token's renewal, is held only for a moment.
  if (cluster.living().some(({ server }) => server?.stats().bufferedBytes)) await loop.runFor(50);
  checkStats(world, cluster, callers, false);

  loop.note('the clients close');
  for (const caller of callers) caller.host.soon(() => caller.close());
  for (const { host, client } of cluster.living()) host.soon(() => client?.close());
  await loop.runFor(RECOVERY_MS);
  checkStats(world, cluster, callers, true);
  for (const process of cluster.living()) process.host.soon(() => process.close(0, true));
  await loop.runFor(100);
  checkClosed(world);
  checkCalls(world, recoveredAt);
  checkKeys(world);
}
