// One end of one peer, in a process of its own. It does what the parent asks, and answers with the result.
import { setTimeout as sleep } from 'node:timers/promises';
import { median } from './rounds.mjs';
import { CHUNK, holds, workloads } from './workloads.mjs';

const peer = await import(`./peers/${process.argv[2]}.mjs`);
const idle = [];
let client;
let reconnect;

function check(isRight) {
  if (!isRight) throw new Error(`${process.argv[2]} gave a wrong answer`);
}

const tasks = {
  serve: (credentials) => peer.serve(credentials),

  async connect(credentials, address) {
    reconnect = () => peer.connect(credentials, address);
    client = await reconnect();
    return Object.keys(client);
  },

  /** Keeps `inFlight` calls going for `ms`, or until `calls` are done. `as` names another operation to call. */
  async run({ workload, as, inFlight, ms = Infinity, calls = Infinity }) {
    const { method, call, expected, glance } = workloads[workload];
    const api = as ? { [method]: client[as] } : client;
    check(holds(await call(api, 1), expected(1)));
    const start = performance.now();
    let [begun, isOver] = [0, false];
    const timer = ms < Infinity && setTimeout(() => (isOver = true), ms);
    const keepCalling = async () => {
      while (!isOver && begun < calls) {
        const n = begun++;
        check(glance(await call(api, n), n));
      }
    };
    await Promise.all(Array.from({ length: inFlight }, keepCalling));
    clearTimeout(timer);
    return { rate: (1000 * begun) / (performance.now() - start) };
  },

  /** `pauseEvery`: the reader sleeps for a millisecond after that many chunks. */
  async stream({ mebibytes, pauseEvery = Infinity }) {
    const count = (mebibytes * 1024 * 1024) / CHUNK.length;
    let received = 0;
    const start = performance.now();
    await client.stream(count, (chunk) => {
      check(chunk.length === CHUNK.length && chunk.at(-1) === CHUNK.at(-1));
      return ++received % pauseEvery === 0 ? sleep(1) : undefined;
    });
    check(received === count);
    return { rate: (1000 * mebibytes) / (performance.now() - start) };
  },

  /** Connects and calls, one connection after another. Gives the median time. */
  async firstCall({ count, keep = false }) {
    const { call, glance } = workloads.text;
    const times = [];
    for (let n = 0; n < count; n++) {
      const start = performance.now();
      const fresh = await reconnect();
      check(glance(await call(fresh)));
      times.push(performance.now() - start);
      if (keep) idle.push(fresh);
      else await Promise.all([fresh.close(), sleep(1)]);
    }
    return { us: 1000 * median(times) };
  },

  async memory() {
    for (let pass = 0; pass < 3; pass++) await sleep(50, globalThis.gc());
    return { ...process.memoryUsage(), peak: 1024 * process.resourceUsage().maxRSS };
  },

  /** Runs one of the peer's own operations, and gives its result and its time. */
  async timed(name, argument) {
    const start = performance.now();
    const result = await (client ?? peer)[name](argument);
    return { result, ms: performance.now() - start };
  },
};

process.on('disconnect', () => process.exit());
process.on('message', async ([task, ...args]) => process.send([await tasks[task](...args)]));
process.send([]);
