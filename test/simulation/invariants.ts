// What must be true of a finished simulation. What must be true at one moment is checked in that moment: identity and
// access in server-process.ts, and async context and streams in services.ts and make-call.ts.
import type { Stats } from 'securecall';
import type { Caller } from './application/caller.js';
import { ONCE_METHODS, UNITS_OF_WORK } from './application/contracts.js';
import { HTTP_CALLER } from './application/http-caller.js';
import type { Cluster } from './cluster.js';
import { spiffeId } from './credentials.js';
import type { Answer, Call, Failure, Run } from './history.js';
import { NETWORK_FAULTS } from './themes.js';
import { TURN_MS, type World } from './world.js';

const HARMLESS_TWICE = ['balance', 'events'];
const STREAMS = ['statement', 'events'];
const REFUSALS = ['UNAUTHENTICATED', 'ACCESS_DENIED', 'UNSUPPORTED_CONSTRAINT'];
const NEVER = ['INTERNAL', 'PROTOCOL_ERROR', 'INVALID_ARGUMENT', 'NO_SUCH_METHOD'];
/** The reasons that `waitForReady` is to outwait. */
const PASSING = ['unreachable', 'unknown-host', 'connect-timeout', 'shutting-down', 'audit-failed'];

const LOST_CONNECTIONS = [...NETWORK_FAULTS, 'freeze'] as const;

type Check = (holds: unknown, invariant: string, detail: string) => void;

/** Calls that began at or after `recoveredAt` met no fault. */
export function checkCalls(world: World, recoveredAt: number): void {
  for (const call of world.history.calls) {
    const check: Check = (holds, invariant, detail) =>
      world.history.check(holds, invariant, `call ${call.id} ${detail}`);
    const { ending } = call;
    checkRuns(world, call, check);
    checkTime(call, check);
    checkStart(world, call, check);
    countFeatures(world, call);
    if (ending && 'receipt' in ending) checkAnswer(world, call, ending, check);
    else if (ending) checkFailure(world, call, ending.failure, world.calm || call.startedAt >= recoveredAt, check);
  }
}

const ranWhere = ({ runs }: Call) => `ran ${runs.length} times (${runs.map((run) => run.host.name)})`;

const hasEffect = (run: Run) => !run.inTransaction || run.committedAt !== undefined;

function checkRuns({ sharesDatabase }: World, call: Call, check: Check): void {
  const { runs, method, doomed, keyed } = call;
  check(runs.filter(hasEffect).length <= 1 || HARMLESS_TWICE.includes(method), 'at most once', ranWhere(call));
  check(!doomed || runs.length === 0, 'own identity', `ran although ${doomed}`);
  const isHonoured = sharesDatabase && runs.every((run) => !run.isOld);
  check(!keyed || isHonoured || runs.length === 0, 'at most once', 'ran where its key could not be honoured');
  const unfinished = runs.find((run) => run.host.alive && run.endedAt === undefined);
  check(!unfinished, 'nothing left', `still runs on ${unfinished?.host.name}`);
}

/** Where no connection was harmed, a server hears of a cancellation, and a client of a refusal, at once. */
function checkStart({ struck, network }: World, call: Call, check: Check): void {
  const { refusal, endedAt = Infinity, release } = call;
  const [run] = call.runs;
  if (!run || run.isOld || release?.isOld || LOST_CONNECTIONS.some((fault) => struck.has(fault))) return;
  // A frozen server cannot tell how long a call has lain in its socket.
  if (run.host.frozenUntil > 0) return;
  const lateMs = run.startedAt - endedAt;
  const isAwaited = lateMs <= 2 * network.maxLatencyMs + TURN_MS;
  check(isAwaited, 'no work that nobody waits for', `began ${lateMs} ms after it had ended`);
  const wasDenied = refusal?.code === 'ACCESS_DENIED' && refusal.at <= run.startedAt;
  const askedAround = wasDenied && refusal.host !== run.host && refusal.host.alive;
  check(!askedAround, 'a denial is final', `was denied by ${refusal?.host.name} and ran on ${run.host.name}`);
}

function countFeatures({ history, theme, network }: World, call: Call): void {
  const { runs, method, refusal, onBehalfOf, ending, endedAt = Infinity } = call;
  const [run] = runs;
  const code = ending && 'failure' in ending ? ending.failure.code : undefined;
  const wasQueued = theme.name === 'queue' && network.maxLatencyMs === 1 && endedAt > call.startedAt + TURN_MS;
  history.countIf('cancelled in the queue', wasQueued && code === 'CANCELLED' && !run && !refusal);
  if (!run || run.isOld || call.release?.isOld) return;
  history.countIf('run anew', runs.length > 1 && method === 'settle');
  history.countIf('failed over', refusal?.reason === 'audit-failed' && refusal.host !== run.host);
  history.countIf('waited for ready', call.waitForReady && run.life.startedAt > call.startedAt + TURN_MS);
  history.countIf('ran with via', call.via);
  history.countIf('ran with a shared token source', call.sharesSource);
  history.countIf('stream committed', method === 'statement' && run.committedAt);
  if (!onBehalfOf) return;
  history.count('request id passed on');
  const outlived = endedAt > onBehalfOf.call.endedAt! + TURN_MS;
  history.countIf('detached call outlived its caller', call.detached && outlived && !code);
  history.countIf('call ended with its caller', !call.detached && code === 'CANCELLED');
}

