import type { Flight, OutgoingCall } from '../calls/outgoing-call.js';
import type { ConnectionLink } from '../streams/link.js';
import { IdTable } from '../support/id-table.js';
import { invalidArgument } from '../support/options.js';
import { asRefusal, failureOf, parseFailure, type Refusal } from '../wire/failure.js';
import type { Message } from '../wire/message.js';
import { overLimit } from '../wire/problems.js';
import { DESCRIBE_METHOD, Flag, Kind, MAX_HEAD_BYTES } from '../wire/protocol.js';
import { pack } from '../wire/writer.js';
import type { Marshaller } from './marshaller.js';

/** Carries the calls that this end makes over one connection. */
export class OutgoingCalls implements Flight {
  readonly calls = new IdTable<OutgoingCall>();
  #lastId = 0;
  /** How many results may yet come for calls that were cancelled. Any other result for an unknown call is not read. */
  #lateResults = 0;

  constructor(
    private readonly link: ConnectionLink,
    private readonly marshaller: Marshaller,
  ) {}

  /** Throws, with nothing sent, if the call is over a limit. */
  send(call: OutgoingCall, head: Uint8Array): void {
    const { link, calls } = this;
    const { maxCalls } = link.runtime.limits;
    if (calls.size >= maxCalls) throw overLimit('maxCalls', maxCalls, 'too many calls are in flight');
    if (head.length > MAX_HEAD_BYTES) throw invalidArgument('the name of the method is too long');
    const id = (this.#lastId = calls.freeId(this.#lastId));
    const flags = (call.mayHaveRun ? Flag.REPEAT : 0) | (call.resumes ? link.outbox.peerFlags & Flag.RESUME : 0);
    this.marshaller.send(Kind.CALL, flags, id, head, call.payload!, call);
    call.flight = this;
    call.id = id;
    call.ticket = link.outbox.lastTicket;
    calls.add(call);
    link.usage.work(1);
  }

  result(message: Message): void {
    const call = this.calls.get(message.id);
    if (!call) {
      if (this.#lateResults === 0) return;
      this.#lateResults--;
      return this.marshaller.discard(message);
    }
    // Anyone may ask for a service's hints, so that answer shows no admission.
    this.marshaller.wasAdmitted ||= call.method !== DESCRIBE_METHOD;
    try {
      call.succeeded(this.marshaller.open(message, call));
    } catch (error) {
      call.reject(failureOf(asRefusal(error), 'ran'));
    }
    this.#remove(call);
  }

  error(message: Message): void {
    const call = this.calls.get(message.id);
    if (!call) return;
    const failure = parseFailure(message.head());
    const thrown = this.marshaller.openThrown(message, call);
    this.#remove(call);
    call.failed(failure, thrown);
  }

  cancel(call: OutgoingCall, timedOut: boolean): void {
    this.link.outbox.write(Kind.CANCEL, 0, call.id, timedOut ? pack('deadline') : undefined);
    this.#lateResults++;
    this.#remove(call);
  }

  /** `noneRan` is true if the peer has said that it answered every call that it began. */
  failAll(why: Refusal, noneRan: boolean): void {
    for (const call of this.calls.list()) {
      if (call.flight !== this) continue;
      this.#remove(call);
      call.failed(failureOf(why, noneRan || call.ticket > this.link.outbox.framesSent ? 'not-run' : 'unknown'));
    }
  }

  #remove(call: OutgoingCall): void {
    this.calls.remove(call);
    call.flight = undefined;
    this.link.usage.work(-1);
  }
}
