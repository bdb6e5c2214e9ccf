import type { JSONWebKeySet } from 'jose';
import { parseClaimRule, type ClaimRule } from '../../constraints/claims.js';
import { principalMatcher } from '../../constraints/principal.js';
import type { Clock } from '../../support/clock.js';
import type { Logger } from '../../support/logger.js';
import { HttpProxy } from '../../support/node/http-proxy.js';
import { checkOptions, invalidArgument, suggest } from '../../support/options.js';
import { quoted } from '../../support/text.js';
import type { Trust } from '../certificates/trust.js';
import { checkActorRules, type ActorRules } from './actors.js';
import { discoveryLocator, fixedLocator } from './discovery.js';
import { createExchange, type Exchange, type TokenExchangeOptions } from './oauth/exchange.js';
import { checkUrl, DEFAULT_TIMEOUT_MS } from './http.js';
import { configuredKeys, type KeySource } from './keys.js';
import { checkDuration, checkOptionalText, checkText, checkTexts, checkTrust } from './option-checks.js';
import { RemoteKeys, type KeyOrigin } from './remote-keys.js';
import { checkTenants, type Tenant } from './tenants.js';

// Only asymmetric algorithms are allowed. With a shared secret, every server that can check a token could also forge
// one.
/** The signature algorithms that a token may use. None has a shared secret. */
const ALGORITHMS = [
  ...(['RS256', 'RS384', 'RS512', 'PS256', 'PS384', 'PS512'] as const),
  ...(['ES256', 'ES384', 'ES512', 'EdDSA', 'Ed25519'] as const),
];

/** A signature algorithm that tokens may use. */
export type JwtAlgorithm = (typeof ALGORITHMS)[number];

/** An issuer whose tokens a server accepts. */
export interface JwtIssuer {
  /** The exact `iss` of the issuer's tokens, or with `tenants` a template that holds `{tenantid}`. */
  issuer: string;
  /** The accepted values of `{tenantid}`. A token's `tid` must be the tenant in its `iss`. Default: no template. */
  tenants?: readonly string[];
  /** This server's name or names at the issuer. A token's `aud` must hold one of these names. */
  audience: string | readonly string[];
  /** The claim that is read in place of `aud`, such as Cognito's `client_id`. Default: `'aud'`. */
  audienceClaim?: string;
  /** What every token of this issuer must hold. Default: nothing more. */
  claims?: ClaimRule;
  /**
   * The issuer's tokens are accepted only through client certificates that match these patterns. Default: any, or none.
   */
  via?: readonly string[];
  /** The issuer's public keys, their URL, or a function that fetches them. Default: found by discovery. */
  jwks?: string | URL | JSONWebKeySet | (() => JSONWebKeySet | Promise<JSONWebKeySet>);
  /** Default: every {@link JwtAlgorithm}. */
  algorithms?: readonly JwtAlgorithm[];
  /** How far the issuer's clock may differ from this server's. Default: 5 seconds. */
  clockToleranceMs?: number;
  /** The roots for HTTPS requests to an issuer under a private CA. Default: Node's roots. */
  trust?: Trust;
  /** A proxy for requests to the issuer: its URL, or `'env'` for `HTTPS_PROXY` and `NO_PROXY`. Default: none. */
  httpProxy?: string | URL;
  /** How long fetched keys go on serving once their refresh is overdue. Default: 1 hour. */
  maxStaleMs?: number;
  /** Lets this server act for callers who hold this issuer's tokens. Default: it cannot. */
  exchange?: TokenExchangeOptions;
  /**
   * For each `act.sub`, usually a client id, the principal that must present the token.
   * Default: `act.sub` itself if it is a principal, and otherwise `jwt:<issuer>#<act.sub>`.
   */
  actorNames?: Record<string, string>;
  /**
   * For an issuer that adds no `act`: the claim that names a token's client, such as `azp` or `cid`. That client is an
   * actor if it is listed in `actorNames`, is `exchange.clientId`, or is a principal. Default: only `act` is read.
   */
  actorClaim?: string;
  /** With `'ignore'`, only the current actor of a nested `act` is checked and shown. Default: `'check'`. */
  earlierActors?: 'check' | 'ignore';
}