/** The calls that are one request: the call itself, and those of the same caller with the same idempotency key. */
function sameRequest({ history }: World, call: Call): Call[] {
  const { keyed, method, principal } = call;
  if (!keyed) return [call];
  return history.calls.filter(
    (each) => each.keyed?.key === keyed.key && each.method === method && each.principal === principal,
  );
}

export function checkKeys(world: World): void {
  for (const call of world.history.calls.filter(({ keyed }) => keyed)) {
    const ids = sameRequest(world, call).flatMap(({ runs, id }) => runs.filter(hasEffect).map(() => id));
    world.history.check(ids.length <= 1, 'at most once', `calls ${ids} took effect with one key`);
  }
}

function checkTime(call: Call, check: Check): void {
  const { host, ending, answeredAt, onBehalfOf } = call;
  if (!ending) return check(!host.alive, 'every call ends', 'never ended');
  const ownDeadline = call.startedAt + call.timeoutMs;
  const isDetached = call.detached && !call.release?.isOld;
  const deadline = onBehalfOf && !isDetached ? Math.min(ownDeadline, onBehalfOf.deadline) : ownDeadline;
  // A call that is made after its parent has ended inherits nothing.
  const hasParent = onBehalfOf && call.startedAt < onBehalfOf.deadline;
  const dueAt = Math.max(hasParent ? deadline : ownDeadline, host.frozenUntil, host.busyUntil);
  check(answeredAt! <= dueAt + 1, 'every call ends', `was due at ${dueAt} and ended at ${answeredAt}`);
  if (!onBehalfOf || !isDetached || !('failure' in ending)) return;
  const { code } = ending.failure;
  const wasCutShort =
    code === 'CANCELLED' ? host.alive : code === 'DEADLINE_EXCEEDED' && answeredAt! < ownDeadline - 100;
  check(!wasCutShort, 'detached calls', `ended with its caller, as ${code}`);
}

function checkAnswer(world: World, call: Call, { receipt, thrown }: Answer, check: Check): void {
  const first = sameRequest(world, call).find(({ id }) => id === receipt.id);
  const run = first?.runs[receipt.run];
  const isOwn = run?.principal === receipt.principal && first?.keyed?.argument === call.keyed?.argument;
  check(isOwn, 'own result', `by ${call.principal} got ${JSON.stringify(receipt)}`);
  if (!first || !run) return;
  if (first !== call) world.history.count('answer replayed');
  const shouldThrow = first.throws && !STREAMS.includes(call.method);
  check(!thrown === !shouldThrow, 'own result', thrown ? 'threw' : 'should have thrown');
  if (!run.inTransaction && (!UNITS_OF_WORK.includes(call.method) || run.isOld)) return;
  const isCommitted = (run.committedAt ?? Infinity) <= call.endedAt!;
  check(
    isCommitted === !thrown,
    'answer after commit',
    thrown ? 'threw and committed' : 'was answered before its commit',
  );
}

function checkFailure(world: World, call: Call, failure: Failure, metNoFault: boolean, check: Check): void {
  const { code, reason, outcome, message } = failure;
  const request = sameRequest(world, call);
  const hasRun = request.some(({ runs }) => runs.length > 0);
  const isTrue = { 'not-run': call.runs.length === 0, ran: hasRun, unknown: true }[outcome];
  check(isTrue, 'true outcome', `ended as ${outcome} and ${ranWhere(call)}`);
  if (call.doomed || (call.commitFails && outcome === 'ran')) return;
  if (reason === 'key-reused' && request.some(({ keyed }) => keyed?.argument !== call.keyed?.argument)) return;
  if (call.keyed && code === 'UNSUPPORTED_OPERATION' && (world.mixed || !world.sharesDatabase)) return;
  const mayLoseAnswers = (['kill', 'deploy', 'outage', 'sickDatabase'] as const).some((kind) => world.struck.has(kind));
  if (['answer-lost', 'commit-failed'].includes(reason!) && mayLoseAnswers) return;
  check(!NEVER.includes(code), 'typed errors', `failed with ${code}: ${message}`);
  check(!isUndeserved(world, call, failure), 'no refusal without cause', `was refused: ${message}`);
  check(!metNoFault || call.mayFail, 'recovery', `failed with no fault in force: ${message}`);
  if (call.release?.isOld !== false) return;

  const hadTimeLeft = call.answeredAt! < call.startedAt + call.timeoutMs;
  const gaveUp = call.waitForReady && hadTimeLeft && outcome === 'not-run' && PASSING.includes(reason!);
  check(!gaveUp, 'waiting for ready', `gave up early: ${message}`);
  // Its replica is still there, and nothing but the network is wrong.
  const isSettleable =
    ONCE_METHODS.includes(call.method) &&
    !world.mixed &&
    world.history.troubled.size === 0 &&
    !world.struckBeside(LOST_CONNECTIONS);
  const isInDoubt =
    outcome === 'unknown' && hadTimeLeft && !['CANCELLED', 'DEADLINE_EXCEEDED', 'UNAUTHENTICATED'].includes(code);
  check(!isSettleable || !isInDoubt, 'once calls are answered', `ended as unknown: ${message}`);
  const isResumable = call.method === 'events' && call.isStreaming && !world.mixed;
  check(
    !isResumable || (code !== 'CONNECTION_LOST' && reason !== 'shutting-down'),
    'streams resume',
    `ended: ${message}`,
  );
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
