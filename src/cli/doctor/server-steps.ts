// In these steps the server proves who it is. Their socket carries no credential and no data, so it may finish a
// handshake that a client would break off, and look at the certificate.
import { connect as connectTcp } from 'node:net';
import { connect as connectTls, type TLSSocket } from 'node:tls';
import { peerOf, type PeerCertificate } from '../../credentials/certificates/peer.js';
import { messageOf } from '../../errors.js';
import type { Trust } from '../../index.js';
import { leadingName } from '../../negotiation/offer.js';
import type { Endpoint } from '../../transport/endpoint.js';
import { isCertifiedFor, serverNameOf } from '../../transport/node/connect-errors.js';
import { hasHybridGroup, LACKS_HYBRID_GROUP, NOTHING_IN_COMMON } from '../../transport/node/post-quantum.js';
import { Exit } from '../failure.js';
import { moment } from '../output.js';
import { failed, ok, validUntil, type Result } from './finding.js';
import { describeKeyExchange } from './key-exchange.js';
import { outcome } from './outcome.js';

export interface Expectations {
  /** The trust is an error if its files could not be used. */
  readonly trust: Trust | Error | undefined;
  /** Any one of these principals stands in for the host name. */
  readonly serverPrincipals: readonly string[];
  readonly timeoutMs: number;
}

export async function* serverSteps(endpoint: Endpoint, expected: Expectations): AsyncGenerator<Result, void, void> {
  const { host, port } = endpoint;
  const { trust, timeoutMs } = expected;
  const tcp = connectTcp(port, endpoint.address ?? host).on('error', ignore);
  let tls: TLSSocket | undefined;
  try {
    const unreachable = await outcome(tcp, 'connect', timeoutMs);
    if (unreachable) return yield addressFailure(endpoint, unreachable);
    yield ok('address', `connected to ${tcp.remoteAddress} port ${port}`);

    const ca = trust instanceof Error ? [] : trust && [...trust.current.peerCaPems];
    const servername = serverNameOf(host);
    tls = connectTls({ socket: tcp, servername, ca, rejectUnauthorized: false, checkServerIdentity: () => undefined });
    const broken = await outcome(tls.on('error', ignore), 'secureConnect', timeoutMs);
    if (broken) return yield tlsFailure(broken);
    // The socket's facts are read at once, since a server that wants a client certificate hangs up soon.
    const protocol = `${tls.getProtocol()}, ${tls.getCipher().name}`;
    const results = judge(tls, host, expected);
    yield ok('TLS', `${protocol}; ${await describeKeyExchange(tls, endpoint, timeoutMs)}`);
    yield* results;
  } finally {
    tls?.destroy();
    tcp.destroy();
  }
}

function addressFailure({ host: name, address: host = name, port }: Endpoint, code: string): Result {
  const fail = (detail: string, remedy: string): Result => failed('address', Exit.UNREACHABLE, detail, remedy);
  if (code === 'ENOTFOUND' || code === 'EAI_AGAIN') {
    return fail(`the name ${host} does not resolve (${code})`, 'Check its spelling, and your DNS.');
  }
  if (code !== 'ECONNREFUSED') {
    return fail(`no answer from ${host} port ${port} (${code})`, 'Check the address, the route and any firewall.');
  }
  const remedy = 'Start the server, or check the port. A server listens only on loopback unless it is given a host.';
  return fail(`nothing listens on ${host} port ${port}`, remedy);
}

function tlsFailure(code: string): Result {
  const fail = (detail: string, remedy: string): Result => failed('TLS', Exit.UNREACHABLE, detail, remedy);
  if (/WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG/.test(code)) {
    return fail('the server does not speak TLS', 'Check the port, or give the server an identity.');
  }
  const remedy = 'Check that this is the right port, and that the server or its proxy offers TLS 1.2 or 1.3.';
  const mayBeHybridOnly = NOTHING_IN_COMMON.test(code) && !hasHybridGroup();
  const hint = mayBeHybridOnly ? ` If the endpoint is post-quantum: ${LACKS_HYBRID_GROUP}.` : '';
  return fail(`the handshake did not finish (${code})`, remedy + hint);
}

