import type { TokenHolder } from '../access/outbound.js';
import { withCheckedResult } from '../calls/checked-results.js';
import { metadataOf, type OutgoingCall } from '../calls/outgoing-call.js';
import type { Metadata, CallScope } from '../calls/scope.js';
import { NO_CONSTRAINTS, type ConstraintSet } from '../constraints/sourced.js';
import type { SecureCallContext } from '../negotiation/context.js';
import { handshakeNotes } from '../negotiation/explanation.js';
import { asksForPostQuantum } from '../negotiation/requirements.js';
import { type Invoker, type StubState, type TokenOption } from '../references/stub-state.js';
import { failureOf } from '../wire/failure.js';
import { CLIENT_CLOSED } from './connections/connection.js';
import { Pool } from './connections/pool.js';
import { intercept } from './interceptors.js';
import { TokenCache } from './logins/token-cache.js';
import { UserTokens } from './logins/user-tokens.js';
import type { BaseClientOptions, Settings } from './options.js';
import { ResumingStream, type Made, type Open } from './resuming-stream.js';
import { FallbackWarnings } from './routing/fallback-warning.js';
import { Planner, type Candidate } from './routing/plan.js';
import { routeOf, type Routing } from './routing/route.js';
import { RoutedCall } from './routing/routed-call.js';
import { learnHints } from './routing/service-hints.js';

/** Makes the calls of all a client's stubs. */
export class ClientCore implements Invoker {
  readonly planner: Planner;
  readonly pool: Pool;
  readonly waiting = new Set<OutgoingCall>();
  readonly #routing: Routing;
  readonly #userTokens: UserTokens;
  readonly #unsubscribe: (() => void)[];

  constructor(
    readonly settings: Settings,
    token: BaseClientOptions['token'],
  ) {
    const changed = (): void => {
      this.planner.epoch++;
      this.pool.credentialsChanged();
    };
    this.planner = new Planner(settings, token === undefined ? undefined : new TokenCache(token, settings, changed));
    this.#userTokens = new UserTokens(settings, () => this.planner.epoch++);
    this.pool = new Pool(settings, this);
    this.#routing = {
      settings,
      planner: this.planner,
      pool: this.pool,
      waiting: this.waiting,
      balancers: new Map(),
      fallbackWarnings: new FallbackWarnings(settings),
      learnHints: (...args) => learnHints(this.#routing, ...args),
    };
    this.#unsubscribe = [settings.platform, settings.policy].flatMap((source) => source?.onChange(changed) ?? []);
  }

  invoke(stub: StubState, method: string, args: readonly unknown[]): Promise<unknown> {
    // A returned object ends with its connection, so there is nothing on which to reopen its stream.
    const resume = stub.target.hold ? undefined : stub.contract?.methods.get(method)?.resume;
    if (!resume) return this.#call(stub, method, args);
    const open: Open = (through, given, made) => this.#call(through, method, given, made);
    return new ResumingStream(this.settings, open, resume).start(stub, args);
  }

  async negotiate(stub: StubState, method: string): Promise<SecureCallContext> {
    const route = routeOf(stub, method, this.settings.scopes.getStore());
    await learnHints(this.#routing, stub, route);
    const { context, candidates } = await this.planner.plan(stub, route.ambient, route.replicas(stub, this.#routing));
    for (const candidate of candidates)
      if (asksForPostQuantum(candidate.context.constraints)) this.#noteHandshake(candidate);
    return context;
  }

  /** Has a service's target learn its hints, for a caller who has no method in mind. */
  learnHints(stub: StubState): Promise<void> {
    return learnHints(this.#routing, stub, routeOf(stub, '', this.settings.scopes.getStore()));
  }

  ambient(): ConstraintSet {
    return this.settings.scopes.getStore()?.constraints ?? NO_CONSTRAINTS;
  }

  holderOf(token: TokenOption): TokenHolder {
    return this.#userTokens.holderOf(token);
  }

  close(): void {
    this.#userTokens.clear();
    for (const unsubscribe of this.#unsubscribe) unsubscribe();
    this.pool.isClosed = true;
    for (const call of [...this.waiting]) if (!call.flight) call.reject(failureOf(CLIENT_CLOSED, 'not-run'));
    this.pool.close();
  }

  #call(stub: StubState, method: string, args: readonly unknown[], made?: Made): Promise<unknown> {
    const { scopes, callDefaults, callInterceptors } = this.settings;
    const scope = scopes.getStore();
    const metadata = metadataOf(stub, callDefaults.metadata, scope);
    const answer =
      callInterceptors.length === 0
        ? this.#create(stub, method, metadata, scope, made).start(args)
        : intercept(this.settings, stub, method, args, metadata, (changed) =>
            this.#create(stub, method, changed, scope, made),
          );
    const checksResults = stub.options.checkResults ?? callDefaults.checkResults;
    return checksResults ? withCheckedResult(answer, stub, method, this.settings.logger) : answer;
  }

  #create(
    stub: StubState,
    method: string,
    metadata: Metadata,
    scope: CallScope | undefined,
    made?: Made,
  ): OutgoingCall {
    const call = new RoutedCall(this.#routing, stub, method, metadata, scope);
    made?.(call);
    return call;
  }

  /** Lets `explain()` say whether calls got the key exchange that they asked for, or fell back. */
  #noteHandshake(candidate: Candidate): void {
    const handshake = candidate.postQuantum ? 'the post-quantum handshake' : 'the ordinary handshake';
    const backoff = this.pool.backoffOf(candidate);
    if (this.pool.find(candidate)) handshakeNotes.set(candidate.attempt.offer, `connected now, by ${handshake}`);
    else if (backoff) handshakeNotes.set(candidate.attempt.offer, `last tried in vain: ${backoff.error.message}`);
  }
}
