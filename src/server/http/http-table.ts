import type { Server } from 'node:http';
import type { Socket } from 'node:net';
import type { IncomingCall } from '../../calls/incoming-call.js';
import type { Stats } from '../../sessions/session.js';
import { every } from '../../support/clock.js';
import type { Handshakes } from '../../transport/node/handshakes.js';
import { SHUTTING_DOWN, type Refusal } from '../../wire/failure.js';
import { serviceId } from '../../wire/protocol.js';
import type { HandshakeJudge } from '../authentication/handshake.js';
import { ConnectionCount } from '../connections/connection-count.js';
import { addressOf, idleCheckMs } from '../connections/connection-table.js';
import type { Services } from '../connections/connection.js';
import { claimRequests } from './claim.js';
import { HttpConnection, type HttpHost, type HttpSite } from './connection.js';
import { LINGER_MS, Reply } from './reply.js';
import { routeOf, type TraceHeaders } from './request.js';
import { serve, type Callers } from './serve.js';
import { TokenLogins } from './token-logins.js';
import { UnreadAnswers } from './unread-answers.js';

/** Tokens are verified anew this often, so that a token does not outlive a key that its issuer has withdrawn. */
const TOKEN_MEMORY_MS = 60_000;

/** What the table needs of its server beyond the services. */
export interface HttpSettings {
  readonly idleTimeoutMs: number;
  readonly traceHeaders: TraceHeaders | undefined;
  readonly isReady: () => boolean;
}

/** The HTTP connections of a server, on all its endpoints. */
export class HttpTable implements HttpHost, Callers {
  readonly tokens: TokenLogins;
  readonly unread: UnreadAnswers;
  readonly idleTimeoutMs: number;
  readonly traceHeaders: TraceHeaders | undefined;
  readonly isReady: () => boolean;
  /** A connection stays here until its socket has closed and its methods have returned. */
  readonly #connections = new Map<Socket, HttpConnection>();
  /** The open connections on which a call has been admitted. The others still count as handshakes. */
  readonly #admitted: ConnectionCount<HttpConnection>;
  /** The connections that the server still waits for while it drains. */
  #draining: { readonly busy: Set<HttpConnection>; readonly done: () => void } | undefined;

