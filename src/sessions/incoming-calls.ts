import type { Login } from '../access/login.js';
import type { CallRequest } from '../calls/call.js';
import {
  dispatch,
  WAITING_CALL_BYTES,
  type Backpressure,
  type CallScheduler,
  type Carrier,
  type OnceLedger,
} from '../calls/dispatch.js';
import type { Gate } from '../calls/gate.js';
import { DEADLINE_PASSED, type IncomingCall } from '../calls/incoming-call.js';
import type { Report } from '../calls/thrown.js';
import { isMetadata } from '../references/stub-state.js';
import type { ConnectionLink } from '../streams/link.js';
import { IdTable } from '../support/id-table.js';
import { isRecord } from '../support/options.js';
import { asRefusal, failureOf, type Refusal } from '../wire/failure.js';
import type { Message } from '../wire/message.js';
import { checkedOnceKey, type OnceKey } from '../wire/once-key.js';
import { malformed, overLimit, tooLarge } from '../wire/problems.js';
import { DESCRIBE_METHOD, Flag, Kind } from '../wire/protocol.js';
import { RecentHeads } from '../wire/recent-heads.js';
import type { Payload } from '../wire/values/payload.js';
import { ArgumentShare, type ArgumentPool } from './argument-pool.js';
import type { Marshaller } from './marshaller.js';

type CallHead = [
  login: number,
  object: string,
  method: string,
  timeoutMs?: number | null,
  metadata?: Record<string, string> | null,
  key?: OnceKey,
];

interface CallMessage extends CallRequest {
  readonly message: Message;
}

/** What an end of a connection serves calls with. */
export interface Serving {
  readonly gate: Gate;
  /** The memory for arguments that this connection shares with other connections. */
  readonly argumentPool: ArgumentPool | undefined;
  readonly scheduler?: CallScheduler;
  /** The principals of the peer's certificate. */
  readonly certificateNames?: readonly string[] | undefined;
  readonly isShared?: boolean;
  readonly backpressure?: Backpressure;
  readonly ledger?: OnceLedger;
  keptAnswerSent?(recordId: string): void;
  loginOf(id: number): Login | undefined;
  /** Answers a request for a service's hints. Returns false to have the request refused like any other call. */
  describe?(callId: number, objectId: string): boolean;
}

const CANCELLED: Refusal = { code: 'CANCELLED', reason: undefined, message: 'the caller cancelled the call' };

/** Carries the calls that the peer makes over one connection. */
export class IncomingCalls implements Carrier<CallMessage> {
  readonly calls = new IdTable<IncomingCall>();
  /** The time from which the deadlines of a frame's calls count. The clock is read once for them all. */
  receivedAt: number | undefined;
  callsAwaitingTurn = 0;
  /** The memory that the calls' arguments take. */
  readonly #arguments: ArgumentShare;
  #heads: RecentHeads<CallHead> | undefined;

  constructor(
    private readonly link: ConnectionLink,
    private readonly marshaller: Marshaller,
    private readonly serving: Serving,
  ) {
    this.#arguments = new ArgumentShare(serving.argumentPool);
  }

  get scheduler(): CallScheduler | undefined {
    return this.serving.scheduler;
  }

  get certificateNames(): readonly string[] | undefined {
    return this.serving.certificateNames;
  }

  get backpressure(): Backpressure | undefined {
    return this.serving.backpressure;
  }

  get isShared(): boolean | undefined {
    return this.serving.isShared;
  }

  /**
   * Whether to stop reading for now. Calls that wait only for time will make room, so the next call need not be
   * refused.
   */
  get isBacklogged(): boolean {
    if (this.callsAwaitingTurn === 0) return false;
    const { runtime, usage } = this.link;
    const { maxCalls, maxBufferedBytes } = runtime.limits;
    if (this.calls.size >= maxCalls || usage.bufferedBytes > maxBufferedBytes / 4) return true;
    return this.#arguments.isRunningLow;
  }

  get ledger(): OnceLedger | undefined {
    return this.serving.ledger;
  }

  receive(message: Message): void {
    const { serving } = this;
    const { id } = message;
    if (this.calls.get(id)) throw malformed('a call has the id of one that is still running');
    let head: CallHead;
    try {
      head = message.callHead((this.#heads ??= new RecentHeads()), parseHead);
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

  keep(call: IncomingCall, { message }: CallMessage): void {
    const { runtime, usage } = this.link;
    const { maxMessageBytes, maxBufferedBytes } = runtime.limits;
    if (message.unreadBytes > maxMessageBytes) throw tooLarge('the value', maxMessageBytes);
    const weight = WAITING_CALL_BYTES + message.weight + message.unreadBytes;
    if (usage.bufferedBytes + weight > maxBufferedBytes) {
      throw overLimit('maxBufferedBytes', maxBufferedBytes, 'the calls that wait take too much memory');
    }
    this.#arguments.checkRoom(weight);
    message.detach();
    call.weight = weight;
    this.#hold(weight);
  }

  decode(call: IncomingCall, { message }: CallMessage): unknown {
    if (call.weight > 0) this.#hold(-call.weight);
    call.weight = 0;
    message.shared = this.#arguments;
    const args = this.marshaller.open(message, call);
    call.weight = message.weight;
    this.#hold(call.weight);
    return args;
  }

  encode(call: IncomingCall, result: unknown): Payload {
    return this.marshaller.encode(result, 'result', call);
  }

  convert(_: IncomingCall, kept: Payload): Payload {
    return kept;
  }

  keptAnswerSent(recordId: string): void {
    this.serving.keptAnswerSent?.(recordId);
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
    this.#hold(-weight);
  }

  #hold(weight: number): void {
    this.#arguments.hold(weight);
    this.link.usage.bufferedBytes += weight;
  }
}

function parseHead(head: unknown): CallHead {
  if (
    Array.isArray(head) &&
    typeof head[0] === 'number' &&
    typeof head[1] === 'string' &&
    typeof head[2] === 'string'
  ) {
    // Only a map is a key. Anything else in its place is a further entry, which a receiver ignores.
    if (head.length > 5) head[5] = isRecord(head[5]) ? checkedOnceKey(head[5]) : undefined;
    const timeoutMs: unknown = head[3];
    const timeoutFits = timeoutMs == null || (typeof timeoutMs === 'number' && timeoutMs >= 0);
    if (timeoutFits && (head[4] == null || isMetadata(head[4]))) return head as CallHead;
  }
  throw malformed('a call starts with [login, object, method, timeoutMs, metadata]');
}
