import { ConnectError, RemoteError } from '../../errors.js';
import { compareMerit } from '../../negotiation/ranking.js';
import { connectDeadline } from '../../negotiation/requirements.js';
import type { StubState } from '../../references/stub-state.js';
import { failureOf, type Failure } from '../../wire/failure.js';
import { addressOf } from '../connections/pool.js';
import type { CallKey } from './call-key.js';
import { SILENT_AFTER_MS } from './balancer.js';
import type { Candidate, Plan } from './plan.js';
import type { ReadySubchannel, Replica, Route, Routing } from './route.js';
import { connectionFor, subchannelFor, type Subchannel } from './subchannel.js';

export type PickResult =
  /** The subchannel is open, and has been checked against the call's constraints. */
  | { readonly kind: 'ready'; readonly replica: Replica; readonly ready: ReadySubchannel }
  | { readonly kind: 'failed'; readonly replica: Replica; readonly candidate: Candidate; readonly failure: Failure }
  /** The candidate was slow to connect, was not ready, or met fewer preferences than it promised. The next pick tries another. */
  | { readonly kind: 'postponed' }
  /** Nothing can be tried now. At `retryAt`, an address's backoff ends. */
  | { readonly kind: 'exhausted'; readonly failure: Failure; readonly retryAt: number | undefined };

/** A candidate, with its plan and the replica that it leads to. */
interface Selection {
  readonly replica: Replica;
  readonly plan: Plan;
  readonly candidate: Candidate;
}

/** The failures, and the candidates in backoff, that a search through the replicas has met. */
interface Search {
  readonly failures: Failure[];
  readonly inBackoff: Selection[];
  /** A replica had no candidate with the credential that the call's key is bound to. */
  lacksCredential?: true;
}

const NO_WAY: Failure = { code: 'UNAVAILABLE', reason: undefined, message: 'no attempt is left', outcome: 'not-run' };
const CREDENTIAL_GONE: Failure = {
  ...NO_WAY,
  code: 'UNAUTHENTICATED',
  message: 'a `once` call keeps its first caller, whose credential can no longer be used',
};

/**
 * Finds a subchannel for one call. The picker selects a replica, has the call planned there, and opens the best
 * candidate.
 */
export class Picker {
  /** Why each replica, address or candidate's key has been ruled out. */
  readonly #skipped = new Map<Replica | string, Failure>();
  /** The URLs of endpoints that go behind the others. */
  readonly #postponed = new Set<string>();
  /** The replicas that go behind the others, in the order in which they were passed over. */
  readonly #passedOver = new Set<Replica>();
  /** For each address, the end of the backoff that this call has waited for. */
  readonly #waited = new Map<string, number>();
  #metTls = false;
  /** The replica that has denied the caller. */
  #only: Replica | undefined;

  /** `first` is the replica to begin with. */
  constructor(
    private readonly routing: Routing,
    private readonly stub: StubState,
    private readonly route: Route,
    private first: Replica | undefined,
    private readonly keyFor: (replica: Replica) => CallKey | undefined,
  ) {}

