import type { Terms, TokenHolder } from '../access/outbound.js';
import type { ConstraintSet } from '../constraints/sourced.js';
import type { ErrorCode } from '../errors.js';
import type { Contract } from '../exports/contract.js';
import type { SecureCallContext } from '../negotiation/context.js';
import { checkPositive, checkType, invalidArgument, isRecord } from '../support/options.js';
import { quoted } from '../support/text.js';
import type { Endpoint } from '../transport/endpoint.js';
import type { Refusal } from '../wire/failure.js';
import type { Reference } from './reference.js';
import { cacheFor, type PlanCache } from './shared-plans.js';

export type TokenOption = NonNullable<CallOptions['token']>;

/** Settings for the calls of one stub. */
export interface CallOptions {
  /** A JWT, or a function that gives one. The stub calls as its subject or fails. Default: the client's credentials. */
  token?: string | (() => string | Promise<string>);
  /** Cancels calls and their streams. Default: none. */
  signal?: AbortSignal;
  /** How long to wait for an answer, connecting included; `Infinity` waits for ever. Default: the client's. */
  timeoutMs?: number;
  /** Whether a call that finds no server able to take it keeps trying until its deadline. Default: `false`. */
  waitForReady?: boolean;
  /** Text that travels with each call, and that the method finds in `currentCall().metadata`. Default: none. */
  metadata?: Readonly<Record<string, string>>;
  /** Whether the stub's own contract is run over results and items, which adds its defaults. Default: the client's, or `false`. */
  checkResults?: boolean;
  /** Whether calls go on when the call being served is cancelled or runs out of time. Default: `false`. */
  detached?: boolean;
  /**
   * Names a call of a `once` method: a later call with this key gets the first call's answer. Default: a new key for
   * each call.
   */
  idempotencyKey?: string;
}

/** The hold on an object that lives only as long as it is held: a callback, or what a method returned. */
export interface Hold {
  /** Why the object can no longer be called. */
  readonly gone: Refusal | undefined;
  /** Whether the object is a callback, which can be called only over the connection on which it arrived. */
  readonly isCallback: boolean;
  release(): void;
}

/** What a stub stands for. Stubs that derive from one another share a target. */
export interface Target {
  /** Gives a reference for each replica. The list is never empty, and stays the same object until it changes. */
  references(): readonly Reference[];
  /** Set if there can be replicas. Targets with the same text share what the client learns of them, and one retry budget. */
  readonly replicaSet?: string;
  /** Looks the object up again, after a call has failed with this code. */
  refresh?(code: ErrorCode): Promise<void>;
  /** The address at which the supplier of the references was reached, by the server id that the supplier claimed. */
  readonly reachedAt: ReadonlyMap<string, Endpoint>;
  /** Adds to `reachedAt`. An id is only a claim, so only a target whose addresses the program named has this method. */
  reached?(server: string, endpoint: Endpoint): void;
  readonly hold?: Hold;
  readonly service?: ServiceHints;
  /** Set if the target is called only to learn a service's hints. */
  readonly isProbe?: true;
}

/** A service's target has no reference from its server, so it learns the hints by asking. */
export interface ServiceHints {
  /** When the hints were last learned, on the clock's `elapsed` scale. Absent while calls have to wait for hints. */
  learnedAt: number | undefined;
  /** When the last fetch of the hints began in the background. */
  refreshedAt: number;
  /** The target to ask, once the host name has been resolved. */
  probe(): Promise<Target>;
  learn(answer: unknown): void;
}

/** Makes calls: a client, or the connection that a callback arrived on. */
export interface Invoker {
  invoke(stub: StubState, method: string, args: readonly unknown[]): Promise<unknown>;
  negotiate(stub: StubState, method: string): Promise<SecureCallContext>;
  /** The constraints of the surrounding `constrained` scopes. */
  ambient(): ConstraintSet;
  /** Takes a stub's `token`. A source will run in the async context of this call. */
  holderOf(token: TokenOption): TokenHolder;
}

/** A target, with all that decides how it is called. */
export interface StubState {
  readonly target: Target;
  readonly invoker: Invoker | undefined;
  readonly terms: Terms;
  readonly options: CallOptions;
  readonly contract: Contract | undefined;
  /** What the invoker has worked out. States that derive from one another share the cache if their terms are equal. */
  readonly cache: PlanCache;
}

export function stubState(
  target: Target,
  invoker: Invoker | undefined,
  terms: Terms,
  options: CallOptions = {},
  contract?: Contract,
): StubState {
  return { target, invoker, terms, options, contract, cache: { routes: undefined } };
}

export function withTerms(state: StubState, terms: Terms): StubState {
  return { ...state, terms, cache: cacheFor(terms, state) };
}

export const NO_ADDRESSES: Target['reachedAt'] = new Map();

export function fixedTarget(reference: Reference, reachedAt = NO_ADDRESSES): Target {
  const references = [reference];
  return { references: () => references, reachedAt };
}

const MAX_METADATA_LENGTH = 8 * 1024;

/** The names of the call options. A stub keeps each in its `options`, apart from `token`, which is among its terms. */
export const CALL_OPTIONS: readonly (keyof CallOptions)[] = [
  'token',
  'checkResults',
  'signal',
  'timeoutMs',
  'waitForReady',
  'metadata',
  'detached',
  'idempotencyKey',
];

export function checkCallOptions(
  { signal, timeoutMs, waitForReady, metadata, detached, checkResults }: CallOptions,
  where: string,
): void {
  checkType(checkResults, 'boolean', `${where}: checkResults`);
  checkType(detached, 'boolean', `${where}: detached`);
  checkPositive(timeoutMs, `${where}: timeoutMs`);
  checkType(waitForReady, 'boolean', `${where}: waitForReady`);
  if (signal !== undefined && !(signal instanceof AbortSignal)) {
    throw invalidArgument(`${where}: signal must be an AbortSignal`);
  }
  if (metadata !== undefined && !isMetadata(metadata)) {
    const key = isRecord(metadata) && Object.keys(metadata).find((each) => typeof metadata[each] !== 'string');
    const cause = key ? `; ${quoted(key)} is no string` : '';
    throw invalidArgument(
      `${where}: metadata must be an object of strings, of ${MAX_METADATA_LENGTH} characters in all${cause}`,
    );
  }
}

export function isMetadata(value: unknown): value is Record<string, string> {
  if (!isRecord(value)) return false;
  let length = 0;
  for (const [key, text] of Object.entries(value))
    length += typeof text === 'string' ? key.length + text.length : Infinity;
  return length <= MAX_METADATA_LENGTH;
}
