import { describe, expect, it } from 'vitest';
import {
  afterFailure,
  type ConnectFailure,
  type Decision,
  type FailedAttempt,
  type PickFailure,
  type SendFailure,
  type Spent,
} from '../../../src/client/routing/after-failure.js';
import type { ErrorCode } from '../../../src/errors.js';
import type { Failure } from '../../../src/wire/failure.js';

const failure = (code: ErrorCode, more: Partial<Failure> = {}): Failure => ({
  code,
  reason: undefined,
  message: 'it failed',
  outcome: 'not-run',
  ...more,
});

const pick = (failure: Failure, facts: Partial<PickFailure> = {}): PickFailure => ({
  stage: 'pick',
  failure,
  canLookUp: false,
  canWait: false,
  ...facts,
});

const connect = (failure: Failure, facts: Partial<ConnectFailure> = {}): ConnectFailure => ({
  stage: 'connect',
  failure,
  credential: 'certificate',
  renewed: false,
  isService: false,
  addressFailed: false,
  backoffMs: Infinity,
  ...facts,
});

const send = (failure: Failure, facts: Partial<SendFailure> = {}): SendFailure => ({
  stage: 'send',
  failure,
  consumed: false,
  repeatable: false,
  renewed: false,
  renegotiated: false,
  connected: true,
  canFailOver: false,
  ...facts,
});

const LOST = failure('CONNECTION_LOST');
const CUT_OFF = failure('CONNECTION_LOST', { outcome: 'unknown' });
const UNREACHABLE = failure('CONNECT_FAILED', { reason: 'unreachable' });
const CLOSING = failure('UNAVAILABLE', { reason: 'shutting-down' });
const EXPIRED = failure('UNAUTHENTICATED', { reason: 'token-expired' });
const WITH_HINTS = failure('UNSUPPORTED_CONSTRAINT', { hints: {} });
const OVERLOADED = failure('UNAVAILABLE', { reason: 'overloaded' });
const TOO_OFTEN = failure('LIMIT_EXCEEDED', { reason: 'calls-per-second' });
const FULL = failure('LIMIT_EXCEEDED', { reason: 'max-calls' });
const FAIL_FAST = { waitForReady: false, isNamed: true };
const STALE: FailedAttempt = { stage: 'stale', failure: failure('UNAVAILABLE') };

// prettier-ignore
const TABLE: [string, FailedAttempt, Decision][] = [
  ['a call that ran', send(failure('INTERNAL', { outcome: 'ran' }), { repeatable: true, connected: false }), 'fail'],
  ['a call that may have run', send(CUT_OFF, { connected: false }), 'fail'],
  ['an idempotent call that was cut off', send(CUT_OFF, { repeatable: true }), 'repeat'],
  ['an idempotent call that outlasted a closing server', send({ ...CLOSING, outcome: 'unknown' }, { repeatable: true }), 'repeat'],
  ['an idempotent call whose credential lapsed', send({ ...EXPIRED, outcome: 'unknown' }, { repeatable: true }), 'fail'],
  ['an idempotent method that threw a lost connection', send({ ...CUT_OFF, thrown: true }, { repeatable: true }), 'fail'],
  ['a call whose stream has been read', send(LOST, { consumed: true, connected: false }), 'fail'],
  ['a call that had not left when its connection ended', send(LOST, { connected: false }), 'resend'],
  ['a call that a closing server did not begin', send(CLOSING, { connected: false }), 'resend'],
  ['arguments that are refused', send(failure('INVALID_ARGUMENT')), 'fail'],
  ['a replica without the object', send(failure('NO_SUCH_OBJECT')), 'skip-replica'],
  ['a registry without its store', send(failure('UNAVAILABLE', { thrown: true })), 'skip-replica'],
  ['a registry that refuses a name', send(failure('ACCESS_DENIED', { thrown: true })), 'fail'],
  ['a refusal with hints', send(WITH_HINTS), 'renegotiate'],
  ['a second refusal with hints', send(WITH_HINTS, { renegotiated: true }), 'skip-credential'],
  ['a credential that has lapsed', send(EXPIRED), 'renew-credential'],
  ['a renewed credential that is refused too', send(EXPIRED, { renewed: true }), 'skip-credential'],
  ['a caller who is denied', send(failure('ACCESS_DENIED'), { canFailOver: true }), 'stay-on-replica'],
  ['a caller who calls too often', send(TOO_OFTEN, { canFailOver: true }), 'fail'],
  ['an overloaded replica', send(OVERLOADED, { canFailOver: true }), 'fail-over'],
  ['a closing replica', send(CLOSING, { canFailOver: true }), 'fail-over'],
  ['a replica with too many calls', send(FULL, { canFailOver: true }), 'fail-over'],
  ['a replica whose audit fails', send(failure('UNAVAILABLE', { reason: 'audit-failed' }), { canFailOver: true }), 'fail-over'],
  ['a replica whose authorize throws', send(failure('UNAVAILABLE', { reason: 'authorize-failed' }), { canFailOver: true }), 'fail-over'],
  ['an overloaded replica, with no other or no budget', send(OVERLOADED), 'fail'],
  ['an overloaded replica that has read from a stream', send(OVERLOADED, { canFailOver: true, consumed: true }), 'fail'],
  ['a method whose own call met overload', send(failure('DOWNSTREAM_FAILED', { reason: 'overloaded', outcome: 'ran' }), { canFailOver: true }), 'fail'],

  ['a client that closed while connecting', connect(failure('CANCELLED')), 'fail'],
  ['a full table of logins', connect(failure('LIMIT_EXCEEDED', { reason: 'max-logins' })), 'fail'],
  ['a connection that ended during a login', connect(LOST), 'reconnect'],
  ['a token that changed during a login', connect(failure('UNAUTHENTICATED', { reason: 'token-changed' })), 'reconnect'],
  ['an unreachable server', connect(UNREACHABLE, { backoffMs: 50 }), 'skip-address'],
  ['a service that has just become unreachable', connect(UNREACHABLE, { isService: true, backoffMs: 50 }), 'redial'],
  ['a service that has long been unreachable', connect(UNREACHABLE, { isService: true, backoffMs: 2000 }), 'skip-address'],
  ['a service whose address led to a closing replica', connect(CLOSING, { isService: true }), 'redial'],
  ['a proxy that says to try later', connect(failure('UNAVAILABLE'), { addressFailed: true }), 'skip-address'],
  ['a token that is refused at login', connect(EXPIRED, { credential: 'token' }), 'renew-credential'],
  ['a new token that is refused too', connect(EXPIRED, { credential: 'token', renewed: true }), 'skip-credential'],
  ['a certificate that TLS refuses', connect(failure('UNAUTHENTICATED')), 'skip-credential'],

  ['a subchannel that went stale', STALE, 'replan'],

  ['no way to an object', pick(UNREACHABLE), 'fail'],
  ['no way to a name', pick(UNREACHABLE, { canLookUp: true, canWait: true }), 'look-up'],
  ['a name whose replicas all deny the caller', pick(failure('ACCESS_DENIED'), { canLookUp: true }), 'fail'],
  ['an address in backoff', pick(UNREACHABLE, { canWait: true }), 'wait'],
];

