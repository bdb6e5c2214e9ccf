import type { Runtime } from '../calls/runtime.js';
import { messageOf, RemoteError } from '../errors.js';
import type { ConnectionLink } from '../streams/link.js';
import type { StreamTable } from '../streams/stream-table.js';
import { printable } from '../support/text.js';
import { connectionLost, type Channel } from '../transport/channel.js';
import { Heartbeat } from '../transport/heartbeat.js';
import { Inbox, type Recipient } from '../transport/inbox.js';
import { Outbox } from '../transport/outbox.js';
import { Usage } from '../transport/usage.js';
import { failureOf, INTERNAL_ERROR, parseFailure, type Refusal } from '../wire/failure.js';
import type { Message } from '../wire/message.js';
import { malformed } from '../wire/problems.js';
import { FIRST_IGNORABLE_KIND, Kind } from '../wire/protocol.js';
import { IncomingCalls, type Serving } from './incoming-calls.js';
import { Marshaller } from './marshaller.js';
import { OutgoingCalls } from './outgoing-calls.js';
import { ReferenceTable, type Referencing } from './reference-table.js';

/** What is in use now. With nothing going on and no connection open, all are zero. */
export interface Stats {
  /** Open connections. */
  connections: number;
  /** Calls in flight, in either direction. */
  calls: number;
  /** Open streams, in either direction. */
  streams: number;
  /** Callbacks and returned objects, held by either end. */
  references: number;
  /** Tokens and grants in use on connections. */
  logins: number;
  /** Bytes that were received and are still in use, or that wait to be sent. */
  bufferedBytes: number;
}

/** What differs between a client's end of a connection and a server's. */
export interface End extends Serving, Referencing {
  /** Whether to read no more until the peer has taken some of what it was sent. */
  readonly congested: boolean;
  /** Whether the peer is a server, or a client that has had a call admitted. Little is kept for any other peer. */
  readonly isPeerAdmitted: boolean;
  /** Handles the kinds of message that only one end receives. Returns false for any other. */
  control(message: Message): boolean;
  /** Work has begun or has all ended, or something held has been let go. */
  workChanged(): void;
  closed(why: Refusal): void;
}

const SILENT = connectionLost('the peer stopped answering heartbeats', 'heartbeat-timeout');

/** One end of a connection. A session puts the parts together, and hands each message to the right part. */
export class Session implements ConnectionLink, Recipient {
  readonly outbox: Outbox;
  readonly usage = new Usage(() => this.ended ?? this.end.workChanged());
  readonly references: ReferenceTable;
  readonly streams: StreamTable;
  readonly incoming: IncomingCalls;
  readonly outgoing: OutgoingCalls;
  /** Why the session has ended. */
  ended: Refusal | undefined;
  readonly #marshaller: Marshaller;
  readonly #inbox: Inbox;
  readonly #heartbeat: Heartbeat;
  #idleSince = 0;
  #awaitingPong: (() => void)[] | undefined;

