import { systemClock } from '../../../support/clock.js';
import { HttpProxy } from '../../../support/node/http-proxy.js';
import { checkOptions, checkPositive, invalidArgument } from '../../../support/options.js';
import type { Trust } from '../../certificates/trust.js';
import { discoveryLocator, fixedLocator, type EndpointLocator } from '../discovery.js';
import { checkUrl, DEFAULT_TIMEOUT_MS, type IssuerHttpSettings } from '../http.js';
import { OAuthClient, type ClientAuthMethod } from './oauth-client.js';
import { checkOptionalText, checkScope, checkText, checkTrust } from '../option-checks.js';

/** Options of {@link clientCredentials}. Give `issuer` or `tokenEndpoint`. */
export interface ClientCredentialsOptions {
  /** The issuer whose token endpoint is found by discovery. Give this or `tokenEndpoint`. */
  issuer?: string;
  /** The token endpoint, in place of discovery. Default: the one that `issuer` publishes. */
  tokenEndpoint?: string | URL;
  /** This program's client id at the issuer. */
  clientId: string;
  /** This program's client secret at the issuer. */
  clientSecret: string;
  /** The `audience` parameter, for issuers that choose the token's audience by it. Default: none. */
  audience?: string;
  /** Default: none is asked for. */
  scope?: string | readonly string[];
  /** The `resource` parameter (RFC 8707). Default: none. */
  resource?: string;
  /** Default: whichever the issuer accepts, `'client_secret_basic'` first. */
  authMethod?: ClientAuthMethod;
  /** The roots for HTTPS requests to an issuer under a private CA. Default: Node's roots. */
  trust?: Trust;
  /** A proxy for requests to the issuer: its URL, or `'env'` for `HTTPS_PROXY` and `NO_PROXY`. Default: none. */
  httpProxy?: string | URL;
  /** The limit on each request to the issuer. Default: 5 seconds. */
  timeoutMs?: number;
}

const WHERE = 'clientCredentials';
const OPTIONS: readonly (keyof ClientCredentialsOptions)[] = [
  'issuer',
  'tokenEndpoint',
  'clientId',
  'clientSecret',
  'audience',
  'scope',
  'resource',
  'authMethod',
  'trust',
  'httpProxy',
  'timeoutMs',
];

/**
 * A token source for `createClient({ token })` that uses the OAuth client-credentials grant.
 * Each call asks the issuer for a new token; calls that overlap share one request.
 */
export function clientCredentials(options: ClientCredentialsOptions): () => Promise<string> {
  checkOptions(options, OPTIONS, WHERE);
  checkPositive(options.timeoutMs, `${WHERE}.timeoutMs`);
  const http = {
    clock: systemClock,
    timeoutMs: options.timeoutMs ?? DEFAULT_TIMEOUT_MS,
    trust: checkTrust(options.trust, `${WHERE}.trust`),
    proxy: HttpProxy.from(options.httpProxy, `${WHERE}.httpProxy`),
  };
  const client = new OAuthClient(options, locatorFor(options, http), http, WHERE);
  const parameters = {
    grant_type: 'client_credentials',
    audience: checkOptionalText(options.audience, `${WHERE}.audience`),
    scope: checkScope(options.scope, `${WHERE}.scope`),
    resource: checkOptionalText(options.resource, `${WHERE}.resource`),
  };
  let pending: Promise<string> | undefined;
  return () =>
    (pending ??= client.requestToken(parameters, 'token-request-refused').finally(() => (pending = undefined)));
}

function locatorFor({ issuer, tokenEndpoint }: ClientCredentialsOptions, http: IssuerHttpSettings): EndpointLocator {
  if ((issuer === undefined) === (tokenEndpoint === undefined)) {
    throw invalidArgument(`${WHERE} needs either issuer or tokenEndpoint, and not both`);
  }
  if (issuer === undefined) return fixedLocator(checkUrl(tokenEndpoint, `${WHERE}.tokenEndpoint`));
  return discoveryLocator(checkText(issuer, `${WHERE}.issuer`), 'token_endpoint', http, `${WHERE}.issuer`);
}
