// What a server still gets done when it is offered more than it can do.
import { figure } from './figures.mjs';
import { credentials, startWorker } from './pair.mjs';

const DEADLINE_MS = 500;
const LIGHT_DEADLINE_MS = 1500;
const SCENES = [
  { title: 'securecall', system: 'securecall', method: 'block', loads: [0.8, 2, 10] },
  { title: 'grpc-js', system: 'grpc', method: 'block', loads: [0.8, 2, 10] },
  { title: 'securecall, after an await', system: 'securecall', method: 'blockAfterAwait', loads: [2, 10] },
  { title: 'securecall, a pool', system: 'securecall', method: 'query', loads: [2, 10] },
  { title: 'grpc-js, a pool', system: 'grpc', method: 'query', loads: [2] },
  { title: 'securecall over HTTP', system: 'http', method: 'block', loads: [0.8, 2] },
  { title: 'The same, in its first 2 s', system: 'http', method: 'block', loads: [2], isOnset: true },
];

/** Runs `play` with new processes: a server, a heavy caller, a light caller and a prober. */
async function staged({ system, method }, connections, play) {
  const workers = await Promise.all(
    ['server', 'heavy', 'light', 'prober'].map((role) => startWorker('overload', role)),
  );
  const [server, heavy, light, prober] = workers.map((ask) => async (name, argument) => {
    return (await ask('timed', name, argument)).result;
  });
  try {
    const where = { system, method, ca: credentials.ca, port: await server('listen', { system, credentials }) };
    await heavy('open', { ...where, pems: credentials.client, connections, timeoutMs: DEADLINE_MS });
    await light('open', { ...where, pems: credentials.gateway, connections: 1, timeoutMs: LIGHT_DEADLINE_MS });
    await prober('openProbe', where);
    return await play(heavy, light, system === 'grpc' ? undefined : prober);
  } finally {
    await Promise.all(workers.map((worker) => worker.stop()));
  }
}

const slowest = (times) => times && Math.max(...times.map((ms) => ms ?? Infinity));

export async function overload({ quick, peers }) {
  const [onsetMs, steadyMs, connections] = quick ? [0, 200, 2] : [2000, 5000, 20];
  const rows = [];
  const chosen = SCENES.filter(({ system }) => !peers || peers.includes(system));
  for (const scene of quick ? chosen.slice(0, 2) : chosen) {
    const [settleMs, ms] = scene.isOnset ? [0, onsetMs] : [onsetMs, steadyMs];
    for (const load of quick ? [2] : scene.loads) {
      const row = await staged(scene, connections, async (heavy, light, prober) => {
        await heavy('closedLoop', steadyMs / 10);
        const capacity = await heavy('closedLoop', steadyMs / 3);
        const offer = (caller, perSecond) => caller?.('openLoop', { perSecond, settleMs, ms });
        const [many, few, probes] = await Promise.all([
          offer(heavy, load * capacity),
          offer(light, 10),
          offer(prober, 2),
        ]);
        const shareOf = (times) => times.length / ((capacity * ms) / 1000);
        const inTime = many.filter((time) => time !== null && time <= DEADLINE_MS);
        return {
          capacity,
          offered: shareOf(many),
          inTime: shareOf(inTime),
          lightMs: slowest(few),
          probeMs: slowest(probes),
        };
      });
      rows.push({ title: scene.title, ...row });
    }
  }
  return rows;
}

export const OVERLOAD_COLUMNS = ['Overload', 'Capacity', 'Offered', 'In time', 'Light caller', 'Probe'];

export function overloadRows({ overload: rows = [] }) {
  const time = (ms) => (ms === undefined ? '–' : ms === Infinity ? 'fails' : `${figure(ms)} ms`);
  return rows.map(({ title, capacity, offered, inTime, lightMs, probeMs }) => [
    ...[title, figure(capacity), offered.toFixed(1), inTime.toFixed(2)],
    ...[lightMs, probeMs].map(time),
  ]);
}
