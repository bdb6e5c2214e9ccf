import { getHeapStatistics } from 'node:v8';
import { DEFAULT_LIMITS, type Limits } from '../calls/limits.js';

/** What a server lets its callers use. */
export interface ServerLimits extends Limits {
  /** Memory for the arguments of the running and waiting calls of all connections. Default: a quarter of the heap's limit. */
  maxArgumentBytes: number;
  /** Memory for the answers that HTTP callers have yet to read. Default: a quarter of the heap's limit. */
  maxUnreadBytes?: number;
  /** Memory for all connections without a credential; the largest holder is dropped. Default: `maxArgumentBytes`. */
  maxAnonymousBytes?: number;
  /** The longest that a call waits to begin, after which it is refused as `overloaded`. Default: no limit. */
  maxQueueMs?: number;
  /** Tokens and grants in use on one connection. Default: 16,384. */
  maxLogins: number;
  /** Refused logins in a row, after which a connection without a certificate is closed. Default: 10. */
  maxFailedLogins: number;
  /** Open connections in all. Default: 65,536. */
  maxConnections: number;
  /** Open connections that have shown no credential. An old, idle connection gives way to a new one. Default: 8,192. */
  maxAnonymousConnections: number;
  /** Sockets that have not finished the TLS and WebSocket handshakes; the oldest is dropped. Default: 4,096. */
  maxHandshakes: number;
  /** How long the TLS and WebSocket handshakes may take. Default: 10,000. */
  handshakeTimeoutMs: number;
  /** Calls by one caller, which may come as a burst. Anonymous callers count by address. Default: no limit. */
  callsPerSecond: number;
}

export const DEFAULT_SERVER_LIMITS: Readonly<ServerLimits> = {
  ...DEFAULT_LIMITS,
  maxArgumentBytes: Math.floor(getHeapStatistics().heap_size_limit / 4),
  maxUnreadBytes: Math.floor(getHeapStatistics().heap_size_limit / 4),
  maxAnonymousBytes: undefined,
  maxQueueMs: Infinity,
  maxLogins: 16_384,
  maxFailedLogins: 10,
  maxConnections: 65_536,
  maxAnonymousConnections: 8192,
  maxHandshakes: 4096,
  handshakeTimeoutMs: 10_000,
  callsPerSecond: Infinity,
};

/** By default, a small `maxArgumentBytes` must not get a connection dropped before it can log in or be refused. */
export function anonymousBytesOf({ maxAnonymousBytes, maxArgumentBytes, maxMessageBytes }: ServerLimits): number {
  return maxAnonymousBytes ?? Math.max(maxArgumentBytes, 2 * maxMessageBytes);
}
