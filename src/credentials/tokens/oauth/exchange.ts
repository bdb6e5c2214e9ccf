import { decodeJwt } from 'jose/jwt/decode';
import { messageOf, RemoteError } from '../../../errors.js';
import type { Reason } from '../../../reasons.js';
import { checkOptions, invalidArgument } from '../../../support/options.js';
import { quoted } from '../../../support/text.js';
import { showsExchange, type ActorRules } from '../actors.js';
import { discoveryLocator, fixedLocator } from '../discovery.js';
import { checkUrl, MAX_SOCKETS_PER_ISSUER, type IssuerHttpSettings } from '../http.js';
import { checkOptionalText, checkScope, checkText } from '../option-checks.js';
import { readToken, type TokenFacts } from '../token-text.js';
import { actorTokenSource } from './actor-token.js';
import { OAuthClient, type ClientAuthMethod } from './oauth-client.js';
import { Turns } from './turns.js';

const ACCESS_TOKEN = 'urn:ietf:params:oauth:token-type:access_token';

/** How a server trades a caller's token for one with which it acts for that caller (RFC 8693). */
export interface TokenExchangeOptions {
  /** This server's client id at the issuer. */
  clientId: string;
  /** This server's client secret at the issuer. */
  clientSecret: string;
  /** The audience of the new token: the service that this server calls, unless `asCaller` names another. */
  audience: string;
  /** Default: found by discovery. */
  tokenEndpoint?: string | URL;
  /** Default: none is asked for. */
  scope?: string | readonly string[];
  /** Default: whichever the issuer accepts, `'client_secret_basic'` first. */
  authMethod?: ClientAuthMethod;
  /** This server's own token, sent as `actor_token`, or a source that is asked for each exchange. Default: none. */
  actorToken?: string | (() => string | Promise<string>);
  /** The `actor_token_type`. Default: `'urn:ietf:params:oauth:token-type:access_token'`. */
  actorTokenType?: string;
}

const OPTIONS: readonly (keyof TokenExchangeOptions)[] = [
  'clientId',
  'clientSecret',
  'audience',
  'tokenEndpoint',
  'scope',
  'authMethod',
  'actorToken',
  'actorTokenType',
];

/** Trades the verified token of `principal` for a delegated token. `audience` replaces the audience in the options. */
export type Exchange = (token: string, principal: string, audience?: string) => Promise<string>;

export function createExchange(
  issuer: string,
  options: TokenExchangeOptions,
  actors: ActorRules,
  http: IssuerHttpSettings,
  where: string,
): Exchange {
  checkOptions(options, OPTIONS, where);
  const actorToken =
    options.actorToken === undefined ? undefined : actorTokenSource(options.actorToken, http, `${where}.actorToken`);
  const actorTokenType = checkOptionalText(options.actorTokenType, `${where}.actorTokenType`);
  if (actorTokenType && !actorToken) throw invalidArgument(`${where}.actorTokenType needs actorToken`);
  const locator =
    options.tokenEndpoint === undefined
      ? discoveryLocator(issuer, 'token_endpoint', http, `${where}: without tokenEndpoint, the issuer`)
      : fixedLocator(checkUrl(options.tokenEndpoint, `${where}.tokenEndpoint`));
  const client = new OAuthClient(options, locator, http, where);
  const parameters = {
    grant_type: 'urn:ietf:params:oauth:grant-type:token-exchange',
    subject_token_type: ACCESS_TOKEN,
    actor_token_type: actorToken && (actorTokenType ?? ACCESS_TOKEN),
    requested_token_type: ACCESS_TOKEN,
    audience: checkText(options.audience, `${where}.audience`),
    scope: checkScope(options.scope, `${where}.scope`),
  };
  const turns = new Turns(MAX_SOCKETS_PER_ISSUER, http.timeoutMs, http.clock);
  return async (token, principal, audience = parameters.audience) => {
    const request = async (): Promise<string> =>
      client.requestToken(
        { ...parameters, audience, subject_token: token, actor_token: await actorToken?.() },
        'exchange-refused',
      );
    return checkDelegated(await turns.run(request), principal, actors);
  };
}

// The receiving server verifies the token. This check only keeps this server from calling as someone else, or without
// being named as the actor.
function checkDelegated(issued: string, principal: string, actors: ActorRules): string {
  let facts: TokenFacts;
  try {
    facts = readToken(issued, true);
  } catch (error) {
    throw unusable('exchange-malformed', `no usable token. ${messageOf(error)}`);
  }
  if (facts.principal !== principal) {
    const names = `${quoted(facts.principal)}, not ${quoted(principal)}`;
    throw unusable('exchange-subject', `a token for ${names}; have the issuer keep "iss" and "sub"`);
  }
  if (showsExchange(decodeJwt(facts.token), actors)) return facts.token;
  throw unusable(
    'exchange-no-actor',
    actors.claim === undefined
      ? 'a token with no "act" claim, which would hide who is acting; have the issuer name this client in act.sub, or set `actorClaim`'
      : `a token whose ${quoted(actors.claim)} claim does not name this client, which would hide who is acting; check \`actorClaim\``,
  );
}

function unusable(reason: Reason, what: string): RemoteError {
  return new RemoteError('UNAUTHENTICATED', `The token exchange gave ${what}`, { reason });
}
