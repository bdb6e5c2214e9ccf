import { RemoteError } from '../../errors.js';

export const MAX_TOKEN_LENGTH = 32 * 1024;

export type TokenReason =
  | 'token-malformed'
  | 'token-too-large'
  | 'token-issuer'
  | 'token-algorithm'
  | 'token-unknown-key'
  | 'token-signature'
  | 'token-audience'
  | 'token-expired'
  | 'token-not-yet-valid'
  | 'token-claims'
  | 'token-binding'
  | 'token-via'
  | 'grant-as-token';

/**
 * The error has no cause, since jose's errors hold the token's claims. The message goes to an unauthenticated caller.
 */
export function tokenRefusal(reason: TokenReason, message: string): RemoteError {
  return new RemoteError('UNAUTHENTICATED', message, { reason });
}

export function tokenTooLarge(length: number): RemoteError {
  return tokenRefusal(
    'token-too-large',
    `The token has ${length} characters and the limit is ${MAX_TOKEN_LENGTH}; have the issuer leave out large claims`,
  );
}

const pauses = new WeakMap<Error, number>();

/**
 * This error says nothing against the token, and the same call may succeed later. `pauseMs` is the issuer's
 * `Retry-After`.
 */
export function issuerUnavailable(message: string, pauseMs = 0): RemoteError {
  const error = new RemoteError('UNAVAILABLE', message, { reason: 'issuer-unavailable' });
  pauses.set(error, pauseMs);
  return error;
}

/** How long the issuer has asked to be left alone after this failure. */
export function pauseAfter(error: unknown): number {
  return (error instanceof Error && pauses.get(error)) || 0;
}
