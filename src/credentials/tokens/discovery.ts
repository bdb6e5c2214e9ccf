import { invalidArgument } from '../../support/options.js';
import { quoted } from '../../support/text.js';
import {
  checkUrl,
  requestJson,
  secureUrl,
  shown,
  unexpectedReply,
  type IssuerHttpSettings,
  type JsonReply,
} from './http.js';
import { issuerUnavailable } from './refusal.js';

/** One of an issuer's endpoints, and the metadata that named the endpoint. */
export interface IssuerEndpoint {
  url: URL;
  metadata: Readonly<Record<string, unknown>>;
}

/** Where an endpoint is: configured, or found by discovery and remembered. */
export interface EndpointLocator {
  locate(): Promise<IssuerEndpoint>;
  /** Called when the endpoint has failed, since it may have moved. */
  forget(): void;
}

export function fixedLocator(url: URL): EndpointLocator {
  return { locate: () => Promise.resolve({ url, metadata: {} }), forget: () => undefined };
}

/** Checks the issuer's URL at once, and fetches its metadata when first asked. */
export function discoveryLocator(
  issuer: string,
  field: 'jwks_uri' | 'token_endpoint',
  http: IssuerHttpSettings,
  where: string,
): EndpointLocator {
  checkUrl(issuer, where);
  if (/[?#]|\/\.well-known\//.test(issuer)) {
    throw invalidArgument(`${where} must be the "iss" of the tokens, with no query, fragment or /.well-known/ path`);
  }
  let found: Promise<IssuerEndpoint> | undefined;
  const forget = (): void => void (found = undefined);

  async function discover(): Promise<IssuerEndpoint> {
    const { url, metadata } = await fetchMetadata(issuer, http);
    if (metadata.issuer !== issuer) {
      const named = typeof metadata.issuer === 'string' ? `the issuer ${quoted(metadata.issuer)}` : 'no issuer';
      throw issuerUnavailable(`${shown(url)} names ${named}, not ${quoted(issuer)}; the two must match exactly`);
    }
    const endpoint = secureUrl(metadata[field]);
    // A remote issuer has no business pointing at this machine's plain ports.
    if (!endpoint || (endpoint.protocol === 'http:' && url.protocol === 'https:')) {
      throw issuerUnavailable(`${shown(url)} gives no https URL as ${field}; configure that URL yourself`);
    }
    return { url: endpoint, metadata };
  }

  return {
    locate: () =>
      (found ??= discover().catch((error: unknown) => {
        forget();
        throw error;
      })),
    forget,
  };
}

/** The URLs are those of OpenID Connect, then of RFC 8414, and then of issuers that confuse the two. */
function metadataUrls(issuer: string): URL[] {
  const { origin, pathname } = new URL(issuer);
  const path = pathname.replace(/\/$/, '');
  const paths = new Set([
    `${path}/.well-known/openid-configuration`,
    `/.well-known/oauth-authorization-server${path}`,
    `${path}/.well-known/oauth-authorization-server`,
  ]);
  return [...paths].map((each) => new URL(origin + each));
}

async function fetchMetadata(issuer: string, http: IssuerHttpSettings): Promise<IssuerEndpoint> {
  const faults: string[] = [];
  for (const url of metadataUrls(issuer)) {
    const reply = await requestJson(url, http);
    if (reply.status === 200 && reply.body) return { url, metadata: reply.body };
    const fault = unexpectedReply(url, reply);
    if (isOutage(reply)) throw fault;
    faults.push(fault.message);
  }
  throw issuerUnavailable(`The issuer's metadata was not found: ${faults.join('. ')}`);
}

// Sites answer an unknown path with anything from a 403 to their home page, so only these answers stop the search.
function isOutage({ status, retryAfterMs }: JsonReply): boolean {
  return status >= 500 || status === 429 || (status >= 400 && retryAfterMs > 0);
}
