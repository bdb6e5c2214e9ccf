// Every decision to let a call in is made here, at a server and, for callbacks, at a client. A call is judged before
// its arguments are decoded, and again for as long as its streams and callbacks are in use. Only a grant's conditions
// and `authorize` have to wait until the arguments are decoded and validated.
import { conditionFault, valueAt } from '../constraints/delegation-scope.js';
import { principalMatcher } from '../constraints/principal.js';
import type { Grant } from '../credentials/grants/grant.js';
import { messageOf } from '../errors.js';
import type { Offer } from '../negotiation/offer.js';
import { unmetRequirement } from '../negotiation/requirements.js';
import type { Reason } from '../reasons.js';
import { silentLogger, type Logger } from '../support/logger.js';
import { isThenable, type MaybeAsync } from '../support/maybe-async.js';
import { printable, quoted } from '../support/text.js';
import type { Refusal } from '../wire/failure.js';
import type { Authorizer, CurrentCall } from './current-call.js';
import type { GrantInUse, Login, Proof } from './login.js';
import type { Rules } from './rules.js';

/** How far apart the clocks of a grant's signer and its user may be. A grant's end has no such allowance. */
export const GRANT_TOLERANCE_MS = 5000;

export const UNKNOWN_LOGIN: Refusal = {
  code: 'UNAUTHENTICATED',
  reason: 'unknown-login',
  message: 'the call names a login that this connection does not have; log in again',
};

export const NO_SUCH_OBJECT: Refusal = {
  code: 'NO_SUCH_OBJECT',
  reason: 'no-such-object',
  message: 'no such object: it was unexported or released, or its server has restarted; get a new reference',
};

export const NO_SUCH_METHOD: Refusal = {
  code: 'NO_SUCH_METHOD',
  reason: 'no-such-method',
  message: "no such remote method; only those listed in the export's `methods` or contract can be called",
};

/** The parts of a method that admission looks at. */
export interface Guarded {
  readonly name: string;
  readonly rules: Rules;
}

/**
 * Gives the reason why this login may not call this method now, or nothing if it may. `again` is for a call that
 * was admitted earlier: bounds on a grant's window count from a call's start, and are not measured anew.
 */
export function admit(
  login: Login,
  method: Guarded,
  now: number,
  logger = silentLogger,
  again = false,
): Refusal | undefined {
  if (login.loggedOut) return UNKNOWN_LOGIN;
  const { proof } = login;
  const lapse = proof.lapse(now);
  if (lapse) return lapse;

  // A proof and a set of rules never change, so the verdict is remembered unless it depends on a predicate or the time.
  const { rules } = method;
  if (login.passed.has(rules)) return undefined;
  const refusal =
    checkDeny(proof, rules) ??
    checkConstraints(proof, rules, now, again ? Infinity : GRANT_TOLERANCE_MS) ??
    checkActors(proof, rules) ??
    proof.grant?.checkCall(method.name, proof.facts.server, now) ??
    checkAllow(proof, method, logger);
  if (!refusal && rules.constant) login.passed.add(rules);
  return refusal;
}

/** Whether the final decision on an admitted call has to wait for the call's arguments. */
export function dependsOnArguments({ proof }: Login, method: { readonly authorizers: readonly Authorizer[] }): boolean {
  return method.authorizers.length > 0 || proof.grant?.scopes !== undefined;
}

/** Gives the reason why the grant of an admitted call does not cover its arguments, as the method would get them. */
export function admitArguments({ proof }: Login, method: Guarded, args: readonly unknown[]): Refusal | undefined {
  return proof.grant?.checkArguments(method.name, args);
}

function checkDeny({ caller, carried }: Proof, rules: Rules): Refusal | undefined {
  if (!rules.deny.some(({ matches }) => matches(caller, carried))) return undefined;
  const through = caller.actors.length > 0 ? `, calling through ${names(caller.actors)}` : '';
  return denied('denied', `a \`deny\` rule refuses ${names(caller.principals)}${through}`);
}

function checkConstraints({ facts }: Proof, rules: Rules, now: number, toleranceMs: number): Refusal | undefined {
  const unmet = unmetRequirement(rules.constraints.require, facts, now, toleranceMs);
  if (!unmet) return undefined;
  if (unmet.constraint.toJSON() === 'ClientAuthentication.YES') {
    const message = 'this method needs an authenticated caller; give the client an identity or a token';
    return { code: 'UNAUTHENTICATED', reason: 'anonymous', message };
  }
  const message = `the call does not meet the server's requirement ${unmet.constraint.toString()}`;
  return { code: 'UNSUPPORTED_CONSTRAINT', reason: 'requirement-unmet', message };
}