// prettier-ignore
const BUDGETED: [Decision, number, FailedAttempt, Decision][] = [
  ['repeat', 2, send(CUT_OFF, { repeatable: true }), 'fail'],
  ['resend', 5, send(LOST, { connected: false }), 'fail'],
  ['reconnect', 5, connect(LOST), 'skip-credential'],
  ['redial', 3, connect(UNREACHABLE, { isService: true, backoffMs: 50 }), 'skip-address'],
  ['replan', 20, STALE, 'fail'],
  ['look-up', 3, pick(UNREACHABLE, { canLookUp: true }), 'fail'],
];

// prettier-ignore
const WAITING: [string, FailedAttempt, Decision][] = [
  ['waits for a server that is down', pick(UNREACHABLE), 'start-over'],
  ['waits for an object to appear', pick(failure('NO_SUCH_OBJECT')), 'start-over'],
  ['waits for an overloaded server', send(OVERLOADED), 'start-over'],
  ['waits for room among the calls', send(FULL), 'start-over'],
  ['tries another replica before it waits', send(OVERLOADED, { canFailOver: true }), 'fail-over'],
  ['does not send again what may have run', send(CUT_OFF), 'fail'],
  ['does not send again what has read from a stream', send(OVERLOADED, { consumed: true }), 'fail'],
  ['does not wait for a denial to pass', pick(failure('ACCESS_DENIED')), 'fail'],
  ['does not wait for callsPerSecond', send(TOO_OFTEN), 'fail'],
];

describe('a call with waitForReady', () => {
  const WAITS = { waitForReady: true, isNamed: true };

  it.each(WAITING)('%s', (_, attempt, decision) => {
    expect(afterFailure(attempt, {}, WAITS)).toBe(decision);
  });

  it('goes on repeating an idempotent call', () => {
    expect(afterFailure(send(CUT_OFF, { repeatable: true }), { repeat: 2 }, WAITS)).toBe('start-over');
  });

  it('does not wait for an object that has no name', () => {
    expect(afterFailure(pick(failure('NO_SUCH_OBJECT')), {}, { ...WAITS, isNamed: false })).toBe('fail');
  });
});

describe('what a call does after a failure', () => {
  it.each(TABLE)('%s', (_, attempt, decision) => {
    expect(afterFailure(attempt, {}, FAIL_FAST)).toBe(decision);
  });

  it.each(BUDGETED)('may %s %i times, whatever it has spent on other failures', (decision, times, attempt, then) => {
    const others: Spent = Object.fromEntries(BUDGETED.map(([each]) => [each, Infinity]));
    expect(afterFailure(attempt, { ...others, [decision]: times - 1 }, FAIL_FAST)).toBe(decision);
    expect(afterFailure(attempt, { [decision]: times }, FAIL_FAST)).toBe(then);
  });
});