function judge(tls: TLSSocket, host: string, { trust, serverPrincipals }: Expectations): Result[] {
  try {
    const shown = peerOf(tls);
    if (!shown) throw new Error('the server showed no certificate');
    const server = trust && !(trust instanceof Error) ? trust.named(shown) : shown;
    return [chainStep(tls, server, trust), hostStep(server, host, serverPrincipals)];
  } catch (error) {
    return [failed('chain', Exit.UNREACHABLE, messageOf(error), 'Give the server a well-formed certificate.')];
  }
}

function chainStep(tls: TLSSocket, server: PeerCertificate, trust: Expectations['trust']): Result {
  if (trust instanceof Error) return failed('chain', Exit.USAGE, trust.message, 'Give usable roots with --ca.');
  const fail = (detail: string, remedy: string): Result => failed('chain', Exit.UNREACHABLE, detail, remedy);
  const name = leadingName(server.principals) ?? 'the server';
  const issuer = `"${(server.chain.at(-1)!.issuer ?? '').split('\n').reverse().join(',')}"`;
  const now = Date.now();
  const code = tls.authorized ? undefined : String(tls.authorizationError);
  if (code === 'CERT_HAS_EXPIRED' || code === 'CERT_NOT_YET_VALID') {
    const dates = server.chain.map(({ validFrom, validTo }) => [Date.parse(validFrom), Date.parse(validTo)] as const);
    const index = dates.findIndex(([from, to]) => now < from || now > to);
    const which = index === 0 ? `the certificate of ${name}` : `a CA above ${name}`;
    const span = index < 0 ? '' : `: it is valid from ${dates[index]!.map(moment).join(' to ')}`;
    const state = code === 'CERT_HAS_EXPIRED' ? 'has expired' : 'is not valid yet';
    return fail(`${which} ${state}${span}`, `Renew it, or correct this machine's clock, which says ${moment(now)}.`);
  }
  if (code === 'INVALID_PURPOSE') {
    return fail(`the certificate of ${name} is not meant for servers`, 'Issue it with the key usage serverAuth.');
  }
  if (code) {
    const remedy = trust
      ? "Add that CA to --ca. If it is an intermediate, add it to the server's certificate file."
      : "Give its root with --ca: without that, only Node's public roots are trusted.";
    return fail(`the chain of ${name} ends at the issuer ${issuer}, which is not trusted (${code})`, remedy);
  }
  const standing = trust?.standingOf(server, now) ?? { ok: true, until: server.notAfter };
  if (!standing.ok) return fail(standing.message, 'Give the server a new certificate, or get a current CRL.');
  return validUntil('chain', `${name}, under ${issuer}`, standing.until);
}

function hostStep(server: PeerCertificate, host: string, wanted: readonly string[]): Result {
  const fail = (detail: string, remedy: string): Result => failed('host name', Exit.UNREACHABLE, detail, remedy);
  if (wanted.length > 0) {
    const found = wanted.find((name) => server.principals.includes(name));
    if (found) return ok('host name', `the principal ${found} stands in for it`);
    const detail = `the server is ${server.principals.join(', ')}, and not ${wanted.join(' or ')}`;
    return fail(detail, 'Check the address and --server-principal.');
  }
  if (!server.provesHosts) {
    return fail("the server's root is trusted for SPIFFE ids and not for host names", 'Give --server-principal.');
  }
  const leaf = server.chain[0]!;
  if (isCertifiedFor(leaf, host)) return ok('host name', `the certificate is for ${host}`);
  const remedy = `Connect by one of those names, add ${host} to the certificate, or give --server-principal.`;
  return fail(`the certificate is not for ${host} but for ${leaf.subjectAltName ?? leaf.subject}`, remedy);
}

function ignore(): void {}
