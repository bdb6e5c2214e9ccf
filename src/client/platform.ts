import type { ClientPolicy, Credential, Outbound } from '../access/outbound.js';
import type { Scopes } from '../calls/scope.js';
import type { IdentityMaterial } from '../credentials/certificates/identity.js';
import type { Grant } from '../credentials/grants/grant.js';
import type { RemoteError } from '../errors.js';
import type { GrantWindow, Offer } from '../negotiation/offer.js';
import type { Logger } from '../support/logger.js';
import type { Channel } from '../transport/channel.js';
import type { Endpoint } from '../transport/endpoint.js';
import type { Refusal } from '../wire/failure.js';
import type { LoginSource } from './logins/login.js';

export interface DialRequest {
  readonly endpoint: Endpoint;
  readonly identity: IdentityMaterial | undefined;
  /** Whether the caller requires the server's principals, which then stand in for its host name. */
  readonly byPrincipal: boolean;
  /** Whether the program itself named the endpoint's host, as opposed to a peer's reference. */
  readonly named: boolean;
  readonly maxMessageBytes: number;
  readonly signal: AbortSignal;
  /** Whether the handshake offers only the hybrid key exchange. */
  readonly postQuantum: boolean;
}

export interface Dialed {
  readonly channel: Channel;
  /** What the server has proved. Empty without TLS. */
  readonly server: readonly string[];
  /** Every name in the server's certificate, proved or not. */
  readonly carried?: readonly string[] | undefined;
  /** Set if the server's certificate cannot be seen, so that its host is all that is known of it. */
  readonly hidesCertificate?: boolean;
  /** Set if the server's certificate is not for the host that was dialled. */
  readonly hostProblem?: RemoteError;
  /** Says why the server's certificate no longer holds. */
  lapse?(now: number): Refusal | undefined;
}

/** Delegation by signed grants, which takes a certificate. */
export interface Grants {
  /** Whether this is the identity that a grant was given to. */
  isDelegate(grant: Grant, identity: IdentityMaterial): boolean;
  /** The widest window that a grant signed now could have, if a grant can be signed. */
  widest(policy: ClientPolicy, credential: Credential, offer: Offer, now: number): GrantWindow | undefined;
  /**
   * Gives the source of a login that acts under a grant or gives a grant. `check` runs before each request is sent, and
   * throws to stop the sending.
   */
  loginSource(call: Outbound, credential: Credential, actual: Offer, check: () => void): LoginSource | undefined;
}

/** Follows the addresses of host names. */
export interface Resolver {
  /**
   * Gives an endpoint for each address, or the plain endpoint while no address is known. The list stays the same object
   * until it changes.
   */
  endpoints(): readonly Endpoint[];
  /** Resolves once the first lookup has ended, in whatever way. */
  ready(): Promise<void>;
  refresh(): Promise<void>;
}

/** What differs between Node and a browser. */
export interface Platform {
  readonly scopes: Scopes;
  /** The certificates in force now. */
  identities(): readonly IdentityMaterial[];
  /** Tells `listener` of a change to the certificates or the trust. Returns what removes the listener. */
  onChange(listener: () => void): () => void;
  /** What is known of a TLS server's principals before connecting. */
  serverNames(endpoint: Endpoint): readonly string[] | 'any';
  /** Whether a handshake can be limited to the hybrid key exchange. */
  hasPostQuantum(): boolean;
  /** Rejects with `CONNECT_FAILED`, or with `UNAUTHENTICATED` if TLS itself refuses the client's certificate. */
  dial(request: DialRequest): Promise<Dialed>;
  /** Follows the addresses of all these hosts. Gives nothing if the client looks none of them up itself. */
  resolverFor?(endpoints: readonly Endpoint[], logger: Logger): Resolver | undefined;
  readonly grants?: Grants;
}