  /** `call` is asked whether it has ended, so that nothing is opened for a call that nobody waits for. */
  async pick(call: { readonly settled: boolean }): Promise<PickResult> {
    const selected = await this.#select();
    if ('kind' in selected) return selected;
    if (call.settled) return { kind: 'postponed' };
    const { replica, plan, candidate } = selected;
    const { pool } = this.routing;
    const wasNotReady = replica.load?.health.isNotReady;
    let subchannel: Subchannel | undefined;
    this.first = replica;
    try {
      const opening = subchannelFor(candidate, pool);
      subchannel = await this.#unlessSilent(selected, this.#inTime(selected, opening));
    } catch (error) {
      if (!(error instanceof RemoteError)) throw error;
      return { kind: 'failed', replica, candidate, failure: failureOf(error, 'not-run') };
    }
    if (!subchannel || this.#postponeIfWorse(selected, subchannel)) return { kind: 'postponed' };
    if (!wasNotReady && this.#leaveIfNotReady(replica, subchannel)) return { kind: 'postponed' };
    return { kind: 'ready', replica, ready: { subchannel, candidate, plan, until: plan.validUntil } };
  }

  hasReplicaBeside(replica: Replica): boolean {
    return this.#replicas().some((other) => other !== replica && !this.#skipped.has(other));
  }

  /** Forgets what has failed. A call that has met TLS still takes no plain connection. */
  startOver(): void {
    for (const table of [this.#skipped, this.#postponed, this.#passedOver, this.#waited]) table.clear();
    this.first = undefined;
  }

  stayOn(replica: Replica): void {
    this.#only = replica;
  }

  skipReplica(replica: Replica, failure: Failure): void {
    this.#skipped.set(replica, failure);
  }

  skipAddress(candidate: Candidate, failure: Failure): void {
    this.#skipped.set(addressOf(candidate), failure);
  }

  skipCredential(candidate: Candidate, failure: Failure): void {
    this.#skipped.set(candidate.key, failure);
  }

  /** The call has got through to the candidate's address, so it may wait for that address's backoff once more. */
  reached(candidate: Candidate): void {
    this.#metTls ||= candidate.endpoint.tls;
    this.#waited.delete(addressOf(candidate));
  }

  async #select(): Promise<Selection | PickResult> {
    const replicas = this.#replicas();
    const search: Search = { failures: [], inBackoff: [] };
    for (const replica of this.#only ? replicas : this.#inOrder(replicas)) {
      const selected = await this.#selectOn(replica, replicas.length > 1, search);
      if (selected) return selected;
    }
    return this.#selectInBackoff(search);
  }

  #replicas(): readonly Replica[] {
    return this.#only ? [this.#only] : this.route.replicas(this.stub, this.routing);
  }

  *#inOrder(replicas: readonly Replica[]): Generator<Replica> {
    const given = new Set<Replica>();
    const isLeftOut = (replica: Replica): boolean => given.has(replica) || this.#passedOver.has(replica);
    const { first, route } = this;
    let replica = first && replicas.includes(first) && !isLeftOut(first) ? first : route.nextReplica(isLeftOut);
    for (; replica; replica = route.nextReplica(isLeftOut)) {
      given.add(replica);
      yield replica;
    }
    yield* [...this.#passedOver].filter((each) => replicas.includes(each));
  }

  async #selectOn(replica: Replica, hasOthers: boolean, search: Search): Promise<Selection | undefined> {
    const { planner, pool, settings } = this.routing;
    const skipped = this.#skipped.get(replica);
    if (skipped) return void search.failures.push(skipped);
    let plan: Plan;
    try {
      plan = await planner.planFor(replica, this.stub, this.route.ambient);
    } catch (error) {
      if (!(error instanceof RemoteError)) throw error;
      return void search.failures.push(failureOf(error, 'not-run'));
    }
    const rank = ({ endpoint }: Candidate): number => Number(this.#postponed.has(endpoint.url));
    const key = this.keyFor(replica);
    for (const candidate of plan.candidates.toSorted((a, b) => rank(a) - rank(b))) {
      if (key && !key.mayUse(plan, candidate)) continue;
      const failure = this.#failureOf(candidate);
      if (failure) search.failures.push(failure);
      if (!this.#mayTry(candidate)) continue;
      this.#metTls ||= candidate.endpoint.tls;
      const backoff = pool.backoffOf(candidate);
      const mayDial = !backoff || settings.clock.elapsed() >= backoff.retryAt;
      if (!backoff || (mayDial && !hasOthers)) return { replica, plan, candidate: this.#orConnected(plan, candidate) };
      // While other replicas answer, no call waits to learn whether this replica is back.
      if (mayDial && !search.inBackoff.some((each) => each.replica === replica))
        connectionFor(candidate, pool).catch(() => undefined);
      search.inBackoff.push({ replica, plan, candidate });
    }
    if (plan.tokenProblem) search.failures.push(failureOf(plan.tokenProblem, 'not-run'));
    else if (key && !plan.candidates.some((each) => key.mayUse(plan, each))) search.lacksCredential = true;
    return undefined;
  }

  /** Selects a candidate when all that are left have failed to connect lately. */
  #selectInBackoff({ inBackoff, failures, lacksCredential }: Search): Selection | PickResult {
    const { pool, settings } = this.routing;
    let soonest: { address: string; retryAt: number } | undefined;
    for (const selection of inBackoff) {
      const backoff = pool.backoffOf(selection.candidate);
      if (!backoff || settings.clock.elapsed() >= backoff.retryAt) return selection;
      failures.push(failureOf(backoff.error, 'not-run'));
      const address = addressOf(selection.candidate);
      // Each call gets one fresh dial of an address. If another call's dial has failed meanwhile, that dial counts.
      const hasDialLeft = (this.#waited.get(address) ?? backoff.retryAt) === backoff.retryAt;
      if (hasDialLeft && backoff.retryAt < (soonest?.retryAt ?? Infinity))
        soonest = { address, retryAt: backoff.retryAt };
    }
    if (soonest) this.#waited.set(soonest.address, soonest.retryAt);
    if (lacksCredential) failures.push(CREDENTIAL_GONE);
    return { kind: 'exhausted', failure: summaryOf(failures), retryAt: soonest?.retryAt };
  }

  /** Reuses an open connection to another endpoint, if that endpoint does just as well under the same identity. */
  #orConnected({ candidates }: Plan, best: Candidate): Candidate {
    const { pool } = this.routing;
    if (pool.find(best)) return best;
    const isAsGood = (other: Candidate): boolean =>
      other.credential === best.credential && compareMerit(other.attempt, best.attempt) === 0;
    return candidates.find((other) => isAsGood(other) && this.#isAhead(other) && pool.find(other)) ?? best;
  }

  /**
   * Rejects after a required connect deadline. After a preferred deadline it gives nothing, if another endpoint is
   * left.
   */
  #inTime(selection: Selection, opening: Promise<Subchannel>): Promise<Subchannel | undefined> {
    const { candidate } = selection;
    const { clock } = this.routing.settings;
    const { require, prefer } = candidate.context.constraints;
    const now = clock.now();
    const [required, preferred] = [connectDeadline(require, now), connectDeadline(prefer, now)];
    if ((required ?? preferred) === undefined || this.routing.pool.find(candidate)) return opening;
    return new Promise((resolve, reject) => {
      const message = `cannot connect to ${candidate.endpoint.url} within the required connection time`;
      const giveUp = (): void => reject(new ConnectError(message, { reason: 'connect-deadline' }));
      const moveOn = (): unknown => this.#postpone(selection, () => true) && resolve(undefined);
      const timers = [
        clock.after((required ?? Infinity) - now, giveUp),
        clock.after((preferred ?? Infinity) - now, moveOn),
      ];
      opening.finally(() => timers.forEach((cancel) => cancel())).then(resolve, reject);
      if (required !== undefined && required <= now) giveUp();
    });
  }

  /**
   * Gives nothing if the replica stays silent, since it may be hanging or gone. The opening goes on while the next
   * replica is tried.
   */
  #unlessSilent({ replica, candidate }: Selection, opening: Promise<Subchannel | undefined>): typeof opening {
    const { pool, settings } = this.routing;
    const health = replica.load?.health;
    // A host's only address may be replaced in DNS while it stays silent.
    if (!health && (!candidate.endpoint.address || pool.find(candidate))) return opening;
    opening.then(
      () => {
        this.first = replica;
        this.#passedOver.delete(replica);
      },
      (error: RemoteError) => {
        const timedOut = error.reason === 'connect-timeout' || error.reason === 'connect-deadline';
        if (timedOut) this.skipAddress(candidate, failureOf(error, 'not-run'));
      },
    );
    return new Promise((resolve, reject) => {
      const cancel = settings.clock.after(SILENT_AFTER_MS, () => {
        this.#passOver(replica);
        // A login may be slow through one user's token, so the replica is judged by its connection alone.
        health?.avoidUntil(() => pool.find(candidate)?.ping() ?? connectionFor(candidate, pool));
        resolve(undefined);
      });
      opening.finally(cancel).then(resolve, reject);
    });
  }

  /** Tells the balancer if a new connection shows that its server is not ready, so that the balancer picks again. */
  #leaveIfNotReady({ load }: Replica, { connection }: Subchannel): boolean {
    if (!load || connection.serverIsReady || !connection.usable) return false;
    load.health.connection = connection;
    this.first = undefined;
    return true;
  }

  #passOver(replica: Replica): void {
    this.#passedOver.delete(replica);
    this.#passedOver.add(replica);
  }

