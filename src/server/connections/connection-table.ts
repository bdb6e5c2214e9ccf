import type { IncomingMessage } from 'node:http';
import { RemoteError } from '../../errors.js';
import { every } from '../../support/clock.js';
import type { Channel } from '../../transport/channel.js';
import { SHUTTING_DOWN, INTERNAL_ERROR, type Refusal } from '../../wire/failure.js';
import { ANONYMOUS_LOGIN, CERTIFICATE_LOGIN } from '../../wire/protocol.js';
import type { Handshake, HandshakeJudge } from '../authentication/handshake.js';
import { provedDespite } from '../gate/audit.js';
import { ConnectionCount } from './connection-count.js';
import { ServerConnection, type ConnectionListener, type Services } from './connection.js';

const IDLE: Refusal = { code: 'UNAVAILABLE', reason: 'idle', message: 'the connection was idle' };
const NOTHING_PROVED: Handshake = { secure: false, server: [], certificate: undefined, proxy: undefined };

/** The open connections of a server. */
export class ConnectionTable implements ConnectionListener {
  readonly #count: ConnectionCount<ServerConnection>;
  /** Called when the last connection has ended. */
  onEmpty: (() => void) | undefined;

  constructor(
    private readonly services: Services,
    readonly judge: HandshakeJudge,
  ) {
    this.#count = new ConnectionCount(services.runtime.limits, (anonymous) => this.#closeOneIdler(anonymous));
  }

  get connections(): ReadonlySet<ServerConnection> {
    return this.#count.all;
  }

  /** Starts the timers, and returns what stops them. */
  startTimers(idleTimeoutMs: number): (() => void)[] {
    const { clock, heartbeatMs } = this.services.runtime;
    const closeIdle = (): void => {
      const elapsed = clock.elapsed();
      for (const { session } of [...this.connections])
        if (session.idleMs(elapsed) >= idleTimeoutMs) session.close(IDLE);
    };
    return [
      every(clock, heartbeatMs, () => [...this.connections].forEach(({ session }) => session.beat())),
      every(clock, idleCheckMs(idleTimeoutMs), closeIdle),
    ];
  }

  /**
   * Welcomes a new WebSocket, or closes it with the reason. `hybridOnly` means that the endpoint takes no other key
   * exchange.
   */
  accept(
    channel: Channel,
    request: IncomingMessage,
    ownPrincipals: readonly string[] | undefined,
    hybridOnly: boolean,
  ): void {
    let handshake = NOTHING_PROVED;
    let refusal: Refusal | undefined;
    try {
      handshake = this.judge.judge(request, ownPrincipals, hybridOnly);
    } catch (error) {
      refusal = error instanceof RemoteError ? error : INTERNAL_ERROR;
    }
    const connection = new ServerConnection(this.services, this, channel, handshake, addressOf(request));
    const login = connection.loginOf(handshake.certificate ? CERTIFICATE_LOGIN : ANONYMOUS_LOGIN)!;
    const lapse = login.proof.lapse(this.services.runtime.clock.now());
    refusal ??= lapse ?? this.#noRoomFor(handshake);
    if (refusal) {
      connection.gate.refused(refusal, provedDespite(lapse, login));
      return connection.session.close(refusal);
    }
    this.#count.add(connection, !handshake.certificate);
    connection.welcome();
  }

  loggedIn(connection: ServerConnection): void {
    this.#count.identified(connection);
  }

  closed(connection: ServerConnection): void {
    this.#count.remove(connection);
    if (this.connections.size === 0) this.onEmpty?.();
  }

  #noRoomFor({ certificate }: Handshake): Refusal | undefined {
    return this.services.gatekeeper.draining ? SHUTTING_DOWN : this.#count.noRoomFor(!certificate);
  }

  /** A new connection is spared, since it may be about to log in. */
  #closeOneIdler(anonymous: Iterable<ServerConnection>): boolean {
    const openedBy = this.services.runtime.clock.elapsed() - this.services.runtime.limits.handshakeTimeoutMs;
    for (const connection of anonymous) {
      if (connection.openedAt > openedBy) break;
      if (!connection.session.isIdle) continue;
      connection.session.close(IDLE);
      return true;
    }
    return false;
  }
}

/** How often a server looks for connections that have been unused for too long. */
export function idleCheckMs(idleTimeoutMs: number): number {
  return Math.min(idleTimeoutMs / 4, 30_000);
}

export function addressOf({ socket: { remoteAddress, remotePort } }: IncomingMessage): string {
  if (remoteAddress === undefined) return 'local';
  return `${remoteAddress.includes(':') ? `[${remoteAddress}]` : remoteAddress}:${remotePort}`;
}
