import { WAITING_CALL_BYTES, type Backpressure, type ServerCarrier } from '../../calls/dispatch.js';
import type { IncomingCall } from '../../calls/incoming-call.js';
import { IncomingCalls, type CallHead, type CallMessage, type Serving } from '../../sessions/incoming-calls.js';
import type { Marshaller } from '../../sessions/marshaller.js';
import type { ConnectionLink } from '../../streams/link.js';
import { checkOnceKey } from '../../wire/once-key.js';
import { overLimit, tooLarge } from '../../wire/problems.js';
import type { Ledger } from '../once/ledger.js';
import type { Scheduler } from '../scheduling/scheduler.js';
import { ArgumentShare, type ArgumentPool } from './argument-pool.js';

/** The connection that the calls come over. */
interface Host extends Serving, Backpressure {
  /** The principals of the peer's certificate. */
  readonly certificateNames: readonly string[] | undefined;
  readonly isShared: boolean;
  keptAnswerSent(recordId: string): void;
}

/** The calls that a client makes over one connection. Unlike callbacks, they may wait, and may have a `once` key. */
export class ServedCalls extends IncomingCalls implements ServerCarrier<CallMessage> {
  readonly scheduler: Scheduler;
  readonly ledger: Ledger;
  callsAwaitingTurn = 0;
  /** The memory that the calls' arguments take. */
  readonly #arguments: ArgumentShare;

  constructor(
    link: ConnectionLink,
    marshaller: Marshaller,
    private readonly host: Host,
    services: { scheduler: Scheduler; ledger: Ledger; argumentPool: ArgumentPool },
  ) {
    super(link, marshaller, host);
    this.scheduler = services.scheduler;
    this.ledger = services.ledger;
    this.#arguments = new ArgumentShare(services.argumentPool);
  }

  get certificateNames(): readonly string[] | undefined {
    return this.host.certificateNames;
  }

  get backpressure(): Backpressure {
    return this.host;
  }

  get isShared(): boolean {
    return this.host.isShared;
  }

  /** Calls that wait only for time will make room, so reading pauses and the next call need not be refused. */
  override get isBacklogged(): boolean {
    if (this.callsAwaitingTurn === 0) return false;
    const { runtime, usage } = this.link;
    const { maxCalls, maxBufferedBytes } = runtime.limits;
    if (this.calls.size >= maxCalls || usage.bufferedBytes > maxBufferedBytes / 4) return true;
    return this.#arguments.isRunningLow;
  }

  override parseHead(given: unknown): CallHead {
    const head = super.parseHead(given);
    if (head[5]) checkOnceKey(head[5]);
    return head;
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
    this.hold(weight);
  }

  override decode(call: IncomingCall, request: CallMessage): unknown {
    if (call.weight > 0) this.hold(-call.weight);
    call.weight = 0;
    request.message.shared = this.#arguments;
    return super.decode(call, request);
  }

  keptAnswerSent(recordId: string): void {
    this.host.keptAnswerSent(recordId);
  }

  protected override hold(weight: number): void {
    this.#arguments.hold(weight);
    super.hold(weight);
  }
}
