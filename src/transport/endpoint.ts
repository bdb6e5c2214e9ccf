import { invalidArgument } from '../support/options.js';
import { quoted } from '../support/text.js';

/** An address at which a server can be reached. */
export interface Endpoint {
  /** `wss://host:port/path`, `ws://host:port/path` or `unix:/path`, in one spelling. */
  readonly url: string;
  readonly tls: boolean;
  /** An IPv6 address has no brackets here. For a Unix socket, this is the whole URL. */
  readonly host: string;
  readonly port: number;
  readonly socketPath?: string;
  /**
   * Which of the host's IP addresses to dial. The address never comes from a peer, and `host` is still what is
   * verified.
   */
  readonly address?: string;
}

const MAX_URL_LENGTH = 1024;

export function parseEndpoint(text: unknown): Endpoint {
  if (typeof text !== 'string' || text.length > MAX_URL_LENGTH)
    throw invalidArgument(`an endpoint must be a URL of at most ${MAX_URL_LENGTH} characters`);
  if (/^unix:[/\\]\P{C}+$/u.test(text))
    return { url: text, tls: false, host: text, port: 0, socketPath: text.slice(5) };
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (url && (url.username || url.password || url.search || url.hash)) {
    throw invalidArgument('an endpoint must have no user, password, query or fragment');
  }
  if (!url || !/^wss?:$/.test(url.protocol) || url.port === '0') {
    throw invalidArgument(`${quoted(text)} is not an endpoint; write wss://host:port/path, ws://… or unix:/path`);
  }
  const tls = url.protocol === 'wss:';
  const port = Number(url.port || (tls ? 443 : 80));
  const host = url.hostname.replace(/^\[|\]$/g, '');
  return { url: `${url.protocol}//${url.hostname}:${port}${url.pathname}`, tls, host, port };
}

/** Tells the addresses of one host name apart, for people and for keys. */
export function labelOf({ url, address }: Endpoint): string {
  return address ? `${url} at ${address}` : url;
}

export function endpointAt(tls: boolean, host: string, port: number, path = '/'): Endpoint {
  const bracketed = host.includes(':') && !host.startsWith('[') ? `[${host}]` : host;
  return parseEndpoint(`${tls ? 'wss' : 'ws'}://${bracketed}:${port}${path}`);
}
