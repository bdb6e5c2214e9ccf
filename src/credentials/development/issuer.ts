import { createPrivateKey, createPublicKey, randomUUID, type JsonWebKey, type KeyObject } from 'node:crypto';
import { calculateJwkThumbprint, exportJWK, generateKeyPair, SignJWT, type JSONWebKeySet, type JWK } from 'jose';
import { RemoteError } from '../../errors.js';
import { checkOptions, invalidArgument, isRecord } from '../../support/options.js';
import { decodeText } from '../files/text.js';
import { checkAlgorithm, type JwtAlgorithm } from '../tokens/issuer.js';
import { checkOptionalText, checkText, checkTexts } from '../tokens/option-checks.js';

/** What a development token says. */
export interface DevelopmentTokenOptions {
  issuer: string;
  subject: string;
  audience: string | readonly string[];
  /** Default: 1 hour. Below zero gives a token that has expired. */
  expiresInMs?: number;
  /** More claims, which replace the standard claims. `undefined` leaves a claim out. Default: none. */
  claims?: Record<string, unknown>;
  /** The time of issue, in milliseconds since the epoch. Default: the present. */
  now?: number;
  /** The `x5t#S256` of a certificate to bind the token to. Default: a bearer token. */
  thumbprint?: string;
}

const TOKEN_OPTIONS = ['issuer', 'subject', 'audience', 'expiresInMs', 'claims', 'now', 'thumbprint'];

/** A signing key for tokens in development and tests, which can be saved and loaded as JSON. */
export class DevelopmentIssuer {
  /** The public key set, for a server's `jwks` option. */
  readonly jwks: JSONWebKeySet;
  readonly #key: KeyObject;
  readonly #header: { alg: JwtAlgorithm; kid: string };

  private constructor(key: KeyObject, publicKey: JWK, header: { alg: JwtAlgorithm; kid: string }) {
    this.jwks = { keys: [{ ...publicKey, ...header, use: 'sig' }] };
    this.#key = key;
    this.#header = header;
  }

  /** Makes a new key. */
  static async generate(algorithm: JwtAlgorithm = 'ES256'): Promise<DevelopmentIssuer> {
    const alg = checkAlgorithm(checkText(algorithm, 'algorithm'), 'algorithm');
    const { privateKey } = await generateKeyPair(alg, { extractable: true });
    return DevelopmentIssuer.#from(await exportJWK(privateKey), alg);
  }

  /** Reads what {@link exportPrivateKey} wrote. Errors call the key `name`. */
  static async load(saved: string | Uint8Array, name = 'The issuer key'): Promise<DevelopmentIssuer> {
    try {
      const jwk = JSON.parse((typeof saved === 'string' ? saved : decodeText(saved)).trim()) as JWK;
      const issuer = await DevelopmentIssuer.#from(jwk, checkAlgorithm(String(jwk.alg), 'alg'));
      // A trial signature finds a key that does not fit its algorithm.
      await issuer.#signed({});
      return issuer;
    } catch {
      // The cause is left out, since it may quote the key.
      throw new RemoteError(
        'INVALID_CREDENTIAL',
        `${name} is not a private JWK with a fitting "alg"; give the private key and not the public key set, or make a new one`,
        { reason: 'issuer-key-malformed' },
      );
    }
  }

  static async #from(jwk: JWK, alg: JwtAlgorithm): Promise<DevelopmentIssuer> {
    const key = createPrivateKey({ key: jwk as JsonWebKey, format: 'jwk' });
    const publicKey = await exportJWK(createPublicKey(key));
    const kid = typeof jwk.kid === 'string' ? jwk.kid : await calculateJwkThumbprint(publicKey);
    return new DevelopmentIssuer(key, publicKey, { alg, kid });
  }

  /** The private JWK as JSON. Whoever reads it can issue tokens, so save it with mode 0600. */
  exportPrivateKey(): string {
    return `${JSON.stringify({ ...this.#key.export({ format: 'jwk' }), ...this.#header }, null, 2)}\n`;
  }

  async sign(options: DevelopmentTokenOptions): Promise<string> {
    checkOptions(options, TOKEN_OPTIONS, 'token');
    const { expiresInMs = 60 * 60_000, now = Date.now(), claims = {} } = options;
    if (!Number.isFinite(expiresInMs)) throw invalidArgument('token: expiresInMs must be a finite number');
    if (!Number.isFinite(now)) throw invalidArgument('token: now must be milliseconds since the epoch');
    if (!isRecord(claims)) throw invalidArgument('token: claims must be an object');
    const audiences = checkTexts(options.audience, 'token: audience');
    const thumbprint = checkOptionalText(options.thumbprint, 'token: thumbprint');
    return this.#signed({
      iss: checkText(options.issuer, 'token: issuer'),
      sub: checkText(options.subject, 'token: subject'),
      aud: audiences.length === 1 ? audiences[0] : audiences,
      iat: Math.floor(now / 1000),
      // The time keeps its fraction, so that a lifetime of under a second means what it says.
      exp: Math.round(now + expiresInMs) / 1000,
      jti: randomUUID(),
      ...(thumbprint && { cnf: { 'x5t#S256': thumbprint } }),
      ...claims,
    });
  }

  #signed(claims: Record<string, unknown>): Promise<string> {
    return new SignJWT(claims).setProtectedHeader({ ...this.#header, typ: 'at+jwt' }).sign(this.#key);
  }
}
