// What must be true of a finished simulation. What must be true at one moment is checked in that moment: identity and
// access in server-process.ts, and async context and streams in services.ts and make-call.ts.
import type { Stats } from 'securecall';
import type { Caller } from './application/caller.js';
import { HTTP_CALLER } from './application/http-caller.js';
import type { Cluster } from './cluster.js';
import { spiffeId } from './credentials.js';
import type { Call, Failure } from './history.js';
import type { World } from './world.js';

const HARMLESS_TWICE = ['balance'];
const REFUSALS = ['UNAUTHENTICATED', 'ACCESS_DENIED', 'UNSUPPORTED_CONSTRAINT'];
const PASSING = ['unreachable', 'unknown-host', 'connect-timeout', 'shutting-down', 'audit-failed'];
const NEVER = ['INTERNAL', 'PROTOCOL_ERROR', 'INVALID_ARGUMENT', 'NO_SUCH_METHOD'];

/** Calls that began at or after `recoveredAt` met no fault. */
export function checkCalls(world: World, recoveredAt: number): void {
  const { history } = world;
  for (const call of history.calls) {
    const { id, runs, ending, host } = call;
    const check = (holds: unknown, invariant: string, detail: string) =>
      history.check(holds, invariant, `call ${id} ${detail}`);
    const ranWhere = `ran ${runs.length} times (${runs.map((run) => run.host.name)})`;
    check(runs.length <= 1 || HARMLESS_TWICE.includes(call.method), 'at most once', ranWhere);
    check(!call.doomed || runs.length === 0, 'own identity', `ran although ${call.doomed}`);
    const unfinished = runs.find((run) => run.host.alive && run.endedAt === undefined);
    check(!unfinished, 'nothing left', `still runs on ${unfinished?.host.name}`);
    if (!ending) {
      check(!host.alive, 'every call ends', 'never ended');
      continue;
    }
    const dueAt = Math.max(call.startedAt + call.timeoutMs, host.frozenUntil);
    check(call.answeredAt! <= dueAt + 1, 'every call ends', `was due at ${dueAt} and ended at ${call.answeredAt}`);
    if ('receipt' in ending) {
      const { receipt } = ending;
      const isOwn = receipt.id === id && receipt.principal === call.principal && receipt.run in runs;
      check(isOwn, 'own result', `by ${call.principal} got ${JSON.stringify(receipt)}`);
      const run = runs[receipt.run];
      const isCommitted =
        call.method !== 'book' || ending.thrown || run?.isOld || run!.committedAt! <= call.answeredAt!;
      check(isCommitted, 'answer after commit', 'was answered although its unit of work had not committed');
      const shouldThrow = call.throws && call.method !== 'statement';
      check(!ending.thrown === !shouldThrow, 'own result', ending.thrown ? 'threw' : 'should have thrown');
      continue;
    }
    const { code, reason, outcome, message } = ending.failure;
    const mustFail = call.doomed !== undefined || (call.commitFails && outcome === 'ran');
    const isTrue = { 'not-run': runs.length === 0, ran: runs.length > 0, unknown: true }[outcome];
    check(isTrue, 'true outcome', `ended as ${outcome} and ${ranWhere}`);
    if (mustFail) continue;
    check(!NEVER.includes(code), 'typed errors', `failed with ${code}: ${message}`);
    check(!isUndeserved(world, call, ending.failure), 'no refusal without cause', `was refused: ${message}`);
    const gaveUp =
      call.waitForReady && call.release?.isOld === false && call.answeredAt! < call.startedAt + call.timeoutMs;
    check(
      !gaveUp || !PASSING.includes(reason!) || outcome !== 'not-run',
      'waiting for ready',
      `gave up early: ${message}`,
    );
    if (call.mayFail) continue;
    check(!world.calm && call.startedAt < recoveredAt, 'recovery', `failed with no fault in force: ${message}`);
  }
}

function isUndeserved({ history: { troubled } }: World, call: Call, { code, reason }: Failure): boolean {
  // A brief token or grant can expire on the way.
  if (!REFUSALS.includes(code) || reason === 'token-expired' || reason === 'grant-expired') return false;
  const throughGateway = call.method === 'relay' || call.onBehalfOf;
  return (
    !troubled.has(call.principal) &&
    !troubled.has((call.onBehalfOf?.call ?? call).via!) &&
    !(throughGateway && troubled.has(spiffeId('gateway')))
  );
}

/** With no call under way, only connections and logins may be left. Once the clients have closed, not even those. */
export function checkStats(world: World, cluster: Cluster, callers: readonly Caller[], closed: boolean): void {
  const check = (name: string, stats: Stats | undefined, allowed: Partial<Stats>) => {
    for (const [member, count] of Object.entries(stats ?? {})) {
      // This one counts what has happened, and not what is held.
      if (member === 'shedCalls') continue;
      world.history.check(count <= (allowed[member] ?? 0), 'nothing left', `${name} has ${count} ${member}`);
    }
  };
  const open = closed ? {} : { connections: Infinity, logins: Infinity };
  for (const { host, client } of [...callers, ...cluster.living()]) {
    check(`the client of ${host.name}`, client?.stats(), open);
  }
  for (const { host, server } of cluster.living()) {
    // HTTP has no heartbeat, so a half-open connection stays until it is idle. Its tokens are remembered for a minute.
    const http = world.network.sockets.filter((each) => each.host === host && each.peer?.host.name === HTTP_CALLER);
    const connections = http.filter((each) => !each.destroyed).length;
    check(`the server of ${host.name}`, server?.stats(), { connections, logins: http.length && Infinity, ...open });
  }
}

/** Once everything has been closed, each process must be free to end. */
export function checkClosed({ history, loop }: World): void {
  for (const { host, dueAt } of loop.heldOpen()) {
    history.check(false, 'nothing left', `a timer holds ${host.name} open until ${dueAt}`);
  }
}
