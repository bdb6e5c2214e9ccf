// The `httpProxy` option makes a tunnel with CONNECT (RFC 9110, 9.3.6). TLS with the server runs inside the tunnel.
import { once } from 'node:events';
import type { IncomingMessage } from 'node:http';
import { request as tlsRequest } from 'node:https';
import { isIP, type Socket } from 'node:net';
import { unescape } from 'node:querystring';
import type { ConnectionOptions } from 'node:tls';
import { messageOf } from '../../errors.js';
import { invalidArgument } from '../options.js';
import { printable } from '../text.js';
import { nodeHttp } from './http.js';
import { isExempt } from './no-proxy.js';

/** Says why there is no tunnel. The error has no `response` if the proxy itself could not be reached. */
export class TunnelError extends Error {
  constructor(
    message: string,
    readonly response?: Pick<IncomingMessage, 'statusCode' | 'headers'>,
  ) {
    super(message);
  }
}

export interface TunnelRequest {
  /** An IPv6 address has no brackets here. */
  readonly host: string;
  readonly port: number;
  /** What an `https://` proxy is verified against, or else Node's roots. */
  readonly trust: { forHost(): Pick<ConnectionOptions, 'ca' | 'checkServerIdentity'> } | undefined;
  readonly signal: AbortSignal;
}

export class HttpProxy {
  /** The URL has no user name or password, so that it can be shown. */
  readonly url: URL;
  readonly #authorization: string | undefined;
  readonly #noProxy: string;

  /** Checks the option, and reads the environment for `'env'`. Gives nothing if no proxy is to be used. */
  static from(option: unknown, where: string): HttpProxy | undefined {
    if (option === undefined) return undefined;
    if (option !== 'env') {
      const url = proxyUrl(option instanceof URL ? option.href : option);
      if (url) return new HttpProxy(url, '');
      throw invalidArgument(`${where} must be 'env' or a URL such as http://proxy.example:3128`);
    }
    const text = variable('HTTPS_PROXY');
    if (text === '') return undefined;
    const url = proxyUrl(text.includes('://') ? text : `http://${text}`);
    if (url) return new HttpProxy(url, variable('NO_PROXY'));
    throw invalidArgument(`${where} is 'env', and HTTPS_PROXY is not a URL such as http://proxy.example:3128`);
  }

  private constructor({ origin, username, password }: URL, noProxy: string) {
    this.url = new URL(origin);
    this.#noProxy = noProxy;
    const credentials = Buffer.from(`${unescape(username)}:${unescape(password)}`);
    this.#authorization = username || password ? `Basic ${credentials.toString('base64')}` : undefined;
  }

  serves(host: string, port: number): boolean {
    return !isExempt(this.#noProxy, host, port);
  }

  /** Rejects with a {@link TunnelError}. The proxy resolves the host's name. */
  async tunnel({ host, port, trust, signal }: TunnelRequest): Promise<Socket> {
    const { protocol, hostname, origin } = this.url;
    const target = `${host.includes(':') ? `[${host}]` : host}:${port}`;
    const request = (protocol === 'https:' ? tlsRequest : nodeHttp.request)(this.url, {
      method: 'CONNECT',
      path: target,
      headers: { host: target, ...(this.#authorization && { 'proxy-authorization': this.#authorization }) },
      agent: false,
      signal,
      ...(protocol === 'https:' && trust?.forHost()),
      // Node would check the proxy's certificate against the Host header, which names the server.
      servername: isIP(hostname.replace(/^\[|\]$/g, '')) ? '' : hostname,
      // The default is stated, so that NODE_TLS_REJECT_UNAUTHORIZED cannot turn verification off.
      rejectUnauthorized: true,
    });
    request.on('error', ignore).setHeader('connection', 'keep-alive').end();
    const answer = once(request, 'connect').catch((error: NodeJS.ErrnoException) => {
      throw new TunnelError(`the proxy ${origin} cannot be reached: ${printable(messageOf(error), 300) || error.code}`);
    });
    const [{ statusCode = 0, headers }, socket, head] = (await answer) as [IncomingMessage, Socket, Buffer];
    socket.on('error', ignore);
    if (statusCode >= 200 && statusCode < 300) {
      socket.unshift(head);
      return socket;
    }
    socket.destroy();
    const remedy = statusCode === 407 ? '; check the user name and password in its URL' : '';
    const message = `the proxy ${origin} answered HTTP ${statusCode} when asked for a tunnel${remedy}`;
    throw new TunnelError(message, { statusCode, headers });
  }
}

// As in curl, the lower-case spelling comes first.
function variable(name: string): string {
  return (process.env[name.toLowerCase()] || process.env[name] || '').trim();
}

function proxyUrl(text: unknown): URL | undefined {
  const url = typeof text === 'string' && URL.canParse(text) ? new URL(text) : undefined;
  return url && /^https?:$/.test(url.protocol) && url.pathname + url.search + url.hash === '/' ? url : undefined;
}

function ignore(): void {}
