import type { ScopedMethods } from '../../constraints/delegation-scope.js';
import { RemoteError } from '../../errors.js';
import type { PeerCertificate } from '../certificates/peer.js';

/** The `typ` header of every link. docs/reference/grant-format.md specifies the rest. */
export const GRANT_TYPE = 'securecall-grant+jwt';
export const MAX_GRANT_LIFETIME_MS = 24 * 60 * 60_000;
export const MAX_GRANT_HOPS = 7;
/** Bounds all the links together, in characters. */
export const MAX_GRANT_LENGTH = 128 * 1024;

/** What a signer allows its delegate. */
export interface GrantTerms {
  /** All the principals of the delegate's certificate. */
  delegate: readonly string[];
  /** When the grant begins, in milliseconds since the epoch. */
  notBefore: number;
  /** The first moment at which the grant no longer holds, in milliseconds since the epoch. */
  notAfter: number;
  /** Principal patterns of the servers where the grant may be used. Default: any. */
  servers?: readonly string[];
  /** The methods that the grant may be used for. Default: any. */
  methods?: readonly string[];
  /** What this link adds to the scopes of the earlier links. Default: none. */
  scopes?: readonly ScopedMethods[];
  /** How many more times the grant may be passed on. */
  hops: number;
}

/** A verified delegation. Its terms are those of its last link, which is the narrowest. */
export interface Grant {
  /** The signed links, the original caller's first. */
  chain: readonly string[];
  /** The original caller's principals. */
  principals: readonly string[];
  /** The signer of each link. */
  signers: readonly PeerCertificate[];
  delegate: readonly string[];
  notBefore: number;
  notAfter: number;
  servers: readonly string[] | undefined;
  methods: readonly string[] | undefined;
  /** The scopes of all the links, which all apply. */
  scopes: readonly ScopedMethods[] | undefined;
  hops: number;
  /** The `jti` of each link. */
  ids: readonly string[];
}

/** Whether the holder of `principals` is the delegate. One shared name, such as `dns:localhost`, is not enough. */
export function namesDelegate(delegate: readonly string[], principals: readonly string[]): boolean {
  return delegate.length > 0 && delegate.every((name) => principals.includes(name));
}

export type GrantReason =
  | 'grant-malformed'
  | 'grant-altered'
  | 'grant-expired'
  | 'grant-widened'
  | 'grant-no-hops'
  | 'grant-wrong-delegate'
  | 'grant-untrusted';

export function grantRefusal(reason: GrantReason, message: string): RemoteError {
  return new RemoteError('UNAUTHENTICATED', message, { reason });
}
