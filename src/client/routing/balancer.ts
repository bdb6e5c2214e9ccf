// This file decides which replica a call goes to. Nothing here is used for a target with a single replica.
import type { Reference } from '../../references/reference.js';
import { backoffMs } from '../../support/backoff.js';
import type { Clock } from '../../support/clock.js';
import { remember } from '../../support/remember.js';
import { labelOf } from '../../transport/endpoint.js';
import type { Failure } from '../../wire/failure.js';
import { isReplicasOwn } from './after-failure.js';
import { RetryBudget } from './retry-budget.js';

/** What the balancer needs to know of a connection. */
export interface ReplicaConnection {
  readonly usable: boolean;
  readonly serverIsReady: boolean;
  /** Resolves when the server has answered a ping, or the connection has ended. */
  ping(): Promise<void>;
}

/** The index of the replica whose turn came last. */
export interface Cursor {
  turn: number;
}

/** Clients that start together should not all begin with the same replica. */
export function firstTurn(): number {
  return Math.floor(Math.random() * 1024);
}

/**
 * Identifies the user who makes a call. A user's own arguments can make calls slow or fail, so what only one user has
 * seen of a replica steers only that user's calls.
 */
export type User = symbol;

/** One sending of a call. Times are on the clock's `elapsed` scale. */
export interface Sending {
  readonly balancer: Balancer;
  readonly load: MethodLoad;
  readonly user: User;
  readonly connection: ReplicaConnection;
  readonly sentAt: number;
  readonly deadline: number;
}

/**
 * A replica that has been silent for this long may be hanging. RFC 8305 advises the same delay for a host's addresses.
 */
export const SILENT_AFTER_MS = 250;
const FAULTS_TO_SET_ASIDE = 3;
const FIRST_REST_MS = 1000;
const LONGEST_REST_MS = 30_000;
// Times that differ by less than this factor and this margin count as equal, so that noise moves no calls.
const SLOWER_FACTOR = 2;
const SLOWER_MARGIN_MS = 2;
// A slow replica gets a call after this multiple of its own answering time, so that its recovery is noticed.
const RETEST_FACTOR = 20;
const MAX_TIMED_METHODS = 256;

/** How much a replica is to be avoided. A call takes a replica of the lowest rank that there is. */
const Rank = { GOOD: 0, NOT_READY: 1, SET_ASIDE: 2, SILENT: 3 } as const;

/** What a client has seen of one replica, over all its methods and callers. */
export class ReplicaHealth {
  readonly methods = new Map<string, MethodLoad>();
  inFlight = 0;
  /** The connection that was used last. */
  connection: ReplicaConnection | undefined;
  /** Whether the replica has turned a call away, and has answered none since. */
  isRefusing = false;
  /** The timeouts and refusals since the replica's last answer. */
  faults = 0;
  /** The user who has met all of those faults, if it was only one. */
  onlyWitness: User | undefined;
  answeredAt = -Infinity;
  firstFaultAt = -Infinity;
  lastFaultAt = -Infinity;
  /** How often the replica has been set aside since its last answer. */
  rests = 0;
  restsUntil = 0;
  #isSilent = false;

