import { ERROR_CODES, errorFor, RemoteError, type ErrorCode, type Issue, type Outcome } from '../errors.js';
import type { Reason } from '../reasons.js';
import { isRecord } from '../support/options.js';
import { printable } from '../support/text.js';
import { boundedIssues, issuesOf, summaryOf, type ValidatorIssue } from './issues.js';
import { malformed } from './problems.js';

/**
 * Why something was refused. A refusal is plain data, because a flood of refusals should not cost a stack trace each.
 */
export interface Refusal {
  readonly code: ErrorCode;
  readonly reason: Reason | undefined;
  readonly message: string;
  readonly issues?: readonly Issue[];
  /** The claims that a rule wanted of the caller's token. They go to the server's log, and never to the caller. */
  readonly lackingClaims?: readonly string[];
}

/** The head of a message that reports a failure. */
export interface Failure extends Refusal {
  readonly outcome: Outcome;
  /** Whether the failure came from the application's code, and not from the checks before that code. */
  readonly thrown?: boolean;
  /** The server's current hints, which come with a refusal that stale hints may have caused. */
  readonly hints?: unknown;
}

const MAX_MESSAGE_LENGTH = 4000;

export const SHUTTING_DOWN: Refusal = {
  code: 'UNAVAILABLE',
  reason: 'shutting-down',
  message: 'the server is shutting down',
};
export const READER_LEFT: Refusal = { code: 'CANCELLED', reason: undefined, message: 'the caller left' };

export const INTERNAL_ERROR: Refusal = { code: 'INTERNAL', reason: undefined, message: 'internal error' };

/** Gives the error if it is one of the library's own refusals. Any other error is a fault, and is thrown on. */
export function asRefusal(error: unknown): Refusal {
  if (error instanceof RemoteError) return error;
  throw error;
}

export function failureOf({ code, reason, message, issues }: Refusal, outcome: Outcome): Failure {
  return { code, reason, message: message.slice(0, MAX_MESSAGE_LENGTH), outcome, issues: boundedIssues(issues) };
}

/** The refusal of arguments in which a validator found these issues. */
export function validationFailed(found: readonly ValidatorIssue[], args: readonly unknown[]): Refusal {
  const issues = issuesOf(found, args);
  return { code: 'INVALID_ARGUMENT', reason: 'validation-failed', message: summaryOf(issues), issues };
}

/** The head as it is sent: absent fields are left out, so that it is plain MessagePack. */
export function failureHead(failure: Failure): object {
  return Object.fromEntries(Object.entries(failure).filter(([, value]) => value !== undefined));
}

export function parseFailure(head: unknown): Failure {
  if (!isRecord(head) || typeof head.message !== 'string') throw malformed('a failure needs a message');
  return {
    // A later version may know codes that this version does not.
    code: ERROR_CODES.find((code) => code === head.code) ?? 'INTERNAL',
    // A later version may know more reasons too. An unknown reason is passed on, and no code here branches on it.
    reason: typeof head.reason === 'string' ? (printable(head.reason, 100) as Reason) : undefined,
    message: printable(head.message, MAX_MESSAGE_LENGTH),
    outcome: head.outcome === 'not-run' || head.outcome === 'ran' ? head.outcome : 'unknown',
    thrown: head.thrown === true,
    hints: head.hints,
    issues: boundedIssues(head.issues),
  };
}

export function errorOf(
  { code, reason, message, issues }: Refusal,
  outcome: Outcome = 'not-run',
  cause?: unknown,
): RemoteError {
  return errorFor(code, message, { reason, outcome, cause, issues });
}
