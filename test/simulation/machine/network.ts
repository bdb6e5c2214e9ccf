import type { X509Certificate } from 'node:crypto';
import type { Host, Loop } from './loop.js';
import type { Random } from './random.js';
import { networkError, SimulatedSocket, type Packet } from './socket.js';

interface Listener {
  readonly host: Host;
  certificate(): X509Certificate | undefined;
  accept(socket: SimulatedSocket): void;
}

/** TCP and DNS between the hosts. Bytes arrive in order or not at all, and in pieces of any size. */
export class Network {
  readonly listeners = new Map<string, Listener>();
  readonly records = new Map<string, string[]>();
  /** By address: until when packets to and from it are held up, as in a partition that TCP outlasts. */
  readonly partitions = new Map<string, number>();
  readonly sockets: SimulatedSocket[] = [];
  dnsDownUntil = 0;
  /** Sums up when each packet arrived and how long it was, so that two runs can be compared. */
  checksum = 0;
  #lastPort = 40_000;

  constructor(
    private readonly loop: Loop,
    private readonly random: Random,
    readonly maxLatencyMs: number,
  ) {}

  openSockets(): SimulatedSocket[] {
    return this.sockets.filter((socket) => socket.host.alive && !socket.destroyed);
  }

  lookup(name: string, answer: (error: Error | null, addresses: string[]) => void): void {
    const { current } = this.loop;
    current.at(current.time + this.#latency(), () => {
      const addresses = this.records.get(name);
      if (current.time < this.dnsDownUntil) answer(networkError('EAI_AGAIN'), []);
      else if (!addresses?.length) answer(networkError('ENOTFOUND'), []);
      else answer(null, this.random.shuffled(addresses));
    });
  }

  /** Dials from the host whose code is running. The socket emits `secureConnect`, or an error. */
  connect(address: string, port: number, certificate?: X509Certificate): SimulatedSocket {
    const near = this.#socket(this.loop.current, ++this.#lastPort, address, port, certificate);
    const answer = (task: () => void) =>
      near.host.at(this.#arrival(near), () => near.muted || near.destroyed || near.context.runInAsyncScope(task));
    // What the client writes before the connection is open waits in the socket.
    near.cork();
    this.loop.outside.at(this.#arrival(near), () => {
      const listener = this.listeners.get(address);
      if (!listener) return void answer(() => near.destroy(networkError('ECONNREFUSED')));
      const far = this.#socket(listener.host, port, near.localAddress, near.localPort, listener.certificate());
      far.peer = near;
      listener.host.soon(() => {
        if (near.destroyed || far.destroyed) return far.destroy();
        near.peer = far;
        far.verify(certificate);
        listener.accept(far);
        answer(() => {
          near.verify(far.certificate);
          if (far.certificate && !near.authorized) return near.destroy(networkError(near.authorizationError!));
          near.uncork();
          near.emit('secureConnect');
        });
      });
    });
    return near;
  }

  /** This end learns at once that the connection is gone. The other end learns nothing from it. */
  reset(socket: SimulatedSocket): void {
    socket.muted = true;
    if (socket.peer) socket.peer.muted = true;
    socket.host.soon(() => socket.receive('reset'));
  }

  /** The same, but what this end has sent is still on its way, and no end of the stream follows it. */
  strand(socket: SimulatedSocket): void {
    socket.isStranded = true;
    if (socket.peer) socket.peer.muted = true;
    socket.host.soon(() => socket.receive('reset'));
  }

  /** Does to the sockets of a process that has ended what its system would. */
  abandon(host: Host, how: 'end' | 'reset' | 'silence'): void {
    if (this.listeners.get(host.address)?.host === host) this.listeners.delete(host.address);
    if (how === 'silence') return;
    for (const socket of this.openSockets()) if (socket.host === host) this.#send(socket, how);
  }

  /** The socket that `host` accepted from `peer`, an address and a port. */
  accepted(host: Host, peer: string): SimulatedSocket {
    return this.sockets.find((each) => each.host === host && `${each.remoteAddress}:${each.remotePort}` === peer)!;
  }

  #socket(host: Host, port: number, remoteAddress: string, remotePort: number, certificate?: X509Certificate) {
    const socket = new SimulatedSocket(host, port, remoteAddress, remotePort, certificate, this.#send);
    this.sockets.push(socket);
    return socket;
  }

  readonly #send = (from: SimulatedSocket, packet: Packet): void => {
    const { peer } = from;
    if (!peer || from.muted || from.isStranded) return;
    const cut = typeof packet !== 'string' && this.random.chance(0.1) ? this.random.between(0, packet.length - 1) : 0;
    for (const piece of cut > 0 ? [packet.slice(0, cut), packet.slice(cut)] : [packet]) {
      from.heldUntil = Math.max(from.heldUntil, this.#arrival(from));
      if (peer.destroyed && typeof piece === 'string') continue;
      peer.host.at(from.heldUntil, () => {
        if (from.muted) return;
        this.checksum = (Math.imul(this.checksum, 31) + peer.host.time * 65_537 + piece.length) | 0;
        peer.receive(piece as Packet);
      });
    }
  };

  #arrival({ localAddress, remoteAddress }: SimulatedSocket): number {
    const healed = [localAddress, remoteAddress].map((address) => this.partitions.get(address) ?? 0);
    return Math.max(this.loop.current.time, ...healed) + this.#latency();
  }

  #latency(): number {
    return this.random.between(1, this.maxLatencyMs);
  }
}
