// The application on the servers: a bank, and a gateway that calls the bank in its caller's name.
import type { CurrentCall, ServerOptions } from 'securecall';
import { Declined, UNITS_OF_WORK, type Item } from './contracts.js';
import { issuer, membersIssuer, spiffeId } from '../credentials.js';
import type { Call, Receipt, Run } from '../history.js';
import type { Database } from './database.js';
import type { Issuer } from './issuer.js';
import { sleep } from '../machine/loop.js';
import { makeCall } from './make-call.js';
import type { ServerProcess } from '../server-process.js';
import { appContext, CLIENT_TIMES, PORT } from '../world.js';

export const BANK_URL = `wss://bank.test:${PORT}`;
export const REPLICA_URLS = [1, 2, 3].map((replica) => `wss://bank-${replica}.test:${PORT}`);
export const GATEWAY_URL = `wss://gateway.test:${PORT}`;
// The documented time within which an expiry ends a stream.
const STREAM_SLACK_MS = 250;

export async function serveBank(
  process: ServerProcess,
  options: ServerOptions,
  database: Database | undefined,
): Promise<void> {
  const { library, contracts, isOld } = process.release;
  const { history, random, theme } = process.world;
  const poolSize = theme.name === 'queue' ? random.between(1, 2) : 2;
  const unary = (id: number) => serve(process, id);
  const once = (argument: number) => {
    const serving = library.currentCall();
    const id = Number(serving.metadata.call);
    const sent = history.calls[id]!.keyed?.argument ?? id;
    history.check(argument === sent, 'own identity', `call ${id} ran with the argument ${argument}`);
    const result = serve(process, id);
    history.countIf('once method ran on release 0.2', isOld);
    history.countIf('once method called by release 0.2', history.calls[id]!.release?.isOld);
    if (database && !isOld && serving.method === 'settle') database.write(serving, history.calls[id]!.runs.at(-1)!);
    return result;
  };
  const actors = [spiffeId('gateway')];
  let querying = 0;
  const bank = {
    pay: unary,
    balance: unary,
    approve: unary,
    book: unary,
    transfer: once,
    settle: once,
    async query(id: number) {
      history.check(++querying <= poolSize || isOld, 'concurrency', `call ${id} ran beside ${querying - 1} others`);
      history.countIf('every slot taken', querying === poolSize);
      return unary(id).finally(() => querying--);
    },
    statement: (id: number) => itemsOf(process, id, 0),
    events: (id: number, from: number) => itemsOf(process, id, from),
    upload: (id: number, parts: AsyncIterable<number>) =>
      serve(process, id, async (call) => {
        const received: number[] = [];
        for await (const part of parts) received.push(part);
        const whole = received.length === call.items && received.every((part, index) => part === id * 100 + index);
        history.check(whole, 'whole streams', `call ${id} uploaded ${received.join()}`);
      }),
    notify: (id: number, callback: (id: number) => Promise<number>) =>
      serve(process, id, async () => {
        const answer = await callback(id).finally(() => callback[Symbol.dispose]());
        history.check(answer === id, 'own result', `call ${id} reached the callback of call ${answer}`);
      }),
    account: () => library.byReference({ withdraw: unary }, { contract: contracts.Account }),
  };
  const authorize = (_call, id: number) => sleep(history.calls[id]!.workMs).then(() => true);
  const newer = {
    book: { around: unitOfWork(process) },
    statement: { around: unitOfWork(process) },
    query: { concurrency: poolSize },
    settle: { transactional: database !== undefined },
  };
  const methods = { approve: { authorize }, ...(!isOld && newer) };
  const server = await process.listen({
    ...options,
    jwt: issuersOf(process),
    policy: process.policy.value,
    http: true,
    ...(database && !isOld && { onceStore: database.storeFor(process.host) }),
  });
  server.exportObject(bank, { contract: contracts.Bank, service: true, actors, methods });
}

