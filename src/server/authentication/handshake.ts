// This file finds what a new connection has proved. No other file judges the TLS socket or the HTTP request.
import type { IncomingMessage, Server } from 'node:http';
import { TLSSocket } from 'node:tls';
import { normalizePrincipal, principalMatcher } from '../../constraints/principal.js';
import { refusalMatcher } from '../../constraints/refused-names.js';
import {
  describeCertificates,
  namesCarriedBy,
  peerOf,
  unverifiedPeerOf,
  type PeerCertificate,
} from '../../credentials/certificates/peer.js';
import type { Trust } from '../../credentials/certificates/trust.js';
import { RemoteError } from '../../errors.js';
import type { Reason } from '../../reasons.js';
import { checkOptions, checkType, invalidArgument, isStringList } from '../../support/options.js';
import { printable, quoted } from '../../support/text.js';
import { explainVerdict } from '../../transport/node/connect-errors.js';
import { forwardedCertificate } from '../../transport/node/forwarded/certificate.js';
import { cameWithoutTls } from '../../transport/node/forwarded/scheme.js';
import { lostHeaders } from '../../transport/node/upgrades.js';
import { malformed } from '../../wire/problems.js';
import type { BaseServerOptions } from '../options.js';

/** The facts of one connection, captured once. */
export interface Handshake {
  /** Whether TLS protects the connection all the way to this process. */
  readonly secure: boolean;
  /** Set if the connection's key exchange is known to be hybrid. */
  readonly postQuantum?: true;
  /** This server's principals, as the caller saw them. */
  readonly server: readonly string[] | 'any';
  /** The caller's certificate. */
  readonly certificate: PeerCertificate | undefined;
  /**
   * The certificate of the proxy through which the connection came. With a proxy, no handshake here saw the caller's
   * certificate.
   */
  readonly proxy: PeerCertificate | undefined;
}

const HEADER_NAME = /^[\w-]+$/;
/** This server's principals are kept by socket, since HTTP asks for them with each request. */
const shownOn = new WeakMap<TLSSocket, readonly string[]>();
/** The client's certificate in the first handshake of each socket that could renegotiate. */
const firstShown = new WeakMap<TLSSocket, Buffer | undefined>();

export class HandshakeJudge {
  readonly #trust: Trust | undefined;
  readonly #origins: ReadonlySet<string>;
  readonly #isProxy: ((principals: readonly string[]) => boolean) | undefined;
  readonly #resemblesProxy: ((names: readonly string[]) => boolean) | undefined;
  readonly #certificateHeader: string | undefined;
  readonly proxyPrincipals: readonly string[] | 'any' | undefined;

  constructor({ trust, origins = [], proxy }: BaseServerOptions) {
    this.#trust = trust;
    if (!isStringList(origins)) throw invalidArgument('createServer: origins must be a list of origins');
    this.#origins = new Set(origins.map(exactOrigin));
    if (proxy === undefined) return;
    const where = 'createServer: proxy';
    checkOptions(proxy, ['principals', 'certificateHeader', 'serverPrincipals'], where);
    checkType(proxy.certificateHeader, 'string', `${where}.certificateHeader`);
    if (!HEADER_NAME.test(proxy.certificateHeader ?? 'none')) {
      throw invalidArgument(`${where}.certificateHeader must be the name of a header, such as "X-Client-Cert"`);
    }
    if (!isStringList(proxy.principals) || proxy.principals.length === 0) {
      throw invalidArgument(`${where}.principals must list at least one name of the proxy's certificate`);
    }
    if (!isStringList(proxy.serverPrincipals ?? [])) throw invalidArgument(`${where}.serverPrincipals must be a list`);
    this.#isProxy = principalMatcher(proxy.principals, `${where}.principals`);
    this.#resemblesProxy = refusalMatcher(proxy.principals, `${where}.principals`);
    this.#certificateHeader = proxy.certificateHeader?.toLowerCase();
    this.proxyPrincipals = proxy.serverPrincipals?.map((name) => normalizePrincipal(name, where)) ?? 'any';
  }

  /** Whether pages from this origin may call. */
  lists(origin: string): boolean {
    return this.#origins.has(origin);
  }

