// Makes a scripted call on a stub, as an application would, and notes how it ended.
import type { RemoteError } from 'securecall';
import { Declined, type Item } from './contracts.js';
import type { Call, Receipt } from '../history.js';
import { sleep } from '../machine/loop.js';
import { callerContext, type World } from '../world.js';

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
    const receipt = await callerContext.run(id, () => invoke(world, call, library.withOptions(stub, options)));
    history.end(call, { receipt });
  } catch (error) {
    if (error instanceof Declined) history.end(call, { receipt: error.receipt, thrown: true });
    else {
      const { code, reason, outcome, message, stack } = error as RemoteError;
      history.check(error instanceof library.RemoteError, 'typed errors', `call ${id} threw ${stack}`);
      history.end(call, { failure: { code, reason, outcome, message } });
    }
    return error;
  }
}

async function invoke(world: World, call: Call, stub): Promise<Receipt> {
  const { id, method } = call;
  const checkContext = (what: string) => {
    const context = callerContext.getStore();
    world.history.check(
      context === id || call.release!.isOld,
      'own context',
      `the ${what} of call ${id} ran in that of call ${context}`,
    );
  };
  switch (method) {
    case 'statement':
      return read(world, call, await stub.statement(id));
    case 'events':
      return read(world, call, await stub.events(id, 0));
    case 'notify':
      return stub.notify(id, () => (checkContext('callback'), id));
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
    if (last && item.run !== last.run) history.count('resumed');
    last = item;
    // A slow reader has items waiting when its stream is cut off.
    if (call.computeMs) await sleep(10 * call.computeMs);
  }
  history.check(last?.position === call.items! - 1, 'whole streams', `call ${call.id} ended at ${last?.position}`);
  return last!;
}
