import { principalMatcher } from '../constraints/principal.js';
import { brand } from '../support/copies.js';
import { checkOptions, invalidArgument, isStringList } from '../support/options.js';
import { describeClient, describeServer, grantOf, type Offer } from './offer.js';

// The grant format allows no more hops than this.
const MAX_HOPS = 7;

/** As whom, and to whom, a client may authenticate. Each is a principal pattern or a list of them. */
export interface ConnectPermissionOptions {
  /** Default: any identity that the client has. */
  as?: string | readonly string[];
  /** Default: any server. */
  to?: string | readonly string[];
}

/** As whom, and to whom, a client may delegate, and how far the grant reaches. */
export interface DelegatePermissionOptions {
  /** A principal pattern or a list of them. Default: any identity that the client has. */
  as?: string | readonly string[];
  /** The delegate: a principal pattern or a list of them. */
  to: string | readonly string[];
  /** Patterns of the servers at which the grant may be used. Default: any. */
  servers?: readonly string[];
  /** The methods that may be called with the grant. Default: any. */
  methods?: readonly string[];
  /** How many times the grant may be passed on, at most 7. Default: 0. */
  hops?: number;
  /**
   * The longest that a grant may last, up to 24 hours. No constraint can make a grant last longer. Default: 5 minutes.
   */
  lifetimeMs?: number;
}

/** Permits a client to show or to lend an identity. Immutable. */
export class AuthenticationPermission {
  /** What is permitted. */
  readonly action: 'connect' | 'delegate';
  /** Patterns of the client's identities; undefined for any. */
  readonly as: readonly string[] | undefined;
  /** Patterns of servers; undefined for any. */
  readonly to: readonly string[] | undefined;
  /** Patterns of the servers at which a grant may be used; undefined for any. */
  readonly servers: readonly string[] | undefined;
  /** The methods that may be called with a grant; undefined for any. */
  readonly methods: readonly string[] | undefined;
  /** How many times a grant may be passed on. */
  readonly hops: number;
  /** The longest that a grant may last; undefined for the default. */
  readonly lifetimeMs: number | undefined;
  readonly #matchesClient: ((principals: readonly string[]) => boolean) | undefined;
  readonly #matchesServer: ((principals: readonly string[]) => boolean) | undefined;

  /** Permits authenticating. Once a client lists such a permission, it authenticates only as its permissions allow. */
  static connect(options: ConnectPermissionOptions = {}): AuthenticationPermission {
    return new AuthenticationPermission('connect', options, []);
  }

  /** Permits delegating. A client that lists no such permission never delegates. */
  static delegate(options: DelegatePermissionOptions): AuthenticationPermission {
    return new AuthenticationPermission('delegate', options, ['servers', 'methods', 'hops', 'lifetimeMs']);
  }

  private constructor(action: 'connect' | 'delegate', options: Partial<DelegatePermissionOptions>, scope: string[]) {
    const where = `AuthenticationPermission.${action}`;
    checkOptions(options, ['as', 'to', ...scope], where);
    const { hops = 0, lifetimeMs } = options;
    this.action = action;
    this.as = names(options.as, `${where}: as`);
    this.to = names(options.to, `${where}: to`);
    this.servers = names(options.servers, `${where}: servers`);
    this.methods = names(options.methods, `${where}: methods`);
    this.hops = hops;
    this.lifetimeMs = lifetimeMs;
    if (action === 'delegate' && !this.to) throw invalidArgument(`${where} needs "to": who may act as the client`);
    if (!Number.isInteger(hops) || hops < 0 || hops > MAX_HOPS)
      throw invalidArgument(`${where}: hops must be a whole number from 0 to ${MAX_HOPS}`);
    if (lifetimeMs !== undefined && !(Number.isFinite(lifetimeMs) && lifetimeMs > 0)) {
      throw invalidArgument(`${where}: lifetimeMs must be a finite number above zero`);
    }
    if (this.servers) principalMatcher(this.servers, `${where}: servers`);
    this.#matchesClient = this.as && principalMatcher(this.as, `${where}: as`);
    this.#matchesServer = this.to && principalMatcher(this.to, `${where}: to`);
    Object.freeze(this);
  }

  /**
   * Whether `as` and `to` fit an offer. A server whose name is not known yet is assumed to fit.
   * @internal
   */
  covers({ client, server }: Offer): boolean {
    return (this.#matchesClient?.(client) ?? true) && (server === 'any' || (this.#matchesServer?.(server) ?? true));
  }
}

function names(given: unknown, where: string): readonly string[] | undefined {
  if (given === undefined) return undefined;
  const list = typeof given === 'string' ? [given] : given;
  if (isStringList(list) && list.length > 0) return Object.freeze([...list]);
  throw invalidArgument(`${where} must be a string or a list of at least one`);
}

brand(AuthenticationPermission, 'AuthenticationPermission');

/** Why the caller may not use an offer, if so. With no list of permissions at all, nothing is restricted. */
export function permissionProblem(
  offer: Offer,
  permissions: readonly AuthenticationPermission[] | undefined,
): string | undefined {
  if (!permissions || offer.client.length === 0) return undefined;
  const lacks = (action: string): string =>
    `no AuthenticationPermission.${action} permits ${describeClient(offer)} to ${action} to ${describeServer(offer)}`;
  const connects = permissions.filter(({ action }) => action === 'connect');
  if (connects.length > 0 && !connects.some((permission) => permission.covers(offer))) return lacks('connect');
  return grantOf(offer) && !delegationPermission(offer, permissions) ? lacks('delegate') : undefined;
}

/** The first permission that lets the offer's client delegate to its server. */
export function delegationPermission(
  offer: Offer,
  permissions: readonly AuthenticationPermission[],
): AuthenticationPermission | undefined {
  if (offer.client.length === 0) return undefined;
  return permissions.find((permission) => permission.action === 'delegate' && permission.covers(offer));
}
