import { setMaxListeners } from 'node:events';
import type { JWSHeaderParameters } from 'jose';
import { decodeProtectedHeader } from 'jose/decode/protected_header';
import { decodeJwt } from 'jose/jwt/decode';
import { RemoteError } from '../../errors.js';
import type { Clock } from '../../support/clock.js';
import type { Logger } from '../../support/logger.js';
import { invalidArgument } from '../../support/options.js';
import { quoted } from '../../support/text.js';
import { GRANT_TYPE } from '../grants/grant.js';
import { actorsOf } from './actors.js';
import { badClaim, checkBinding, checkRequiredClaims, freezeClaims, subjectPrincipal } from './claims.js';
import { prepareIssuers, type Issuer, type JwtIssuer } from './issuer.js';
import { judge } from './judge.js';
import { PUBLIC_ISSUERS } from './public-issuers.js';
import { MAX_TOKEN_LENGTH, tokenRefusal, tokenTooLarge } from './refusal.js';

export type { JwtIssuer };

/** What a token has proved. The token itself is not kept. */
export interface VerifiedToken {
  principal: string;
  issuer: string;
  /** The claims are deeply frozen. */
  claims: Readonly<Record<string, unknown>>;
  /** `exp`, in milliseconds since the epoch. The token serves until `expiresAt + toleranceMs`. */
  expiresAt: number;
  toleranceMs: number;
  /** `jti`, or the `uti` that Entra ID has in its place. */
  id: string | undefined;
  /**
   * The principals that act for the subject, the current actor first. The server must check that the current actor is
   * its peer.
   */
  actors: readonly string[];
}

/** The verified client certificate on the connection that a token came over, if there is one. */
interface Presenter {
  readonly thumbprint: string | undefined;
  readonly principals?: readonly string[] | undefined;
}

/** Checks tokens against the issuers that a server accepts. */
export class TokenVerifier {
  /** The issuers that are configured for token exchange. */
  readonly exchangeIssuers: readonly string[];
  /** The issuers from which anyone in the world can get a token that is accepted here. */
  readonly publicIssuers: readonly string[];
  readonly #issuers = new Map<string, Issuer>();
  readonly #closing = new AbortController();
  readonly #clock: Clock;

  /** Checks the options at once, and fetches nothing until a token arrives. */
  constructor(issuers: readonly JwtIssuer[], { clock, logger }: { clock: Clock; logger: Logger }) {
    const given: unknown = issuers;
    if (!Array.isArray(given)) throw invalidArgument('jwt must be a list: [{ issuer, audience }]');
    const { signal } = this.#closing;
    // Every request in flight listens to this signal, and Node would print a warning from the eleventh listener on.
    setMaxListeners(Number.MAX_SAFE_INTEGER, signal);
    const all = Array.from(issuers).flatMap((options, index) =>
      prepareIssuers(options, { clock, logger, signal }, `jwt[${index}]`),
    );
    for (const issuer of all) {
      if (this.#issuers.has(issuer.name)) {
        throw invalidArgument(`jwt lists ${quoted(issuer.name)} twice; list it once, with all of its audiences`);
      }
      this.#issuers.set(issuer.name, issuer);
    }
    this.#clock = clock;
    this.exchangeIssuers = all.filter(({ exchange }) => exchange).map(({ name }) => name);
    const unnarrowed = all.filter(({ requiredClaims }) => !requiredClaims).map(({ name }) => name);
    this.publicIssuers = unnarrowed.filter((name) => PUBLIC_ISSUERS.includes(name));
  }

