// What a call's request line and headers say. Nothing here has seen the body.
import type { IncomingHttpHeaders, IncomingMessage } from 'node:http';
import { DEFAULT_TIMEOUT_MS } from '../../calls/runtime.js';
import { RemoteError } from '../../errors.js';
import { isMetadata } from '../../references/stub-state.js';
import { pathOf } from '../../transport/node/upgrades.js';

export interface Route {
  readonly service: string;
  readonly method: string;
}

export interface Head {
  readonly token: string | undefined;
  readonly timeoutMs: number;
  readonly metadata: Record<string, string> | undefined;
}

const TIMEOUT_HEADER = 'securecall-timeout-ms';
const METADATA_PREFIX = 'securecall-metadata-';
const TRACE_HEADERS = ['traceparent', 'tracestate', 'baggage'];
const JSON_TYPE = /^application\/json\s*(;\s*charset="?utf-?8"?\s*)?$/i;
const BEARER = /^bearer +(\S+)$/i;

/** The service and method that a request names below `prefix`, which ends in a slash. */
export function routeOf(request: IncomingMessage, prefix: string): Route | undefined {
  const path = pathOf(request);
  if (!path.startsWith(prefix)) return undefined;
  const [service, method, surplus] = path.slice(prefix.length).split('/', 3);
  if (!service || !method || surplus !== undefined) return undefined;
  try {
    return { service: decodeURIComponent(service), method: decodeURIComponent(method) };
  } catch {
    return undefined;
  }
}

/** Throws unless the request is a call. */
export function headOf({ method, headers }: IncomingMessage): Head {
  if (method !== 'POST') throw badRequest('post-only', 'a call must be a POST request');
  // No form can send this type, so a browser asks before it posts for a page of another origin.
  if (!JSON_TYPE.test(headers['content-type'] ?? '') || (headers['content-encoding'] ?? 'identity') !== 'identity') {
    throw badRequest('json-only', 'send the body with Content-Type: application/json, in UTF-8 and not compressed');
  }
  return { token: tokenOf(headers), timeoutMs: timeoutOf(headers), metadata: metadataOf(headers) };
}

export function badRequest(reason: string, message: string): RemoteError {
  return new RemoteError('PROTOCOL_ERROR', message, { reason });
}

/** A credential that cannot be read is refused, never taken for none. */
function tokenOf({ authorization }: IncomingHttpHeaders): string | undefined {
  if (authorization === undefined) return undefined;
  const token = BEARER.exec(authorization)?.[1];
  if (token !== undefined) return token;
  const message = 'the Authorization header must be "Bearer", a space and a token';
  throw new RemoteError('UNAUTHENTICATED', message, { reason: 'token-malformed' });
}

function timeoutOf({ [TIMEOUT_HEADER]: text }: IncomingHttpHeaders): number {
  if (text === undefined) return DEFAULT_TIMEOUT_MS;
  if (/^[1-9]\d{0,9}$/.test(String(text))) return Number(text);
  throw badRequest('malformed-message', 'Securecall-Timeout-Ms must be a whole number of milliseconds above zero');
}

function metadataOf(headers: IncomingHttpHeaders): Head['metadata'] {
  const entries: [string, string][] = [];
  for (const name in headers) {
    if (TRACE_HEADERS.includes(name)) entries.push([name, String(headers[name])]);
    else if (name.startsWith(METADATA_PREFIX))
      entries.push([name.slice(METADATA_PREFIX.length), String(headers[name])]);
  }
  if (entries.length === 0) return undefined;
  const metadata = Object.fromEntries(entries);
  if (isMetadata(metadata)) return metadata;
  throw badRequest(
    'malformed-message',
    "the call's metadata is too long; shorten its Securecall-Metadata and trace headers",
  );
}
