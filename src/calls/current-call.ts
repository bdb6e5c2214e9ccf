import type { Caller } from '../access/allow.js';
import type { CurrentCall } from '../access/current-call.js';
import type { Login } from '../access/login.js';
import { termsAsCaller } from '../access/outbound.js';
import { RemoteError } from '../errors.js';
import { withTerms } from '../references/stub-state.js';
import { refOf, stubFor } from '../references/stub.js';
import { checkOptions, invalidArgument } from '../support/options.js';
import type { Stub } from '../support/stub-type.js';

/** Runs around each admitted call. `next` runs the method, once at most; throw instead to turn the call away. */
export type ServerInterceptor = (
  call: CurrentCall,
  next: () => Promise<unknown>,
  args: readonly unknown[],
) => Promise<unknown>;

/** The parts of a call that a `CallView` reads. */
interface Viewed {
  readonly login: Login;
  readonly caller: Caller;
  readonly method: { readonly name: string; readonly object: { readonly name: string } };
  readonly metadata: Readonly<Record<string, string>> | undefined;
  readonly signal: AbortSignal;
  readonly draining: AbortSignal;
  /** The call's deadline, in milliseconds since the epoch. */
  readonly endsAt: number;
}

/** All that the application sees of a call. The login stays out of reach, since it may hold a token. */
export class CallView implements CurrentCall {
  readonly caller: Caller;
  readonly object: string;
  readonly method: string;
  readonly peer: string;
  readonly metadata: Readonly<Record<string, string>>;
  readonly #call: Viewed;

  constructor(call: Viewed, peer: string) {
    this.#call = call;
    this.caller = call.caller;
    this.object = call.method.object.name;
    this.method = call.method.name;
    this.peer = peer;
    // The metadata is copied, since several calls may share one decoded head.
    this.metadata = { ...call.metadata };
  }

  get signal(): AbortSignal {
    return this.#call.signal;
  }

  get draining(): AbortSignal {
    return this.#call.draining;
  }

  get deadline(): number {
    return this.#call.endsAt;
  }

  // `asCaller` is a property and not a method, so that it still works when the call is destructured.
  readonly asCaller = <S extends Stub>(stub: S, options?: { audience?: string }): S => {
    // `stubs.map(asCaller)` passes an index in place of the options.
    const audience = options === undefined || typeof options === 'number' ? undefined : audienceIn(options);
    const { login } = this.#call;
    const ref = refOf(stub);
    const terms = termsAsCaller(ref.state.terms, login, audience);
    if (ref.state.target.hold?.isCallback) {
      throw new RemoteError('UNSUPPORTED_OPERATION', "a callback cannot be called in someone else's name");
    }
    return stubFor(withTerms(ref.state, terms)) as S;
  };
}

function audienceIn(options: { audience?: string }): string | undefined {
  checkOptions(options, ['audience'], 'asCaller');
  const { audience } = options;
  if (audience === undefined || (typeof audience === 'string' && audience !== '')) return audience;
  throw invalidArgument('asCaller: audience must be a string that is not empty');
}