  /** The handshake may show that an endpoint meets fewer preferences than another endpoint promises to. */
  #postponeIfWorse(selection: Selection, { confirmed }: Subchannel): boolean {
    const promisesMore = ({ attempt }: Candidate): boolean => attempt.preferences.length > confirmed.preferences.length;
    return promisesMore(selection.candidate) && this.#postpone(selection, promisesMore);
  }

  /** Puts an endpoint behind the others, once, and only if another endpoint has a candidate that `isBetter`. */
  #postpone({ plan, candidate }: Selection, isBetter: (other: Candidate) => boolean): boolean {
    const { url } = candidate.endpoint;
    const isRival = (other: Candidate): boolean =>
      other.endpoint.url !== url && this.#isAhead(other) && isBetter(other);
    if (this.#postponed.has(url) || !plan.candidates.some(isRival)) return false;
    this.#postponed.add(url);
    return true;
  }

  #isAhead(candidate: Candidate): boolean {
    return this.#mayTry(candidate) && !this.#postponed.has(candidate.endpoint.url);
  }

  #mayTry(candidate: Candidate): boolean {
    return !this.#failureOf(candidate) && !this.#isDowngrade(candidate);
  }

  /** Whoever can break a TLS connection must not be able to push the call onto a plain connection. */
  #isDowngrade({ endpoint }: Candidate): boolean {
    return this.#metTls && !endpoint.tls;
  }

  #failureOf(candidate: Candidate): Failure | undefined {
    return this.#skipped.get(candidate.key) ?? this.#skipped.get(addressOf(candidate));
  }
}

/** Gives the failure of the best candidate, with the messages of a few others added. */
function summaryOf(failures: Failure[]): Failure {
  // A replica with another store could never take a repeat, so its failure comes first only if there is no other kind.
  const first = failures.find(({ reason }) => reason !== 'other-store') ?? failures[0] ?? NO_WAY;
  const others = [...new Set([first, ...failures].map(({ message }) => message))].slice(1, 4);
  return others.length === 0 ? first : { ...first, message: `${first.message} (other attempts: ${others.join('; ')})` };
}
