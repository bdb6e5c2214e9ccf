import { RemoteError, withOptions } from 'securecall';
import { expect, it } from 'vitest';
import { ENDINGS, seeded, startProxy } from '../../support/faulty-proxy.js';
import { seed } from '../../support/seed.js';
import { AT_REST, startClient, startServer } from '../../support/world.js';

const CALLS = 100_000;
const IN_FLIGHT = 200;
const NOTHING_OPEN = { ...AT_REST, connections: 0, logins: 0 };

// The endings that the client must wait to notice come less often, since they take real time.
const ROTA = [...ENDINGS, 'close', 'reset', 'reset-client', 'close', 'reset', 'reset-client', 'close', 'reset'];

/** Every ending comes in its turn, and two connections in every nine end during their handshakes. */
function fateOf(index: number) {
  const random = seeded(seed + index * 7919);
  const below = (bound: number) => Math.floor(random() * bound);
  return {
    ending: ROTA[index % ROTA.length],
    afterBytes: index % 9 >= 7 ? below(2000) : 4000 + below(100_000),
    pieceSize: (available) => (random() < 0.5 ? available : 1 + below(random() < 0.5 ? 8 : available)),
    stallMs: () => (random() < 0.02 ? 1 + below(20) : 0),
  };
}

it('runs none of 100,000 calls twice, and tells the truth about each, over a network that keeps failing', async () => {
  const runs = new Uint8Array(CALLS);
  const ledger = {
    post(n: number) {
      runs[n]++;
      if (n % 101 === 0) throw new RangeError('declined');
      return n % 3 === 0 ? new Promise((resolve) => setImmediate(resolve, n)) : n;
    },
  };
  const server = await startServer({ heartbeatMs: 500, limits: { handshakeTimeoutMs: 2000 } });
  const proxy = await startProxy(server, fateOf);
  const ref = server.exportObject(ledger, { methods: { post: {} } });
  const timing = { heartbeatMs: 100, connectTimeoutMs: 500, maxBackoffMs: 20, idleTimeoutMs: 500 };
  const client = await startClient('alice', timing);
  const patient = client.stub(proxy.route(ref));
  const hasty = withOptions(patient, { timeoutMs: 5 });

  const outcomes = new Array(CALLS);
  const seen = new Map<string, number>();
  const strange = [];
  async function post(n: number) {
    let kind = 'answered';
    try {
      const result = await (n % 47 === 0 ? hasty : patient).post(n);
      if (result !== n) strange.push({ n, result });
      outcomes[n] = 'ran';
    } catch (error) {
      if (!(error instanceof RemoteError) && error.name !== 'RangeError') strange.push(error);
      outcomes[n] = error.outcome;
      kind = [error.code ?? error.name, error.reason, error.outcome].filter(Boolean).join(' ');
    }
    seen.set(kind, (seen.get(kind) ?? 0) + 1);
  }
  let next = 0;
  const caller = async () => {
    while (next < CALLS) await post(next++);
  };
  await Promise.all(Array.from({ length: IN_FLIGHT }, caller));

  // Nothing is closed by hand. Once no connection is left, no call that was held up can still arrive.
  await expect.poll(() => client.stats()).toEqual(NOTHING_OPEN);
  await expect.poll(() => server.stats()).toMatchObject(NOTHING_OPEN);
  expect(server.stats()).not.toHaveProperty('queuedCalls');

  const count = (holds: (outcome: string, times: number) => boolean) =>
    runs.reduce((sum, times, n) => sum + Number(holds(outcomes[n], times)), 0);
  expect(strange).toEqual([]);
  expect({
    ranTwice: count((_, times) => times > 1),
    unsettled: count((outcome) => !['ran', 'not-run', 'unknown'].includes(outcome)),
    notRunButRan: count((outcome, times) => outcome === 'not-run' && times > 0),
    ranButDidNot: count((outcome, times) => outcome === 'ran' && times === 0),
  }).toEqual({ ranTwice: 0, unsettled: 0, notRunButRan: 0, ranButDidNot: 0 });

  // The run proves something only if it met every fault and every outcome.
  expect(Object.entries(proxy.met).filter(([, times]) => times === 0)).toEqual([]);
  expect([...seen.keys()]).toEqual(
    expect.arrayContaining([
      'answered',
      'RangeError ran',
      'CONNECT_FAILED unreachable not-run',
      'CONNECTION_LOST connection-closed unknown',
      'CONNECTION_LOST heartbeat-timeout unknown',
      'DEADLINE_EXCEEDED not-run',
      'DEADLINE_EXCEEDED unknown',
    ]),
  );
  expect(count((outcome, times) => outcome === 'unknown' && times === 0)).toBeGreaterThan(0);
  expect(count((outcome, times) => outcome === 'unknown' && times === 1)).toBeGreaterThan(0);
  expect(seen.get('answered')).toBeGreaterThan(CALLS / 4);
}, 300_000);
