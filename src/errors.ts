import type { Reason } from './reasons.js';
import { brand } from './support/copies.js';

/** Whether the remote method ran. Only `'not-run'` makes it safe to send a call again. */
export type Outcome = 'not-run' | 'ran' | 'unknown';

/** Every `code` of a `RemoteError`. Later releases may add codes. */
export const ERROR_CODES = [
  'UNSUPPORTED_CONSTRAINT',
  'UNAUTHENTICATED',
  'ACCESS_DENIED',
  'NO_SUCH_OBJECT',
  'NO_SUCH_METHOD',
  'INVALID_ARGUMENT',
  'INVALID_CREDENTIAL',
  'LIMIT_EXCEEDED',
  'CONNECT_FAILED',
  'CONNECTION_LOST',
  'PROTOCOL_ERROR',
  'DEADLINE_EXCEEDED',
  'CANCELLED',
  'UNAVAILABLE',
  'DOWNSTREAM_FAILED',
  'ALREADY_BOUND',
  'NOT_BOUND',
  'MALFORMED_URL',
  'ILLEGAL_NAME',
  'UNSUPPORTED_OPERATION',
  'INTERNAL',
] as const;

/** The stable kinds of failure. */
export type ErrorCode = (typeof ERROR_CODES)[number];

/** The published types leave this field out. */
interface KnownReasons {
  /** @internal */
  all: Reason;
}

/** A finer cause than a code. It is a closed union inside securecall's source, and `string` for other programs. */
type ErrorReason = KnownReasons extends { all: infer Known } ? Known : string;

/** One fault that a validator found in a call's arguments. */
export interface Issue {
  /** The index of the argument, and then the keys that lead to the value. */
  readonly path: readonly (string | number)[];
  /** The validator's words, without the value. */
  readonly message: string;
}

/** What a {@link RemoteError} carries beside its code and message. */
export interface RemoteErrorOptions {
  /** Default: `'not-run'`. */
  outcome?: Outcome;
  /** Default: none. */
  reason?: ErrorReason;
  /** Default: none. */
  cause?: unknown;
  /** Default: none. */
  issues?: readonly Issue[];
}

/** The base of every error that securecall itself raises. */
export class RemoteError extends Error {
  /** The class's name. */
  override name = 'RemoteError';
  /** The kind of failure; stable between releases. */
  readonly code: ErrorCode;
  /** Whether the remote method ran. */
  readonly outcome: Outcome;
  /** A finer cause than `code`, such as `'token-expired'`; stable between releases. */
  readonly reason: ErrorReason | undefined;
  /** The object that was called, where the error ended a call. */
  declare readonly object?: string;
  /** The method that was called, where the error ended a call. */
  declare readonly method?: string;
  /** What a validator found wrong, with the reason `'validation-failed'`. */
  declare readonly issues?: readonly Issue[];

  constructor(code: ErrorCode, message: string, options: RemoteErrorOptions = {}) {
    super(message, options.cause === undefined ? undefined : { cause: options.cause });
    this.code = code;
    this.outcome = options.outcome ?? 'not-run';
    this.reason = options.reason;
    if (options.issues) this.issues = options.issues;
  }
}

/** `ACCESS_DENIED`: the caller is known, and may not do this. */
export class AccessError extends RemoteError {
  /** The class's name. */
  override name = 'AccessError';
  constructor(message: string, options?: RemoteErrorOptions) {
    super('ACCESS_DENIED', message, options);
  }
}

/** `CONNECT_FAILED`: the server could not be reached, or could not prove who it is. */
export class ConnectError extends RemoteError {
  /** The class's name. */
  override name = 'ConnectError';
  constructor(message: string, options?: RemoteErrorOptions) {
    super('CONNECT_FAILED', message, options);
  }
}

/** `ALREADY_BOUND`: the name is taken. */
export class AlreadyBoundError extends RemoteError {
  /** The class's name. */
  override name = 'AlreadyBoundError';
  constructor(message: string, options?: RemoteErrorOptions) {
    super('ALREADY_BOUND', message, options);
  }
}

/** `NOT_BOUND`: nothing has this name. */
export class NotBoundError extends RemoteError {
  /** The class's name. */
  override name = 'NotBoundError';
  constructor(message: string, options?: RemoteErrorOptions) {
    super('NOT_BOUND', message, options);
  }
}

/** `MALFORMED_URL`: the text is not of the form `//host:port/name`. */
export class MalformedURLError extends RemoteError {
  /** The class's name. */
  override name = 'MalformedURLError';
  constructor(message: string, options?: RemoteErrorOptions) {
    super('MALFORMED_URL', message, options);
  }
}

/** `UNSUPPORTED_OPERATION`: the other party does not offer this operation. */
export class UnsupportedOperationError extends RemoteError {
  /** The class's name. */
  override name = 'UnsupportedOperationError';
  constructor(message: string, options?: RemoteErrorOptions) {
    super('UNSUPPORTED_OPERATION', message, options);
  }
}

const CLASSES = new Map<ErrorCode, new (message: string, options?: RemoteErrorOptions) => RemoteError>([
  ['ACCESS_DENIED', AccessError],
  ['CONNECT_FAILED', ConnectError],
  ['ALREADY_BOUND', AlreadyBoundError],
  ['NOT_BOUND', NotBoundError],
  ['MALFORMED_URL', MalformedURLError],
  ['UNSUPPORTED_OPERATION', UnsupportedOperationError],
]);

brand(RemoteError, 'RemoteError');
for (const [code, Class] of CLASSES) brand(Class, code);

/** Makes the error for a code, as the subclass that belongs to it where there is one. */
export function errorFor(code: ErrorCode, message: string, options?: RemoteErrorOptions): RemoteError {
  const Class = CLASSES.get(code);
  return Class ? new Class(message, options) : new RemoteError(code, message, options);
}

/** The message of whatever was thrown. */
export function messageOf(thrown: unknown): string {
  try {
    if (thrown instanceof Error) return String(thrown.message);
    // The value may be an error of another realm, or a record that stands for an error.
    const message = typeof thrown === 'object' ? (thrown as { message?: unknown } | null)?.message : thrown;
    return typeof message === 'string' ? message : 'a value that is not an Error was thrown';
  } catch {
    return 'an error whose message cannot be read was thrown';
  }
}
