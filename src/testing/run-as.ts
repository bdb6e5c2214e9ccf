import { callerOf } from '../access/allow.js';
import { CallView } from '../calls/current-call.js';
import { scopes } from '../calls/node/scopes.js';
import { normalizePrincipal } from '../constraints/principal.js';
import { NO_AMBIENT } from '../exports/inherited.js';
import { checkCallOptions } from '../references/stub-state.js';
import { checkOptions, invalidArgument, isRecord, isStringList } from '../support/options.js';
import { isMock, loginOf } from './mock-stub.js';

/** The caller that {@link runAs} stands in for. */
export interface TestCaller {
  /** Default: none, which is an anonymous caller. */
  principals?: readonly string[];
  /** Default: none. */
  claims?: Readonly<Record<string, unknown>>;
  /** Default: none. */
  actors?: readonly string[];
  /** Default: none. */
  via?: readonly string[];
  /** What the method finds in `currentCall().metadata`. Default: none. */
  metadata?: Readonly<Record<string, string>>;
}

/**
 * Runs `task` as if it served a call from this caller, so that a unit test can call a method that uses `currentCall()`
 * without a server. The caller has not delegated, so `asCaller` throws unless its stub is a mock.
 */
export function runAs<T>(caller: TestCaller, task: () => T): T {
  checkOptions(caller, ['principals', 'claims', 'actors', 'via', 'metadata'], 'runAs');
  const { principals = [], claims = {}, actors = [], via = [], metadata } = caller;
  checkCallOptions({ metadata }, 'runAs');
  if (![principals, actors, via].every(isStringList) || !isRecord(claims) || typeof task !== 'function') {
    throw invalidArgument('runAs takes { principals, claims, actors } and a function');
  }
  const names = (list: readonly string[]): string[] => list.map((name) => normalizePrincipal(name, 'runAs'));
  const proved = callerOf(names(principals), { ...claims }, names(actors), names(via));
  const method = { name: 'runAs', object: { name: 'test' } };
  const { signal } = new AbortController();
  const viewed = { caller: proved, method, metadata, signal, draining: signal, endsAt: Infinity };
  const view = new CallView({ ...viewed, login: loginOf(proved) }, 'local');
  const { asCaller } = view;
  const delegated = new CallView({ ...viewed, login: loginOf(proved, true) }, 'local');
  const asMockCaller: typeof asCaller = (stub, options) =>
    (isMock(stub) ? delegated.asCaller : asCaller)(stub, options);
  Object.assign(view, { asCaller: asMockCaller });
  const call = {
    view,
    deadline: Infinity,
    answered: false,
    isOver: true,
    stopped: undefined,
    dependents: new Set<never>(),
  };
  return scopes.run({ ...(scopes.getStore() ?? NO_AMBIENT), call }, task);
}