  constructor(
    readonly runtime: Runtime,
    readonly channel: Channel,
    private readonly end: End,
    makeIncoming = (link: ConnectionLink, marshaller: Marshaller) => new IncomingCalls(link, marshaller, end),
  ) {
    this.outbox = new Outbox(channel, runtime.limits.maxBufferedBytes, (why) => this.#drop(why));
    const link = { runtime, outbox: this.outbox, usage: this.usage };
    this.references = new ReferenceTable(link, end);
    const marshaller = (this.#marshaller = new Marshaller(link, this.references));
    this.streams = marshaller.streams;
    this.incoming = makeIncoming(link, marshaller);
    this.outgoing = new OutgoingCalls(link, marshaller);
    this.#inbox = new Inbox(channel, this, runtime.clock);
    this.#heartbeat = new Heartbeat(channel, this.outbox, this.#inbox);
  }

  get congested(): boolean {
    return this.end.congested;
  }

  get backlogged(): boolean {
    return this.incoming.isBacklogged;
  }

  /** The bytes that were received and are still in use, or that wait to be sent. */
  get heldBytes(): number {
    return this.#inbox.heldBytes + this.usage.bufferedBytes + this.outbox.unsentBytes;
  }

  /** Whether closing would disturb nothing. */
  get isIdle(): boolean {
    return this.usage.busy + this.streams.size + this.references.size === 0;
  }

  listen(): void {
    this.channel.listen({
      frame: (frame) => {
        this.incoming.receivedAt = undefined;
        this.outbox.respond(() => this.#inbox.push(frame));
      },
      closed: (why) => {
        if (why.code !== 'CONNECTION_LOST' && !this.ended) this.end.gate.refused(why);
        this.#inbox.finish(() => this.#finish(why, false));
      },
    });
  }

  receive(message: Message): void {
    const { kind, id } = message;
    switch (kind) {
      case Kind.CALL:
        return this.incoming.receive(message);
      case Kind.RESULT:
        return this.outgoing.result(message);
      case Kind.ERROR:
        return this.outgoing.error(message);
      case Kind.CANCEL:
        return this.incoming.cancel(message);
      case Kind.SHAPE:
        if (!this.end.isPeerAdmitted) throw malformed('a shape was sent before any call was admitted');
        return this.#marshaller.receiveShape(message);
      case Kind.RELEASE:
        return this.references.release(message.head() as string);
      case Kind.CLOSE:
        return this.#finish(parseFailure(message.head()), true);
      case Kind.PING:
        return void this.outbox.write(Kind.PONG, 0, id);
      case Kind.CONFIRM:
        return void this.outbox.write(Kind.CONFIRMED, 0, id);
      case Kind.PONG:
        return this.#endPings();
    }
    if (this.streams.handle(message) || this.end.control(message) || kind >= FIRST_IGNORABLE_KIND) return;
    const unknown: Refusal = { code: 'UNSUPPORTED_OPERATION', reason: 'unknown-kind', message: `unknown kind ${kind}` };
    this.outbox.fail(Kind.ERROR, id, failureOf(unknown, 'not-run'));
  }

  broken(error: unknown): void {
    const { gate } = this.end;
    if (error instanceof RemoteError) gate.refused(error);
    else this.runtime.logger.error({ peer: gate.peer, error: printable(messageOf(error)) }, 'a connection failed');
    this.close(error instanceof RemoteError ? error : INTERNAL_ERROR);
  }

  /** How long the session has been idle, as far as regular calls to this method can tell. */
  idleMs(elapsed: number): number {
    if (this.usage.touched || !this.isIdle) this.#idleSince = elapsed;
    this.usage.touched = false;
    return elapsed - this.#idleSince;
  }

  /** Resolves when the peer has answered a ping, or the session has ended. */
  ping(): Promise<void> {
    if (this.ended) return Promise.resolve();
    this.outbox.write(Kind.PING, 0, 0);
    return new Promise((resolve) => (this.#awaitingPong ??= []).push(resolve));
  }

  beat(): void {
    this.#heartbeat.beat(() => this.#drop(SILENT));
  }

  /** Answers every call that was begun, and then tells the peer that the rest did not run. */
  close(why: Refusal): void {
    if (this.ended) return;
    this.#inbox.stop();
    for (const call of this.incoming.calls.list()) call.abort(why, true);
    this.outbox.fail(Kind.CLOSE, 0, failureOf(why, 'not-run'));
    this.outbox.flush();
    this.#finish(why, false);
  }

  #endPings(): void {
    for (const resolve of this.#awaitingPong?.splice(0) ?? []) resolve();
  }

  /** Ends the session without telling the peer, which would not hear. */
  #drop(why: Refusal): void {
    this.#finish(why, false);
    this.channel.close(false);
  }

  /** `noneRan` is true if the peer has said that the calls which it has not answered did not run. */
  #finish(why: Refusal, noneRan: boolean): void {
    if (this.ended) return;
    this.ended = why;
    this.outbox.closed = true;
    this.#endPings();
    this.references.lose(why);
    this.#inbox.stop();
    this.channel.close(true);
    this.end.closed(why);
    for (const call of this.incoming.calls.list()) {
      // A client that closes has cancelled its calls, and will repeat none.
      if (why.code === 'CANCELLED') call.abort(why, false);
      else call.connectionLost(why);
    }
    this.streams.endAll(why);
    this.references.endAll(why);
    this.outgoing.failAll(why, noneRan);
  }
}

export function statsOf(connections: Iterable<{ session: Session; loginCount: number; heldBytes?: number }>): Stats {
  const stats = { connections: 0, calls: 0, streams: 0, references: 0, logins: 0, bufferedBytes: 0 };
  for (const { session, loginCount, heldBytes = session.heldBytes } of connections) {
    stats.connections++;
    stats.calls += session.incoming.calls.size + session.outgoing.calls.size;
    stats.streams += session.streams.size;
    stats.references += session.references.size;
    stats.logins += loginCount;
    stats.bufferedBytes += heldBytes;
  }
  return stats;
}
