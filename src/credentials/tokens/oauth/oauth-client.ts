import { RemoteError } from '../../../errors.js';
import type { Reason } from '../../../reasons.js';
import { invalidArgument, isStringList } from '../../../support/options.js';
import { quoted } from '../../../support/text.js';
import type { IssuerEndpoint, EndpointLocator } from '../discovery.js';
import { requestJson, shown, unexpectedReply, type IssuerHttpSettings, type JsonReply } from '../http.js';
import { checkText } from '../option-checks.js';
import { issuerUnavailable, pauseAfter } from '../refusal.js';

/** Where the client's secret goes: in the `Authorization` header, or in the form. */
export type ClientAuthMethod = 'client_secret_basic' | 'client_secret_post';

const AUTH_METHODS: readonly ClientAuthMethod[] = ['client_secret_basic', 'client_secret_post'];

// Only these error codes are passed on. The rest of an issuer's answer may echo the secret or the token.
const REMEDIES = new Map<unknown, string>([
  ['invalid_client', 'check clientId and clientSecret'],
  ['unauthorized_client', 'check clientSecret, and allow this client the grant type at the issuer'],
  ['unsupported_grant_type', 'enable the grant type at the issuer'],
  ['invalid_scope', 'check scope, and what the issuer allows this client'],
  ['invalid_target', 'check the audience or resource, and what the issuer allows this client'],
  ['invalid_grant', 'the issuer does not accept what was presented; its log says why'],
  ['invalid_request', 'a parameter is missing or not accepted; the log of the issuer says which'],
  ['access_denied', 'check clientSecret, and allow this client the audience at the issuer'],
]);

interface OAuthClientOptions {
  clientId: string;
  clientSecret: string;
  authMethod?: ClientAuthMethod;
}

/** A confidential client of one token endpoint (RFC 6749). */
export class OAuthClient {
  readonly #id: string;
  readonly #secret: string;
  readonly #configuredMethod: ClientAuthMethod | undefined;
  readonly #locator: EndpointLocator;
  readonly #http: IssuerHttpSettings;
  #workingMethod: ClientAuthMethod | undefined;
  /** The end of the pause that the issuer has asked for. */
  #pausedUntil = -Infinity;

  constructor(options: OAuthClientOptions, locator: EndpointLocator, http: IssuerHttpSettings, where: string) {
    this.#id = checkText(options.clientId, `${where}.clientId`);
    // A secret has no line break of its own, but a secret that was read from a file usually ends in one.
    this.#secret = checkText(options.clientSecret, `${where}.clientSecret`).replace(/\r?\n$/, '');
    if (options.authMethod !== undefined && !AUTH_METHODS.includes(options.authMethod)) {
      throw invalidArgument(`${where}.authMethod must be ${AUTH_METHODS.map(quoted).join(' or ')}`);
    }
    this.#configuredMethod = options.authMethod;
    this.#locator = locator;
    this.#http = http;
  }

  /** Gives the access token. If the issuer says no, the error is `UNAUTHENTICATED` with `refusalReason`. */
  async requestToken(parameters: Record<string, string | undefined>, refusalReason: Reason): Promise<string> {
    const { clock } = this.#http;
    const leftMs = this.#pausedUntil - clock.elapsed();
    if (leftMs > 0) {
      throw issuerUnavailable(`The issuer has asked for a pause; try again in ${Math.ceil(leftMs / 1000)} s`);
    }
    try {
      const endpoint = await this.#locator.locate();
      return this.#tokenIn(await this.#authenticateAndPost(endpoint, parameters), endpoint.url, refusalReason);
    } catch (error) {
      if (error instanceof RemoteError && error.code === 'UNAVAILABLE') this.#locator.forget();
      this.#pausedUntil = Math.max(this.#pausedUntil, clock.elapsed() + pauseAfter(error));
      throw error;
    }
  }

  // Metadata lists what the issuer supports, not what this client is registered for, so the second method may be
  // needed.
  async #authenticateAndPost(
    endpoint: IssuerEndpoint,
    parameters: Record<string, string | undefined>,
  ): Promise<JsonReply> {
    const [first, second] = this.#methodsFor(endpoint);
    let method = first!;
    let reply = await this.#post(endpoint.url, method, parameters);
    if (second && (reply.status === 401 || reply.body?.error === 'invalid_client')) {
      method = second;
      reply = await this.#post(endpoint.url, method, parameters);
    }
    if (reply.status === 200) this.#workingMethod = method;
    return reply;
  }

  #methodsFor({ metadata }: IssuerEndpoint): readonly ClientAuthMethod[] {
    const settled = this.#configuredMethod ?? this.#workingMethod;
    if (settled) return [settled];
    const listed = metadata.token_endpoint_auth_methods_supported;
    const supported = isStringList(listed) ? AUTH_METHODS.filter((method) => listed.includes(method)) : [];
    return supported.length > 0 ? supported : AUTH_METHODS;
  }

  #post(url: URL, method: ClientAuthMethod, parameters: Record<string, string | undefined>): Promise<JsonReply> {
    const form = new URLSearchParams();
    for (const [name, value] of Object.entries(parameters)) if (value !== undefined) form.set(name, value);
    if (method === 'client_secret_post') {
      form.set('client_id', this.#id);
      form.set('client_secret', this.#secret);
      return requestJson(url, this.#http, { form });
    }
    const pair = `${encodeURIComponent(this.#id)}:${encodeURIComponent(this.#secret)}`;
    return requestJson(url, this.#http, { form, authorization: `Basic ${btoa(pair)}` });
  }

  #tokenIn(reply: JsonReply, url: URL, reason: Reason): string {
    const { status, body } = reply;
    if (status === 400 || status === 401 || status === 403) {
      const remedy = REMEDIES.get(body?.error);
      const why = remedy ? `${String(body?.error)}: ${remedy}` : `HTTP status ${status}: its log says why`;
      const message = `${shown(url)} refused the client ${quoted(this.#id)} a token, with ${why}`;
      throw new RemoteError('UNAUTHENTICATED', message, { reason });
    }
    if (status !== 200) throw unexpectedReply(url, reply);
    if (typeof body?.access_token !== 'string' || !body.access_token) {
      throw issuerUnavailable(`${shown(url)} answered without an access_token; check that it is the token endpoint`);
    }
    return body.access_token;
  }
}
