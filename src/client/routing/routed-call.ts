import { lapseOf } from '../../access/outbound.js';
import type { CallerStanding } from '../../calls/call.js';
import { OutgoingCall } from '../../calls/outgoing-call.js';
import type { CallScope } from '../../calls/scope.js';
import { messageOf, RemoteError } from '../../errors.js';
import { CALLBACK_DEFAULTS } from '../../exports/inherited.js';
import type { CallOptions, StubState } from '../../references/stub-state.js';
import { backoffMs } from '../../support/backoff.js';
import { errorOf, failureOf, type Failure } from '../../wire/failure.js';
import { overLimit } from '../../wire/problems.js';
import { CLIENT_CLOSED } from '../connections/connection.js';
import { afterFailure, isReplicasOwn, refusesCredential, type Decision } from './after-failure.js';
import { AttemptHistory, type AttemptFailure } from './attempt-history.js';
import type { Sending } from './balancer.js';
import { CallKey } from './call-key.js';
import { Picker } from './picker.js';
import type { RetryBudget } from './retry-budget.js';
import { routeOf, type ReadySubchannel, type Replica, type Route, type Routing } from './route.js';
import type { Place } from './send-order.js';
import { discardCredential, isUsable } from './subchannel.js';

// After this long, a better candidate that was refused is tried again.
const FALLBACK_MS = 5000;
const FIRST_BACKOFF_MS = 50;
// A client's own calls depend on no admitted caller, so they never lapse.
const UNCONDITIONAL: CallerStanding = { peerPrincipals: [], problem: () => undefined };

/** A client's call, which takes the subchannel that is ready, and otherwise makes one attempt after another. */
export class RoutedCall extends OutgoingCall {
  readonly standing = UNCONDITIONAL;
  protected readonly outer = CALLBACK_DEFAULTS;
  readonly #route: Route;
  #replica: Replica | undefined;
  /** The subchannel that the call is on. */
  #ready: ReadySubchannel | undefined;
  /** Only a `once` call has a key. */
  #key: CallKey | undefined;
  // Only a call with several replicas has these two fields.
  #budget: RetryBudget | undefined;
  #sending: Sending | undefined;
  // A call that takes the ready subchannel and succeeds needs none of these.
  #lazyHistory: AttemptHistory | undefined;
  #lazyPicker: Picker | undefined;
  #place: Place | undefined;
  #cancelWait: (() => void) | undefined;

  constructor(
    private readonly routing: Routing,
    stub: StubState,
    method: string,
    metadata: CallOptions['metadata'],
    scope: CallScope | undefined,
  ) {
    super(routing.settings, stub, method, metadata, routing.settings.callDefaults, scope);
    this.#route = routeOf(stub, method, scope);
  }

  get #history(): AttemptHistory {
    return (this.#lazyHistory ??= new AttemptHistory(this.routing, this));
  }

