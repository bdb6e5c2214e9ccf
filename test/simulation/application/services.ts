// The application on the servers: a bank, and a gateway that calls the bank in its caller's name.
import type { CurrentCall, ServerOptions } from 'securecall';
import { Declined, type Item } from './contracts.js';
import { issuer, membersIssuer, spiffeId } from '../credentials.js';
import type { Call, Receipt, Run } from '../history.js';
import type { Database } from './database.js';
import type { Issuer } from './issuer.js';
import { sleep } from '../machine/loop.js';
import { makeCall } from './make-call.js';
import type { ServerProcess } from '../server-process.js';
import { callerContext, CLIENT_TIMES, PORT } from '../world.js';

export const BANK_URL = `wss://bank.test:${PORT}`;
export const REPLICA_URLS = [1, 2, 3].map((replica) => `wss://bank-${replica}.test:${PORT}`);
export const GATEWAY_URL = `wss://gateway.test:${PORT}`;
// The documented time within which an expiry ends a stream.
const STREAM_SLACK_MS = 250;
const POOL_SIZE = 2;

export async function serveBank(
  process: ServerProcess,
  options: ServerOptions,
  database: Database | undefined,
): Promise<void> {
  const { library, contracts, isOld } = process.release;
  const { history } = process.world;
  const unary = (id: number) => serve(process, id);
  const once = (argument: number) => {
    const serving = library.currentCall();
    const id = Number(serving.metadata.call);
    const sent = history.calls[id]!.keyed?.argument ?? id;
    history.check(argument === sent, 'own identity', `call ${id} ran with the argument ${argument}`);
    const result = serve(process, id);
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
      history.check(++querying <= POOL_SIZE || isOld, 'concurrency', `call ${id} ran beside ${querying - 1} others`);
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
    query: { concurrency: POOL_SIZE },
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
      const call = world.history.begin(script, { principal: onBehalfOf.principal, onBehalfOf, release });
      const error = await makeCall(world, call, library.currentCall().asCaller(bank));
      if (error) throw error;
    });
  const jwt = issuersOf(process).map((each) => ({ ...each, exchange }));
  const server = await process.listen({ ...options, jwt, ...(!release.isOld && { propagate: ['request'] }) });
  server.exportObject({ relay }, { contract: contracts.Gateway, service: true, require: [library.Delegation.YES] });
}

function issuersOf({ release }: ServerProcess) {
  const via = [spiffeId('shop'), spiffeId('gateway')];
  return [issuer.jwt, { ...membersIssuer.jwt, ...(!release.isOld && { via }) }];
}

function unitOfWork({ world, host }: ServerProcess) {
  return async ({ metadata }: CurrentCall, runMethod: () => Promise<void>): Promise<void> => {
    const { runs, workMs, commitFails } = world.history.calls[Number(metadata.call)]!;
    await runMethod();
    const run = runs.findLast((each) => each.host === host)!;
    await sleep(workMs);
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

function begin(process: ServerProcess, id: number) {
  const serving = process.release.library.currentCall();
  const run = process.begin(id, serving);
  const { call, principal } = run;
  const leaked = callerContext.getStore();
  process.world.history.check(leaked === undefined, 'own context', `call ${id} ran in the context of call ${leaked}`);
  const receipt: Receipt = { id, run: call.runs.length - 1, principal };
  return { call, run, receipt, serving };
}
