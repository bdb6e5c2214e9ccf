import type { IncomingMessage } from 'node:http';
import { RemoteError } from '../../errors.js';
import { every } from '../../support/clock.js';
import type { Channel } from '../../transport/channel.js';
import { SHUTTING_DOWN, INTERNAL_ERROR, type Refusal } from '../../wire/failure.js';
import { overLimit } from '../../wire/problems.js';
import { ANONYMOUS_LOGIN, CERTIFICATE_LOGIN } from '../../wire/protocol.js';
import type { Handshake, HandshakeJudge } from '../authentication/handshake.js';
import { provedDespite } from '../gate/audit.js';
import type { ServerLimits } from '../limits.js';
import { ServerConnection, type ConnectionListener, type Services } from './connection.js';

const IDLE: Refusal = { code: 'UNAVAILABLE', reason: 'idle', message: 'the connection was idle' };
const NOTHING_PROVED: Handshake = { secure: false, server: [], certificate: undefined, proxy: undefined };

/** The open connections of a server. */
export class ConnectionTable implements ConnectionListener {
  readonly connections = new Set<ServerConnection>();
  /** Those that have shown no credential. */
  readonly #anonymous = new Set<ServerConnection>();
  /** Called when the last connection has ended. */
  onEmpty: (() => void) | undefined;

  constructor(
    private readonly services: Services,
    readonly judge: HandshakeJudge,
  ) {}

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

  /** Welcomes a new WebSocket, or tells it why not. `hybridOnly`: its endpoint takes no other key exchange. */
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
    this.connections.add(connection);
    if (!handshake.certificate) this.#anonymous.add(connection);
    connection.welcome();
  }

  loggedIn(connection: ServerConnection): void {
    this.#anonymous.delete(connection);
  }

  closed(connection: ServerConnection): void {
    this.connections.delete(connection);
    this.#anonymous.delete(connection);
    if (this.connections.size === 0) this.onEmpty?.();
  }

  #noRoomFor({ certificate }: Handshake): Refusal | undefined {
    const { gatekeeper, runtime } = this.services;
    if (gatekeeper.draining) return SHUTTING_DOWN;
    const full = whyFull(runtime.limits, this.connections.size, certificate ? 0 : this.#anonymous.size);
    return full && this.#closeOneIdler() ? undefined : full;
  }

  /** Callers with tokens begin anonymous, so those who only hold connections open must not lock them out. */
  #closeOneIdler(): boolean {
    const openedBy = this.services.runtime.clock.elapsed() - this.services.runtime.limits.handshakeTimeoutMs;
    for (const connection of this.#anonymous) {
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

/** Why there is no room beside these connections. The anonymous ones count only against another of their kind. */
export function whyFull(limits: ServerLimits, all: number, anonymous: number): Refusal | undefined {
  const { maxConnections, maxAnonymousConnections } = limits;
  if (all >= maxConnections) return overLimit('maxConnections', maxConnections, 'the server has too many connections');
  if (anonymous < maxAnonymousConnections) return undefined;
  return overLimit('maxAnonymousConnections', maxAnonymousConnections, 'too many connections have no credential');
}

export function addressOf({ socket: { remoteAddress, remotePort } }: IncomingMessage): string {
  if (remoteAddress === undefined) return 'local';
  return `${remoteAddress.includes(':') ? `[${remoteAddress}]` : remoteAddress}:${remotePort}`;
}
