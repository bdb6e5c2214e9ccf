import { termsWithToken, withMoreConstraints } from '../access/outbound.js';
import { constraintSet, type Constraints } from '../constraints/sourced.js';
import { checkContract, type Contract } from '../exports/contract.js';
import { isReservedName } from '../exports/export-options.js';
import type { SecureCallContext } from '../negotiation/context.js';
import { shared } from '../support/copies.js';
import { DISPOSE } from '../support/dispose.js';
import { checkOptions, invalidArgument } from '../support/options.js';
import type { Stub } from '../support/stub-type.js';
import { isIdempotencyKey, KEY_RULE } from '../wire/once-key.js';
import { FUNCTION_METHOD } from '../wire/protocol.js';
import { RemoteRef } from './remote-ref.js';
import type { Remote } from './remote-types.js';
import { CALL_OPTIONS, checkCallOptions, withTerms, type CallOptions, type StubState } from './stub-state.js';

const refs = shared('stubs', () => new WeakMap<object, RemoteRef>());
const MAX_CACHED_METHODS = 256;
const KEPT_OPTIONS = CALL_OPTIONS.filter((name) => name !== 'token');
// NestJS and Angular call these hooks on every provider that has them, and Fastify calls them on every decorator.
const FRAMEWORK_HOOKS = new Set([
  ...['onModuleInit', 'onApplicationBootstrap', 'onModuleDestroy', 'beforeApplicationShutdown'],
  ...['onApplicationShutdown', 'ngOnDestroy', 'getter', 'setter'],
]);

/** The members that every stub has, and that make no call. */
const LOCAL_MEMBERS = new Map<string | symbol, (ref: RemoteRef) => unknown>([
  ['toJSON', (ref) => ref.toJSON()],
  ['toString', (ref) => ref.remoteToString()],
  [Symbol.for('nodejs.util.inspect.custom'), (ref) => ref.remoteToString()],
  [DISPOSE, (ref) => ref.state.target.hold?.release()],
]);

// The prototype serves `in`, and Node's inspection, which reads a proxy's target without asking the proxy.
const STUB_PROTOTYPE = Object.fromEntries(
  [...LOCAL_MEMBERS].map(([name, member]) => [
    name,
    function (this: Stub) {
      return member(refOf(this));
    },
  ]),
) as object;

/** A back end makes a stub for each request, so a stub makes each method only when the method is first read. */
export function stubFor<T>(state: StubState): Remote<T> {
  const ref = new RemoteRef(state);
  const stub = ref.reference.callable
    ? callableStub(ref)
    : new Proxy(Object.create(STUB_PROTOTYPE) as object, new (state.contract ? ContractMethods : MethodFinder)(ref));
  refs.set(stub, ref);
  return stub as Remote<T>;
}

function callableStub(ref: RemoteRef): object {
  const members = [...LOCAL_MEMBERS].map(([name, member]) => [name, () => member(ref)]);
  return Object.assign(methodOf(ref, FUNCTION_METHOD), Object.fromEntries(members) as object);
}

/** The same stub with the methods of a contract and no others, if one is given. */
export function underContract<T>(stub: Stub, contract: Contract | undefined, where: string): Remote<T> {
  // `names.map(naming.lookup)` passes an index in place of the contract.
  if (contract === undefined || typeof contract === 'number') return stub as Remote<T>;
  checkContract(contract, where);
  return stubFor({ ...refOf(stub).state, contract });
}

/** The handler of a stub without a contract, which takes any name for a method's name. */
class MethodFinder implements ProxyHandler<object> {
  readonly #members = new Map<string | symbol, unknown>();

  constructor(protected readonly ref: RemoteRef) {}

  get(target: object, name: string | symbol): unknown {
    let member = this.#members.get(name);
    if (member) return member;
    const local = LOCAL_MEMBERS.get(name);
    if (local) member = () => local(this.ref);
    else if (typeof name === 'string' && this.isMethod(name)) member = methodOf(this.ref, name);
    else return Reflect.get(target, name);
    if (this.#members.size < MAX_CACHED_METHODS || this.ref.state.contract) this.#members.set(name, member);
    return member;
  }

  set(): boolean {
    return false;
  }

  protected isMethod(name: string): boolean {
    if (!FRAMEWORK_HOOKS.has(name)) return !isReservedName(name);
    return this.ref.state.target.references().some(({ methods }) => methods.has(name));
  }
}

/**
 * The handler of a stub with a contract. To code that looks at its properties, the stub is a frozen object of methods.
 */
class ContractMethods extends MethodFinder {
  has(target: object, name: string | symbol): boolean {
    return name in target || (typeof name === 'string' && this.isMethod(name));
  }

