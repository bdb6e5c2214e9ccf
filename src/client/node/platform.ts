import { isIP } from 'node:net';
import { createSecureContext, type SecureContext, type TLSSocket } from 'node:tls';
import { scopes } from '../../calls/node/scopes.js';
import type { Identity, IdentityMaterial } from '../../credentials/certificates/identity.js';
import { namesCarriedBy, peerOf, type PeerCertificate } from '../../credentials/certificates/peer.js';
import type { Trust } from '../../credentials/certificates/trust.js';
import { ConnectError, type RemoteError } from '../../errors.js';
import type { Clock } from '../../support/clock.js';
import type { Logger } from '../../support/logger.js';
import type { Endpoint } from '../../transport/endpoint.js';
import { dialAnyAddress } from '../../transport/node/addresses.js';
import { hostProblem } from '../../transport/node/connect-errors.js';
import { dial, isDirect, type DialSettings } from '../../transport/node/dial.js';
import { hasHybridGroup, HYBRID_ONLY, withKeyExchangeCause } from '../../transport/node/post-quantum.js';
import type { Refusal } from '../../wire/failure.js';
import type { Dialed, DialRequest, Grants, Platform, Resolver } from '../platform.js';
import { DnsResolver, jointResolver } from './dns-resolver.js';
import { signedGrants } from './grants.js';

const NOTHING = {};
// TLS contexts are kept by the version of the trust and then of the identity. Clients share them, since making a
// context parses every root.
const ordinaryContexts = new WeakMap<object, WeakMap<object, SecureContext>>();
const hybridContexts: typeof ordinaryContexts = new WeakMap();

export class NodePlatform implements Platform {
  readonly scopes = scopes;
  readonly hasPostQuantum = hasHybridGroup;
  readonly grants: Grants;

  constructor(
    private readonly own: readonly Identity[],
    private readonly trust: Trust | undefined,
    private readonly dialSettings: DialSettings,
    private readonly clock: Clock,
  ) {
    this.grants = signedGrants(clock);
  }

  identities(): IdentityMaterial[] {
    return this.own.map((identity) => identity.current);
  }

  onChange(listener: () => void): () => void {
    const removers = [...this.own, this.trust].map((source) => source?.onChange(listener));
    return () => removers.forEach((remove) => remove?.());
  }

  serverNames(): 'any' {
    return 'any';
  }

  resolverFor(endpoints: readonly Endpoint[], logger: Logger): Resolver | undefined {
    return jointResolver(endpoints, (endpoint) => {
      if (endpoint.address || isIP(endpoint.host) || !isDirect(this.dialSettings, endpoint)) return undefined;
      return new DnsResolver(endpoint, this.clock, logger);
    });
  }

  dial(request: DialRequest): Promise<Dialed> {
    const { endpoint, signal } = request;
    if (!isDirect(this.dialSettings, endpoint)) return this.#dialAt(endpoint.host, request);
    return dialAnyAddress(endpoint, this.clock, signal, (address, signal) =>
      this.#dialAt(address, { ...request, signal }),
    );
  }

  async #dialAt(address: string, { identity, byPrincipal, postQuantum, ...request }: DialRequest): Promise<Dialed> {
    const { endpoint } = request;
    let server: PeerCertificate | undefined;
    let mismatch: RemoteError | undefined;
    const judge = (socket: TLSSocket): { hostMismatch: boolean } => {
      server = socket.authorized ? peerOf(socket) : undefined;
      if (!server) throw new ConnectError(`the server at ${endpoint.url} showed no verified certificate`);
      server = this.trust?.named(server) ?? server;
      const lapse = this.#lapse(server, this.clock.now());
      if (lapse)
        throw new ConnectError(`cannot connect to ${endpoint.url}: ${lapse.message}`, { reason: lapse.reason });
      mismatch = hostProblem(endpoint, server);
      if (mismatch && !byPrincipal) throw mismatch;
      return { hostMismatch: mismatch !== undefined };
    };
    const secureContext = (): SecureContext => contextFor(this.trust, identity, postQuantum);
    const options = { ...request, ...this.dialSettings, address, secureContext, trust: this.trust, judge };
    const channel = await dial(options).catch((error) => {
      throw withKeyExchangeCause(error, endpoint, postQuantum);
    });
    const lapse = (now: number): Refusal | undefined => server && this.#lapse(server, now);
    const carried = server && namesCarriedBy(server);
    return { channel, server: server?.principals ?? [], carried, hostProblem: mismatch, lapse };
  }

  #lapse(server: PeerCertificate, now: number): Refusal | undefined {
    const expired = {
      ok: now < server.notAfter,
      reason: 'certificate-expired',
      message: 'certificate has expired',
    } as const;
    const standing = this.trust?.standingOf(server, now) ?? expired;
    if (standing.ok) return undefined;
    return {
      code: 'CONNECTION_LOST',
      reason: `server-${standing.reason}`,
      message: `the server's ${standing.message}`,
    };
  }
}

function contextFor(
  trust: Trust | undefined,
  identity: IdentityMaterial | undefined,
  postQuantum: boolean,
): SecureContext {
  const contexts = postQuantum ? hybridContexts : ordinaryContexts;
  const roots = trust?.current;
  let byIdentity = contexts.get(roots ?? NOTHING);
  if (!byIdentity) {
    byIdentity = new WeakMap();
    contexts.set(roots ?? NOTHING, byIdentity);
  }
  let context = byIdentity.get(identity ?? NOTHING);
  if (!context) {
    const ca = roots && [...roots.peerCaPems];
    const handshake = postQuantum ? HYBRID_ONLY : ({ minVersion: 'TLSv1.2' } as const);
    context = createSecureContext({ ca, cert: identity?.certPem, key: identity?.keyPem, ...handshake });
    byIdentity.set(identity ?? NOTHING, context);
  }
  return context;
}
