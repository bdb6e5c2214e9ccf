import type { JSONWebKeySet } from 'jose';
import { jwtPrincipal } from '../constraints/principal.js';
import type { Identity } from '../credentials/certificates/identity.js';
import { DevelopmentIssuer } from '../credentials/development/issuer.js';
import type { JwtAlgorithm, JwtIssuer } from '../credentials/tokens/issuer.js';
import type { TokenExchangeOptions } from '../credentials/tokens/oauth/exchange.js';
import { checkText } from '../credentials/tokens/option-checks.js';
import { checkOptions, invalidArgument } from '../support/options.js';
import { TokenEndpoint } from './token-endpoint.js';

/** Options of {@link createTestIssuer}. */
export interface TestIssuerOptions {
  /** Default: `'https://issuer.test'`. */
  issuer?: string;
  /** Default: `'test'`. */
  audience?: string;
  /** Default: `'ES256'`. */
  algorithm?: JwtAlgorithm;
}

/** Options of {@link TestIssuer.token}. */
export interface TestTokenOptions {
  /** Default: 1 hour. Below zero gives a token that has expired. */
  expiresInMs?: number;
  /** Default: the issuer's audience. */
  audience?: string | readonly string[];
  /** More claims, which replace the standard claims. `undefined` leaves a claim out. Default: none. */
  claims?: Record<string, unknown>;
  /** The time of issue, in milliseconds since the epoch. Default: the present. */
  now?: number;
  /** Binds the token to this identity's current certificate (RFC 8705). Default: a bearer token. */
  boundTo?: Identity;
}

/** Options of {@link TestIssuer.exchange}. */
export interface TestExchangeOptions {
  /** The `act.sub` of the new tokens: a principal of the gateway's certificate, such as `spiffe://dev.test/gateway`. */
  actor: string;
  /** The `aud` of the new tokens. Default: the issuer's audience. */
  audience?: string;
}

/** A token issuer whose key lives in memory. */
export interface TestIssuer {
  /** The `iss` of the issuer's tokens. */
  readonly issuer: string;
  /** The `aud` of the issuer's tokens. */
  readonly audience: string;
  /** The issuer's public key. */
  readonly jwks: JSONWebKeySet;
  /**
   * The entry for `createServer({ jwt: [issuer.jwt] })`. The entry has no clock tolerance, so tokens expire on the dot.
   */
  readonly jwt: JwtIssuer;
  /** The principal that a token for `subject` proves, for `allow` lists and assertions. */
  principal(subject: string): string;
  /** Signs a token for `subject`. */
  token(subject: string, options?: TestTokenOptions): Promise<string>;
  /**
   * Lets a gateway exchange this issuer's tokens: `jwt: [{ ...issuer.jwt, exchange: await issuer.exchange({ actor }) }]`.
   * The first call opens a token endpoint on loopback, which does not hold the process open.
   */
  exchange(options: TestExchangeOptions): Promise<TokenExchangeOptions>;
  /** Closes the token endpoint, if there is one. Exchanges then fail as in an outage. */
  close(): Promise<void>;
}

/** Makes a throwaway token issuer that needs no files, and no network beyond loopback. */
export async function createTestIssuer(options: TestIssuerOptions = {}): Promise<TestIssuer> {
  checkOptions(options, ['issuer', 'audience', 'algorithm'], 'createTestIssuer');
  const issuer = checkText(options.issuer ?? 'https://issuer.test', 'createTestIssuer: issuer');
  const audience = checkText(options.audience ?? 'test', 'createTestIssuer: audience');
  const signer = await DevelopmentIssuer.generate(options.algorithm);
  const endpoint = new TokenEndpoint(issuer, signer);
  return {
    issuer,
    audience,
    jwks: signer.jwks,
    jwt: { issuer, audience, jwks: signer.jwks, clockToleranceMs: 0 },
    principal: (subject) => jwtPrincipal(issuer, subject),
    async token(subject, tokenOptions = {}) {
      checkOptions(tokenOptions, ['expiresInMs', 'audience', 'claims', 'now', 'boundTo'], 'token');
      const { boundTo, ...rest } = tokenOptions;
      const thumbprint = boundTo?.current?.thumbprint;
      if (boundTo !== undefined && !thumbprint) throw invalidArgument('token: boundTo must be an identity');
      return signer.sign({ ...rest, issuer, subject, audience: rest.audience ?? audience, thumbprint });
    },
    async exchange(exchangeOptions) {
      checkOptions(exchangeOptions, ['actor', 'audience'], 'exchange');
      const clientId = checkText(exchangeOptions.actor, 'exchange: actor');
      const target = checkText(exchangeOptions.audience ?? audience, 'exchange: audience');
      return { ...(await endpoint.register(clientId)), audience: target };
    },
    close: () => endpoint.close(),
  };
}
