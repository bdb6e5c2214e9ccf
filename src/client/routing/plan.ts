import {
  credentialsOf,
  describeCredential,
  lapseOf,
  outbound,
  parentGrant,
  tokenOf,
  whyWithheld,
  withoutDelegation,
  type Credential,
  type Outbound,
} from '../../access/outbound.js';
import { NO_CONSTRAINTS, unite, type ConstraintSet } from '../../constraints/sourced.js';
import type { RemoteError } from '../../errors.js';
import type { SecureCallContext } from '../../negotiation/context.js';
import { isScope } from '../../negotiation/grant-scopes.js';
import { negotiate } from '../../negotiation/negotiate.js';
import type { GrantWindow, Offer } from '../../negotiation/offer.js';
import type { Attempt } from '../../negotiation/ranking.js';
import { asksForPostQuantum, dependsOnTime } from '../../negotiation/requirements.js';
import type { Hints, Reference } from '../../references/reference.js';
import type { StubState, Target } from '../../references/stub-state.js';
import type { Clock } from '../../support/clock.js';
import { labelOf, type Endpoint } from '../../transport/endpoint.js';
import { errorOf } from '../../wire/failure.js';
import type { ConnectionSpec } from '../connections/connection.js';
import type { TokenCache } from '../logins/token-cache.js';
import type { Settings } from '../options.js';
import type { Platform } from '../platform.js';

/** One object that a call could go to, with the latest that its server has said about the method. */
export interface ReplicaHints {
  readonly reference: Reference;
  readonly hints: Hints | undefined;
  readonly exchange: readonly string[];
}

/** A negotiated attempt, with the endpoint and the credential that it takes. */
export interface Candidate extends ConnectionSpec {
  readonly attempt: Attempt;
  readonly credential: Credential;
  readonly context: OfferContext;
  /** The key stays the same for the same candidate in a later plan. */
  readonly key: string;
}

/** The outcome of one negotiation. */
export interface Plan {
  readonly context: SecureCallContext;
  readonly candidates: readonly Candidate[];
  /** The planner's epoch when the plan was made. */
  readonly epoch: number;
  /** When the plan goes stale, on the clock's `elapsed` scale. */
  readonly validUntil: number;
  /** Why there is no token among the candidates. */
  readonly tokenProblem: RemoteError | undefined;
}

/** A plan that later calls reuse, even while it is still being made. */
export interface CachedPlan {
  readonly promise: Promise<Plan>;
  readonly epoch: number;
  validUntil: number;
}

const PLAN_LIFETIME_MS = 60_000;
const BRIEF_LIFETIME_MS = 1000;
const MAX_NAMED_HOSTS = 10_000;

/** Turns a call's constraints and the client's credentials into ordered candidates. */
export class Planner {
  /** Grows whenever an earlier plan may have become wrong. */
  epoch = 0;

  constructor(
    private readonly settings: Settings,
    readonly tokens: TokenCache | undefined,
  ) {}

  nameHosts(endpoints: readonly Endpoint[]): void {
    const { namedHosts } = this.settings;
    for (const { host } of endpoints) {
      if (namedHosts.has(host)) continue;
      if (namedHosts.size >= MAX_NAMED_HOSTS) namedHosts.delete(namedHosts.values().next().value!);
      namedHosts.add(host);
      this.epoch++;
    }
  }

  /** Gives the replica's last plan while that plan is valid, and otherwise a new plan. */
  planFor(
    replica: ReplicaHints & { plan: CachedPlan | undefined },
    stub: StubState,
    ambient: ConstraintSet,
  ): Promise<Plan> {
    const last = replica.plan;
    if (last?.epoch === this.epoch && this.settings.clock.elapsed() < last.validUntil) return last.promise;
    // A plan outlasts the request that first needed it, and must not keep that request in memory.
    const promise = this.settings.detached(() => this.plan(stub, ambient, [replica]));
    const cached = (replica.plan = { promise, epoch: this.epoch, validUntil: Infinity });
    promise.then(
      ({ validUntil }) => (cached.validUntil = validUntil),
      () => (cached.validUntil = 0),
    );
    return promise;
  }

