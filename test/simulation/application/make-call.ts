// Makes a scripted call on a stub, as an application would, and notes how it ended.
import type { RemoteError } from 'securecall';
import { Declined, type Item } from './contracts.js';
import type { Call, History, Receipt, Run } from '../history.js';
import { EPOCH, sleep } from '../machine/loop.js';
import { appContext, type World } from '../world.js';

/** Resolves to what the call threw, if it did. */
export async function makeCall(world: World, call: Call, stub): Promise<unknown> {
  const { history } = world;
  const { library, isOld } = call.release!;
  const { id, timeoutMs, cancelAfterMs } = call;
  const canceller = cancelAfterMs === undefined ? undefined : new AbortController();
  if (canceller) setTimeout(() => canceller.abort(), cancelAfterMs).unref();
  const options = {
    timeoutMs,
    // The gateway's server is to pass the request's id on.
    metadata: { call: String(id), ...(!call.onBehalfOf && { request: String(id) }) },
    ...(canceller && { signal: canceller.signal }),
    ...(call.keyed && { idempotencyKey: call.keyed.key }),
    ...(!isOld && call.waitForReady && { waitForReady: true }),
    ...(!isOld && call.detached && call.onBehalfOf && { detached: true }),
  };
  try {
    const receipt = await appContext.run(`call ${id}`, () => invoke(world, call, library.withOptions(stub, options)));
    history.end(call, { receipt });
  } catch (error) {
    if (error instanceof Declined) history.end(call, { receipt: error.receipt, thrown: true });
    else {
      const { code, reason, outcome, message } = error as RemoteError;
      const isTyped = error instanceof library.RemoteError;
      if (!isTyped) history.check(false, 'typed errors', `call ${id} threw ${(error as Error).stack}`);
      history.end(call, { failure: { code, reason, outcome, message } });
    }
    return error;
  }
}

async function invoke(world: World, call: Call, stub): Promise<Receipt> {
  const { id, method } = call;
  const checkContext = (what: string) => {
    const context = appContext.getStore();
    world.history.check(
      context === `call ${id}` || call.release!.isOld,
      'own context',
      `the ${what} of call ${id} ran in that of ${context}`,
    );
  };
  switch (method) {
    case 'statement':
      return read(world, call, await stub.statement(id));
    case 'events':
      return read(world, call, await stub.events(id, 0));
    case 'notify':
      return stub.notify(id, () => {
        checkContext('callback');
        const { request } = call.release!.library.currentCall().metadata;
        world.history.check(request === undefined, 'own identity', `the callback of call ${id} got a request id`);
        world.history.count('callback got no request id');
        return id;
      });
    case 'upload':
      return stub.upload(id, partsOf(call, checkContext));
    default:
      return stub[method](call.keyed?.argument ?? id);
  }
}

async function* partsOf({ id, items, workMs }: Call, checkContext: (what: string) => void) {
  for (let index = 0; index < items!; index++) {
    checkContext('source');
    yield id * 100 + index;
    if (workMs > 0) await sleep(workMs);
  }
}

async function read({ history }: World, call: Call, stream: AsyncIterable<Item>): Promise<Receipt> {
  call.answeredAt = call.host.time;
  call.isStreaming = true;
  let last: Item | undefined;
  for await (const item of stream) {
    const what = `call ${call.id} got ${JSON.stringify(item)}`;
    history.check(
      item.id === call.id && item.principal === (last ?? call.runs[item.run])?.principal,
      'own result',
      what,
    );
    history.check(item.position === (last?.position ?? -1) + 1, 'whole streams', `${what} after ${last?.position}`);
    history.check(!item.forbidden, 'no access after it ends', what);
    if (last && item.run !== last.run) countResumption(history, call.runs[last.run]!, call.runs[item.run]!);
    last = item;
    // A slow reader has items waiting when its stream is cut off.
    if (call.computeMs) await sleep(10 * call.computeMs);
  }
  history.check(last?.position === call.items! - 1, 'whole streams', `call ${call.id} ended at ${last?.position}`);
  return last!;
}

function countResumption(history: History, before: Run, after: Run): void {
  history.count('resumed');
  history.countIf('resumed on another replica', before.host !== after.host);
  history.countIf('resumed after a deploy', before.life.closedAt <= after.startedAt);
  history.countIf('resumed after an expiry', before.expiresAt <= EPOCH + after.startedAt);
}
