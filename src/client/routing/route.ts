// This file holds what a client remembers from one call to the next.
import type { OutgoingCall } from '../../calls/outgoing-call.js';
import { NO_CONSTRAINTS, type ConstraintSet } from '../../constraints/sourced.js';
import { hintsToJSON } from '../../exports/hints.js';
import type { Ambient } from '../../exports/inherited.js';
import { hintsOf, parseHints, parseIssuers, type Hints, type Reference } from '../../references/reference.js';
import type { StubState } from '../../references/stub-state.js';
import { remember } from '../../support/remember.js';
import type { OnceKey } from '../../wire/once-key.js';
import type { Pool } from '../connections/pool.js';
import type { Settings } from '../options.js';
import { Balancer, firstTurn, type Cursor, type MethodLoad, type User } from './balancer.js';
import type { FallbackWarnings } from './fallback-warning.js';
import type { CachedPlan, Candidate, Plan, Planner, ReplicaHints } from './plan.js';
import { SendOrder } from './send-order.js';
import type { Subchannel } from './subchannel.js';

/** What all the calls of one client are routed with. */
export interface Routing {
  readonly settings: Settings;
  readonly planner: Planner;
  readonly pool: Pool;
  /** Calls that have no subchannel yet. */
  readonly waiting: Set<OutgoingCall>;
  /** The balancers, by the target's `replicaSet`. */
  readonly balancers: Map<string, Balancer>;
  readonly fallbackWarnings: FallbackWarnings;
  learnHints(stub: StubState, route: Route, call: OutgoingCall): Promise<void>;
}

/** An open subchannel with the plan behind it. Calls take it without negotiating, until the plan is too old. */
export interface ReadySubchannel {
  readonly subchannel: Subchannel;
  readonly candidate: Candidate;
  readonly plan: Plan;
  /** When the subchannel must be negotiated again, on the clock's `elapsed` scale. */
  readonly until: number;
}

/** How one method is called on one replica: the plan, and the subchannel that works. */
export class Replica implements ReplicaHints {
  hints: Hints | undefined;
  exchange: readonly string[];
  ready: ReadySubchannel | undefined;
  /** The head of a call on the ready subchannel, which is the same from call to call. */
  head: { bytes: Uint8Array; ready: ReadySubchannel; timeoutMs: number; key: OnceKey | undefined } | undefined;
  plan: CachedPlan | undefined;
  /** Set while there are other replicas. */
  load: MethodLoad | undefined;

  constructor(
    readonly reference: Reference,
    method: string,
  ) {
    this.hints = hintsOf(reference, method);
    this.exchange = reference.exchange;
  }

  /** Takes the hints that came with a refusal. */
  learn(json: unknown): void {
    const hints = parseHints(json);
    const exchange = parseIssuers((json as { exchange?: unknown }).exchange);
    const text = (of: Hints | undefined, issuers: unknown): string =>
      JSON.stringify([of && hintsToJSON(of, of.idempotent, of.once), issuers]);
    if (text(hints, exchange) === text(this.hints, this.exchange)) return;
    this.hints = hints;
    this.exchange = exchange;
    this.plan = this.ready = undefined;
  }
}

/** How one method of a stub is called under one set of constraints. */
export class Route implements Cursor {
  /** Set while there are several replicas. */
  balancer: Balancer | undefined;
  /** The request for a service's hints that the route's calls are waiting for. */
  learning: Promise<void> | undefined;
  #references: readonly Reference[] | undefined;
  #replicas: readonly Replica[] = [];
  #loads: readonly MethodLoad[] = [];
  turn = firstTurn();

  constructor(
    readonly method: string,
    readonly ambient: ConstraintSet,
    readonly order: SendOrder,
    readonly user: User,
  ) {}

  /** Gives a `Replica` for each of the target's references. */
  replicas({ target }: StubState, routing: Routing): readonly Replica[] {
    const references = target.references();
    if (references !== this.#references) {
      const known = new Map(this.#replicas.map((each) => [each.reference, each]));
      this.#replicas = references.map((each) => known.get(each) ?? new Replica(each, this.method));
      this.#references = references;
      this.balancer = references.length > 1 ? balancerOf(routing, target.replicaSet!) : undefined;
      this.#loads = this.balancer?.track(references).map((health) => health.loadOf(this.method)) ?? [];
      this.#replicas.forEach((replica, index) => (replica.load = this.#loads[index]));
    }
    return this.#replicas;
  }

  /** The replica that a new call tries first. */
  firstReplica(stub: StubState, routing: Routing): Replica {
    const replicas = this.replicas(stub, routing);
    return replicas[this.balancer?.pick(this.#loads, this, this.user) ?? 0]!;
  }

  /** The replica that a call tries next, if any is not left out. */
  nextReplica(isLeftOut: (replica: Replica) => boolean): Replica | undefined {
    const { balancer } = this;
    const replicas = this.#replicas;
    if (!balancer) return replicas.find((replica) => !isLeftOut(replica));
    return replicas[
      balancer.pick(this.#loads, balancer.retryCursor, this.user, (index) => isLeftOut(replicas[index]!))
    ];
  }
}

const MAX_BALANCERS = 1024;

function balancerOf({ balancers, settings }: Routing, replicaSet: string): Balancer {
  const balancer = balancers.get(replicaSet) ?? new Balancer(settings.clock);
  remember(balancers, replicaSet, balancer, MAX_BALANCERS);
  return balancer;
}

/** The routes of the stubs that share one cache: by the key of the `constrained` scope, and then by method. */
interface Routes {
  readonly byScope: Map<string, Map<string, Route>>;
  readonly order: SendOrder;
  size: number;
}

const MAX_ROUTES = 512;
const SELF: User = Symbol();
const users = new WeakMap<object, User>();

/** A balancer outlives a user's token or login, so the balancer is given a symbol instead. */
function userOf({ as }: StubState['terms']): User {
  if (as === 'self') return SELF;
  if (!users.has(as)) users.set(as, Symbol());
  return users.get(as)!;
}

export function routeOf({ cache, terms }: StubState, method: string, scope: Ambient | undefined): Route {
  const routes = (cache.routes ??= { byScope: new Map(), order: new SendOrder(), size: 0 }) as Routes;
  const { byScope, order } = routes;
  const key = scope?.key ?? '';
  const known = byScope.get(key)?.get(method);
  if (known) return known;
  routes.size++;
  if (routes.size > MAX_ROUTES) {
    byScope.clear();
    routes.size = 1;
  }
  const route = new Route(method, scope?.key ? scope.constraints : NO_CONSTRAINTS, order, userOf(terms));
  byScope.set(key, (byScope.get(key) ?? new Map<string, Route>()).set(method, route));
  return route;
}
