import type { AsyncContext } from '../exports/inherited.js';
import { abandon, isAttachment } from '../references/attachments.js';
import { systemClock, type Clock } from '../support/clock.js';
import { Deadlines } from '../support/deadlines.js';
import { silentLogger, type Logger } from '../support/logger.js';
import { checkPositive, invalidArgument, isListOf } from '../support/options.js';
import { printable } from '../support/text.js';
import { harmless } from '../support/warning.js';
import { valueSettings, type ValueOptions, type ValueSettings } from '../wire/values/settings.js';
import type { ServerInterceptor } from './current-call.js';
import type { Limits } from './limits.js';
import type { Metadata, Scopes } from './scope.js';

/** The options that clients and servers share. */
export interface CommonOptions extends ValueOptions {
  /**
   * How often a silent peer is pinged. A peer that stays silent for another such period counts as gone. Default:
   * 15,000.
   */
  heartbeatMs?: number;
  /** A pino-compatible logger. Default: nothing is logged. */
  logger?: Logger;
  /** The source of time, for tests of expiry, heartbeats and backoff. Default: the system's. */
  clock?: Clock;
}

export const COMMON_OPTIONS = ['errors', 'types', 'heartbeatMs', 'logger', 'clock', 'limits', 'interceptors'];
export const DEFAULT_TIMEOUT_MS = 30_000;

/** What all the connections of one client or server share. */
export class Runtime<L extends Limits = Limits> {
  readonly clock: Clock;
  readonly logger: Logger;
  readonly values: ValueSettings;
  readonly heartbeatMs: number;
  readonly deadlines: Deadlines;
  interceptors: readonly ServerInterceptor[] = [];
  maskError: ((error: unknown) => unknown) | undefined;
  /** The async context in which the client or server was created, outside any call that was being served there. */
  home: AsyncContext;

  constructor(
    options: CommonOptions,
    readonly limits: Readonly<L>,
    readonly scopes: Scopes,
    where: string,
  ) {
    checkPositive(options.heartbeatMs, `${where}: heartbeatMs`);
    this.clock = withMethods(options.clock ?? systemClock, ['now', 'elapsed', 'after'], `${where}: clock`);
    const logger = withMethods(options.logger ?? silentLogger, ['debug', 'info', 'warn', 'error'], `${where}: logger`);
    this.logger = harmless(logger, () => logFieldsOf(scopes.getStore()?.call?.propagated));
    this.values = valueSettings(options, { limits, logger: this.logger, isAttachment }, where);
    this.heartbeatMs = options.heartbeatMs ?? 15_000;
    this.home = scopes.getStore() ? scopes.run(undefined, () => scopes.capture()) : scopes.capture();
    this.deadlines = new Deadlines(this.clock, (task) => this.detached(task));
  }

  /**
   * Runs work that belongs to no call, so that the work neither inherits from the current call nor keeps it in memory.
   */
  detached<T>(task: () => T): T {
    return this.home.run(task);
  }

  /** Frees the streams and references in a value that will not be sent. */
  abandon(value: unknown): void {
    abandon(value, this.logger);
  }
}

/** Propagated metadata is a caller's text, so it is escaped for a log. */
export function logFieldsOf(propagated: Metadata): { metadata: Readonly<Record<string, string>> } | undefined {
  const entries = propagated && Object.entries(propagated).map(([key, text]) => [key, printable(text, 2048)] as const);
  return entries && { metadata: Object.freeze(Object.fromEntries(entries)) };
}

function withMethods<T extends object>(value: T, names: (keyof T & string)[], where: string): T {
  if (names.every((name) => typeof value[name] === 'function')) return value;
  throw invalidArgument(`${where} must have the methods ${names.join(', ')}`);
}

export function functionList<F>(list: readonly F[] = [], where: string): readonly F[] {
  if (isListOf(list, (item) => typeof item === 'function')) return [...list];
  throw invalidArgument(`${where} must be a list of functions`);
}
