import type { Socket } from 'node:net';
import type { Clock } from '../../support/clock.js';

/** The sockets that have connected and have not yet become WebSockets. */
export class Handshakes {
  readonly #pending = new Map<unknown, { socket: Socket; cancelTimer: () => void }>();
  readonly #seen = new WeakSet<Socket>();

  constructor(
    private readonly limits: { readonly maxHandshakes: number; readonly handshakeTimeoutMs: number },
    private readonly clock: Clock,
  ) {}

  begin(socket: Socket): void {
    // A socket is announced again when its upgrade turns out to be an ordinary request.
    if (this.#seen.has(socket)) return;
    this.#seen.add(socket);
    // The oldest socket is dropped, so that peers who only hold sockets open cannot lock out peers who finish their
    // handshakes.
    if (this.#pending.size >= this.limits.maxHandshakes) this.#drop(this.#pending.keys().next().value);
    const key = keyOf(socket);
    const cancelTimer = this.clock.after(this.limits.handshakeTimeoutMs, () => this.#drop(key));
    this.#pending.set(key, { socket, cancelTimer });
    socket.once('close', () => this.#pending.get(key)?.socket === socket && this.#forget(key));
  }

  done(socket: Socket): void {
    this.#forget(keyOf(socket));
  }

  dropAll(): void {
    for (const key of [...this.#pending.keys()]) this.#drop(key);
  }

  #drop(key: unknown): void {
    this.#pending.get(key)?.socket.destroy();
    this.#forget(key);
  }

  #forget(key: unknown): void {
    this.#pending.get(key)?.cancelTimer();
    this.#pending.delete(key);
  }
}

// A TLS socket is another object than the TCP socket under it, but has the same addresses.
function keyOf(socket: Socket): unknown {
  return socket.remotePort
    ? `${socket.remoteAddress} ${socket.remotePort} ${socket.localAddress} ${socket.localPort}`
    : socket;
}