  get #picker(): Picker {
    return (this.#lazyPicker ??= new Picker(this.routing, this.stub, this.#route, this.#replica, (replica) =>
      this.#keyFor(replica),
    ));
  }

  #keyFor(replica: Replica): CallKey | undefined {
    return (this.#key ??= CallKey.isNeeded(this, replica) ? new CallKey(this) : undefined);
  }

  protected dispatch(): void {
    this.routing.pool.retireIfFrozen();
    const replica = (this.#replica = this.#route.firstReplica(this.stub, this.routing));
    const { order, balancer } = this.#route;
    this.#joinBudget();
    const { ready } = replica;
    const holds = ready && this.startedAt < ready.until && this.#isCurrent(ready) && this.#keyAllows(replica, ready);
    if (holds && order.isEmpty && !lapseOf(this.stub.terms, this.runtime.clock)) {
      return this.#send(replica, ready, this.#headOn(replica, ready));
    }
    // Calls that are spread over replicas have no order to keep.
    if (!balancer) this.#place = order.join();
    void this.#attemptUntilSent(undefined);
  }

  /** Makes attempts until the call has been sent or has failed. `failed` enters this loop again. */
  async #attemptUntilSent(failed: AttemptFailure | undefined): Promise<void> {
    const history = this.#history;
    const { options, target } = this.stub;
    const waitForReady = options.waitForReady ?? this.routing.settings.callDefaults.waitForReady ?? false;
    const isNamed = target.refresh !== undefined;
    try {
      do {
        if (failed) {
          const { spent } = history;
          const key = this.#key;
          const decision = afterFailure(failed, spent, {
            waitForReady: key?.isInDoubt ? key.canRepeat : waitForReady,
            isNamed,
          });
          spent[decision] = (spent[decision] ?? 0) + 1;
          const wait = this.#apply(decision, failed);
          if (wait) await wait;
        }
        failed = this.settled ? undefined : await this.#attempt();
      } while (failed && !this.settled);
    } catch (error) {
      const known = error instanceof RemoteError ? error : new RemoteError('INTERNAL', messageOf(error));
      this.reject(failureOf(known, 'not-run'), known === error ? known.cause : error);
    }
  }

  /** Picks a subchannel and sends the call on it. Gives nothing if the call has been sent, or has ended meanwhile. */
  async #attempt(): Promise<AttemptFailure | undefined> {
    const { service, isProbe } = this.stub.target;
    this.#joinWaiting();
    while (!this.settled) {
      try {
        if (service && !isProbe) await this.routing.learnHints(this.stub, this.#route, this);
      } catch (error) {
        if (!(error instanceof RemoteError)) throw error;
        return this.#history.hintsFailed(error);
      }
      const pick = await this.#picker.pick(this);
      // A service's replicas are known only once its host name has been resolved.
      if (!this.settled) this.#joinBudget();
      switch (pick.kind) {
        case 'postponed':
          continue;
        case 'exhausted':
          return this.#history.pickFailed(pick.failure, pick.retryAt);
        case 'failed':
          return this.#history.connectFailed(pick.replica, pick.candidate, pick.failure);
        case 'ready':
          await this.#place?.turn;
          return this.settled ? undefined : this.#sendIfCurrent(pick.replica, pick.ready);
      }
    }
    return undefined;
  }

  /** Acts on a decision. Gives a promise if the next attempt has to wait. */
  #apply(decision: Decision, failed: AttemptFailure): Promise<void> | undefined {
    const picker = this.#picker;
    const { renewed, renegotiated } = this.#history;
    const { failure } = failed;
    if (decision === 'fail') return void this.#giveUp(failed);
    if (decision === 'start-over') return this.#startOver();
    if (failed.stage === 'stale') return undefined;
    if (failed.stage === 'pick') return this.#waitForChange(decision === 'look-up', failure, failed.retryAt);
    const { replica, candidate } = failed;
    switch (decision) {
      case 'fail-over':
        this.#budget!.spend();
        return void picker.skipReplica(replica, failure);
      case 'skip-replica':
        return void picker.skipReplica(replica, failure);
      case 'skip-address':
        return void picker.skipAddress(candidate, failure);
      case 'stay-on-replica':
        picker.stayOn(replica);
        return void picker.skipCredential(candidate, failure);
      case 'skip-credential':
        return void picker.skipCredential(candidate, failure);
      case 'renegotiate':
        return void renegotiated.add(replica);
      case 'renew-credential':
        if (candidate.credential.kind === 'token') candidate.credential.holder.refused();
        return void renewed.add(candidate.key);
      default:
        // The other decisions rule nothing out, and the next pick finds a new connection.
        return void picker.reached(candidate);
    }
  }

  #giveUp({ stage, failure, cause }: AttemptFailure): void {
    if (stage === 'pick' && failure.code === 'NO_SUCH_OBJECT') this.stub.target.hold?.release();
    this.reject(failure, cause);
  }

  #startOver(): Promise<void> {
    const { clock, maxBackoffMs } = this.routing.settings;
    const waitMs = backoffMs(this.#history.spent['start-over']!, FIRST_BACKOFF_MS, maxBackoffMs);
    this.#joinWaiting();
    this.#history.startOver();
    this.#picker.startOver();
    return new Promise((resume) => (this.#cancelWait = clock.after(waitMs, resume, true)));
  }

  /** Waits for the name to be looked up again or for a backoff to end, whichever comes first. */
  async #waitForChange(lookUp: boolean, { code }: Failure, retryAt: number | undefined): Promise<void> {
    const { target } = this.stub;
    const { clock } = this.runtime;
    await new Promise<void>((resume, reject) => {
      if (retryAt !== undefined) this.#cancelWait = clock.after(retryAt - clock.elapsed(), resume, true);
      if (!lookUp) return;
      this.#history.lastLookUp = { references: target.references(), code };
      target.refresh!(code).then(resume, reject);
    });
    this.#cancelWait?.();
  }

  override succeeded(result: unknown): void {
    this.#keepSubchannel();
    this.#endSending(undefined);
    this.#budget?.succeeded(this);
    this.#leaveBudget();
    super.succeeded(result);
  }

  override reject(failure: Failure, detail?: unknown): void {
    this.#endSending(failure);
    super.reject(this.#lazyHistory?.withFirstSending(failure) ?? failure, detail);
  }

  override failed(failure: Failure, thrown?: unknown): void {
    const ready = this.#ready!;
    const hasTime = this.#sending?.balancer.hasTimeToFailOver(this.#sending) ?? true;
    this.#endSending(failure);
    if (failure.outcome === 'ran') this.#keepSubchannel();
    if (failure.outcome === 'unknown') this.mayHaveRun = true;
    this.#picker.reached(ready.candidate);
    try {
      if (refusesCredential(failure)) this.#learnFromRefusal(failure);
    } catch (error) {
      // The hints that came with the refusal cannot be read.
      if (!(error instanceof RemoteError)) throw error;
      return this.reject(failureOf(error, failure.outcome));
    }
    if (this.#history.spent['fail-over'] && isReplicasOwn(failure)) this.#budget?.retriedInVain(this);
    const hasRetry = this.#budget?.hasRetry(this) === true;
    const canFailOver = hasTime && hasRetry && this.#picker.hasReplicaBeside(this.#replica!);
    const dropsKey = this.#key?.failed(failure, ready.subchannel.connection, this.#replica!);
    const facts = { canFailOver, keyed: this.#key?.canRepeat };
    const failed: AttemptFailure = dropsKey
      ? { stage: 'stale', failure }
      : this.#history.sendFailed(this.#replica!, ready, failure, thrown, facts);
    this.takeBack();
    this.#leaveSubchannel();
    void this.#attemptUntilSent(failed);
  }

  /** What a refusal tells about the hints or the credential holds for later calls too, whatever this call does next. */
  #learnFromRefusal(failure: Failure): void {
    const { candidate, subchannel } = this.#ready!;
    if (failure.hints !== undefined) this.#replica!.learn(failure.hints);
    else if (failure.code === 'UNAUTHENTICATED') discardCredential(candidate, subchannel, failure);
  }

  protected override obstacle(): string {
    if (this.flight) return '';
    const failure = this.#lazyHistory?.lastFailure;
    return failure ? `; ${failure.message}` : ', while connecting or logging in';
  }

  protected override finished(): void {
    this.#leaveBudget();
    this.#leaveSubchannel();
    if (!this.#lazyHistory) return;
    this.#cancelWait?.();
    this.#leaveWaiting();
  }

  #joinBudget(): void {
    if (this.#budget || !this.#route.balancer) return;
    this.#budget = this.#route.balancer.budget;
    this.#budget.callBegan();
  }

  #leaveBudget(): void {
    this.#budget?.callEnded();
    this.#budget = undefined;
  }

  #endSending(failure: Failure | undefined): void {
    this.#sending?.balancer.ended(this.#sending, failure);
    this.#sending = undefined;
  }

  #joinWaiting(): void {
    const { waiting, pool, settings } = this.routing;
    const { maxCalls } = settings.limits;
    if (pool.isClosed) throw errorOf(CLIENT_CLOSED);
    if (waiting.has(this)) return;
    // A probe may pass the limit, since the calls that fill the queue may be waiting for the probe.
    if (waiting.size >= maxCalls && !this.stub.target.isProbe)
      throw overLimit('maxCalls', maxCalls, 'too many calls are waiting to connect');
    waiting.add(this);
  }

  #leaveWaiting(): void {
    this.#place?.leave();
    this.routing.waiting.delete(this);
  }

  /**
   * Since the plan was made, constraints, credentials or permissions may have changed, or the connection may have
   * ended.
   */
  #isCurrent({ plan, subchannel }: ReadySubchannel): boolean {
    return plan.epoch === this.routing.planner.epoch && isUsable(subchannel);
  }

  #keyAllows(replica: Replica, { plan, candidate, subchannel }: ReadySubchannel): boolean {
    const key = this.#keyFor(replica);
    return !key || (key.mayUse(plan, candidate) && !key.refusalOn(subchannel.connection));
  }

  #sendIfCurrent(replica: Replica, ready: ReadySubchannel): AttemptFailure | undefined {
    const { clock } = this.runtime;
    const { candidate, plan, subchannel } = ready;
    const lapse = lapseOf(this.stub.terms, clock);
    if (lapse) throw errorOf(lapse);
    if (!this.#isCurrent(ready)) return this.#history.wentStale(candidate);
    const refusal = this.#key?.refusalOn(subchannel.connection);
    if (refusal)
      return this.#history.sendFailed(replica, ready, failureOf(refusal, 'not-run'), undefined, { canFailOver: false });
    const { rejected } = this.#history;
    if (rejected) this.routing.fallbackWarnings.warn(rejected, candidate);
    if (candidate === plan.candidates[0]) replica.ready = ready;
    this.stub.target.reached?.(subchannel.connection.welcome.server, candidate.endpoint);
    const now = clock.elapsed();
    const key = this.#key?.keyOn(subchannel.connection, replica, now, this.deadline - now);
    this.#send(replica, ready, this.head(subchannel.login.id, replica.reference.object, this.deadline - now, key));
    this.#leaveWaiting();
    return undefined;
  }

  #send(replica: Replica, ready: ReadySubchannel, head: Uint8Array): void {
    ready.subchannel.connection.session.outgoing.send(this, head);
    ready.subchannel.login.use(1);
    this.observer?.headedFor(ready.candidate.endpoint);
    this.credential = ready.candidate.credential;
    const { balancer, user } = this.#route;
    // The balancer ignores a probe, since a replica that can tell its hints may still serve calls badly.
    if (replica.load && !this.stub.target.isProbe)
      this.#sending = balancer?.sent(replica.load, user, ready.subchannel.connection, this.deadline);
    this.#replica = replica;
    this.#ready = ready;
  }

  #headOn(replica: Replica, ready: ReadySubchannel): Uint8Array {
    const { timeoutMs, metadata } = this;
    const key = this.#key?.keyOn(ready.subchannel.connection, replica, this.startedAt, timeoutMs);
    const last = replica.head?.ready === ready && replica.head.key?.series === key?.series ? replica.head : undefined;
    if (!metadata && last?.timeoutMs === timeoutMs && last.key?.until === key?.until) return last.bytes;
    const bytes = this.head(ready.subchannel.login.id, replica.reference.object, timeoutMs, key);
    if (metadata || last || key?.key !== undefined) return bytes;
    // The bytes are copied, since the encoder cuts its output from a large buffer.
    replica.head = { bytes: new Uint8Array(bytes), ready, timeoutMs, key };
    return replica.head.bytes;
  }

  /** A subchannel that is not the best serves later calls for a while, but only once it has been seen to work. */
  #keepSubchannel(): void {
    const ready = this.#ready!;
    if (ready.candidate === ready.plan.candidates[0] || !this.#lazyHistory || this.#replica!.ready === ready) return;
    this.#replica!.ready = { ...ready, until: Math.min(ready.until, this.runtime.clock.elapsed() + FALLBACK_MS) };
  }

  #leaveSubchannel(): void {
    this.#ready?.subchannel.login.use(-1);
    this.#ready = undefined;
  }
}