  rank(now: number, user: User): number {
    if (this.#isSilent) return Rank.SILENT;
    // After its rest, the replica gets one call at a time until it answers.
    const isResting = this.rests > 0 && (now < this.restsUntil || this.inFlight > 0);
    if (isResting && (this.onlyWitness ?? user) === user) return Rank.SET_ASIDE;
    return this.isNotReady ? Rank.NOT_READY : Rank.GOOD;
  }

  get isNotReady(): boolean {
    return this.connection?.usable === true && !this.connection.serverIsReady;
  }

  /** Keeps calls away until `check` has ended in whatever way, so that no call is spent on a process that hangs. */
  avoidUntil(check: () => Promise<unknown>): void {
    if (this.#isSilent) return;
    this.#isSilent = true;
    const end = (): void => void (this.#isSilent = false);
    check().then(end, end);
  }

  loadOf(method: string): MethodLoad {
    const load = this.methods.get(method) ?? new MethodLoad(this, method);
    remember(this.methods, method, load, MAX_TIMED_METHODS);
    return load;
  }
}

/** How long one replica has lately taken over one method. */
export class MethodLoad {
  lastSentAt = 0;
  /** The shortest and the longest of the last three times. */
  shortestMs = NaN;
  longestMs = NaN;
  #lastMs = NaN;
  #beforeLastMs = NaN;
  #lastUser: User | undefined;
  /** How many of the latest times are of that user's calls. */
  #timesOfLastUser = 0;

  constructor(
    readonly health: ReplicaHealth,
    readonly method: string,
  ) {}

  /** Until there are three times, `shortestMs` is NaN, so every comparison with it is false. */
  took(ms: number, user: User): void {
    this.#timesOfLastUser = user === this.#lastUser ? this.#timesOfLastUser + 1 : 1;
    this.#lastUser = user;
    this.shortestMs = Math.min(ms, this.#lastMs, this.#beforeLastMs);
    this.longestMs = Math.max(ms, this.#lastMs || 0, this.#beforeLastMs || 0);
    this.#beforeLastMs = this.#lastMs;
    this.#lastMs = ms;
  }

  /** The calls that a new call would join, weighted by how much slower this replica is than the other. */
  busynessBeside(other: MethodLoad, now: number, user: User): number {
    const isOfOneOtherUser = this.#timesOfLastUser >= 3 && user !== this.#lastUser;
    const isSlower = !isOfOneOtherUser && isMuchLonger(this.shortestMs, other.shortestMs);
    const isRecent = now - this.lastSentAt < Math.min(RETEST_FACTOR * this.shortestMs, LONGEST_REST_MS);
    const weight = isSlower && isRecent ? this.shortestMs / (other.shortestMs + SLOWER_MARGIN_MS / SLOWER_FACTOR) : 1;
    return (this.health.inFlight + 1) * weight;
  }
}

function isMuchLonger(ms: number, thanMs: number): boolean {
  return ms > SLOWER_FACTOR * thanMs + SLOWER_MARGIN_MS;
}

/** Spreads all of a client's calls to one service, or to one name, over its replicas. */
export class Balancer {
  readonly budget = new RetryBudget();
  /**
   * Calls that move on from their first replica have their own cursor, so they do not shift the first picks of other
   * calls.
   */
  readonly retryCursor: Cursor = { turn: firstTurn() };
  #replicas = new Map<string, ReplicaHealth>();

  constructor(private readonly clock: Clock) {}

  /** Gives the health of each of these replicas, and forgets all others. */
  track(references: readonly Reference[]): ReplicaHealth[] {
    const known = this.#replicas;
    this.#replicas = new Map();
    return references.map(({ object, endpoints }) => {
      // A server's id is only a claim, so a replica is known by where its calls go.
      const key = JSON.stringify([object, endpoints.map(labelOf)]);
      const health = this.#replicas.get(key) ?? known.get(key) ?? new ReplicaHealth();
      this.#replicas.set(key, health);
      return health;
    });
  }

  /**
   * Gives the index of the less busy of two replicas: the replica whose turn it is, and another at random. Gives -1 if
   * no replica is left.
   */
  pick(loads: readonly MethodLoad[], cursor: Cursor, user: User, isLeftOut?: (index: number) => boolean): number {
    const now = this.clock.elapsed();
    const count = loads.length;
    let inTurn = -1;
    let rank = Infinity;
    for (let step = 1; step <= count && rank > Rank.GOOD; step++) {
      const index = (cursor.turn + step) % count;
      const own = isLeftOut?.(index) ? Infinity : loads[index]!.health.rank(now, user);
      if (own >= rank) continue;
      inTurn = index;
      rank = own;
    }
    if (inTurn < 0) return inTurn;
    cursor.turn = inTurn;

    const offset = Math.floor(Math.random() * (count - 1));
    for (let step = 0; step < count - 1; step++) {
      const index = (inTurn + 1 + ((offset + step) % (count - 1))) % count;
      const rival = loads[index]!;
      const { health } = rival;
      // A replica that is down or refusing has no calls in flight, which must not make it attract more.
      if (!health.connection?.usable || health.isRefusing || health.rank(now, user) > rank || isLeftOut?.(index))
        continue;
      const first = loads[inTurn]!;
      return rival.busynessBeside(first, now, user) < first.busynessBeside(rival, now, user) ? index : inTurn;
    }
    return inTurn;
  }

  sent(load: MethodLoad, user: User, connection: ReplicaConnection, deadline: number): Sending {
    const sentAt = (load.lastSentAt = this.clock.elapsed());
    load.health.connection = connection;
    load.health.inFlight++;
    return { balancer: this, load, user, connection, sentAt, deadline };
  }

  /** `failure` is absent if the call succeeded. What a caller alone can bring about is not held against the replica. */
  ended(sending: Sending, failure: Failure | undefined): void {
    const { load, user, sentAt, deadline } = sending;
    const { health } = load;
    const now = this.clock.elapsed();
    health.inFlight--;
    if (!failure || failure.outcome === 'ran') {
      if (!failure) load.took(now - sentAt, user);
      health.answeredAt = now;
      health.isRefusing = false;
      health.faults = health.rests = 0;
    } else if (failure.code === 'DEADLINE_EXCEEDED') {
      const hadTime = this.#isEnoughElsewhere(load, now - sentAt);
      const mayHang = health.answeredAt <= sentAt && (hadTime || now - sentAt >= SILENT_AFTER_MS);
      if (mayHang) health.avoidUntil(() => sending.connection.ping());
      if (!hadTime) return;
      load.took(now - sentAt, user);
      this.#noteFault(sending, now);
    } else if (isReplicasOwn(failure) || failure.code === 'NO_SUCH_OBJECT') {
      const { reason } = failure;
      health.isRefusing = true;
      if (reason === 'authorize-failed' || reason === 'max-calls') return;
      if (reason !== 'overloaded' || this.#isEnoughElsewhere(load, deadline - sentAt)) this.#noteFault(sending, now);
    }
  }

  /**
   * Whether a refused call has the time to try another replica. A call that has waited in vain may wait there too, and
   * running out of time on the way would turn a plain `not-run` into `unknown`.
   */
  hasTimeToFailOver({ load, sentAt, deadline }: Sending): boolean {
    const now = this.clock.elapsed();
    return deadline - now >= now - sentAt || this.#isEnoughElsewhere(load, deadline - now);
  }

  /** Whether another replica answers this method well within this time. */
  #isEnoughElsewhere({ health, method }: MethodLoad, ms: number): boolean {
    return this.#others(health).some(({ methods }) => isMuchLonger(ms, methods.get(method)?.longestMs ?? Infinity));
  }

  #noteFault({ load: { health }, user, sentAt }: Sending, now: number): void {
    health.onlyWitness = health.faults === 0 || health.onlyWitness === user ? user : undefined;
    // Calls that fail together count once, and not at all if the replica has answered meanwhile.
    if (sentAt < health.lastFaultAt || sentAt < health.answeredAt) return;
    if (health.faults === 0) health.firstFaultAt = now;
    health.faults++;
    health.lastFaultAt = now;
    if (health.faults < FAULTS_TO_SET_ASIDE || (health.rests > 0 && now < health.restsUntil)) return;
    const others = this.#others(health);
    const othersAnswer = others.some(({ faults, answeredAt }) => faults === 0 && answeredAt >= health.firstFaultAt);
    const hasRoom = 2 * (others.filter(({ rests }) => rests > 0).length + 1) <= this.#replicas.size;
    if (!othersAnswer || !hasRoom) health.rests = 0;
    else health.restsUntil = now + backoffMs(++health.rests, FIRST_REST_MS, LONGEST_REST_MS);
  }

  #others(health: ReplicaHealth): ReplicaHealth[] {
    return [...this.#replicas.values()].filter((other) => other !== health);
  }
}
