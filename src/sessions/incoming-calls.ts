import type { Login } from '../access/login.js';
import type { CallRequest } from '../calls/call.js';
import { dispatch, type Carrier } from '../calls/dispatch.js';
import type { Gate } from '../calls/gate.js';
import { DEADLINE_PASSED, type IncomingCall } from '../calls/incoming-call.js';
import type { Report } from '../calls/thrown.js';
import { isMetadata } from '../references/stub-state.js';
import type { ConnectionLink } from '../streams/link.js';
import { IdTable } from '../support/id-table.js';
import { isRecord } from '../support/options.js';
import { asRefusal, failureOf, type Refusal } from '../wire/failure.js';
import type { Message } from '../wire/message.js';
import type { OnceKey } from '../wire/once-key.js';
import { malformed, overLimit } from '../wire/problems.js';
import { DESCRIBE_METHOD, Flag, Kind } from '../wire/protocol.js';
import { RecentHeads } from '../wire/recent-heads.js';
import type { Payload } from '../wire/values/payload.js';
import type { Marshaller } from './marshaller.js';

export type CallHead = [
  login: number,
  object: string,
  method: string,
  timeoutMs?: number | null,
  metadata?: Record<string, string> | null,
  key?: OnceKey,
];

export interface CallMessage extends CallRequest {
  readonly message: Message;
}

/** What an end of a connection serves calls with. */
export interface Serving {
  readonly gate: Gate;
  loginOf(id: number): Login | undefined;
  /** Answers a request for a service's hints. Returns false to have the request refused like any other call. */
  describe?(callId: number, objectId: string): boolean;
}

const CANCELLED: Refusal = { code: 'CANCELLED', reason: undefined, message: 'the caller cancelled the call' };

/** Carries the calls that the peer makes over one connection, and runs them as they come. */
export class IncomingCalls implements Carrier<CallMessage> {
  readonly calls = new IdTable<IncomingCall>();
  /** The time from which the deadlines of a frame's calls count. The clock is read once for them all. */
  receivedAt: number | undefined;
  #heads: RecentHeads<CallHead> | undefined;

  constructor(
    protected readonly link: ConnectionLink,
    private readonly marshaller: Marshaller,
    private readonly serving: Serving,
  ) {}

  /** Whether to stop reading for now. Only a server has calls that wait. */
  get isBacklogged(): boolean {
    return false;
  }

  receive(message: Message): void {
    const { serving } = this;
    const { id } = message;
    if (this.calls.get(id)) throw malformed('a call has the id of one that is still running');
    let head: CallHead;
    try {
      head = message.callHead((this.#heads ??= new RecentHeads()), this);
    } catch (error) {
      serving.gate.refused(asRefusal(error));
      return this.fail(id, { failure: failureOf(asRefusal(error), 'not-run') });
    }
    if (head[2] === DESCRIBE_METHOD && serving.describe?.(id, head[1])) return;
    const request: CallMessage = {
      id,
      login: serving.loginOf(head[0]),
      object: head[1],
      method: head[2],
      deadline: head[3] == null ? Infinity : (this.receivedAt ??= this.link.runtime.clock.elapsed()) + head[3],
      metadata: head[4] ?? undefined,
      isRepeat: (message.flags & Flag.REPEAT) !== 0,
      resumes: (message.flags & Flag.RESUME) !== 0,
      onceKey: head[5],
      message,
    };
    dispatch(request, serving.gate, this);
  }

  parseHead(head: unknown): CallHead {
    if (
      Array.isArray(head) &&
      typeof head[0] === 'number' &&
      typeof head[1] === 'string' &&
      typeof head[2] === 'string'
    ) {
      // Only a map is a key. Anything else in its place is a further entry, which a receiver ignores.
      if (head.length > 5 && !isRecord(head[5])) head[5] = undefined;
      const timeoutMs: unknown = head[3];
      const timeoutFits = timeoutMs == null || (typeof timeoutMs === 'number' && timeoutMs >= 0);
      if (timeoutFits && (head[4] == null || isMetadata(head[4]))) return head as CallHead;
    }
    throw malformed('a call starts with [login, object, method, timeoutMs, metadata]');
  }

  cancel(message: Message): void {
    const timedOut = message.unreadBytes > 0 && message.head() === 'deadline';
    this.calls.get(message.id)?.abort(timedOut ? DEADLINE_PASSED : CANCELLED, false);
  }

  full(): Refusal | undefined {
    const { maxCalls } = this.link.runtime.limits;
    return this.calls.size < maxCalls ? undefined : overLimit('maxCalls', maxCalls, 'too many calls are in flight');
  }

  begin(call: IncomingCall): undefined {
    this.calls.add(call);
    this.link.usage.work(1);
  }

  decode(call: IncomingCall, { message }: CallMessage): unknown {
    const args = this.marshaller.open(message, call);
    call.weight = message.weight;
    this.hold(call.weight);
    return args;
  }

  encode(call: IncomingCall, result: unknown): Payload {
    return this.marshaller.encode(result, 'result', call);
  }

  convert(_: IncomingCall, kept: Payload): Payload {
    return kept;
  }

  send(call: IncomingCall, encoded: Payload): void {
    this.marshaller.sendOnce(Kind.RESULT, call.id, encoded, call);
  }

  fail(id: number, { failure, payload }: Report): void {
    this.link.outbox.fail(Kind.ERROR, id, failure, payload);
  }

  finished(call: IncomingCall): void {
    this.calls.remove(call);
    this.link.usage.work(-1);
  }

  freed(weight: number): void {
    this.hold(-weight);
  }

  protected hold(weight: number): void {
    this.link.usage.bufferedBytes += weight;
  }
}
