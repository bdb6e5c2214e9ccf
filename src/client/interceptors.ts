import { observers } from '../calls/observer.js';
import { OutgoingCall, type CallOrigin } from '../calls/outgoing-call.js';
import type { Runtime } from '../calls/runtime.js';
import type { Metadata } from '../calls/scope.js';
import { CALLBACK_DEFAULTS } from '../exports/inherited.js';
import { isAttachment } from '../references/attachments.js';
import { checkCallOptions, type StubState } from '../references/stub-state.js';
import { holdErrors } from '../support/dispose.js';
import { dropPromise } from '../support/maybe-async.js';
import { isA, isPlainPrototype, prototypeOf } from '../wire/values/realms.js';
import type { ClientCall, Settings } from './options.js';

/**
 * Takes a call through the client's interceptors. The deadline starts, and the arguments are captured, before the first
 * interceptor.
 */
export function intercept(
  settings: Settings,
  stub: StubState,
  method: string,
  given: readonly unknown[],
  metadata: Metadata,
  create: (metadata: Metadata) => OutgoingCall,
): Promise<unknown> {
  const { scopes, callInterceptors } = settings;
  // The call keeps the caller's scope and context, wherever an interceptor runs `next`.
  const scope = scopes.getStore();
  const origin: CallOrigin = { context: scopes.capture(), startedAt: settings.clock.elapsed() };
  const { name, endpoints } = stub.target.references()[0]!;
  let held: HeldCall | undefined;
  let isMade = false;
  let call: ClientCall;

  const step = async (index: number): Promise<unknown> => {
    if (index === 0) {
      const args = settings.interceptorsSeeArgs ? copyArguments(given, settings) : given;
      call = Object.freeze({ object: name, method, args, metadata: { ...metadata } });
    }
    const interceptor = callInterceptors[index];
    if (interceptor) return interceptor(call, () => dropPromise(step(index + 1)));
    isMade = true;
    held?.succeeded(undefined);
    checkCallOptions({ metadata: call.metadata }, 'an interceptor');
    const outgoing = create({ ...call.metadata });
    outgoing.observer = observers.get(call);
    outgoing.observer?.headedFor(endpoints[0]);
    return outgoing.start(call.args, origin);
  };

  const answer = step(0);
  if (isMade) return answer;
  const waiting = (held = new HeldCall(settings, stub, method, undefined, settings.callDefaults, scope));
  const release = (): void => waiting.succeeded(undefined);
  answer.then(release, release);
  return waiting.start([], origin).then(() => answer);
}

/** Stands for a call that an interceptor has not let through yet, and fails at its deadline or cancellation. */
class HeldCall extends OutgoingCall {
  readonly standing = { peerPrincipals: [], problem: () => undefined };
  protected readonly outer = CALLBACK_DEFAULTS;

  protected dispatch(): void {}

  protected override obstacle(): string {
    return ', while an interceptor held the call';
  }
}

/** Copies the data in a call's arguments, so that the caller's later changes do not travel. Other objects are kept. */
export function copyArguments(args: readonly unknown[], { limits }: Runtime): unknown[] {
  return copyOf(args, limits.maxDepth, new Map()) as unknown[];
}

function copyOf(value: unknown, depth: number, copies: Map<object, object>): unknown {
  if (typeof value !== 'object' || value === null || depth < 0) return value;
  if (isAttachment(value)) {
    holdErrors(value);
    return value;
  }
  if (copies.has(value)) return copies.get(value);
  const copy = (part: unknown): unknown => copyOf(part, depth - 1, copies);
  const prototype = prototypeOf(value);
  if (Array.isArray(value) || isPlainPrototype(prototype)) {
    const fields = Array.isArray(value) ? value.slice() : (Object.setPrototypeOf({ ...value }, prototype) as object);
    copies.set(value, fields);
    for (const [key, part] of Object.entries(fields)) Reflect.set(fields, key, copy(part));
    return fields;
  }
  if (prototype === Map.prototype) return new Map([...(value as Map<unknown, unknown>)].map(([k, v]) => [k, copy(v)]));
  if (prototype === Set.prototype) return new Set([...(value as Set<unknown>)].map(copy));
  if (prototype === Date.prototype) return new Date(value as Date);
  // A Buffer's own `slice` would give a view and not a copy.
  if (isA(value, Uint8Array)) return Uint8Array.prototype.slice.call(value);
  return prototype === ArrayBuffer.prototype || ArrayBuffer.isView(value) ? structuredClone(value) : value;
}