  /**
   * Throws to refuse the connection. `ownPrincipals` are those of the certificate in use, if the port is this server's
   * own. `hybridOnly` means that the endpoint takes no other key exchange, which says nothing of a caller behind a
   * proxy.
   */
  judge(request: IncomingMessage, ownPrincipals: readonly string[] | undefined, hybridOnly: boolean): Handshake {
    // A caller could otherwise crowd out the headers that a proxy has added.
    if (lostHeaders((request.socket as unknown as { server: Server }).server, request)) {
      throw malformed("the request has more headers than the HTTP server's maxHeadersCount");
    }
    // A browser offers its certificates by itself, to whatever page asks it to connect.
    const origin = request.headers.origin ?? request.headers['sec-websocket-origin'];
    if (origin !== undefined && !this.lists(String(origin))) {
      const message = `pages from ${quoted(String(origin))} may not connect; list that origin in the server's \`origins\``;
      throw new RemoteError('ACCESS_DENIED', message, { reason: 'origin-not-allowed' });
    }
    const { socket } = request;
    if (!(socket instanceof TLSSocket)) return { secure: false, server: [], certificate: undefined, proxy: undefined };

    const shown = this.#trust && verifiedPeer(socket, this.#trust);
    if (shown && this.#isProxy?.(shown.principals)) {
      if (cameWithoutTls(request)) return { secure: false, server: [], certificate: undefined, proxy: shown };
      return { secure: true, server: this.proxyPrincipals!, certificate: this.#forwarded(request), proxy: shown };
    }
    // As an ordinary caller, a proxy would lend its identity to everyone who comes through it.
    if (shown && this.#resemblesProxy?.(namesCarriedBy(shown))) {
      const message =
        "the client certificate carries a proxy's name without proving it; a SPIFFE id must be its only URI";
      throw refused('certificate-malformed', message);
    }
    // The server's names are unknown, not empty. With no names, a caller's own header would leave a ServerMinPrincipal
    // dormant.
    if (cameWithoutTls(request)) return { secure: false, server: 'any', certificate: shown, proxy: undefined };
    const server = ownPrincipals ?? localPrincipals(socket);
    return { secure: true, ...(hybridOnly && { postQuantum: true }), server, certificate: shown, proxy: undefined };
  }

  #forwarded(request: IncomingMessage): PeerCertificate | undefined {
    const certificate = this.#certificateHeader ? forwardedCertificate(request, this.#certificateHeader) : undefined;
    return certificate && named(this.#trust!.named(certificate));
  }
}

/**
 * Call this as a handshake ends. An application's server may let TLS 1.2 renegotiate, and Node then goes on calling the
 * socket authorized, whatever certificate the peer shows next.
 */
export function noteFirstCertificate(socket: TLSSocket): void {
  // A socket is announced again when its upgrade turns out to be an ordinary request.
  if (!mayRenegotiate(socket) || firstShown.has(socket)) return;
  firstShown.set(socket, socket.authorizationError ? undefined : socket.getPeerCertificate().raw);
}

function mayRenegotiate(socket: TLSSocket): boolean {
  return socket.getProtocol() !== 'TLSv1.3';
}

function named(certificate: PeerCertificate): PeerCertificate {
  if (certificate.principals.length > 0) return certificate;
  throw refused(
    'certificate-malformed',
    'the client certificate has no name; it needs a subject or a subject alternative name',
  );
}

/**
 * Gives the peer's certificate if it is both verified and present, since Node can call a resumed session authorized
 * although the peer showed nothing. A bad certificate is refused, and never taken for no certificate.
 */
function verifiedPeer(socket: TLSSocket, trust: Trust): PeerCertificate | undefined {
  const unverified = unverifiedPeerOf(socket);
  if (unverified) {
    const { code, name } = unverified;
    const [reason, text] = explainVerdict(code) ?? ['certificate-untrusted', `was refused (${code})`];
    throw refused(reason, `the client certificate ${name ? `of CN=${printable(name, 200)} ` : ''}${text}`);
  }
  if (!socket.authorized) return undefined;
  let peer: PeerCertificate | undefined;
  try {
    peer = peerOf(socket);
  } catch (error) {
    throw refused('certificate-malformed', `the client certificate cannot be read: ${(error as Error).message}`);
  }
  if (peer && mayRenegotiate(socket) && !firstShown.get(socket)?.equals(peer.chain[0]!.raw)) {
    throw refused('certificate-untrusted', 'the client certificate is not that of the first TLS handshake; reconnect');
  }
  return peer && named(trust.named(peer));
}

function localPrincipals(socket: TLSSocket): readonly string[] {
  if (!shownOn.has(socket)) {
    const certificate = socket.getX509Certificate();
    shownOn.set(socket, certificate ? describeCertificates([certificate]).principals : []);
  }
  return shownOn.get(socket)!;
}

function exactOrigin(text: string): string {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (url?.host && !/[*?#@]/.test(text) && ['', '/'].includes(url.pathname)) return `${url.protocol}//${url.host}`;
  throw invalidArgument(`createServer: origins lists exact origins such as "https://app.example", not ${quoted(text)}`);
}

function refused(reason: Reason, message: string): RemoteError {
  return new RemoteError('UNAUTHENTICATED', message, { reason });
}
