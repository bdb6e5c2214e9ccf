// A failure as `application/problem+json` (RFC 9457).
import type { Report } from '../../calls/thrown.js';
import type { ErrorCode, Issue, Outcome } from '../../errors.js';
import { nodeHttp } from '../../support/node/http.js';
import { isRecord } from '../../support/options.js';
import type { Failure } from '../../wire/failure.js';
import { payloadToNotation } from '../../wire/node/write-notation.js';
import { reasonOf } from '../gate/audit.js';
import { DATA_ONLY } from './json.js';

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
/** Clients and proxies send a request again after these, so they are kept for calls that did not run. */
const INVITE_A_RETRY = [401, 429, 503];

export function problemOf({ failure, payload }: Report): Problem {
  const thrown = payload && payloadToNotation(payload, DATA_ONLY);
  const error = isRecord(thrown) ? thrown.$error : undefined;
  const { code, message, outcome, issues } = failure;
  const reason = reasonOf(failure);
  // Balancers count a 500 against the replica, and an error that was declared is no fault of that.
  const status = code === 'INTERNAL' && isRecord(error) && 'class' in error ? 422 : statusOf(failure);
  return { status, title: nodeHttp.STATUS_CODES[status], detail: message, code, reason, outcome, issues, error };
}

function statusOf({ code, reason, outcome, thrown }: Failure): number {
  const status = BY_CODE.get(code) ?? 500;
  if (outcome === 'not-run') return BY_REASON.get(reason) ?? status;
  return thrown && !INVITE_A_RETRY.includes(status) ? status : 500;
}
