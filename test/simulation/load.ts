// Seeds with much load and one trouble, in which it can be said where calls should go and how long they may wait.
import type { Caller } from './application/caller.js';
import type { Cluster } from './cluster.js';
import type { Call, Script } from './history.js';
import type { ServerProcess } from './server-process.js';
import { roundOf } from './themes.js';
import type { World } from './world.js';

const COMPUTE_MS = 10;
/** What the light caller may wait, beyond the network's time. */
const FAIR_WAIT_MS = 100;

/** A heavy caller floods the replicas, and a light one must hardly notice. */
export async function flood(world: World, heavy: Caller, light: Caller): Promise<void> {
  const { random, loop, history, network } = world;
  const plain = { method: 'pay', timeoutMs: 5000, workMs: 0 };
  // Both connect to every replica first.
  for (const caller of [heavy, light]) {
    for (let count = 0; count < 9; count++) caller.host.at(loop.time + count * 30, () => void caller.call(plain));
  }
  await loop.runFor(600);

  history.count('flood');
  const first = history.calls.length;
  const timeoutMs = random.pick([150, 250, 5000]);
  // Either the processor is scarce, or the slots of `query` are.
  const work = random.pick([{ computeMs: COMPUTE_MS }, { method: 'query', workMs: 2 * COMPUTE_MS }]);
  const script = { ...plain, ...work, timeoutMs, ...(timeoutMs < 5000 && { mayFail: true }) };
  for (let count = 0; count < 90; count++) heavy.host.soon(() => heavy.call(script));
  for (let count = 1; count <= 5; count++) {
    light.host.at(loop.time + count * 30, () => void light.call({ ...plain, ...work }));
  }
  await loop.runFor(1500);

  for (const { id, host, startedAt, answeredAt = Infinity, workMs } of history.calls.slice(first)) {
    // A first call to a replica also has to connect and log in.
    const waitMs = answeredAt - startedAt - workMs - 10 * network.maxLatencyMs;
    history.check(host !== light.host || waitMs <= FAIR_WAIT_MS, 'fair turns', `call ${id} waited ${waitMs} ms`);
  }
}

export const SICKNESSES = ['slow', 'hung', 'refusing', 'not ready', 'all refusing', 'only a clumsy user'] as const;
const SICK_MS = 3500;
/** The time within which a client must have steered around a sick replica. */
const STEERING_MS = 2000;

/** One replica falls sick under a steady stream of calls, and later gets well. */
export async function sickReplica(world: World, cluster: Cluster, caller: Caller): Promise<void> {
  const { random, loop, history } = world;
  const replicas = cluster.living().filter(({ role }) => role === 'bank');
  const sickness = SICKNESSES[roundOf(world.seed) % SICKNESSES.length]!;
  const sick = sickness === 'all refusing' ? replicas : [random.pick(replicas)];
  const shareOf = ({ host }: ServerProcess, calls: readonly Call[]) =>
    calls.filter(({ runs, ending }) => runs[0]?.host === host || !('receipt' in ending!)).length / calls.length;
  async function steadyCalls(durationMs: number, more: Partial<Script> = {}): Promise<Call[]> {
    const [first, script] = [history.calls.length, { method: 'pay', timeoutMs: 500, workMs: 5, ...more }];
    for (let ms = 0; ms < durationMs; ms += 30) caller.host.at(loop.time + ms, () => void caller.call(script));
    await loop.runFor(durationMs);
    return history.calls.slice(first);
  }

  await steadyCalls(500);
  await loop.runFor(500);
  loop.note(`${sick.map(({ host }) => host.name)}: ${sickness}`);
  history.count(sickness);
  const setSick = (process: ServerProcess, isSick: boolean) => {
    if (sickness === 'slow') process.slowerByMs = isSick ? 400 : 0;
    if (sickness === 'hung' && isSick) process.host.frozenUntil = loop.time + SICK_MS;
    if (sickness === 'not ready') process.host.soon(() => (process.server!.ready = !isSick));
    process.auditFails = isSick && sickness.endsWith('refusing');
  };
  for (const process of sick) setSick(process, true);
  for (let ms = 0; sickness === 'only a clumsy user' && ms < SICK_MS; ms += 100) {
    const clumsy = { method: 'pay', ...random.pick([{ timeoutMs: 3 }, { timeoutMs: 500, throws: true }]), workMs: 5 };
    caller.host.at(loop.time + ms, () => void caller.call({ ...clumsy, mayFail: true }));
  }
  // A call that has to connect first has too little time left for the slow replica.
  const mayFail = ['slow', 'hung', 'all refusing'].includes(sickness);
  const early = await steadyCalls(STEERING_MS, { mayFail });
  const late = (await steadyCalls(SICK_MS - STEERING_MS, { mayFail })).filter(({ timeoutMs }) => timeoutMs > 3);
  for (const process of sick) setSick(process, false);
  await loop.runFor(10_000);

  for (const { id, runs, ending } of sickness === 'slow' ? [...early, ...late] : []) {
    const isExcused = 'receipt' in ending! || runs[0]?.host === sick[0]!.host;
    history.check(isExcused, 'steering', `call ${id} failed without having gone to the slow replica`);
  }
  if (sickness === 'all refusing') {
    const [made, got] = [early.length + late.length, replicas.reduce((sum, each) => sum + each.auditFailures, 0)];
    history.check(got <= 1.5 * made, 'no retry storm', `${made} calls were sent ${got} times`);
  } else {
    const share = shareOf(sick[0]!, late);
    const isRight = sickness === 'only a clumsy user' ? share >= 0.15 : share <= 0.1;
    history.check(isRight, 'steering', `${share} of the calls failed or went to a replica that was ${sickness}`);
  }
  const afterwards = await steadyCalls(900);
  await loop.runFor(500);
  for (const replica of replicas) {
    const share = shareOf(replica, afterwards);
    history.check(share >= 0.1, 'recovery', `${replica.host.name} is well, but has ${share} of the calls`);
  }
}
