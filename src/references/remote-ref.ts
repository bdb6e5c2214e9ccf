import { mayLeadTo, OWN_TERMS, withAmbient } from '../access/outbound.js';
import { RemoteError } from '../errors.js';
import { localServers } from '../exports/local-objects.js';
import type { SecureCallContext } from '../negotiation/context.js';
import { brand } from '../support/copies.js';
import { invalidArgument } from '../support/options.js';
import { printable } from '../support/text.js';
import { parseReference, referenceToJSON, type Reference, type RemoteRefJSON } from './reference.js';
import { fixedTarget, stubState, withTerms, type Invoker, type StubState, type Target } from './stub-state.js';

/** A call that has been negotiated and not yet made. */
export interface RemoteCall {
  /** The name of the method. */
  readonly method: string;
  /** The arguments. */
  readonly args: readonly unknown[];
  /** The ways in which the call can be made. */
  readonly context: SecureCallContext;
}

const prepared = new WeakMap<RemoteCall, { state: StubState; controller: AbortController; invoked: boolean }>();
/** Carries an object's type at compile time only. */
declare const objectType: unique symbol;

/** The handle on a remote object, through which every call of a stub goes. */
export class RemoteRef<T = unknown> {
  /** This field is never set. It only carries the object's type. */
  declare readonly [objectType]?: T;
  readonly #state: StubState;

  /** @internal */
  constructor(state: StubState) {
    this.#state = state;
  }

  /** Reads what `toJSON` wrote. To call the object, give the result to `client.stub`. */
  static fromJSON<T = unknown>(json: unknown): RemoteRef<T> {
    return new RemoteRef(stubState(fixedTarget(parseReference(json, 'now')), undefined, OWN_TERMS));
  }

  /** @internal */
  get state(): StubState {
    return this.#state;
  }

  /** @internal */
  get reference(): Reference {
    return this.#state.target.references()[0]!;
  }

  /** Calls a method and gives its result. */
  invoke(method: string, args?: readonly unknown[]): Promise<unknown>;
  /** Makes a call that `newCall` prepared. Each prepared call can be made once. */
  invoke(call: RemoteCall): Promise<unknown>;
  invoke(method: string | RemoteCall, args: readonly unknown[] = []): Promise<unknown> {
    const { invoker } = this.#state;
    if (!invoker) return Promise.reject(unbound());
    if (typeof method === 'string' && Array.isArray(args)) return invoker.invoke(this.#state, method, args);
    const call = prepared.get(method as RemoteCall);
    if (typeof method === 'string' || !call || call.invoked || call.state.target !== this.#state.target) {
      const forms = "a method name and a list of arguments, or an unused call from this reference's newCall";
      return Promise.reject(invalidArgument(`invoke takes ${forms}`));
    }
    call.invoked = true;
    return invoker.invoke(call.state, method.method, method.args);
  }

  /** Negotiates a call without making it. The client does not connect, except to ask a service for its constraints. */
  async newCall(method: string, args: readonly unknown[] = []): Promise<RemoteCall> {
    const { terms, options } = this.#state;
    const invoker = this.#invoker();
    if (typeof method !== 'string' || !Array.isArray(args)) {
      throw invalidArgument('newCall takes a method name and a list of arguments');
    }
    const controller = new AbortController();
    const signal = options.signal ? AbortSignal.any([options.signal, controller.signal]) : controller.signal;
    // The call keeps the constraints of the scope in which it was made, wherever it is invoked.
    const state = withTerms({ ...this.#state, options: { ...options, signal } }, withAmbient(terms, invoker.ambient()));
    const call = Object.freeze({ method, args, context: await invoker.negotiate(this.#state, method) });
    prepared.set(call, { state, controller, invoked: false });
    return call;
  }

  /** Ends a call that `newCall` prepared, and cancels whatever of it is still running. */
  done(call: RemoteCall): void {
    prepared.get(call)?.controller.abort();
    prepared.delete(call);
  }

  /** The object itself, if this process exports it and `references` allows. Otherwise throws `NO_SUCH_OBJECT`. */
  toImpl(): T {
    for (const reference of this.#state.target.references()) {
      const server = localServers.get(reference.server);
      const object = server?.find(reference.object);
      // Without this check, a caller could get round `references` by naming one of the receiver's own objects.
      if (object && server!.names().some((names) => mayLeadTo(this.#state.terms, names))) return object.impl as T;
    }
    throw new RemoteError('NO_SUCH_OBJECT', `${this.remoteToString()} is not exported by this process`);
  }

  /** The kind of reference: to one object, to replicas under a name, or to a callback. */
  getRefClass(): 'UnicastRef' | 'ReplicatedRef' | 'CallbackRef' {
    const { target } = this.#state;
    if (target.hold?.isCallback) return 'CallbackRef';
    return target.references().length > 1 ? 'ReplicatedRef' : 'UnicastRef';
  }

  /** Whether both references lead to the same object, whatever their constraints. */
  remoteEquals(other: RemoteRef): boolean {
    if (!(other instanceof RemoteRef)) return false;
    const [mine, theirs] = [this.#state.target, other.state.target];
    return mine.hold?.isCallback || theirs.hold?.isCallback ? mine === theirs : identityOf(mine) === identityOf(theirs);
  }

  /** A 32-bit number that is the same for references that are `remoteEquals`. */
  remoteHashCode(): number {
    return [...identityOf(this.#state.target)].reduce(
      (hash, character) => (Math.imul(hash, 31) + character.charCodeAt(0)) | 0,
      0,
    );
  }

  /** A description for people, which holds too little of the object's id to call the object. */
  remoteToString(): string {
    const { name, object } = this.reference;
    const urls = this.#state.target.references().flatMap(({ endpoints }) => endpoints.map(({ url }) => url));
    return printable(`${this.getRefClass()}[${[`${name}#${object.slice(0, 8)}`, ...new Set(urls)].join(' ')}]`);
  }

  /** Gives plain, versioned data that holds no credential. For replicas, the data describes the first replica. */
  toJSON(): RemoteRefJSON {
    return referenceToJSON(this.reference);
  }

  /** @internal */
  [Symbol.for('nodejs.util.inspect.custom')](): string {
    return this.remoteToString();
  }

  #invoker(): Invoker {
    if (this.#state.invoker) return this.#state.invoker;
    throw unbound();
  }
}

brand(RemoteRef, 'RemoteRef');

function identityOf(target: Target): string {
  const parts = target.references().map(({ server, object, endpoints }) => [server || endpoints[0]?.url, object]);
  // Repeats are dropped, since all the addresses of a service have one URL.
  return [...new Set(parts.map((part) => JSON.stringify(part)))].sort().join();
}

function unbound(): RemoteError {
  return invalidArgument('this reference belongs to no client; call it through client.stub(ref)');
}
