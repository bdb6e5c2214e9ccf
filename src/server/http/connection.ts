import type { Socket } from 'node:net';
import type { Caller } from '../../access/allow.js';
import { Login } from '../../access/login.js';
import type { Gate } from '../../calls/gate.js';
import type { IncomingCall } from '../../calls/incoming-call.js';
import { ArgumentShare } from '../connections/argument-pool.js';
import { nextTurn } from '../../support/node/turns.js';
import { errorOf, type Refusal } from '../../wire/failure.js';
import { overLimit } from '../../wire/problems.js';
import type { Handshake } from '../authentication/handshake.js';
import type { AnonymousHolder } from '../connections/anonymous-memory.js';
import { connectionAgeMs, type Services } from '../connections/connection.js';
import { isSameHandshake } from './token-logins.js';
import type { UnreadAnswers } from './unread-answers.js';

/** The table that a connection belongs to. */
export interface HttpHost {
  readonly services: Services;
  readonly idleTimeoutMs: number;
  readonly unread: UnreadAnswers;
  isReady(): boolean;
  /** Why a connection on which no call has been admitted yet cannot be kept. */
  noRoomFor(connection: HttpConnection): Refusal | undefined;
  admitted(connection: HttpConnection): void;
  /** A call or a reply has ended, or the socket has closed. */
  workEnded(connection: HttpConnection): void;
}

/** The endpoint on which a request came. */
export interface HttpSite {
  /** Whether the port is the application's. */
  readonly isShared: boolean;
  /** Whether the endpoint takes only the hybrid key exchange. */
  readonly hybridOnly: boolean;
  /** The principals of the certificate in use, if the port is this server's own. */
  ownPrincipals(): readonly string[] | undefined;
}

const HUNG_UP: Refusal = { code: 'CANCELLED', reason: undefined, message: 'the caller hung up' };

/** A socket that has carried a request for a service. The limits of a WebSocket connection apply here too. */
export class HttpConnection implements AnonymousHolder {
  readonly services: Services;
  readonly idleTimeoutMs: number;
  readonly gate: Gate;
  readonly ownPrincipals: readonly string[] | undefined;
  /** There is more than one call only if a method has outlived its answer. */
  readonly calls = new Set<IncomingCall>();
  readonly onClose = new Set<() => void>();
  /** The latest reply, until the system has taken all of its bytes. */
  reply: { readonly ended: boolean; readonly endedAt: number; flush(): void } | undefined;
  stream: { readonly ended: boolean } | undefined;
  /** The memory that the arguments of the connection's calls take. */
  readonly arguments: ArgumentShare;
  /**
   * The bytes that were written and not yet taken by the system. `unreadSince` orders connections by how long they have
   * waited.
   */
  unreadBytes = 0;
  unreadSince = 0;
  /** The caller of the latest call. */
  caller: Caller | undefined;
  isAdmitted = false;
  /** Whether the connection has shown no credential so far. */
  isAnonymous = true;
  /** Whether the next reply is the connection's last. */
  retiring = false;
  hasGivenLastAnswer = false;
  failedLogins = 0;
  /** The requests that have come out of turn. */
  pipelined = 0;
  readonly #retiresAt: number;
  #droppedFor: Refusal | undefined;
  #own: { readonly handshake: Handshake; readonly login: Login } | undefined;

  constructor(
    readonly host: HttpHost,
    readonly socket: Socket,
    readonly site: HttpSite,
    peer: string,
  ) {
    ({ services: this.services, idleTimeoutMs: this.idleTimeoutMs } = host);
    this.arguments = new ArgumentShare(this.services.argumentPool);
    this.ownPrincipals = site.ownPrincipals();
    this.#retiresAt = this.services.runtime.clock.elapsed() + connectionAgeMs(this.services);
    this.gate = this.services.gatekeeper.gateFor(peer, () => host.admitted(this));
    // Node closes the socket as soon as the caller has closed its half.
    socket.prependListener('end', () => this.reply?.flush());
    socket.once('close', () => {
      this.reply = undefined;
      host.unread.remove(this);
      this.services.anonymousMemory.forget(this);
      for (const call of [...this.calls]) call.connectionLost(HUNG_UP);
      for (const task of this.onClose) task();
      host.workEnded(this);
    });
  }

  /** A stranger gets one answer for each handshake. A balancer moves only new connections to a ready replica. */
  get staysOpen(): boolean {
    const { clock } = this.services.runtime;
    return this.isAdmitted && !this.retiring && this.host.isReady() && clock.elapsed() < this.#retiresAt;
  }

  get isIdle(): boolean {
    return !this.reply && this.calls.size === 0;
  }

  get heldBytes(): number {
    return this.arguments.held + this.unreadBytes;
  }

  /** Notes who makes the request that has just come. */
  calledBy(caller: Caller): void {
    this.caller = caller;
    if (!this.isAnonymous || caller.principals.length === 0) return;
    this.isAnonymous = false;
    this.services.anonymousMemory.forget(this);
  }

  drop(why: Refusal): void {
    this.#droppedFor = why;
    this.gate.refused(why);
    nextTurn(() => {
      this.abortCalls(why, true);
      this.socket.destroy();
    });
  }

  /** Gives the login of a caller without a token. Through a proxy, each request may come from another caller. */
  loginOf(handshake: Handshake): Login {
    if (this.#own && isSameHandshake(this.#own.handshake, handshake)) return this.#own.login;
    const { authenticator } = this.services;
    const proof = handshake.certificate ? authenticator.certificate(handshake) : authenticator.anonymous(handshake);
    this.#own = { handshake, login: new Login(proof) };
    return this.#own.login;
  }

  abortCalls(why: Refusal, tellCaller: boolean): void {
    for (const call of [...this.calls]) call.abort(why, tellCaller);
    this.reply?.flush();
  }

  /** Sets the memory that a call's arguments take. Throws if there is no room. */
  weigh(call: IncomingCall, weight: number): void {
    const { maxBufferedBytes } = this.services.runtime.limits;
    const more = weight - call.weight;
    if (this.arguments.held + more > maxBufferedBytes) {
      throw overLimit('maxBufferedBytes', maxBufferedBytes, 'the arguments take too much memory');
    }
    this.arguments.checkRoom(more);
    this.arguments.hold(more);
    call.weight = weight;
    this.#grew();
    // A dropped connection ends only in the next turn, and its call must not begin meanwhile.
    if (this.#droppedFor) throw errorOf(this.#droppedFor);
  }

  /** Counts bytes that are about to be written. Returns what to call when the system has taken them. */
  awaitsReading(bytes: number): () => void {
    if (!this.socket.destroyed) this.host.unread.add(this, bytes);
    this.#grew();
    return () => this.host.unread.remove(this, bytes);
  }

  replied(reply: object): void {
    if (this.reply === reply) this.reply = this.stream = undefined;
    this.host.workEnded(this);
  }

  #grew(): void {
    if (this.isAnonymous && !this.#droppedFor && !this.socket.destroyed) this.services.anonymousMemory.count(this);
  }
}
