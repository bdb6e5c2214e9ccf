// A token issuer, etcd and an https proxy are not peers: they have no principals, and are verified by their host names.
import { checkServerIdentity, type PeerCertificate as NodeCertificate } from 'node:tls';
import { messageOf } from '../../errors.js';
import { describeLinks } from './peer.js';
import type { TrustStore } from './trust-store.js';

/** The TLS options for a connection to such a host. */
export interface HostTrust {
  readonly ca: string[];
  /** Present if the CRLs apply. Node skips this check for a resumed session, so no session may be resumed. */
  readonly checkServerIdentity?: (host: string, certificate: NodeCertificate) => Error | undefined;
}

/** Adds the CRLs to Node's own check, which runs after OpenSSL has verified the chain and before anything is sent. */
export function withCrls(store: TrustStore): HostTrust {
  const whyRefused = (certificate: NodeCertificate): Error | undefined => {
    try {
      const standing = store.standingOf(store.named(describeLinks(certificate)), Date.now());
      return standing.ok ? undefined : new Error(`its ${standing.message}`);
    } catch (error) {
      // The error is returned, since Node does not catch what this check throws.
      return new Error(messageOf(error));
    }
  };
  return {
    ca: [...store.caPems],
    checkServerIdentity: (host, certificate) => checkServerIdentity(host, certificate) ?? whyRefused(certificate),
  };
}
