import { AsyncResource } from 'node:async_hooks';
import type { X509Certificate } from 'node:crypto';
import { Duplex } from 'node:stream';
import type { Host } from './loop.js';

/** What travels from one end of a connection to the other, in order. */
export type Packet = Buffer | 'end' | 'reset';

export const networkError = (code: string) => Object.assign(new Error(`simulated ${code}`), { code });

/**
 * Stands in for a TLS socket. It shows real certificates, but it makes no handshake and encrypts nothing: the network
 * decides what OpenSSL would have said.
 */
export class SimulatedSocket extends Duplex {
  readonly encrypted = true;
  authorized = false;
  authorizationError: string | undefined;
  peerCertificate: X509Certificate | undefined;
  bytesRead = 0;
  /** The other end, once the connection has been accepted. */
  peer: SimulatedSocket | undefined;
  /** Nothing that this end sends arrives before this time. */
  heldUntil = 0;
  /** Whether all that this end sends is lost, with what is on its way. */
  muted = false;
  /** Whether all that this end sends from now on is lost. */
  isStranded = false;
  beforeSend: ((bytes: Buffer) => void) | undefined;
  // Node runs a socket's events in the async context in which the socket was made.
  readonly context = new AsyncResource('SimulatedSocket');
  readonly localAddress: string;

  constructor(
    readonly host: Host,
    readonly localPort: number,
    readonly remoteAddress: string,
    readonly remotePort: number,
    readonly certificate: X509Certificate | undefined,
    private readonly send: (from: SimulatedSocket, packet: Packet) => void,
  ) {
    super({ allowHalfOpen: false });
    this.localAddress = host.address;
  }

  /** Takes the other end's certificate. Every certificate here has the same root, so only its dates can be wrong. */
  verify(certificate: X509Certificate | undefined): void {
    this.peerCertificate = certificate;
    if (!certificate) this.authorizationError = 'UNABLE_TO_GET_ISSUER_CERT';
    else if (Date.parse(certificate.validTo) <= Date.now()) this.authorizationError = 'CERT_HAS_EXPIRED';
    else this.authorized = true;
  }

  receive(packet: Packet): void {
    this.context.runInAsyncScope(() => {
      if (packet === 'reset') return void this.destroy(networkError('ECONNRESET'));
      if (packet === 'end') return void this.push(null);
      if (this.destroyed) return this.send(this, 'reset');
      this.bytesRead += packet.length;
      this.push(packet);
    });
  }

  override _read(): void {}

  override _writev(chunks: { chunk: Buffer }[], done: () => void): void {
    const bytes = Buffer.concat(chunks.map(({ chunk }) => chunk));
    this.beforeSend?.(bytes);
    this.send(this, bytes);
    done();
  }

  override _final(done: () => void): void {
    this.send(this, 'end');
    done();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    if (!this.writableFinished) this.send(this, 'end');
    done(error);
  }

  getPeerCertificate = () => (this.peerCertificate ? { raw: this.peerCertificate.raw } : {});
  getPeerX509Certificate = () => this.peerCertificate;
  getX509Certificate = () => this.certificate;
  getProtocol = () => 'TLSv1.3';
  destroySoon = () => void this.end(() => this.destroy());
  setTimeout = () => this;
  setNoDelay = () => this;
  setKeepAlive = () => this;
  ref = () => this;
  unref = () => this;
}
