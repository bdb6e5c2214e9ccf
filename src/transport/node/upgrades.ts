// This file shares an HTTP server's upgrade requests with the application that owns the server.
import type { IncomingMessage, Server } from 'node:http';
import type { Socket } from 'node:net';
import { TLSSocket } from 'node:tls';
import { invalidArgument } from '../../support/options.js';
import { SUBPROTOCOL } from '../../wire/protocol.js';

type UpgradeHandler = (request: IncomingMessage, socket: Socket, head: Buffer) => void;
type EmitUpgrade = (event: string, ...args: unknown[]) => boolean;
/** Newer versions of Node ask the server whether to treat a request that offers an upgrade as an upgrade. */
type Asked = Server & { shouldUpgradeCallback?: (request: IncomingMessage) => boolean };

interface UpgradeClaims {
  readonly byPath: Map<string, UpgradeHandler>;
  /** Node reports upgrades only while something listens for them. */
  readonly listener: UpgradeHandler;
}

const NODE_MAX_HEADERS = 1000;
const claimsOf = new WeakMap<Server, UpgradeClaims>();

/** A request's target may also be a whole URL (RFC 9112, 3.2.2). */
export function pathOf({ url = '' }: IncomingMessage): string {
  const query = url.indexOf('?');
  const target = query < 0 ? url : url.slice(0, query);
  return target.startsWith('/') ? target : target.replace(/^(?:http|ws)s?:\/\/[^/]*\/?/i, '/');
}

/** Gives `handler`, and nobody else, the upgrades to our subprotocol at `path`. Returns what ends the claim. */
export function claimUpgrades(server: Server, path: string, handler: UpgradeHandler): () => void {
  const { byPath, listener } = claimsOf.get(server) ?? intercept(server);
  if (byPath.has(path)) throw invalidArgument(`createServer: another endpoint has the path ${path} on that server`);
  if (byPath.size === 0) server.on('upgrade', listener);
  byPath.set(path, handler);
  return () => {
    byPath.delete(path);
    if (byPath.size === 0) server.off('upgrade', listener);
  };
}

// `emit` is wrapped, since an ordinary listener would not do. WebSocket libraries answer every upgrade that they hear
// of, with an error if the path is not theirs, and ws throws if the socket has been upgraded already.
function intercept(server: Asked): UpgradeClaims {
  const byPath = new Map<string, UpgradeHandler>();
  const handlerOf = (request: IncomingMessage) => offersOurProtocol(request) && byPath.get(pathOf(request));
  const onlyWeListen = (): boolean => byPath.size > 0 && server.listenerCount('upgrade') === 1;
  const listener: UpgradeHandler = (request, socket, head) => {
    if (!onlyWeListen()) return;
    if (lostHeaders(server, request)) socket.destroy();
    else serveAsOrdinary(server, request, socket, head);
  };

  // Node 26 reads the body of an upgrade itself, so the application's request must never be treated as an upgrade.
  const shouldUpgrade = server.shouldUpgradeCallback?.bind(server);
  if (shouldUpgrade) {
    server.shouldUpgradeCallback = (request) => {
      const ordinary = onlyWeListen() && !handlerOf(request) && !lostHeaders(server, request);
      return !ordinary && shouldUpgrade(request);
    };
  }

  const emit = server.emit.bind(server) as EmitUpgrade;
  (server as { emit: EmitUpgrade }).emit = (event, ...args) => {
    const [request, socket, head] = args as Parameters<UpgradeHandler>;
    const handler = event === 'upgrade' && handlerOf(request);
    if (!handler) return emit(event, ...args);
    handler(request, socket, head);
    return true;
  };
  const claims = { byPath, listener };
  claimsOf.set(server, claims);
  return claims;
}

/** Node drops the headers past its limit, and without its Content-Length a body would be read as a request. */
export function lostHeaders(server: Server, { rawHeaders }: IncomingMessage): boolean {
  return rawHeaders.length / 2 >= (server.maxHeadersCount || NODE_MAX_HEADERS);
}

function offersOurProtocol({ headers }: IncomingMessage): boolean {
  return headers['sec-websocket-protocol']?.split(',').some((name) => name.trim() === SUBPROTOCOL) ?? false;
}

/**
 * Gives a request to the application's routes, as Node would have done without our listener. Some HTTP clients offer
 * `Upgrade: h2c` with every request. A Node that does not ask first has let go of the socket by now, so its parser is
 * handed the request anew.
 */
function serveAsOrdinary(server: Server, request: IncomingMessage, socket: Socket, head: Buffer): void {
  const { method, url, httpVersion, rawHeaders } = request;
  let text = `${method} ${url} HTTP/${httpVersion}\r\n`;
  for (let i = 0; i < rawHeaders.length; i += 2) {
    if (rawHeaders[i]!.toLowerCase() !== 'upgrade') text += `${rawHeaders[i]}: ${rawHeaders[i + 1]}\r\n`;
  }
  socket.unshift(Buffer.concat([Buffer.from(`${text}\r\n`, 'latin1'), head]));
  server.emit(socket instanceof TLSSocket ? 'secureConnection' : 'connection', socket);
}
