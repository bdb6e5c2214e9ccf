// This file reads a call's request line and headers. Nothing here has seen the body.
import type { IncomingHttpHeaders, IncomingMessage } from 'node:http';
import { DEFAULT_TIMEOUT_MS } from '../../calls/runtime.js';
import { RemoteError } from '../../errors.js';
import type { Reason } from '../../reasons.js';
import { isMetadata } from '../../references/stub-state.js';
import { pathOf } from '../../transport/node/upgrades.js';
import { isIdempotencyKey, KEY_RULE } from '../../wire/once-key.js';

export interface RequestRoute {
  readonly service: string;
  readonly method: string;
}

export interface Head {
  readonly token: string | undefined;
  readonly timeoutMs: number;
  readonly metadata: Record<string, string> | undefined;
}

/** Names the headers from which the application's propagator would continue a trace. */
export type TraceHeaders = (headers: IncomingHttpHeaders) => Iterable<string>;

const TIMEOUT_HEADER = 'securecall-timeout-ms';
const METADATA_PREFIX = 'securecall-metadata-';
const W3C_HEADERS = ['traceparent', 'tracestate', 'baggage'];
/** W3C allows 8,192 bytes of baggage, and the other trace headers need room too. */
const MAX_TRACE_LENGTH = 10 * 1024;
const CREDENTIAL = /authorization$|^cookie$/;
const JSON_TYPE = /^application\/json\s*(;\s*charset="?utf-?8"?\s*)?$/i;
const BEARER = /^bearer +(\S+)$/i;

/** The service and method that a request names below `prefix`, which ends in a slash. */
export function routeOf(request: IncomingMessage, prefix: string): RequestRoute | undefined {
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
export function headOf({ method, headers }: IncomingMessage, traceHeaders: TraceHeaders | undefined): Head {
  if (method !== 'POST') throw badRequest('post-only', 'a call must be a POST request');
  // No form can send this type, so a browser asks before it posts for a page of another origin.
  if (!JSON_TYPE.test(headers['content-type'] ?? '') || (headers['content-encoding'] ?? 'identity') !== 'identity') {
    throw badRequest('json-only', 'send the body with Content-Type: application/json, in UTF-8 and not compressed');
  }
  return { token: tokenOf(headers), timeoutMs: timeoutOf(headers), metadata: metadataOf(headers, traceHeaders) };
}

/** Whether the request offers a bearer token, well formed or not. */
export function showsToken({ headers: { authorization } }: IncomingMessage): boolean {
  return authorization !== undefined && /^bearer\b/i.test(authorization);
}

export function badRequest(reason: Reason, message: string): RemoteError {
  return new RemoteError('PROTOCOL_ERROR', message, { reason });
}

/** A credential that cannot be read is refused, and never taken for no credential. */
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

function metadataOf(headers: IncomingHttpHeaders, traceHeaders: TraceHeaders | undefined): Head['metadata'] {
  const entries: [string, string][] = [];
  for (const name in headers) {
    if (name.startsWith(METADATA_PREFIX)) entries.push([name.slice(METADATA_PREFIX.length), String(headers[name])]);
  }
  if (entries.length > 0 && !isMetadata(Object.fromEntries(entries))) {
    throw badRequest('malformed-message', "the call's metadata is too long; shorten its Securecall-Metadata headers");
  }
  // A proxy may have added the trace headers, so a header that is too long is dropped and does not fail the call.
  let room = MAX_TRACE_LENGTH;
  for (const name of traceHeaders ? new Set([...W3C_HEADERS, ...traceHeaders(headers)]) : W3C_HEADERS) {
    const text = headers[name];
    if (typeof text !== 'string' || name.length + text.length > room || CREDENTIAL.test(name)) continue;
    room -= name.length + text.length;
    entries.push([name, text]);
  }
  return entries.length > 0 ? Object.fromEntries(entries) : undefined;
}

/** The IETF's draft puts the key in quotes and most clients leave the quotes out, so both forms are read. */
export function idempotencyKeyOf({ headersDistinct }: IncomingMessage): { key: string } | undefined {
  const [text, another] = headersDistinct['idempotency-key'] ?? [];
  if (text === undefined) return undefined;
  // Two keys joined together would make a third key, under which a request that is sent again would run again.
  if (another !== undefined) throw badRequest('malformed-message', 'a request may have only one Idempotency-Key');
  const quoted = /^"((?:[^"\\]|\\["\\])*)"$/.exec(text)?.[1];
  const key = quoted?.replace(/\\(.)/g, '$1') ?? text;
  if (isIdempotencyKey(key)) return { key };
  throw badRequest('malformed-message', `Idempotency-Key ${KEY_RULE}`);
}
