import type { Endpoint } from '../transport/endpoint.js';
import type { Report } from './thrown.js';

/**
 * What telemetry learns of a call beyond what an interceptor sees: where the call goes, and how long its streams last.
 */
export interface CallObserver {
  headedFor(endpoint: Endpoint | undefined): void;
  /** The call lasts at least until this part of it is closed. */
  opened(part: object): void;
  closed(part: object): void;
  /** The call's answer, or a stream of its result, has failed, perhaps after the interceptors have returned. */
  failed(why: Error | Report): void;
}

/** Each call's observer, keyed by the object that the call's interceptors are given. */
export const observers = new WeakMap<object, CallObserver>();