  /** Negotiates a plan. Several replicas are not ranked, since a balancer picks among them. */
  async plan({ target, terms }: StubState, ambient: ConstraintSet, replicas: readonly ReplicaHints[]): Promise<Plan> {
    const { settings } = this;
    const { platform, clock } = settings;
    let tokenProblem: RemoteError | undefined;
    const holder = terms.as === 'self' ? this.tokens : tokenOf(terms);
    const facts = await holder?.get().catch((error: RemoteError) => void (tokenProblem = error));
    const now = clock.now();
    const lapse = lapseOf(terms, clock);
    if (lapse) throw errorOf(lapse);
    const credentials = credentialsOf(terms, {
      identities: platform.identities(),
      token: holder && facts && { facts, holder },
      isDelegate: (grant, identity) => platform.grants?.isDelegate(grant, identity) ?? false,
    });
    const bound = outbound(settings, terms, ambient, unite(...replicas.map(({ hints }) => hints ?? NO_CONSTRAINTS)));
    const call = target.isProbe ? withoutDelegation(bound) : bound;
    const { constraints, byPrincipal } = call;
    const ways = new Map<Offer, Omit<Candidate, 'attempt'>>();
    const endpoints = replicas.flatMap(({ reference, exchange }) => {
      const context = { ...call, platform, clock, exchange };
      return endpointsOf(target, reference).map((endpoint) =>
        credentials.flatMap((credential) =>
          offersOf(context, endpoint, credential, now).map((offer) => {
            const { label, delegation, delegationScopes, postQuantum = false } = offer;
            // The key leaves out the handshake, since a credential that is refused over one handshake would be refused
            // over the other.
            const key = [
              reference.object,
              label,
              credential.identity?.thumbprint,
              !delegation,
              !delegationScopes,
            ].join();
            ways.set(offer, { endpoint, credential, context, byPrincipal, postQuantum, key });
            return offer;
          }),
        ),
      );
    });

    let negotiated: SecureCallContext;
    try {
      const order = replicas.length > 1 ? 'any' : 'ranked';
      negotiated = negotiate({ ...constraints, endpoints, order, permissions: settings.permissions, now });
    } catch (error) {
      throw tokenProblem ?? error;
    }
    const lifetime = tokenProblem || dependsOnTime(constraints) ? BRIEF_LIFETIME_MS : PLAN_LIFETIME_MS;
    const candidates = negotiated.attempts.map((attempt) => ({ attempt, ...ways.get(attempt.offer)! }));
    return { context: negotiated, candidates, epoch: this.epoch, validUntil: clock.elapsed() + lifetime, tokenProblem };
  }
}

// The address that has worked comes first, since a server may not know the address at which others reach it.
function endpointsOf(target: Target, { server, endpoints }: Reference): readonly Endpoint[] {
  const inUse = target.reachedAt.get(server);
  return inUse ? [inUse, ...endpoints.filter(({ url }) => url !== inUse.url)] : endpoints;
}

/** All that decides the offers of one call at one server, beside the endpoint and the credential. */
export interface OfferContext extends Outbound {
  readonly platform: Platform;
  readonly clock: Clock;
  /** The issuers whose tokens the server can exchange. */
  readonly exchange: readonly string[];
}

/** What a credential can offer at an endpoint: without delegation, and with it where that is possible. */
function offersOf(context: OfferContext, endpoint: Endpoint, credential: Credential, now: number): Offer[] {
  if (credential.identity && !endpoint.tls) return [];
  const plain: Offer = {
    client: credential.principals,
    server: endpoint.tls ? context.platform.serverNames(endpoint) : [],
    integrity: endpoint.tls,
    confidentiality: endpoint.tls,
    label: `${labelOf(endpoint)} (${describeCredential(credential)})`,
  };
  const delegation = widestGrant(context, credential, plain, now);
  const offers = [plain, ...(delegation ? byScope(context, credential, { ...plain, delegation }) : [])];
  // The post-quantum handshake takes a connection of its own, so it is offered only to a call that asks for it.
  if (endpoint.tls && asksForPostQuantum(context.constraints) && context.platform.hasPostQuantum()) {
    offers.push(...offers.map((offer) => ({ ...offer, postQuantum: true })));
  }
  return offers.map((offer) => {
    const withheld = whyWithheld(context, endpoint, credential, offer);
    return withheld === undefined ? offer : { ...offer, withheld };
  });
}

/**
 * Token exchange has no scopes. A server may refuse a scoped grant, so a scope that is only preferred leaves an offer
 * without it to fall back on.
 */
function byScope({ constraints: { require, prefer } }: OfferContext, credential: Credential, offer: Offer): Offer[] {
  const addingNone = { ...offer, delegationScopes: parentGrant(credential)?.scopes ?? [] };
  if (credential.kind === 'token') return [[...require, ...prefer].some(isScope) ? addingNone : offer];
  return prefer.some(isScope) ? [offer, addingNone] : [offer];
}

export function widestGrant(
  { policy, platform, exchange }: OfferContext,
  credential: Credential,
  offer: Offer,
  now: number,
): GrantWindow | undefined {
  if (credential.kind === 'token') {
    const { issuer, expiresAt } = credential.token;
    return exchange.includes(issuer) ? { notBefore: now, notAfter: expiresAt } : undefined;
  }
  return platform.grants?.widest(policy, credential, offer, now);
}