  protected override isMethod(name: string): boolean {
    return this.ref.state.contract!.methods.has(name);
  }

  #filled(target: object): object {
    if (!Object.isExtensible(target)) return target;
    const methods = [...this.ref.state.contract!.methods.keys()].map((name) => [name, this.get(target, name)]);
    return Object.freeze(Object.assign(target, Object.fromEntries(methods) as object));
  }

  static {
    const looks = ['ownKeys', 'getOwnPropertyDescriptor', 'isExtensible'] as const;
    const changes = ['defineProperty', 'deleteProperty', 'preventExtensions', 'setPrototypeOf'] as const;
    for (const trap of [...looks, ...changes]) {
      Object.assign(this.prototype, {
        [trap](this: ContractMethods, target: object, ...rest: unknown[]): unknown {
          return Reflect.apply(Reflect[trap], undefined, [this.#filled(target), ...rest]);
        },
      });
    }
  }
}

function methodOf(ref: RemoteRef, method: string): (...args: unknown[]) => Promise<unknown> {
  return (...args) => {
    const answer: Promise<unknown> & Partial<AsyncIterable<unknown>> = ref.invoke(method, args);
    answer[Symbol.asyncIterator] = iterateAnswer;
    return answer;
  };
}

/** Lets `for await (const item of stub.method())` do without a second `await`. */
function iterateAnswer(this: Promise<unknown>): AsyncIterator<unknown> {
  const iterator = this.then((result) => {
    const iterate = (result as Partial<AsyncIterable<unknown>> | undefined)?.[Symbol.asyncIterator];
    if (!iterate) throw new TypeError('this remote method did not return a stream; use await');
    return iterate.call(result);
  });
  return {
    next: async () => (await iterator).next(),
    return: async () => (await iterator).return!(),
  };
}

/** Makes an exported object stand for its reference, as a stub does. */
export function attachRef(object: object, ref: RemoteRef): void {
  refs.set(object, ref);
}

export function findRef(value: unknown): RemoteRef | undefined {
  return refs.get(value as object) ?? (value instanceof RemoteRef ? value : undefined);
}

/** The reference behind a stub. */
export function refOf<T>(stub: Stub<T> | RemoteRef<T>): RemoteRef<T> {
  const ref = findRef(stub);
  if (!ref) throw invalidArgument('expected a stub or a RemoteRef');
  return ref as RemoteRef<T>;
}

/** A new stub whose calls also carry these constraints. */
export function withConstraints<S extends Stub>(stub: S, constraints: Constraints): S {
  checkOptions(constraints, ['require', 'prefer'], 'withConstraints');
  const { state } = refOf(stub);
  return stubFor(withTerms(state, withMoreConstraints(state.terms, constraintSet(constraints, 'the stub')))) as S;
}

/** A new stub whose calls have these options. Metadata is merged, and each other option replaces the stub's. */
export function withOptions<S extends Stub>(stub: S, options: CallOptions): S {
  checkOptions(options, CALL_OPTIONS, 'withOptions');
  checkCallOptions(options, 'withOptions');
  const { state } = refOf(stub);
  if (options.checkResults && !state.contract)
    throw invalidArgument('withOptions: checkResults needs a stub with a contract');
  // An undefined key is refused, so that an order which lacks its id is not paid as if no key had been asked for.
  if ('idempotencyKey' in options && !isIdempotencyKey(options.idempotencyKey))
    throw invalidArgument(`withOptions: idempotencyKey ${KEY_RULE}`);
  const merged: Record<string, unknown> = {};
  for (const name of KEPT_OPTIONS) merged[name] = options[name] ?? state.options[name];
  if (options.metadata) merged.metadata = { ...state.options.metadata, ...options.metadata };
  const derived = { ...state, options: merged };
  return stubFor('token' in options ? withToken(derived, options.token) : derived) as S;
}

function withToken(state: StubState, token: CallOptions['token']): StubState {
  // An undefined token is refused, so that a user whose session has ended does not go on as the client itself.
  if (typeof token !== 'function' && (typeof token !== 'string' || token === '')) {
    throw invalidArgument('withOptions: token must be a JWT, or a function that gives one');
  }
  if (!state.invoker)
    throw invalidArgument('withOptions: only a stub from a client takes a token; use client.stub(ref)');
  return withTerms(state, termsWithToken(state.terms, state.invoker.holderOf(token)));
}

/**
 * The ways in which a call to this method would be made. The client does not connect, except to ask a service for its
 * constraints.
 */
export async function callContext(stub: Stub, method: string): Promise<SecureCallContext> {
  return (await refOf(stub).newCall(method)).context;
}
