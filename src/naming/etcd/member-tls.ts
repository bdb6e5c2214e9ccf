import { isIP } from 'node:net';
import type { ConnectionOptions } from 'node:tls';
import type { Etcd3 } from 'etcd3';
import type { HostTrust } from '../../credentials/certificates/host-trust.js';
import { RemoteError } from '../../errors.js';

/** The private parts of etcd3 and grpc-js that lead to a member's TLS options. */
interface Internals {
  pool?: {
    authenticator?: { credentials?: { verifyOptions?: ConnectionOptions; _createSecureConnector?: CreateConnector } };
  };
}
type CreateConnector = (...args: unknown[]) => { connectionOptions?: ConnectionOptions };

/**
 * Adds the trust's check of CRLs, and takes an IP address out of the TLS server name. grpc-js sends an address there,
 * which RFC 6066 forbids and Node 26 refuses. Node then checks the certificate against `host`, which is the same
 * address.
 *
 * No option does either job, and etcd3 logs in without its `grpcOptions`, so this changes the credentials that all of
 * etcd3's channels share. If the libraries' internals differ, nothing is changed, and a trust whose CRLs must apply is
 * refused.
 */
export function adjustTls(member: Etcd3, { checkServerIdentity }: HostTrust): void {
  const credentials = (member as unknown as Internals).pool?.authenticator?.credentials;
  const create = credentials?._createSecureConnector?.bind(credentials);
  if (checkServerIdentity) {
    if (!credentials?.verifyOptions) {
      throw new RemoteError('UNSUPPORTED_OPERATION', 'CRLs cannot be applied with these versions of etcd3 and grpc-js');
    }
    credentials.verifyOptions.checkServerIdentity = checkServerIdentity;
  }
  if (!credentials || !create) return;
  credentials._createSecureConnector = (...args) => {
    const connector = create(...args);
    const tls = connector.connectionOptions;
    if (tls?.host && isIP(tls.host) && tls.servername === tls.host) delete tls.servername;
    return connector;
  };
}