  constructor(
    readonly services: Services,
    readonly judge: HandshakeJudge,
    private readonly handshakes: Handshakes,
    settings: HttpSettings,
  ) {
    ({ idleTimeoutMs: this.idleTimeoutMs, traceHeaders: this.traceHeaders, isReady: this.isReady } = settings);
    const { limits, logger } = services.runtime;
    this.#admitted = new ConnectionCount(limits, (anonymous) => this.#dropOneIdler(anonymous));
    this.unread = new UnreadAnswers(limits.maxUnreadBytes!, () => this.#connections.values(), logger);
    this.tokens = new TokenLogins(services);
  }

  /** Serves the requests for services below `path`. Returns what ends the claim. */
  claim(server: Server, path: string, site: HttpSite): () => void {
    const prefix = path.endsWith('/') ? path : `${path}/`;
    // Node's default of five seconds would close connections just as a balancer uses them again.
    if (!site.isShared) server.keepAliveTimeout = Math.ceil(Math.min(this.idleTimeoutMs, 2 ** 30));
    return claimRequests(server, (request, response, expectsContinue) => {
      const route = routeOf(request, prefix);
      if (!route || (site.isShared && !this.services.exports.find(serviceId(route.service)))) return false;
      const { socket } = request;
      // Node goes on parsing what it had read before the socket was destroyed.
      if (socket.destroyed) return true;
      let connection = this.#connections.get(socket);
      if (!connection) {
        connection = new HttpConnection(this, socket, site, addressOf(request));
        this.#connections.set(socket, connection);
      }
      void serve(new Reply(request, response, connection, expectsContinue), route, connection, this);
      return true;
    });
  }

  /** Starts the timers, and returns what stops them. */
  startTimers(): (() => void)[] {
    const { clock } = this.services.runtime;
    // Node times an idle connection only once the system has taken all of its last answer.
    const closeUnread = (): void => {
      const endedBy = clock.elapsed() - this.idleTimeoutMs;
      for (const { reply, socket } of this.#connections.values())
        if (reply && reply.endedAt <= endedBy) socket.destroy();
    };
    return [
      every(clock, TOKEN_MEMORY_MS, () => this.tokens.clear()),
      every(clock, idleCheckMs(this.idleTimeoutMs), closeUnread),
    ];
  }

  /** Writes an answer that is ready, and says whether one is still to come. The socket must then not be upgraded. */
  owesAnswer(socket: Socket): boolean {
    const reply = this.#connections.get(socket)?.reply;
    reply?.flush();
    return reply?.ended === false;
  }

  /**
   * The socket has become a WebSocket, as a socket from a proxy's pool may, and no longer counts as an HTTP connection.
   */
  upgraded(socket: Socket): void {
    const connection = this.#connections.get(socket);
    if (connection) this.#admitted.remove(connection);
  }

  noRoomFor({ isAnonymous }: HttpConnection): Refusal | undefined {
    return this.#admitted.noRoomFor(isAnonymous);
  }

  admitted(connection: HttpConnection): void {
    if (!connection.isAnonymous) this.#admitted.identified(connection);
    if (connection.isAdmitted) return;
    connection.isAdmitted = true;
    this.#admitted.add(connection, connection.isAnonymous);
    this.handshakes.done(connection.socket);
  }

  workEnded(connection: HttpConnection): void {
    if (connection.socket.destroyed) {
      this.#admitted.remove(connection);
      if (connection.calls.size === 0) this.#connections.delete(connection.socket);
    }
    const draining = this.#draining;
    if (connection.isIdle && draining?.busy.delete(connection) && draining.busy.size === 0) draining.done();
  }

  calls(): IncomingCall[] {
    return [...this.#connections.values()].flatMap(({ calls }) => [...calls]);
  }

  addTo(stats: Stats): Stats {
    stats.connections += this.#admitted.all.size;
    stats.logins += this.tokens.size;
    for (const { calls, stream, heldBytes } of this.#connections.values()) {
      stats.calls += calls.size;
      stats.streams += stream?.ended === false ? 1 : 0;
      stats.bufferedBytes += heldBytes;
    }
    return stats;
  }

  /** Makes the next answer on each connection its last, so that its caller connects anew and no call fails. */
  retireAll(): void {
    for (const connection of this.#connections.values()) connection.retiring = true;
  }

  /** Resolves when the calls that are running now have been answered. */
  drained(): Promise<void> {
    const busy = new Set([...this.#connections.values()].filter(({ isIdle }) => !isIdle));
    if (busy.size === 0) return Promise.resolve();
    return new Promise((done) => (this.#draining = { busy, done }));
  }

  /** Fails the calls that are left. An idle connection to a shared port is the application's, and stays. */
  close(): void {
    for (const connection of [...this.#connections.values()]) {
      const { socket, site, isIdle } = connection;
      connection.abortCalls(SHUTTING_DOWN, true);
      if (socket.destroyed || (site.isShared && isIdle)) continue;
      socket.once(
        'close',
        this.services.runtime.clock.after(LINGER_MS, () => socket.destroy()),
      );
      socket.destroySoon();
    }
  }

  #dropOneIdler(anonymous: Iterable<HttpConnection>): boolean {
    for (const connection of anonymous) {
      if (!connection.isIdle) continue;
      this.#admitted.remove(connection);
      // On a shared port the socket may be carrying the application's request, so it stays open. Its next call has to
      // find room anew.
      if (connection.site.isShared) connection.isAdmitted = false;
      else connection.socket.destroy();
      return true;
    }
    return false;
  }
}
