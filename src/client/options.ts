import type { ClientPolicy } from '../access/outbound.js';
import { DEFAULT_LIMITS, resolveLimits, type Limits } from '../calls/limits.js';
import { COMMON_OPTIONS, functionList, Runtime, type CommonOptions } from '../calls/runtime.js';
import { constraintSet, NO_CONSTRAINTS, type Constraints, type ConstraintSet } from '../constraints/sourced.js';
import { AuthenticationPermission } from '../negotiation/permission.js';
import type { ClientRules, PolicySource } from '../negotiation/policy-source.js';
import { checkCallOptions, type CallOptions } from '../references/stub-state.js';
import { checkPositive, checkType, invalidArgument, isListOf, isStringList } from '../support/options.js';
import { endpointAt, parseEndpoint, type Endpoint } from '../transport/endpoint.js';
import type { Platform } from './platform.js';

/** A call that a client is about to make. */
export interface ClientCall {
  /** The name of the export. */
  readonly object: string;
  /** The name of the method. */
  readonly method: string;
  /** The arguments. */
  readonly args: readonly unknown[];
  /** The call's metadata, to which an interceptor may add before it calls `next`. */
  readonly metadata: Record<string, string>;
}

/** Runs around each call. `next` negotiates and makes the call. */
export type ClientInterceptor = (call: ClientCall, next: () => Promise<unknown>) => Promise<unknown>;

/** What a client may use. */
export interface ClientLimits extends Limits {
  /** Connections that are open or opening. An idle connection gives way to a new one. Default: 4,096. */
  maxConnections: number;
}

const DEFAULT_CLIENT_LIMITS: Readonly<ClientLimits> = { ...DEFAULT_LIMITS, maxConnections: 4096 };

/** The options of a client that are the same in Node and in a browser. */
export interface BaseClientOptions extends Constraints, CommonOptions, CallOptions {
  /** A JWT, or a function that gives a fresh one, which is called again before expiry. Default: none. */
  token?: string | (() => string | Promise<string>);
  /** Whether the token's `sub` may be a whole number, as some issuers give it. Default: `false`. */
  numericSubject?: boolean;
  /** As whom, and to whom, the client may authenticate and delegate. Default: it authenticates, and never delegates. */
  permissions?: readonly AuthenticationPermission[];
  /** How long a call waits for its answer, connecting included. Default: 30,000. */
  timeoutMs?: number;
  /** Where names without a host are looked up, as `//host:port` or endpoint URLs. Default: `//localhost:1099`. */
  registries?: readonly string[];
  /** Whether `ws://` and Unix sockets may be used, and whether tokens may go over them. Default: `false`. */
  allowPlaintext?: boolean | 'with-tokens';
  /** How long connecting to one endpoint may take. Default: 10,000. */
  connectTimeoutMs?: number;
  /** The longest wait before an address that keeps failing is tried again. Default: 5,000. */
  maxBackoffMs?: number;
  /** An unused connection is closed after this long. Default: 60,000. */
  idleTimeoutMs?: number;
  /** Default: see {@link ClientLimits}. */
  limits?: Partial<ClientLimits>;
  /** Run around each call, the first outermost. Default: none. */
  interceptors?: readonly ClientInterceptor[];
}

export const BASE_CLIENT_OPTIONS = [
  ...COMMON_OPTIONS,
  ...['require', 'prefer', 'token', 'permissions', 'signal', 'timeoutMs', 'metadata', 'registries', 'allowPlaintext'],
  ...['connectTimeoutMs', 'maxBackoffMs', 'idleTimeoutMs', 'numericSubject', 'checkResults', 'waitForReady'],
];

const WHERE = 'createClient';
const REGISTRY_PORT = 1099;

/** A client's checked options. */
export class Settings extends Runtime<ClientLimits> implements ClientPolicy {
  readonly constraints: ConstraintSet;
  readonly permissions: readonly AuthenticationPermission[];
  readonly callDefaults: CallOptions;
  readonly registries: readonly Endpoint[];
  readonly allowPlaintext: boolean | 'with-tokens';
  readonly connectTimeoutMs: number;
  readonly maxBackoffMs: number;
  readonly idleTimeoutMs: number;
  readonly callInterceptors: readonly ClientInterceptor[];
  /** False when the only interceptor is telemetry's, which has no use for a copy of the arguments. */
  interceptorsSeeArgs = true;
  readonly numericSubject: boolean;
  readonly namedHosts = new Set<string>();

  constructor(
    options: BaseClientOptions,
    readonly platform: Platform,
    readonly policy?: PolicySource,
  ) {
    super(options, resolveLimits(options.limits, DEFAULT_CLIENT_LIMITS, WHERE), platform.scopes, WHERE);
    const { permissions = [], registries = ['//localhost'], allowPlaintext = false, signal, timeoutMs } = options;
    checkCallOptions(options, WHERE);
    for (const name of ['connectTimeoutMs', 'maxBackoffMs', 'idleTimeoutMs'] as const) {
      checkPositive(options[name], `${WHERE}: ${name}`);
    }
    if (!isListOf(permissions, (p) => p instanceof AuthenticationPermission)) {
      throw invalidArgument(`${WHERE}: permissions must be a list of AuthenticationPermission`);
    }
    if (![true, false, 'with-tokens'].includes(allowPlaintext)) {
      throw invalidArgument(`${WHERE}: allowPlaintext must be true, false or 'with-tokens'`);
    }
    if (!isStringList(registries) || registries.length === 0) {
      throw invalidArgument(`${WHERE}: registries must be a list of at least one '//host:port'`);
    }
    this.constraints = constraintSet(options, 'the client');
    this.permissions = [...permissions];
    this.callDefaults = {
      checkResults: options.checkResults,
      signal,
      timeoutMs,
      waitForReady: options.waitForReady,
      metadata: options.metadata && { ...options.metadata },
    };
    this.registries = registries.map(registryEndpoint);
    this.allowPlaintext = allowPlaintext;
    checkType(options.numericSubject, 'boolean', `${WHERE}: numericSubject`);
    this.numericSubject = options.numericSubject ?? false;
    this.connectTimeoutMs = options.connectTimeoutMs ?? 10_000;
    this.maxBackoffMs = options.maxBackoffMs ?? 5000;
    this.idleTimeoutMs = options.idleTimeoutMs ?? 60_000;
    this.callInterceptors = functionList(options.interceptors, `${WHERE}: interceptors`);
  }

  get file(): ClientRules {
    return this.policy?.current.client ?? NO_CONSTRAINTS;
  }
}

function registryEndpoint(text: string): Endpoint {
  const short = /^\/\/(\[[^\]]+\]|[^:/]*)(?::(\d+))?\/?$/.exec(text);
  return short ? endpointAt(true, short[1] || 'localhost', Number(short[2] ?? REGISTRY_PORT)) : parseEndpoint(text);
}
