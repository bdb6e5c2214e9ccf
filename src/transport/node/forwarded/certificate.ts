// This file reads the caller's certificate from a header. Other files decide whether to believe the proxy and trust the
// chain.
import type { IncomingMessage } from 'node:http';
import { factsOf, isSignedBy } from '../../../credentials/certificates/x509/facts.js';
import { describeChain, type PeerCertificate } from '../../../credentials/certificates/peer.js';
import { messageOf, RemoteError } from '../../../errors.js';
import { fromBase64List, fromByteSequences, fromEscapedPem } from './encodings.js';
import { fromXfcc } from './xfcc.js';

// What a proxy's template leaves for a caller without a certificate: nothing, RFC 9440's colons, Caddy's placeholder.
const NO_CERTIFICATE = ['', '::', '{http.request.tls.client.certificate_der_base64}'];

/** `header` is in lower case. Throws `certificate-malformed` unless the header names one caller or none. */
export function forwardedCertificate(
  { headersDistinct }: IncomingMessage,
  header: string,
): PeerCertificate | undefined {
  const lines = headersDistinct[header] ?? [];
  if (lines.every((line) => NO_CERTIFICATE.includes(line))) return undefined;
  try {
    if (lines.length > 1)
      throw new Error('is ambiguous: it came twice; have the proxy overwrite the header that a caller sends');
    const certificate = describeChain(chainIn(lines[0]!, headersDistinct[`${header}-chain`] ?? []));
    if (isOneChain(certificate)) return certificate;
    throw new Error(
      'is ambiguous: its certificates are not one chain; have the proxy overwrite the header that a caller sends',
    );
  } catch (error) {
    const problem = error instanceof RemoteError ? `cannot be read: ${error.message}` : messageOf(error);
    throw new RemoteError('UNAUTHENTICATED', `the proxy's ${header} header ${problem}`, {
      reason: 'certificate-malformed',
    });
  }
}

/** No text is valid in two of these forms, so the beginning of the text decides the form. */
function chainIn(text: string, chainLines: readonly string[]): Buffer[] {
  if (/^[a-z]{1,16}=/i.test(text)) return fromXfcc(text);
  if (text.includes('-----')) return fromEscapedPem(text);
  if (!text.startsWith(':')) return fromBase64List(text);
  if (text.includes(',')) throw new Error('is ambiguous: RFC 9440 allows it one certificate');
  return [text, ...chainLines.filter((line) => !NO_CERTIFICATE.includes(line))].flatMap(fromByteSequences);
}

/**
 * A proxy that adds to a caller's header, in place of replacing it, makes a list that looks like a chain with a leaf of
 * the caller's choice. The certificate that the caller really holds has then signed none of the certificates before it.
 */
function isOneChain({ chain }: PeerCertificate): boolean {
  const all = chain.map(factsOf);
  const linked = new Set(all.slice(0, 1));
  for (const signed of linked) {
    for (const issuer of all) if (!linked.has(issuer) && isSignedBy(signed, issuer)) linked.add(issuer);
  }
  return all.every((facts) => linked.has(facts));
}
