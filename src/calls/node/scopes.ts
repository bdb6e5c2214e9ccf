import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks';
import type { CurrentCall } from '../../access/current-call.js';
import { constraintSet, NO_CONSTRAINTS, unite, type Constraints } from '../../constraints/sourced.js';
import { RemoteError } from '../../errors.js';
import type { AsyncContext } from '../../exports/inherited.js';
import { shared } from '../../support/copies.js';
import { checkOptions, invalidArgument } from '../../support/options.js';
import type { CallScope, Scopes } from '../scope.js';

const storage = shared('scopes', () => new AsyncLocalStorage<CallScope | undefined>());

class CapturedContext implements AsyncContext {
  readonly #resource = new AsyncResource('securecall');

  run<T>(task: () => T, scope?: CallScope): T {
    return this.#resource.runInAsyncScope(runInCopy<T>, undefined, task, scope);
  }
}

/** Each task gets a copy of the context, so that a task which calls `enterWith` changes nothing for the next one. */
function runInCopy<T>(task: () => T, scope: CallScope | undefined): T {
  return new AsyncResource('securecall').runInAsyncScope(enter<T>, undefined, task, scope);
}

function enter<T>(task: () => T, scope: CallScope | undefined): T {
  if (scope) storage.enterWith(scope);
  return task();
}

export const scopes: Scopes = {
  getStore: () => storage.getStore(),
  run: (scope, task) => storage.run(scope, task),
  capture: () => new CapturedContext(),
};

/** Runs `task`, and adds these constraints to every call made inside it, also after an `await`. */
export function constrained<T>(constraints: Constraints, task: () => T): T {
  checkOptions(constraints, ['require', 'prefer'], 'constrained');
  if (typeof task !== 'function') throw invalidArgument('constrained takes constraints and a function');
  const outer = scopes.getStore();
  const all = unite(outer?.constraints ?? NO_CONSTRAINTS, constraintSet(constraints, 'a constrained scope'));
  return scopes.run({ call: outer?.call, constraints: all, key: JSON.stringify(all) }, task);
}

/** The call that the running method is serving, also after an `await`. Outside a remote method it throws. */
export function currentCall(): CurrentCall {
  const call = scopes.getStore()?.call;
  if (call) return call.view;
  const message = 'currentCall() works only inside a method that was called remotely';
  throw new RemoteError('UNSUPPORTED_OPERATION', message, { reason: 'no-current-call' });
}
