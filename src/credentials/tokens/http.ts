import type { Agent, IncomingMessage } from 'node:http';
import { Agent as TlsAgent, request as tlsRequest } from 'node:https';
import { isIPv4 } from 'node:net';
import { messageOf } from '../../errors.js';
import { retryAfterMs } from '../../support/backoff.js';
import type { Clock } from '../../support/clock.js';
import type { HttpProxy } from '../../support/node/http-proxy.js';
import { nodeHttp } from '../../support/node/http.js';
import { jsonObjectIn } from '../../support/node/json-object.js';
import { tunnelAgent } from '../../support/node/tunnel-agent.js';
import { invalidArgument, isRecord } from '../../support/options.js';
import { printable } from '../../support/text.js';
import type { Trust } from '../certificates/trust.js';
import { issuerUnavailable } from './refusal.js';

export const DEFAULT_TIMEOUT_MS = 5000;
const MAX_REPLY_BYTES = 1024 * 1024;

// A burst of token requests queues, within its time limit, for these sockets. Key fetches never wait behind it.
export const MAX_SOCKETS_PER_ISSUER = 64;
const plainPool = new nodeHttp.Agent({ maxSockets: MAX_SOCKETS_PER_ISSUER });
// Each trust has its own pool, so that no request is sent on a socket that was verified under laxer rules.
const tlsPools = new WeakMap<object, Agent>();
const PUBLIC_ROOTS = {};

/** How one issuer is reached. */
export interface IssuerHttpSettings {
  clock: Clock;
  timeoutMs: number;
  /** Replaces Node's built-in roots. */
  trust: Trust | undefined;
  proxy: HttpProxy | undefined;
  signal?: AbortSignal;
}

export interface JsonReply {
  status: number;
  /** Absent unless the reply is a JSON object. */
  body: Record<string, unknown> | undefined;
  /** 0 unless the reply has `Retry-After`. */
  retryAfterMs: number;
}

interface Post {
  form: URLSearchParams;
  authorization?: string;
}

/** Gives the URL if it is safe to take keys from and to send secrets to. */
export function secureUrl(value: unknown): URL | undefined {
  const text = value instanceof URL ? value.href : value;
  if (typeof text !== 'string' || !URL.canParse(text)) return undefined;
  const url = new URL(text);
  if (url.username || url.password) return undefined;
  return url.protocol === 'https:' || (url.protocol === 'http:' && isLoopback(url.hostname)) ? url : undefined;
}

/** {@link secureUrl} for an option. */
export function checkUrl(value: unknown, where: string): URL {
  const url = secureUrl(value);
  if (url) return url;
  throw invalidArgument(`${where} must be an https URL (http only to loopback) without a user name or password`);
}

/** A URL for a message, without the query, where a secret could be. */
export function shown(url: URL): string {
  return printable(url.origin + url.pathname, 300);
}

/** Fetches a JSON object. Every failure is `issuer-unavailable`. */
export async function getJson(url: URL, settings: IssuerHttpSettings): Promise<Record<string, unknown>> {
  const reply = await requestJson(url, settings);
  if (reply.status === 200 && reply.body) return reply.body;
  throw unexpectedReply(url, reply);
}

/** The error for any answer but a JSON object with the status 200. */
export function unexpectedReply(url: URL, { status, retryAfterMs }: JsonReply): Error {
  if (status === 200) return issuerUnavailable(`${shown(url)} did not answer with a JSON object; check the URL`);
  const answer = `${shown(url)} answered with HTTP status ${status}`;
  if (status >= 300 && status < 400) {
    return issuerUnavailable(`${answer}; redirects are not followed, so configure the final URL`);
  }
  const wait = retryAfterMs > 0 ? `, and asks for a pause of ${Math.ceil(retryAfterMs / 1000)} s` : '';
  return issuerUnavailable(answer + wait, retryAfterMs);
}

/** Makes one request, limited in time and size. Node's `fetch` is no use here, since it takes no roots of our own. */
export async function requestJson(url: URL, settings: IssuerHttpSettings, post?: Post): Promise<JsonReply> {
  const tls = url.protocol === 'https:';
  const [send, pool] = tls ? [tlsRequest, tlsPoolFor(settings.trust)] : [nodeHttp.request, plainPool];
  const tunnel = tunnelTo(url, settings);
  const request = send(url, {
    method: post ? 'POST' : 'GET',
    headers: {
      accept: 'application/json, application/jwk-set+json',
      'user-agent': 'securecall',
      ...(post && { 'content-type': 'application/x-www-form-urlencoded' }),
      ...(post?.authorization && { authorization: post.authorization }),
    },
    agent: tunnel ?? (post ? pool : false),
    signal: settings.signal,
    ...(tls && settings.trust?.forHost()),
    // The default is stated, so that NODE_TLS_REJECT_UNAUTHORIZED cannot turn verification off.
    rejectUnauthorized: true,
  });
  let cancelTimer: (() => void) | undefined;
  try {
    return await new Promise<JsonReply>((resolve, reject) => {
      const timeOut = (): void => reject(new Error(`no answer within ${settings.timeoutMs} ms`));
      cancelTimer = settings.clock.after(settings.timeoutMs, timeOut);
      request.on('error', reject);
      request.on('response', (response) => void readReply(response, settings.clock).then(resolve, reject));
      request.end(post?.form.toString());
    });
  } catch (error) {
    throw issuerUnavailable(`The request to ${shown(url)} failed: ${explain(error)}`);
  } finally {
    cancelTimer?.();
    request.destroy();
    tunnel?.destroy();
  }
}

function tlsPoolFor(trust: Trust | undefined): Agent {
  const key = trust?.current ?? PUBLIC_ROOTS;
  if (!tlsPools.has(key)) tlsPools.set(key, new TlsAgent({ maxSockets: MAX_SOCKETS_PER_ISSUER, maxCachedSessions: 0 }));
  return tlsPools.get(key)!;
}

function tunnelTo(url: URL, { proxy, trust, signal }: IssuerHttpSettings): Agent | undefined {
  const tls = url.protocol === 'https:';
  const [host, port] = [url.hostname.replace(/^\[|\]$/g, ''), Number(url.port || (tls ? 443 : 80))];
  if (!proxy?.serves(host, port)) return undefined;
  if (tls || isLoopback(proxy.url.hostname)) return tunnelAgent(proxy, tls, { host, port, trust, signal });
  throw issuerUnavailable(`${shown(url)} has no TLS, so it cannot be reached through a proxy; list it in NO_PROXY`);
}

async function readReply(response: IncomingMessage, clock: Clock): Promise<JsonReply> {
  const chunks: Buffer[] = [];
  let length = 0;
  for await (const chunk of response as AsyncIterable<Buffer>) {
    length += chunk.length;
    if (length > MAX_REPLY_BYTES) throw new Error(`the answer is larger than ${MAX_REPLY_BYTES} bytes`);
    chunks.push(chunk);
  }
  return {
    status: response.statusCode ?? 0,
    body: jsonObjectIn(Buffer.concat(chunks)),
    retryAfterMs: retryAfterMs(response.headers, clock.now()),
  };
}

function explain(error: unknown): string {
  const code = isRecord(error) && typeof error.code === 'string' ? error.code : '';
  const remedy = /SELF_SIGNED|^UNABLE_TO_/.test(code) ? '; give the CA of the issuer as `trust`' : '';
  // An error for a failure on all of a host's addresses has a code and no message.
  return printable(messageOf(error) || code, 300) + remedy;
}

function isLoopback(host: string): boolean {
  return host === 'localhost' || host === '[::1]' || (isIPv4(host) && host.startsWith('127.'));
}
