import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import type { IncomingMessage, Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';
import { createLocalJWKSet, jwtVerify } from 'jose';
import type { DevelopmentIssuer } from '../credentials/development/issuer.js';
import type { TokenExchangeOptions } from '../credentials/tokens/oauth/exchange.js';
import { nodeHttp } from '../support/node/http.js';

type EndpointAnswer = [status: number, body: object];

/** The test issuer's endpoint for token exchange (RFC 8693), so that a gateway under test runs its real code. */
export class TokenEndpoint {
  /** Client ids, by their secrets. */
  readonly #clients = new Map<string, string>();
  #listening: Promise<Server> | undefined;

  constructor(
    private readonly issuer: string,
    private readonly signer: DevelopmentIssuer,
  ) {}

  async register(clientId: string): Promise<Omit<TokenExchangeOptions, 'audience'>> {
    const { port } = (await (this.#listening ??= this.#listen())).address() as AddressInfo;
    const clientSecret = randomUUID();
    this.#clients.set(clientSecret, clientId);
    return {
      clientId,
      clientSecret,
      tokenEndpoint: `http://127.0.0.1:${port}/token`,
      authMethod: 'client_secret_post',
    };
  }

  async close(): Promise<void> {
    const listening = this.#listening;
    this.#listening = undefined;
    const server = await listening;
    if (!server) return;
    server.close().closeAllConnections();
    await once(server, 'close');
  }

  async #listen(): Promise<Server> {
    const server = nodeHttp.createServer((request, response) => {
      void this.#answer(request)
        .catch((): EndpointAnswer => [400, { error: 'invalid_request' }])
        .then(([status, body]) =>
          response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body)),
        );
    });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    return server.unref();
  }

  async #answer(request: IncomingMessage): Promise<EndpointAnswer> {
    const form = Object.fromEntries(new URLSearchParams(await text(request)));
    const client = this.#clients.get(form.client_secret ?? '');
    if (client === undefined || client !== form.client_id) return [401, { error: 'invalid_client' }];
    // The gateway's clock may be a fake one, so it is left to judge the times, which the new token inherits.
    const checks = { issuer: this.issuer, clockTolerance: Number.MAX_SAFE_INTEGER };
    const { payload } = await jwtVerify(form.subject_token ?? '', createLocalJWKSet(this.signer.jwks), checks);
    const claims = {
      ...payload,
      ...(form.scope && { scope: form.scope }),
      aud: form.audience,
      act: { sub: client, act: payload.act },
      jti: randomUUID(),
      cnf: undefined,
    };
    const terms = { issuer: this.issuer, subject: String(payload.sub), audience: form.audience ?? '', claims };
    const issued = { issued_token_type: 'urn:ietf:params:oauth:token-type:access_token', token_type: 'Bearer' };
    return [200, { ...issued, access_token: await this.signer.sign(terms) }];
  }
}
