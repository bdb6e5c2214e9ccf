import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import { createServer as createHttpsServer, Server as HttpsServer } from 'node:https';
import type { Socket } from 'node:net';
import type { SecureContextOptions } from 'node:tls';
import { WebSocketServer } from 'ws';
import type { Runtime } from '../../calls/runtime.js';
import { nodeHttp } from '../../support/node/http.js';
import { invalidArgument } from '../../support/options.js';
import { printable } from '../../support/text.js';
import type { Endpoint } from '../../transport/endpoint.js';
import type { Handshakes } from '../../transport/node/handshakes.js';
import { listen, serverContext } from '../../transport/node/listen.js';
import { HYBRID_ONLY } from '../../transport/node/post-quantum.js';
import { claimUpgrades, pathOf } from '../../transport/node/upgrades.js';
import { WsChannel, wsOptions } from '../../transport/node/ws-channel.js';
import { SUBPROTOCOL } from '../../wire/protocol.js';
import { noteFirstCertificate } from '../authentication/handshake.js';
import type { Capability } from '../exports/feasibility.js';
import type { HttpTable } from '../http/http-table.js';
import type { BaseServerOptions } from '../options.js';
import type { ConnectionTable } from './connection-table.js';
import { advertised, type CheckedEndpoint } from './endpoint-options.js';

/** What takes the connections of all a server's endpoints. */
export interface Acceptor {
  readonly runtime: Runtime;
  readonly handshakes: Handshakes;
  readonly table: ConnectionTable;
  /** Absent unless the server has `http: true`. */
  readonly http: HttpTable | undefined;
  isReady(): boolean;
  /** Called for each socket that comes in. */
  readonly accepted: () => void;
}

/** One endpoint: a port or Unix socket of our own, or a path on the application's server. */
export class Listener {
  readonly #http: Server;
  readonly #webSockets: WebSocketServer;
  #endpoint: Endpoint | undefined;
  readonly #unclaims: ((() => void) | undefined)[] = [];
  #stopped: Promise<void> | undefined;