function checkActors({ hops }: Proof, rules: Rules): Refusal | undefined {
  const stranger = hops.find((hop) => !rules.actors.every((matches) => matches(hop)));
  if (!stranger) return undefined;
  return denied('actor-not-allowed', `${names(stranger)} may not act for others here; \`actors\` does not list it`);
}

export function grantInUse(grant: Grant): GrantInUse {
  return {
    ...grant,
    checkCall: (method, server, now) => checkGrant(grant, method, server, now),
    checkArguments: (method, args) => checkScopes(grant, method, args),
  };
}

function checkGrant(grant: Grant, method: string, server: Offer['server'], now: number): Refusal | undefined {
  if (now < grant.notBefore - GRANT_TOLERANCE_MS) {
    const message = `the grant does not begin for another ${Math.round(grant.notBefore - now)} ms; check the clocks`;
    return { code: 'UNAUTHENTICATED', reason: 'grant-not-yet-valid', message };
  }
  if (grant.methods && !grant.methods.includes(method)) {
    return denied('grant-out-of-scope', `the grant covers only the methods ${names(grant.methods)}`);
  }
  if (grant.scopes?.some((scope) => !Object.hasOwn(scope, method))) {
    return denied('grant-out-of-scope', `the grant's scope does not list the method ${quoted(method)}`);
  }
  if (grant.servers && (server === 'any' || !principalMatcher(grant.servers, 'grant')(server))) {
    return denied('grant-out-of-scope', `the grant covers only the servers ${names(grant.servers)}`);
  }
  return undefined;
}

/** Call this only after `checkGrant`, which has found the method in every scope. */
function checkScopes({ scopes = [] }: Grant, method: string, args: readonly unknown[]): Refusal | undefined {
  for (const scope of scopes) {
    for (const [path, condition] of Object.entries(scope[method]!)) {
      const fault = conditionFault(condition, valueAt(args, path));
      if (fault)
        return denied('grant-out-of-scope', `the grant does not cover this call: argument ${quoted(path)} ${fault}`);
    }
  }
  return undefined;
}

function checkAllow({ caller }: Proof, { name, rules }: Guarded, logger: Logger): Refusal | undefined {
  try {
    const against = rules.allow.find(({ permits }) => !permits(caller));
    if (!against || against.closed) return against?.closed;
    const message = `the \`allow\` rule does not admit ${names(caller.principals) || 'anonymous callers'}`;
    return { ...denied('not-allowed', message), lackingClaims: against.lacking(caller) };
  } catch (error) {
    logger.error({ method: name, error: printable(messageOf(error)) }, 'allow threw');
    return denied('allow-failed', 'the `allow` function threw an error');
  }
}

/** Asks the application's `authorize` functions, as the last step of admission. Only `true` admits the call. */
export function authorize(
  [first, ...rest]: readonly Authorizer[],
  call: CurrentCall,
  args: readonly unknown[],
  logger: Logger,
): MaybeAsync<Refusal | undefined> {
  if (!first) return undefined;
  const next = (verdict: unknown): MaybeAsync<Refusal | undefined> =>
    verdict === true
      ? authorize(rest, call, args, logger)
      : denied('not-authorized', '`authorize` does not admit this call');
  // The caller may well be entitled to the call, so the refusal says to try later. The error stays in the log, since it
  // may reveal details of a database.
  const failed = (error: unknown): Refusal => {
    logger.error({ object: call.object, method: call.method, error: printable(messageOf(error)) }, 'authorize threw');
    return {
      code: 'UNAVAILABLE',
      reason: 'authorize-failed',
      message: "the `authorize` function threw an error; see the server's log",
    };
  };
  try {
    const verdict = first(call, args);
    return isThenable(verdict) ? Promise.resolve(verdict).then(next, failed) : next(verdict);
  } catch (error) {
    return failed(error);
  }
}

/** Whether the caller might do better with the method's current hints. */
export function needsHints({ reason }: Refusal): boolean {
  return reason === 'anonymous' || reason === 'requirement-unmet';
}

function denied(reason: Reason, message: string): Refusal {
  return { code: 'ACCESS_DENIED', reason, message };
}

function names(list: readonly string[]): string {
  return printable(list.join(', '), 400);
}