  /** The `iss` of every token that can be accepted. */
  get issuerNames(): string[] {
    return [...this.#issuers.keys()];
  }

  async verify(token: string, presenter: Presenter): Promise<VerifiedToken> {
    // The unverified parts only choose among the configured issuers and their keys.
    const { header, iss } = peek(token);
    checkKind(header.typ);
    const issuer = this.#issuerNamed(iss);
    checkAlgorithm(header.alg, issuer);
    const keys = await issuer.keys.keysFor(header, issuer.tenant);
    if (keys.length === 0) throw unknownKey(header, issuer);

    const { claims, expiresAt } = await judge(token, keys, issuer, this.#clock.now());
    if (claims.jti !== undefined && typeof claims.jti !== 'string') throw badClaim('jti', 'has the wrong type');
    checkBinding(claims.cnf, presenter.thumbprint);
    if (issuer.isVia && !issuer.isVia(presenter.principals ?? [])) throw wrongWayIn(presenter);
    freezeClaims(claims);
    checkRequiredClaims(claims, issuer.requiredClaims);
    return {
      principal: subjectPrincipal(issuer.name, claims.sub, 'sub'),
      issuer: issuer.name,
      claims,
      expiresAt,
      toleranceMs: issuer.toleranceMs,
      id: claims.jti ?? (typeof claims.uti === 'string' ? claims.uti : undefined),
      actors: actorsOf(claims, issuer.name, issuer.actors),
    };
  }

  /** Trades a caller's token for a token with which this server acts for that caller. Nothing is cached. */
  async exchange(token: string, verified: VerifiedToken, audience?: string): Promise<string> {
    const exchange = this.#issuers.get(verified.issuer)?.exchange;
    if (exchange) return exchange(token, verified.principal, audience);
    throw new RemoteError(
      'UNSUPPORTED_OPERATION',
      `This server cannot act for callers from ${quoted(verified.issuer)}; set \`exchange\` for that issuer`,
      { reason: 'exchange-not-configured' },
    );
  }

  /** Stops refreshing keys, and ends the requests in flight. */
  close(): void {
    this.#closing.abort();
  }

  // The error does not list the accepted issuers, which may be the names of other tenants.
  #issuerNamed(iss: unknown): Issuer {
    if (typeof iss !== 'string') {
      throw tokenRefusal('token-issuer', 'The token names no issuer; have the issuer include an "iss" claim');
    }
    const issuer = this.#issuers.get(iss);
    if (issuer) return issuer;
    const remedy = this.#issuers.has(iss.endsWith('/') ? iss.slice(0, -1) : `${iss}/`)
      ? "the issuer in the server's `jwt` option differs by a trailing slash, and must match exactly"
      : "use one from an issuer in the server's `jwt` option";
    throw tokenRefusal('token-issuer', `This server accepts no tokens from ${quoted(iss)}; ${remedy}`);
  }
}

function peek(token: string): { header: JWSHeaderParameters; iss: unknown } {
  if (typeof token === 'string' && token.length > MAX_TOKEN_LENGTH) throw tokenTooLarge(token.length);
  try {
    return { iss: decodeJwt(token).iss, header: decodeProtectedHeader(token) };
  } catch {
    throw tokenRefusal(
      'token-malformed',
      'The token is not a signed JWT; ask the issuer for a JWT access token, usually by naming an audience',
    );
  }
}

/** A JWT that declares another purpose, such as `logout+jwt` or `dpop+jwt`, is no access token (RFC 8725). */
function checkKind(typ: unknown): void {
  if (typeof typ !== 'string') return;
  const kind = typ.toLowerCase().replace(/^application\//, '');
  if (kind === GRANT_TYPE) {
    throw tokenRefusal(
      'grant-as-token',
      'A delegation grant is not a bearer token; only its delegate can use it, through currentCall().asCaller(stub)',
    );
  }
  if (kind.endsWith('+jwt') && kind !== 'at+jwt') {
    throw tokenRefusal('token-claims', `The token is of the type ${quoted(typ)}; present an access token`);
  }
}

function checkAlgorithm(alg: unknown, { algorithms }: Issuer): void {
  if (typeof alg === 'string' && algorithms.includes(alg)) return;
  const fault =
    typeof alg === 'string' ? `The token's algorithm ${quoted(alg)} is not accepted` : 'The token names no algorithm';
  throw tokenRefusal('token-algorithm', `${fault}; have the issuer sign with one of ${algorithms.join(', ')}`);
}

function wrongWayIn({ thumbprint }: Presenter): Error {
  const shown = thumbprint === undefined ? 'none' : 'another';
  return tokenRefusal(
    'token-via',
    `This issuer's tokens are accepted only through the client certificates in \`via\`, and this connection showed ${shown}`,
  );
}

function unknownKey({ alg, kid }: JWSHeaderParameters, issuer: Issuer): Error {
  const key = typeof kid === 'string' ? `${alg} key ${quoted(kid)}` : `${alg} key`;
  return tokenRefusal(
    'token-unknown-key',
    `The server knows no ${key} of ${quoted(issuer.name)}; get a new token, or check the server's \`jwks\``,
  );
}
