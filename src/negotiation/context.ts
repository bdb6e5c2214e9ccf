import type { ConstraintJSON } from '../constraints/constraint.js';
import type { ConstraintSet, Sourced } from '../constraints/sourced.js';
import { explanation } from './explanation.js';
import { plainOffer, type Offer } from './offer.js';
import type { Attempt, Rejection } from './ranking.js';
import { dormantRequirements } from './requirements.js';

/** Who picks the endpoint: the client, best first (`'ranked'`), or a balancer (`'any'`). */
export type EndpointOrder = 'ranked' | 'any';

/** A constraint and its source, as plain data. */
type SourcedJSON = { constraint: ConstraintJSON; source: string };

/** A {@link SecureCallContext} as plain data. */
export interface SecureCallContextJSON {
  /** Whether the order of the endpoints is known. */
  order: EndpointOrder;
  /** What `getMinPreferenceTypes()` gives. */
  minPreferenceTypes: number;
  /** What `getMaxPreferenceTypes()` gives. */
  maxPreferenceTypes: number;
  /** Every requirement, with its source. */
  requirements: SourcedJSON[];
  /** Every preference, with its source. */
  preferences: SourcedJSON[];
  /** The requirements that hold trivially, since what they depend on is off. */
  dormant: SourcedJSON[];
  /** The ways to make the call, best first. */
  attempts: { offer: Offer; endpoint: number; preferenceTypes: number; preferences: ConstraintJSON[] }[];
  /** The offers that cannot be used, and why. */
  rejected: Rejection[];
}

/** The ways in which a call can be made, best first, and why the others cannot. Made by `negotiate`. */
export class SecureCallContext<O extends Offer = Offer> {
  /** What the call must have. */
  readonly requirements: readonly Sourced[];
  /** What the call should have. */
  readonly preferences: readonly Sourced[];
  /** The ways to try, best first. Never empty. */
  readonly attempts: readonly Attempt<O>[];
  /** The other offers. */
  readonly rejected: readonly Rejection<O>[];
  /** Who picks the endpoint. */
  readonly order: EndpointOrder;

  /** @internal */
  constructor(set: ConstraintSet, attempts: Attempt<O>[], rejected: Rejection<O>[], order: EndpointOrder) {
    // The lists are frozen, since a client caches contexts and also hands them to its user.
    this.requirements = Object.freeze(set.require);
    this.preferences = Object.freeze(set.prefer);
    this.attempts = Object.freeze(attempts);
    this.rejected = Object.freeze(rejected);
    this.order = order;
  }

  /** The requirements that a caller can sidestep, because what they depend on is not required. */
  get dormant(): Sourced[] {
    return dormantRequirements(this.requirements);
  }

  /** The fewest preference types that the call meets, whichever attempt succeeds. */
  getMinPreferenceTypes(): number {
    return this.attempts.at(-1)!.preferenceTypes;
  }

  /** The preference types that the first attempt meets; under a balancer, on the endpoint that does worst. */
  getMaxPreferenceTypes(): number {
    if (this.order === 'ranked') return this.attempts[0]!.preferenceTypes;
    const bestByEndpoint = new Map<number, Attempt>();
    for (const attempt of this.attempts)
      if (!bestByEndpoint.has(attempt.endpoint)) bestByEndpoint.set(attempt.endpoint, attempt);
    return [...bestByEndpoint.values()].at(-1)!.preferenceTypes;
  }

  /** A table for people: each offer with the preferences that it meets, or with what ruled it out. */
  explain(): string {
    const [min, max] = [this.getMinPreferenceTypes(), this.getMaxPreferenceTypes()];
    return [...explanation(this), '', `Preference types: min ${min}, max ${max} (order: ${this.order})`].join('\n');
  }

  /** The same facts as plain data. Of each offer, only the fields of {@link Offer} are kept. */
  toJSON(): SecureCallContextJSON {
    const plain = (list: readonly Sourced[]): SourcedJSON[] =>
      list.map(({ constraint, source }) => ({ constraint: constraint.toJSON(), source }));
    return {
      order: this.order,
      minPreferenceTypes: this.getMinPreferenceTypes(),
      maxPreferenceTypes: this.getMaxPreferenceTypes(),
      requirements: plain(this.requirements),
      preferences: plain(this.preferences),
      dormant: plain(this.dormant),
      attempts: this.attempts.map(({ offer, endpoint, preferenceTypes, preferences }) => ({
        offer: plainOffer(offer),
        endpoint,
        preferenceTypes,
        preferences: preferences.map((preference) => preference.toJSON()),
      })),
      rejected: this.rejected.map(({ offer, endpoint, reason }) => ({ offer: plainOffer(offer), endpoint, reason })),
    };
  }

  /**
   * Keeps the extra fields of a transport's offers out of `console.log`.
   * @internal
   */
  [Symbol.for('nodejs.util.inspect.custom')](): SecureCallContextJSON {
    return this.toJSON();
  }
}
