import { NOT_ONCE } from '../../calls/answer-keeper.js';
import type { CallerStanding } from '../../calls/call.js';
import { OutgoingCall } from '../../calls/outgoing-call.js';
import { NO_CONSTRAINTS, unite, type ConstraintSet } from '../../constraints/sourced.js';
import { RemoteError } from '../../errors.js';
import type { Inherited } from '../../exports/inherited.js';
import type { SecureCallContext } from '../../negotiation/context.js';
import { negotiate } from '../../negotiation/negotiate.js';
import { hintsOf } from '../../references/reference.js';
import type { Invoker, StubState } from '../../references/stub-state.js';
import type { Session } from '../../sessions/session.js';
import { errorOf, type Failure } from '../../wire/failure.js';
import { ANONYMOUS_LOGIN } from '../../wire/protocol.js';
import type { Handshake } from '../authentication/handshake.js';

/** Calls a client's callback over the connection that the client opened, for as long as that caller is admitted. */
export class CallbackInvoker implements Invoker {
  /** `standing` and `inherited` are those of the call that the callback came with. */
  constructor(
    readonly session: Session,
    private readonly handshake: Handshake,
    readonly standing: CallerStanding,
    readonly inherited: Inherited,
  ) {}

  invoke(stub: StubState, method: string, args: readonly unknown[]): Promise<unknown> {
    return new CallbackCall(this, stub, method).start(args);
  }

  negotiate(stub: StubState, method: string): Promise<SecureCallContext> {
    return new Promise((resolve) => resolve(this.contextOf(stub, method)));
  }

  ambient(): ConstraintSet {
    return this.session.runtime.scopes.getStore()?.constraints ?? NO_CONSTRAINTS;
  }

  holderOf(): never {
    throw new RemoteError('UNSUPPORTED_OPERATION', "a callback cannot be called in someone else's name");
  }

  /** Negotiates a callback's call. The only offer is the connection as it is, with the roles reversed. */
  contextOf({ target, terms }: StubState, method: string): SecureCallContext {
    const { server, secure, postQuantum } = this.handshake;
    const offer = {
      client: server === 'any' ? ['uri:securecall:proxy'] : server,
      server: this.standing.peerPrincipals,
      integrity: secure,
      confidentiality: secure,
      postQuantum,
      label: "the caller's connection",
    };
    const hints = hintsOf(target.references()[0]!, method) ?? NO_CONSTRAINTS;
    const now = this.session.runtime.clock.now();
    return negotiate({ ...unite(hints, terms.constraints, this.ambient()), endpoints: [[offer]], now });
  }
}

class CallbackCall extends OutgoingCall {
  readonly standing: CallerStanding;
  protected readonly outer: Inherited;

  constructor(
    private readonly invoker: CallbackInvoker,
    stub: StubState,
    method: string,
  ) {
    const { runtime } = invoker.session;
    super(runtime, stub, method, stub.options.metadata, {}, runtime.scopes.getStore());
    ({ standing: this.standing, inherited: this.outer } = invoker);
  }

  protected dispatch(): void {
    const { invoker, stub } = this;
    // A caller that has been revoked must not go on receiving through its callbacks.
    const problem = this.standing.problem();
    if (problem) throw errorOf(problem);
    if (stub.options.idempotencyKey !== undefined) throw errorOf(NOT_ONCE);
    if (stub.terms.constraints.require.length + invoker.ambient().require.length > 0)
      invoker.contextOf(stub, this.method);
    invoker.session.outgoing.send(
      this,
      this.head(ANONYMOUS_LOGIN, stub.target.references()[0]!.object, this.timeoutMs),
    );
  }

  override failed(failure: Failure, thrown?: unknown): void {
    super.failed(failure, thrown);
    if (failure.code === 'NO_SUCH_OBJECT' && !failure.thrown) this.stub.target.hold?.release();
  }
}
