// A failure as `application/problem+json` (RFC 9457).
import type { Report } from '../../calls/thrown.js';
import type { ErrorCode, Issue, Outcome } from '../../errors.js';
import type { Signature } from '../../exports/contract.js';
import { nodeHttp } from '../../support/node/http.js';
import { isRecord } from '../../support/options.js';
import type { Failure } from '../../wire/failure.js';
import { summaryOf } from '../../wire/issues.js';
import { payloadToNotation } from '../../wire/node/write-notation.js';
import { reasonOf } from '../gate/audit.js';
import { spellingFor } from './json.js';

export interface Problem {
  readonly status: number;
  readonly title: string | undefined;
  readonly detail: string;
  readonly code: ErrorCode;
  readonly reason: string;
  readonly outcome: Outcome;
  readonly issues: readonly Issue[] | undefined;
  /** What the application threw. */
  readonly error: unknown;
}

const BY_REASON = new Map<Failure['reason'], number>([
  ['post-only', 405],
  ['json-only', 415],
  ['max-message-bytes', 413],
  ['max-depth', 413],
  ['max-buffered-bytes', 413],
  ['colliding-keys', 413],
  ['too-many-arguments', 413],
  ['too-many-errors', 413],
]);
const BY_CODE = new Map<ErrorCode, number>([
  ['INVALID_ARGUMENT', 400],
  ['PROTOCOL_ERROR', 400],
  ['UNSUPPORTED_OPERATION', 400],
  ['UNAUTHENTICATED', 401],
  ['ACCESS_DENIED', 403],
  ['UNSUPPORTED_CONSTRAINT', 403],
  ['NO_SUCH_OBJECT', 404],
  ['NO_SUCH_METHOD', 404],
  ['NOT_BOUND', 404],
  ['LIMIT_EXCEEDED', 429],
  ['UNAVAILABLE', 503],
  ['DEADLINE_EXCEEDED', 503],
]);
/** Clients and proxies send a request again after these statuses, so only calls that did not run get them. */
const INVITE_A_RETRY = [401, 429, 503];

/** Balancers count a 500 against the replica, and an error that was declared is no fault of the replica. */
export const DECLARED_ERROR_STATUS = 422;

/** `signature` is the method's, and is given only once the call has been admitted. */
export function problemOf({ failure, payload }: Report, signature: Signature | undefined): Problem {
  const thrown = payload && payloadToNotation(payload, spellingFor(signature !== undefined));
  const error = isRecord(thrown) ? thrown.$error : undefined;
  const { code, message, outcome, issues } = failure;
  const reason = reasonOf(failure);
  const declared = code === 'INTERNAL' && isRecord(error) ? error.class : undefined;
  const status =
    typeof declared === 'string'
      ? (signature?.errorDetails?.get(declared)?.status ?? DECLARED_ERROR_STATUS)
      : statusOf(failure);
  return { status, title: nodeHttp.STATUS_CODES[status], detail: message, code, reason, outcome, issues, error };
}

/** For a caller who gave the arguments by name, the path of an issue starts with a name and not an index. */
export function withNamedIssues(report: Report, names: readonly string[]): Report {
  const { failure } = report;
  if (!failure.issues || failure.thrown) return report;
  const issues = failure.issues.map(({ path, message }) => ({
    path: path.map((key, depth) => (depth === 0 && typeof key === 'number' ? (names[key] ?? key) : key)),
    message,
  }));
  const message = failure.message === summaryOf(failure.issues) ? summaryOf(issues) : failure.message;
  return { ...report, failure: { ...failure, message, issues } };
}

function statusOf({ code, reason, outcome, thrown }: Failure): number {
  const status = BY_CODE.get(code) ?? 500;
  if (outcome === 'not-run') return BY_REASON.get(reason) ?? status;
  return thrown && !INVITE_A_RETRY.includes(status) ? status : 500;
}