/** A {@link JwtIssuer}, checked and ready for use. */
export interface Issuer {
  readonly name: string;
  readonly tenant: Tenant | undefined;
  readonly audiences: string[];
  readonly audienceClaim: string;
  readonly requiredClaims: ClaimRule | undefined;
  /**
   * Whether the issuer's tokens may come through a certificate with these principals. Absent if they need no
   * certificate.
   */
  readonly isVia: ((principals: readonly string[]) => boolean) | undefined;
  readonly algorithms: string[];
  readonly toleranceMs: number;
  readonly actors: ActorRules;
  readonly keys: KeySource;
  readonly exchange: Exchange | undefined;
}

const OPTIONS: readonly (keyof JwtIssuer)[] = [
  'issuer',
  'tenants',
  'audience',
  'audienceClaim',
  'claims',
  'via',
  'jwks',
  'algorithms',
  'clockToleranceMs',
  'trust',
  'httpProxy',
  'maxStaleMs',
  'exchange',
  'actorNames',
  'actorClaim',
  'earlierActors',
];

/** Checks every option and fetches nothing. Gives one issuer for each tenant. `signal` ends requests and timers. */
export function prepareIssuers(
  options: JwtIssuer,
  { clock, logger, signal }: { clock: Clock; logger: Logger; signal: AbortSignal },
  where: string,
): Issuer[] {
  checkOptions(options, OPTIONS, where);
  const entryName = checkText(options.issuer, `${where}.issuer`);
  const tenants = checkTenants(entryName, options.tenants, where);
  const proxy = HttpProxy.from(options.httpProxy, `${where}.httpProxy`);
  const http = {
    clock,
    signal,
    proxy,
    timeoutMs: DEFAULT_TIMEOUT_MS,
    trust: checkTrust(options.trust, `${where}.trust`),
  };
  const maxStaleMs = checkDuration(options.maxStaleMs, 60 * 60_000, `${where}.maxStaleMs`);
  const { jwks, exchange, claims, via } = options;
  if (via?.length === 0) throw invalidArgument(`${where}.via must list at least one principal pattern`);
  const common = {
    audiences: checkTexts(options.audience, `${where}.audience`),
    audienceClaim: checkOptionalText(options.audienceClaim, `${where}.audienceClaim`) ?? 'aud',
    algorithms: checkAlgorithms(options.algorithms, `${where}.algorithms`),
    toleranceMs: checkDuration(options.clockToleranceMs, 5000, `${where}.clockToleranceMs`),
    requiredClaims: claims === undefined ? undefined : parseClaimRule(claims, `${where}.claims`),
    isVia: via === undefined ? undefined : principalMatcher(via, `${where}.via`),
    actors: checkActorRules(options, where),
  };

  function keySource(issuer: string): KeySource {
    const remote = (origin: KeyOrigin): KeySource => new RemoteKeys({ issuer, origin, maxStaleMs, http, logger });
    if (jwks === undefined)
      return remote(discoveryLocator(issuer, 'jwks_uri', http, `${where}: without jwks, the issuer`));
    if (typeof jwks === 'function') return remote(jwks);
    if (typeof jwks !== 'string' && !(jwks instanceof URL)) return configuredKeys(jwks, `${where}.jwks`);
    return remote(fixedLocator(checkUrl(jwks, `${where}.jwks, unless it is a parsed key set,`)));
  }

  // Tenants share the keys that `jwks` gives. Without `jwks`, each tenant has its own metadata.
  const sharedKeys = jwks === undefined ? undefined : keySource(entryName);
  const issuerFor = (name: string, tenant?: Tenant): Issuer => ({
    ...common,
    name,
    tenant,
    keys: sharedKeys ?? keySource(name),
    exchange:
      exchange === undefined ? undefined : createExchange(name, exchange, common.actors, http, `${where}.exchange`),
  });
  return tenants?.map((tenant) => issuerFor(tenant.issuer, tenant)) ?? [issuerFor(entryName)];
}

/** Refuses anything but a {@link JwtAlgorithm}. */
export function checkAlgorithm(name: string, where: string): JwtAlgorithm {
  const known = ALGORITHMS.find((algorithm) => algorithm === name);
  if (known) return known;
  const remedy = /^(HS\d+|none)$/i.test(name)
    ? 'tokens must be signed with a private key, as with RS256 or ES256'
    : suggest(name, ALGORITHMS);
  throw invalidArgument(`${where}: ${quoted(name)} is not supported; ${remedy}`);
}

function checkAlgorithms(value: unknown, where: string): string[] {
  return value === undefined ? ALGORITHMS : checkTexts(value, where).map((name) => checkAlgorithm(name, where));
}