export async function serveGateway(process: ServerProcess, options: ServerOptions, { exchange }: Issuer) {
  const { world, release, identity, trust } = process;
  const { library, contracts } = release;
  const client = library.createClient({
    ...CLIENT_TIMES,
    identity: identity.value,
    trust: trust.value,
    logger: world.logger,
  });
  process.client = client;
  const bank = client.service(BANK_URL, contracts.Bank);
  const relay = (id: number) =>
    serve(process, id, async ({ workMs, timeoutMs, detached }, onBehalfOf) => {
      const script = { method: ['pay', 'balance', 'transfer', 'settle'][id % 4]!, workMs, timeoutMs, detached };
      const origin = { principal: onBehalfOf.principal, onBehalfOf, release };
      const serving = library.currentCall();
      if (!release.isOld && origin.principal.startsWith('jwt:') && world.random.chance(0.2)) {
        const call = world.history.begin(script, { ...origin, doomed: 'its token is for another audience' });
        void makeCall(world, call, serving.asCaller(bank, { audience: 'elsewhere' }));
      }
      // A stub that is made for each request shares its plans with those of other callers' requests.
      const stub = world.random.chance(0.5) ? bank : library.withOptions(bank, { timeoutMs });
      const error = await makeCall(world, world.history.begin(script, origin), serving.asCaller(stub));
      if (error) throw error;
    });
  const jwt = issuersOf(process).map((each) => ({ ...each, exchange }));
  const server = await process.listen({ ...options, jwt });
  server.exportObject({ relay }, { contract: contracts.Gateway, service: true, require: [library.Delegation.YES] });
}

function issuersOf({ release }: ServerProcess) {
  const via = [spiffeId('shop'), spiffeId('gateway')];
  return [issuer.jwt, { ...membersIssuer.jwt, ...(!release.isOld && { via }) }];
}

function unitOfWork({ world, host }: ServerProcess) {
  return async ({ metadata }: CurrentCall, runMethod: () => Promise<void>): Promise<void> => {
    const { id, runs, workMs, commitFails } = world.history.calls[Number(metadata.call)]!;
    await appContext.run(`unit ${id}`, runMethod);
    const run = runs.findLast((each) => each.host === host)!;
    await sleep(workMs);
    world.history.countIf('commit failed', commitFails);
    if (commitFails) throw new Error('the commit failed');
    run.committedAt = host.time;
  };
}

/** The body of every method that gives one result. */
async function serve(process: ServerProcess, id: number, task?: (call: Call, run: Run) => Promise<void>) {
  const { call, run, receipt } = begin(process, id);
  try {
    process.host.compute(call.computeMs ?? 0);
    const workMs = call.workMs + process.slowerByMs;
    if (workMs > 0) await sleep(workMs);
    await task?.(call, run);
    checkContext(process, run);
    const later = process.release.library.currentCall().metadata.call;
    process.world.history.check(later === String(id), 'own context', `call ${id} went on as call ${later}`);
    if (call.throws) throw new Declined(receipt);
    return receipt;
  } finally {
    run.endedAt = process.host.time;
  }
}

function itemsOf(process: ServerProcess, id: number, from: number): AsyncIterable<Item> {
  const { call, run, receipt, serving } = begin(process, id);
  const { host, world } = process;
  const isResumed = call.method === 'events' && !call.release!.isOld && !run.isOld;
  // A generator that is never read does not run its `finally`, and has nothing to clean up.
  run.endedAt = run.startedAt;
  return (async function* () {
    run.endedAt = undefined;
    try {
      for (let position = from; position < call.items!; position++) {
        if (call.workMs > 0) await sleep(call.workMs);
        checkContext(process, run);
        const isClosing = host.time > process.closedAt;
        const isTold = run.isOld || !isClosing || serving.draining!.aborted;
        world.history.check(isTold, 'prompt deploys', `call ${id} was not told that its server is closing`);
        const closed = isResumed && isClosing ? 'its server was closing' : undefined;
        yield { ...receipt, position, forbidden: process.forbids(run, serving, STREAM_SLACK_MS) ?? closed };
      }
    } finally {
      run.endedAt = host.time;
    }
  })();
}

function checkContext({ world: { history } }: ServerProcess, { call, isOld }: Run): void {
  const unit = UNITS_OF_WORK.includes(call.method) && !isOld ? `unit ${call.id}` : undefined;
  const context = appContext.getStore();
  history.check(context === unit, 'own context', `call ${call.id} ran in the context of ${context}`);
  history.countIf('ran in a unit of work', unit);
}

function begin(process: ServerProcess, id: number) {
  const serving = process.release.library.currentCall();
  const run = process.begin(id, serving);
  const { call, principal } = run;
  checkContext(process, run);
  const receipt: Receipt = { id, run: call.runs.length - 1, principal };
  return { call, run, receipt, serving };
}
