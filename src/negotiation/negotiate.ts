import type { Constraint, ConstraintJSON } from '../constraints/constraint.js';
import { parseConstraint } from '../constraints/parse.js';
import { readList, type Sourced } from '../constraints/sourced.js';
import { checkOptions, invalidArgument, isRecord, isListOf } from '../support/options.js';
import { printable } from '../support/text.js';
import { SecureCallContext, type EndpointOrder } from './context.js';
import { refusalAccounts } from './explanation.js';
import { isOffer, type Offer } from './offer.js';
import { AuthenticationPermission, permissionProblem } from './permission.js';
import { compareMerit, countPreferences, distinctPreferences, type Attempt, type Rejection } from './ranking.js';
import { refusal, whyUnmet } from './refusal.js';
import { dependsOnTime, judge } from './requirements.js';

/** What {@link negotiate} decides from. */
export interface NegotiateOptions<O extends Offer = Offer> {
  /** What the call must have. Default: nothing. */
  require?: readonly (Constraint | ConstraintJSON | Sourced)[];
  /** What the call should have, the weightiest first. Default: nothing. */
  prefer?: readonly (Constraint | ConstraintJSON | Sourced)[];
  /** For each endpoint, the ways in which it could carry the call. */
  endpoints: readonly (readonly O[])[];
  /** Default: `'ranked'`. */
  order?: EndpointOrder;
  /** Default: nothing is restricted. An empty list permits any authentication and no delegation. */
  permissions?: readonly AuthenticationPermission[];
  /** Milliseconds since the epoch. Needed only with a delegation time constraint. */
  now?: number;
}

/**
 * Finds and ranks the offers that can carry a call. Pure: it uses no socket, clock or global.
 *
 * @throws `UNSUPPORTED_CONSTRAINT` if there is none, naming the requirements or the permission in the way.
 */
export function negotiate<O extends Offer>(options: NegotiateOptions<O>): SecureCallContext<O> {
  check(options);
  const { endpoints, permissions, order = 'ranked', now = 0 } = options;
  const set = { require: sourced(options.require, 'require'), prefer: sourced(options.prefer, 'prefer') };
  if (!Number.isFinite(now) || (options.now === undefined && dependsOnTime(set))) {
    throw invalidArgument('negotiate: now must be the time in milliseconds since the epoch');
  }
  const required = set.require.map(({ constraint }) => constraint);
  const wishes = distinctPreferences(set.prefer);
  const candidates = endpoints.flatMap((offers, endpoint) =>
    offers.map((offer) => {
      const forbidden =
        offer.withheld === undefined ? permissionProblem(offer, permissions) : printable(offer.withheld);
      return { offer, endpoint, forbidden };
    }),
  );

  const attempts: Attempt<O>[] = [];
  const rejected: Rejection<O>[] = [];
  for (const { offer, endpoint, forbidden } of candidates) {
    const { met, choices } = judge(set.require, offer, now);
    const reasons = met < set.require.length ? [whyUnmet(set.require, offer, now)] : [];
    if (forbidden !== undefined) reasons.push(forbidden);
    if (reasons.length > 0) rejected.push({ offer, endpoint, reason: reasons.join('; ') });
    else attempts.push({ offer, endpoint, ...countPreferences(wishes, offer, required, choices, now) });
  }
  if (attempts.length === 0) {
    const error = refusal(set.require, candidates, now);
    refusalAccounts.set(error, { requirements: set.require, preferences: set.prefer, attempts, rejected });
    throw error;
  }
  // The sort is stable, so equals stay in endpoint and offer order.
  return new SecureCallContext(set, attempts.sort(compareMerit), rejected, order);
}

function sourced(list: unknown, name: string): Sourced[] {
  return readList(list, `negotiate: ${name}`, (entry) =>
    isRecord(entry) && typeof entry.source === 'string'
      ? { constraint: parseConstraint(entry.constraint), source: entry.source }
      : { constraint: parseConstraint(entry), source: 'the caller' },
  );
}

function check(options: NegotiateOptions): void {
  checkOptions(options, ['require', 'prefer', 'endpoints', 'order', 'permissions', 'now'], 'negotiate');
  const { endpoints, order = 'ranked', permissions = [] } = options;
  if (!isListOf(endpoints, (offers) => isListOf(offers, isOffer))) {
    throw invalidArgument(
      'negotiate: endpoints must be a list of lists of offers, each { client, server, integrity, confidentiality }',
    );
  }
  if (order !== 'ranked' && order !== 'any') throw invalidArgument('negotiate: order must be "ranked" or "any"');
  if (!isListOf(permissions, (permission) => permission instanceof AuthenticationPermission)) {
    throw invalidArgument('negotiate: permissions must be a list of AuthenticationPermission');
  }
}
