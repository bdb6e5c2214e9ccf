import { RemoteError } from '../errors.js';
import type { Reason } from '../reasons.js';

/** An HTTP answer that means "not now". */
export class RetryLaterError extends RemoteError {
  constructor(
    message: string,
    reason: Reason,
    /** The wait that the answer's `Retry-After` asks for, or 0. */
    readonly retryAfterMs: number,
  ) {
    super('UNAVAILABLE', message, { reason });
  }
}
