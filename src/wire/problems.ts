import { RemoteError } from '../errors.js';

export function malformed(what: string): RemoteError {
  return new RemoteError('PROTOCOL_ERROR', `malformed message: ${what}`, { reason: 'malformed-message' });
}

const LIMIT_REASONS = {
  maxMessageBytes: 'max-message-bytes',
  maxDepth: 'max-depth',
  maxCalls: 'max-calls',
  maxBufferedBytes: 'max-buffered-bytes',
  maxReferences: 'max-references',
  maxStreams: 'max-streams',
  maxArgumentBytes: 'max-argument-bytes',
  maxLogins: 'max-logins',
  maxFailedLogins: 'max-failed-logins',
  maxConnections: 'max-connections',
  maxAnonymousConnections: 'max-anonymous-connections',
  maxAnonymousBytes: 'max-anonymous-bytes',
  callsPerSecond: 'calls-per-second',
} as const;

/** The error for going past a limit. */
export function overLimit(limit: keyof typeof LIMIT_REASONS, value: number, what: string): RemoteError {
  const reason = LIMIT_REASONS[limit];
  return new RemoteError('LIMIT_EXCEEDED', `${what}; limits.${limit} is ${value}`, { reason });
}

export function collidingKeys(): RemoteError {
  const message = 'the keys of a Set, Map or object would take too long to store; send them in a list';
  return new RemoteError('LIMIT_EXCEEDED', message, { reason: 'colliding-keys' });
}

export function tooLarge(what: string, maxMessageBytes: number): RemoteError {
  return overLimit('maxMessageBytes', maxMessageBytes, `${what} is too large for one message (send it as a stream)`);
}
