import type { Server as HttpServer } from 'node:http';
import type { Server as HttpsServer } from 'node:https';
import type { References } from '../access/reference-rule.js';
import type { ServerInterceptor } from '../calls/current-call.js';
import type { CommonOptions } from '../calls/runtime.js';
import type { Identity } from '../credentials/certificates/identity.js';
import type { Trust } from '../credentials/certificates/trust.js';
import type { JwtIssuer } from '../credentials/tokens/verifier.js';
import type { AuditEvent } from './gate/audit.js';
import type { ServerLimits } from './limits.js';
import type { OnceStore } from './once/store.js';

/** One place where a server takes connections. */
export interface EndpointOptions {
  /** The address to listen on. Default: `'127.0.0.1'`. */
  host?: string;
  /** Default: any free port. */
  port?: number;
  /** The path of the WebSocket URL. Default: `'/'`. */
  path?: string;
  /** `false` opts in to `ws://`, which protects nothing and carries no certificates. Default: `true`. */
  tls?: boolean;
  /**
   * Whether TLS asks callers for a certificate. Turn it off for browsers: Chromium gives up on a WebSocket whose
   * server asks. Default: `true` if the server has `trust`.
   */
  clientCertificates?: boolean;
  /**
   * Whether TLS accepts only the hybrid key exchange X25519MLKEM768, which is how a server knows that
   * `PostQuantum.YES` holds. Both ends need that group, which Node 24 has and Node 20 lacks. Default: `false`.
   */
  postQuantum?: boolean;
  /** Listens on this Unix socket, without TLS, in place of a port. Default: none. */
  socketPath?: string;
  /** Shares this server of the application's, in place of opening a port. Default: none. */
  server?: HttpsServer | HttpServer;
  /**
   * Where others reach this endpoint, as references state it: a host, `host:port`, or a whole `wss://` URL. Default:
   * the listening address, under a name that the certificate has.
   */
  advertise?: string;
}

/** A proxy that ends the callers' TLS, and that connects onward with a client certificate of its own. */
export interface ProxyOptions {
  /** Patterns for the proxy's certificate. Calls through the proxy never count as the proxy's own. */
  principals: readonly string[];
  /**
   * The header in which the proxy forwards the caller's certificate, in any common form. Default: none is forwarded.
   */
  certificateHeader?: string;
  /**
   * The principals of the certificate that the proxy shows to callers. Default: unknown, which meets no
   * `ServerMinPrincipal`.
   */
  serverPrincipals?: readonly string[];
}

/** The options of a server, apart from those that other layers handle. */
export interface BaseServerOptions extends EndpointOptions, CommonOptions {
  /** The server's certificate and key, which are needed for TLS on a port of the server's own. */
  identity?: Identity;
  /** The roots for client certificates and grants. Default: none are accepted. */
  trust?: Trust;
  /** The issuers whose tokens are accepted. Default: none. */
  jwt?: readonly JwtIssuer[];
  /** Several endpoints, in the order in which references list them, in place of the options for one. Default: one. */
  endpoints?: readonly EndpointOptions[];
  /** The exact origins of the pages that may connect, such as `https://app.example`. Default: none. */
  origins?: readonly string[];
  /** Whether services can also be called as `POST <path>/<name>/<method>`, on every endpoint. Default: `false`. */
  http?: boolean;
  /** Where a reference that a caller sends may lead. Default: `'any'`, with a warning when one is first called. */
  references?: References;
  /** Default: no proxy is believed. */
  proxy?: ProxyOptions;
  /** Receives an event for every refusal. Default: refusals go only to the logger. */
  audit?: (event: AuditEvent) => void;
  /**
   * Whether `audit` also receives every admitted call. If `audit` then throws, the call is refused. Default: `false`.
   */
  auditCalls?: boolean;
  /** Metadata keys that pass on to the calls a method makes, and appear in its audit events and log lines. Default: none. */
  propagate?: readonly string[];
  /** Gives the error that the caller sees in place of what a method threw, or nothing to leave it. Default: none. */
  maskError?: (error: unknown) => Error | undefined | void;
  /** Run around each admitted call, the first outermost. Default: none. */
  interceptors?: readonly ServerInterceptor[];
  /** Keeps the answers of `once` methods. Default: the server's memory, which takes no `idempotencyKey`. */
  onceStore?: OnceStore;
  /** An unused connection is closed after this long. Default: 300,000. */
  idleTimeoutMs?: number;
  /**
   * After 80 to 100% of this time, a client is asked to connect anew, so that a balancer can move the client. Default:
   * never.
   */
  maxConnectionAgeMs?: number;
  /** Default: see {@link ServerLimits}. */
  limits?: Partial<ServerLimits>;
}

export const ENDPOINT_OPTIONS = [
  'host',
  'port',
  'path',
  'tls',
  'clientCertificates',
  'postQuantum',
  'socketPath',
  'server',
  'advertise',
];
export const BASE_SERVER_OPTIONS = [
  ...ENDPOINT_OPTIONS,
  'http',
  'references',
  'onceStore',
  'maxConnectionAgeMs',
  'propagate',
  ...['identity', 'trust', 'jwt', 'endpoints', 'origins', 'proxy', 'audit', 'auditCalls', 'maskError', 'idleTimeoutMs'],
];
