// This file makes errors of the HTTP statuses that answer a request for a WebSocket or a tunnel.
import type { IncomingMessage } from 'node:http';
import { ConnectError, type RemoteError } from '../../errors.js';
import { retryAfterMs } from '../../support/backoff.js';
import type { TunnelError } from '../../support/node/http-proxy.js';
import type { Endpoint } from '../endpoint.js';
import { RetryLaterError } from '../retry-later.js';

type HttpAnswer = Pick<IncomingMessage, 'statusCode' | 'headers'>;

// Of the server errors, only these two say that the same request will never succeed.
const UNSUPPORTED = [501, 505];
const TROUBLES: Partial<Record<number, string>> = {
  429: 'is getting too many requests',
  502: 'cannot be reached by the proxy in front of it',
  504: 'did not answer the proxy in front of it in time',
};

/** `withheld` says why the client's `headers` were not sent. */
export function upgradeError({ url }: Endpoint, answer: HttpAnswer, withheld: string | undefined): RemoteError {
  const { statusCode: status = 0 } = answer;
  const trouble = TROUBLES[status] ?? 'is not taking connections';
  const later = retryLater(answer, `the server at ${url} ${trouble} (HTTP ${status})`);
  if (later) return later;
  let remedy = 'check the port and the path';
  if (status === 401 || status === 403) remedy = 'a gateway in front of it may want a key in `headers`';
  if (withheld) remedy += ` (\`headers\` were not sent, since ${withheld})`;
  return new ConnectError(`cannot connect to ${url}: it answered HTTP ${status}; ${remedy}`, {
    reason: 'not-securecall',
  });
}

export function tunnelError({ url }: Endpoint, { message, response }: TunnelError): RemoteError {
  const text = `cannot connect to ${url}: ${message}`;
  if (!response) return new ConnectError(text, { reason: 'proxy-unreachable' });
  return retryLater(response, text) ?? new ConnectError(text, { reason: 'proxy-refused' });
}

function retryLater({ statusCode: status = 0, headers }: HttpAnswer, text: string): RemoteError | undefined {
  if (status !== 408 && status !== 429 && (status < 500 || UNSUPPORTED.includes(status))) return undefined;
  const waitMs = retryAfterMs(headers, Date.now());
  const message = `${text}; try again ${waitMs > 0 ? `in ${Math.ceil(waitMs / 1000)} s` : 'later'}`;
  return new RetryLaterError(message, status === 429 ? 'too-many-requests' : 'server-unavailable', waitMs);
}
