import type { X509Certificate } from 'node:crypto';
import { isIP } from 'node:net';
import type { PeerCertificate } from '../../credentials/certificates/peer.js';
import { ConnectError, messageOf, RemoteError } from '../../errors.js';
import type { CertificateReason, Reason } from '../../reasons.js';
import { printable } from '../../support/text.js';
import { labelOf, type Endpoint } from '../endpoint.js';

const UNTRUSTED =
  /^(UNABLE_TO_(VERIFY|GET_ISSUER)|SELF_SIGNED|DEPTH_ZERO_SELF|CERT_UNTRUSTED|CERT_SIGNATURE|INVALID_CA)/;
const REFUSED_BY_TLS = /ALERT_(CERTIFICATE_|UNKNOWN_CA|BAD_CERTIFICATE|UNSUPPORTED_CERTIFICATE)/;

/** What OpenSSL's verdict on a chain means, as a reason and the end of a sentence about the certificate. */
export function explainVerdict(code: string): [reason: CertificateReason, text: string] | undefined {
  if (code === 'CERT_HAS_EXPIRED') return ['certificate-expired', 'has expired, or one in its chain has; renew it'];
  if (code === 'CERT_NOT_YET_VALID') return ['certificate-not-yet-valid', 'is not valid yet; check the clocks'];
  if (code === 'INVALID_PURPOSE')
    return ['certificate-usage', 'is not meant for this use; check its extended key usage'];
  if (!UNTRUSTED.test(code)) return undefined;
  return ['certificate-untrusted', 'has an unknown issuer; add its root to `trust`, or send its intermediates with it'];
}

/** The error for a failure to reach a server or to finish the TLS handshake with it. */
export function connectError(endpoint: Endpoint, cause: unknown): RemoteError {
  if (cause instanceof RemoteError) return cause;
  const url = labelOf(endpoint);
  const code = String((cause as { code?: unknown } | undefined)?.code);
  const fail = (reason: Reason, text: string): RemoteError =>
    new ConnectError(`cannot connect to ${url}: ${text}`, { reason, cause });
  const verdict = explainVerdict(code);
  if (verdict) return fail(`server-${verdict[0]}`, `the server's certificate ${verdict[1]}`);
  if (REFUSED_BY_TLS.test(code)) {
    const message = `the TLS server at ${url} wants a client certificate that it trusts (${code})`;
    return new RemoteError('UNAUTHENTICATED', message, { reason: 'certificate-refused', cause });
  }
  if (code === 'ECONNREFUSED' || code === 'ENOENT') return fail('unreachable', `nothing is listening there (${code})`);
  if (code === 'ENOTFOUND' || code === 'EAI_AGAIN') return fail('unknown-host', `the host name is not known (${code})`);
  if (/WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG/.test(code)) return fail('not-tls', 'the server does not speak TLS');
  return fail('unreachable', printable(messageOf(cause), 300) || code);
}

/** Gives the host's name as SNI and certificates write it, without a trailing dot. An IP address has no such name. */
export function serverNameOf(host: string): string | undefined {
  return isIP(host) ? undefined : host.replace(/(?<=[^.])\.$/, '');
}

export function isCertifiedFor(certificate: X509Certificate, host: string): boolean {
  const name = serverNameOf(host);
  return (name ? certificate.checkHost(name, { partialWildcards: false }) : certificate.checkIP(host)) !== undefined;
}

export function hostProblem({ url, host }: Endpoint, server: PeerCertificate): RemoteError | undefined {
  if (!server.provesHosts) {
    const problem = `the server's root is trusted for SPIFFE ids and not for host names`;
    const remedy = `require a ServerMinPrincipal; the server is ${printable(server.principals.join(', '), 400)}`;
    return new ConnectError(`cannot connect to ${url}: ${problem}; ${remedy}`, { reason: 'host-name-mismatch' });
  }
  const certificate = server.chain[0]!;
  if (isCertifiedFor(certificate, host)) return undefined;
  const names = printable(certificate.subjectAltName ?? certificate.subject, 400);
  const remedy = 'connect by one of those names, or require a ServerMinPrincipal';
  return new ConnectError(`cannot connect to ${url}: the certificate is not for ${host} but for ${names}; ${remedy}`, {
    reason: 'host-name-mismatch',
  });
}