  constructor(
    private readonly endpointOptions: CheckedEndpoint,
    private readonly options: BaseServerOptions,
    private readonly acceptor: Acceptor,
  ) {
    this.#http = endpointOptions.server ?? this.#createOwn();
    this.#webSockets = new WebSocketServer({
      ...wsOptions(acceptor.runtime.limits.maxMessageBytes),
      noServer: true,
      clientTracking: false,
      handleProtocols: () => SUBPROTOCOL,
    });
  }

  get port(): number {
    const address = this.#http.address();
    return typeof address === 'object' && address ? address.port : (this.#endpoint?.port ?? 0);
  }

  get endpoint(): Endpoint {
    if (this.#endpoint) return this.#endpoint;
    const { endpointOptions } = this;
    const address = this.#http.address();
    const shared = endpointOptions.server && typeof address === 'object' && address;
    if (endpointOptions.server && !shared && !/:\/\/|:\d+$/.test(endpointOptions.advertise ?? '')) {
      throw invalidArgument("the application's server has no port; let it listen first, or set `advertise` to a URL");
    }
    const bound = { host: shared ? shared.address : endpointOptions.host, port: this.port };
    return (this.#endpoint = advertised(endpointOptions, bound, this.options.identity?.current.chain[0]));
  }

  capabilities(exchangesTokens: boolean): Capability[] {
    const { tls, clientCertificates, postQuantum, server: shared } = this.endpointOptions;
    const { identity, jwt = [] } = this.options;
    const { judge } = this.acceptor.table;
    const direct: Capability = {
      label: tls ? 'TLS' : 'no TLS',
      server: tls ? (shared ? 'any' : identity!.principals) : [],
      secure: tls,
      postQuantum,
      takesCertificates: clientCertificates,
      takesTokens: jwt.length > 0,
      exchangesTokens,
    };
    return clientCertificates && judge.proxyPrincipals
      ? [direct, { ...direct, server: judge.proxyPrincipals, postQuantum: false }]
      : [direct];
  }

  async start(): Promise<void> {
    this.#unclaims.push(claimUpgrades(this.#http, this.endpointOptions.path, this.#upgrade));
    this.#http.prependListener('secureConnection', noteFirstCertificate);
    this.#unclaims.push(() => this.#http.off('secureConnection', noteFirstCertificate));
    this.#http.on('connection', this.acceptor.accepted);
    this.#unclaims.push(() => this.#http.off('connection', this.acceptor.accepted));
    const isShared = this.endpointOptions.server !== undefined;
    const site = { isShared, ownPrincipals: () => this.#ownPrincipals(), hybridOnly: this.endpointOptions.postQuantum };
    this.#unclaims.push(this.acceptor.http?.claim(this.#http, this.endpointOptions.path, site));
    if (isShared) return;
    await listen(this.#http, this.endpointOptions);
    this.#http.on('error', (error) =>
      this.acceptor.runtime.logger.error({ error: printable(error.message) }, 'a listener failed'),
    );
    void this.endpoint;
  }

  /** Key, chain and roots change together, for the handshakes from now on. */
  renewCertificates(): void {
    if (!this.endpointOptions.server && this.#http instanceof HttpsServer) this.#http.setSecureContext(this.#context());
  }

  /** Resolves when the port is free and its sockets have closed. */
  stop(): Promise<void> {
    for (const unclaim of this.#unclaims.splice(0)) unclaim?.();
    const own = !this.endpointOptions.server;
    return (this.#stopped ??= new Promise((resolve) => (own ? this.#http.close(() => resolve()) : resolve())));
  }

  #ownPrincipals(): readonly string[] | undefined {
    return this.endpointOptions.server ? undefined : this.options.identity?.principals;
  }

  #createOwn(): Server {
    // The verdict on a client certificate is given after the handshake, so that the client can be told why.
    const asking = { requestCert: this.endpointOptions.clientCertificates, rejectUnauthorized: false };
    const http = this.endpointOptions.tls
      ? createHttpsServer({ ...this.#context(), ...asking })
      : nodeHttp.createServer();
    http.on('connection', (socket: Socket) => this.acceptor.handshakes.begin(socket));
    // Without an `upgrade` listener, a request that offers `Upgrade: h2c` is served as an ordinary request.
    if (!this.acceptor.http) http.on('upgrade', this.#refuseUpgrade.bind(this));
    return http.on('request', (request: IncomingMessage, response: ServerResponse) =>
      this.#answerProbe(request, response),
    );
  }

  #context(): SecureContextOptions {
    const handshake = this.endpointOptions.postQuantum && HYBRID_ONLY;
    const { certPem, keyPem } = this.options.identity!.current;
    return { ...serverContext(certPem, keyPem, this.options.trust?.current.peerCaPems), ...handshake };
  }

  #answerProbe(request: IncomingMessage, response: ServerResponse): void {
    const [status, text] = this.#statusOf(pathOf(request));
    response.writeHead(status, { 'content-type': 'text/plain', connection: 'close' }).end(`${text}\n`);
  }

  #statusOf(path: string): [status: number, text: string] {
    if (path === '/healthz') return [200, 'ok'];
    if (path === '/readyz') return this.acceptor.isReady() ? [200, 'ok'] : [503, 'not ready'];
    return path === this.endpointOptions.path ? [426, `${SUBPROTOCOL} only`] : [404, 'not found'];
  }

  #refuseUpgrade(request: IncomingMessage, socket: Socket): void {
    const status = pathOf(request) === this.endpointOptions.path ? '400 Bad Request' : '404 Not Found';
    socket.on('error', () => undefined);
    socket.end(`HTTP/1.1 ${status}\r\nConnection: close\r\n\r\n`, () => socket.destroy());
  }

  readonly #upgrade = (request: IncomingMessage, socket: Socket, head: Buffer): void => {
    if (this.acceptor.http?.owesAnswer(socket)) return void socket.destroy();
    this.#webSockets.handleUpgrade(request, socket, head, (ws) => {
      this.acceptor.handshakes.done(socket);
      this.acceptor.http?.upgraded(socket);
      const channel = new WsChannel(ws, socket);
      this.acceptor.table.accept(channel, request, this.#ownPrincipals(), this.endpointOptions.postQuantum);
    });
  };
}
