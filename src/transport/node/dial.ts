import { once } from 'node:events';
import { connect as connectTcp, type Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { connect as connectTls, type SecureContext, type TLSSocket } from 'node:tls';
import { WebSocket } from 'ws';
import { HttpProxy, TunnelError, type TunnelRequest } from '../../support/node/http-proxy.js';
import { checkType, invalidArgument } from '../../support/options.js';
import { SUBPROTOCOL } from '../../wire/protocol.js';
import type { Channel } from '../channel.js';
import type { Endpoint } from '../endpoint.js';
import { connectError, serverNameOf } from './connect-errors.js';
import { tunnelError, upgradeError } from './http-errors.js';
import { checkHeaders, headersFor, type ChosenHeaders, type UpgradeHeaders } from './upgrade-headers.js';
import { WsChannel, wsOptions } from './ws-channel.js';

/** Opens the byte stream to a server. TLS and the checks on it are then added on top. */
export type SocketFactory = (address: { host: string; port: number; socketPath?: string }) => Duplex | Promise<Duplex>;

/** How a client gets to its servers. */
export interface DialSettings {
  readonly createSocket: SocketFactory | undefined;
  readonly httpProxy: HttpProxy | undefined;
  readonly headers: UpgradeHeaders | undefined;
}

export interface DialOptions extends DialSettings {
  readonly endpoint: Endpoint;
  /** Which of the host's addresses to connect to. */
  readonly address: string;
  /** Whether the program itself named the endpoint's host, as opposed to a peer's reference. */
  readonly named: boolean;
  readonly secureContext: () => SecureContext;
  /** What an `https://` proxy is verified against. */
  readonly trust: TunnelRequest['trust'];
  /**
   * Judges a server whose chain OpenSSL has verified, and throws to refuse it. Nothing has been sent to the server yet.
   */
  readonly judge: (socket: TLSSocket) => { hostMismatch: boolean };
  readonly maxMessageBytes: number;
  readonly signal: AbortSignal;
}

export function dialSettingsOf(options: {
  createSocket?: SocketFactory;
  httpProxy?: unknown;
  headers?: UpgradeHeaders;
}): DialSettings {
  const { createSocket, httpProxy, headers } = options;
  checkType(createSocket, 'function', 'createClient: createSocket');
  if (createSocket && httpProxy !== undefined) {
    throw invalidArgument('createClient: httpProxy and createSocket each open the socket; give only one of them');
  }
  const proxy = HttpProxy.from(httpProxy, 'createClient: httpProxy');
  return { createSocket, httpProxy: proxy, headers: checkHeaders(headers) };
}

export async function dial(options: DialOptions): Promise<Channel> {
  const { endpoint, named, signal } = options;
  const { port, socketPath } = endpoint;
  let socket: Duplex | undefined;
  let hostMismatch = false;
  const aborted = new Promise<never>((_, reject) =>
    signal.addEventListener('abort', () => reject(signal.reason as Error)),
  );
  aborted.catch(() => socket?.destroy());
  try {
    const opening = openIndirectly(options);
    if (opening) {
      opening.then((late) => signal.aborted && late.destroy(), ignore);
      socket = (await Promise.race([opening, aborted])).on('error', ignore);
    }
    if (endpoint.tls) {
      const secured = (socket = startTls(options, socket));
      await Promise.race([once(secured, 'secureConnect'), aborted]);
      ({ hostMismatch } = options.judge(secured));
    }
    const headers = await Promise.race([headersFor(options.headers, { endpoint, named, hostMismatch }), aborted]);
    // The peer may have hung up while the application's function ran.
    if (socket?.destroyed) throw socket.errored ?? new Error('the connection closed before the upgrade');
    socket ??= socketPath ? connectTcp(socketPath) : connectTcp(port, options.address);
    return await Promise.race([upgrade(options, socket as Socket, headers), aborted]);
  } catch (error) {
    socket?.destroy();
    throw error instanceof TunnelError ? tunnelError(endpoint, error) : connectError(endpoint, error);
  }
}

/** Whether the client itself finds the host's addresses, and neither a proxy nor the application. */
export function isDirect({ createSocket, httpProxy }: DialSettings, { host, port, socketPath }: Endpoint): boolean {
  return !createSocket && !socketPath && !httpProxy?.serves(host, port);
}

/** Gives nothing if the endpoint is to be dialled directly. */
function openIndirectly(options: DialOptions): Promise<Duplex> | undefined {
  const { endpoint, createSocket, httpProxy, trust, signal } = options;
  const { host, port, socketPath } = endpoint;
  if (createSocket) return Promise.resolve(createSocket({ host, port, socketPath }));
  return !socketPath && httpProxy?.serves(host, port) ? httpProxy.tunnel({ host, port, trust, signal }) : undefined;
}

// No TLS session is passed in or kept, so no session is ever resumed or can link two identities.
function startTls(
  { endpoint: { host, port }, address, secureContext }: DialOptions,
  socket: Duplex | undefined,
): TLSSocket {
  return connectTls({
    host: address,
    port,
    socket,
    secureContext: secureContext(),
    servername: serverNameOf(host),
    // The default is stated, so that NODE_TLS_REJECT_UNAUTHORIZED cannot turn verification off.
    rejectUnauthorized: true,
    // `judge` checks the host name, since required principals can stand in for the name.
    checkServerIdentity: () => undefined,
  }).on('error', ignore);
}

function upgrade(
  { endpoint, maxMessageBytes, createSocket }: DialOptions,
  socket: Socket,
  headers: ChosenHeaders,
): Promise<Channel> {
  return new Promise((resolve, reject) => {
    const url = endpoint.socketPath ? 'ws://localhost/' : endpoint.url;
    const ws = new WebSocket(url, SUBPROTOCOL, {
      ...wsOptions(maxMessageBytes),
      headers: headers.values,
      createConnection: () => socket,
      // The application's stream may answer during a write, before the call that it answers has been noted as sent.
      allowSynchronousEvents: !createSocket,
    });
    ws.once('open', () => resolve(new WsChannel(ws, socket)));
    ws.once('unexpected-response', (_request, response) => reject(upgradeError(endpoint, response, headers.withheld)));
    ws.on('error', reject);
  });
}

function ignore(): void {}
