import { createHash, X509Certificate } from 'node:crypto';
import type { TLSSocket } from 'node:tls';
import { RemoteError } from '../../errors.js';
import { factsOf } from './x509/facts.js';
import { carriedNames, principalsOf } from './x509/principals.js';
import { Shared } from './shared.js';

/** A certificate chain and what its leaf says, whether or not the chain can be trusted. */
export interface PeerCertificate {
  /** The leaf comes first. */
  readonly chain: readonly X509Certificate[];
  readonly principals: readonly string[];
  /** Whether the leaf's host names and addresses count. They do not under a root that is bound to a trust domain. */
  readonly provesHosts: boolean;
  /** The SHA-256 of the leaf, in base64url. */
  readonly thumbprint: string;
  /** When the leaf becomes valid, in milliseconds since the epoch. */
  readonly notBefore: number;
  /** When the leaf expires, in milliseconds since the epoch. */
  readonly notAfter: number;
}

interface PresentedCertificate {
  readonly raw?: Buffer;
  readonly issuerCertificate?: PresentedCertificate;
}

// getPeerX509Certificate is quicker, but on Node 20 it never frees the chain, which leaks kilobytes for each
// connection.
const X509_CHAIN_LEAKS = parseInt(process.versions.node) < 24;
export const MAX_CHAIN_LENGTH = 10;
const MAX_CHAIN_BYTES = 64 * 1024;

// Connections that show the same chain share one description, and chains share their CAs.
const chains = new Shared<PeerCertificate>();
const issuers = new Shared<X509Certificate>();
const peers = new WeakMap<TLSSocket, PeerCertificate>();

/** Describes a chain in DER, leaf first. Throws `certificate-malformed` or `chain-too-long`. */
export function describeChain(chainDer: readonly Uint8Array[]): PeerCertificate {
  return describe(chainDer, (index) => parse(chainDer[index]!));
}

/**
 * The chain that the other end showed in the handshake, verified or not. Throws as `describeChain` does.
 * A resumed session has lost its intermediates, so a server must not allow resumption.
 */
export function peerOf(socket: TLSSocket): PeerCertificate | undefined {
  // Some versions of Node hand the chain over only once.
  const seen = peers.get(socket);
  if (seen) return seen;
  const chainDer = chainOf(X509_CHAIN_LEAKS ? socket.getPeerCertificate(true) : socket.getPeerX509Certificate());
  if (chainDer.length === 0) return undefined;
  const peer = describeChain(chainDer);
  peers.set(socket, peer);
  return peer;
}

/**
 * OpenSSL's verdict on a client certificate that it has refused, and the common name that the certificate claims.
 * Both come from what OpenSSL has read anyway, so a stranger's certificate never reaches our own decoder.
 */
export function unverifiedPeerOf(socket: TLSSocket): { code: string; name: string | undefined } | undefined {
  if (socket.authorized) return undefined;
  const { raw, subject } = (socket.getPeerCertificate() ?? {}) as { raw?: Buffer; subject?: { CN?: unknown } };
  if (!raw) return undefined;
  return { code: String(socket.authorizationError), name: typeof subject?.CN === 'string' ? subject.CN : undefined };
}

/** Describes certificates that are already parsed, leaf first. */
export function describeCertificates(chain: readonly X509Certificate[]): PeerCertificate {
  return describe(
    chain.map((certificate) => certificate.raw),
    (index) => chain[index]!,
  );
}

/** Describes the chain that Node gives to `checkServerIdentity`. Throws as `describeChain` does. */
export function describeLinks(leaf: PresentedCertificate): PeerCertificate {
  return describeChain(chainOf(leaf));
}

/** What `deny` and `revoke` look at: the names that a peer proves, and those that its certificate only carries. */
export function namesCarriedBy({ chain, principals }: PeerCertificate): string[] {
  return [...principals, ...carriedNames(factsOf(chain[0]!))];
}

function chainOf(leaf: PresentedCertificate | undefined): Buffer[] {
  const chainDer: Buffer[] = [];
  let next = leaf;
  while (next?.raw && chainDer.length <= MAX_CHAIN_LENGTH) {
    chainDer.push(next.raw);
    next = next.issuerCertificate === next ? undefined : next.issuerCertificate;
  }
  return chainDer;
}

function describe(chainDer: readonly Uint8Array[], certificateAt: (index: number) => X509Certificate): PeerCertificate {
  if (chainDer.length === 0) throw malformed('the certificate chain is empty');
  if (chainDer.length > MAX_CHAIN_LENGTH || chainDer.reduce((sum, der) => sum + der.length, 0) > MAX_CHAIN_BYTES) {
    const message = `a chain may have ${MAX_CHAIN_LENGTH} certificates and ${MAX_CHAIN_BYTES} bytes at most`;
    throw new RemoteError('INVALID_CREDENTIAL', message, { reason: 'chain-too-long' });
  }
  const thumbprints = chainDer.map((der) => createHash('sha256').update(der).digest('base64url'));
  return chains.obtain(thumbprints.join(), () => {
    const chain = thumbprints.map((thumbprint, index) =>
      index === 0 ? certificateAt(0) : issuers.obtain(thumbprint, () => certificateAt(index)),
    );
    const leaf = chain.map(factsOf)[0]!;
    return Object.freeze({
      chain: Object.freeze(chain),
      principals: Object.freeze(principalsOf(leaf)),
      provesHosts: true,
      thumbprint: thumbprints[0]!,
      notBefore: leaf.notBefore,
      notAfter: leaf.notAfter,
    });
  });
}

function parse(der: Uint8Array): X509Certificate {
  try {
    const certificate = new X509Certificate(der);
    // Node also finds PEM anywhere in the bytes, and ignores what follows the DER, which would give one certificate
    // many thumbprints.
    if (certificate.raw.equals(der)) return certificate;
  } catch {
    // The bytes are refused below.
  }
  throw malformed('the chain holds something that is not a certificate in DER');
}

function malformed(message: string): RemoteError {
  return new RemoteError('INVALID_CREDENTIAL', message, { reason: 'certificate-malformed' });
}
