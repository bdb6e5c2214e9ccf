// A mock is the two ends of a real session, joined in memory, so its values, streams and callbacks behave as real ones do.
import { callerOf, type Caller } from '../access/allow.js';
import { Login } from '../access/login.js';
import { OWN_TERMS, type Terms, type TokenHolder } from '../access/outbound.js';
import { defaults } from '../access/rules.js';
import type { Gate } from '../calls/gate.js';
import { DEFAULT_LIMITS } from '../calls/limits.js';
import { scopes } from '../calls/node/scopes.js';
import { metadataOf, OutgoingCall } from '../calls/outgoing-call.js';
import { Runtime } from '../calls/runtime.js';
import { NO_CONSTRAINTS, type ConstraintSet } from '../constraints/sourced.js';
import { readToken } from '../credentials/tokens/token-text.js';
import { RemoteError } from '../errors.js';
import type { ByReference } from '../exports/by-reference.js';
import { Contract, type ApiOf, type ImplementationOf } from '../exports/contract.js';
import { ExportedObject } from '../exports/exported-object.js';
import { CALLBACK_DEFAULTS, rulesAlone, type Inherited } from '../exports/inherited.js';
import type { Reference } from '../references/reference.js';
import type { Remote } from '../references/remote-types.js';
import { fixedTarget, stubState, type Invoker, type StubState, type TokenOption } from '../references/stub-state.js';
import { refOf, stubFor } from '../references/stub.js';
import type { Export } from '../sessions/reference-table.js';
import { Session, type End } from '../sessions/session.js';
import { silentLogger, type Logger } from '../support/logger.js';
import { nextTurn } from '../support/node/turns.js';
import { invalidArgument, isPlainObject, isRecord, suggest } from '../support/options.js';
import type { Stub } from '../support/stub-type.js';
import { quoted } from '../support/text.js';
import { warnOfProtection } from '../support/warning.js';
import type { Channel, ChannelListener } from '../transport/channel.js';
import { failureOf } from '../wire/failure.js';
import { offer } from '../wire/protocol.js';

const MOCK_SERVER = 'mock';
/** The objects of all mocks, by id, so that one mock can return another. */
const mocks = new Map<string, ExportedObject>();

/**
 * A mock has no server's log, so an error that its contract holds back, such as a failed assertion, becomes a warning
 * of the process.
 */
const warn = (fields: object, message: string): void =>
  warnOfProtection(silentLogger, { ...fields, err: undefined }, `mockStub: ${message}`);
const logger: Logger = { ...silentLogger, warn, error: warn };

/**
 * Makes a typed stub with no server, for unit tests. The stub checks and copies values as a real call does, and holds
 * back the errors that the contract does not list. A method that is left out fails with `NO_SUCH_METHOD`.
 */
export function mockStub<C extends Contract>(
  contract: C,
  methods: Partial<ImplementationOf<C>> = {},
): Remote<ApiOf<C>> {
  if (!(contract instanceof Contract) || !isRecord(methods)) {
    throw invalidArgument('mockStub takes a contract, and an object with some of its methods');
  }
  const names = [...contract.methods.keys()];
  const stray =
    isPlainObject(methods) &&
    Object.entries(methods).find(([key, value]) => typeof value === 'function' && !names.includes(key))?.[0];
  if (stray)
    throw invalidArgument(`mockStub: ${contract.name} has no method ${quoted(stray)}; ${suggest(stray, names)}`);
  const impl = Object.fromEntries(names.map((name) => [name, methodOf(methods, name)]));
  // `once` is turned off, since there is no server to keep answers and no connection to lose an answer.
  const signatures = [...contract.methods].map(([name, signature]) => [name, { ...signature, once: false }] as const);
  const served = new Contract(contract.name, new Map(signatures));
  const object = new ExportedObject(`mock/${mocks.size}`, impl, { contract: served }, rulesAlone(defaults('anyone')));
  mocks.set(object.id, object);
  const target = fixedTarget(referenceTo(object, false));
  return stubFor(stubState(target, new MockEnd(), OWN_TERMS, {}, contract));
}

export function isMock(stub: Stub): boolean {
  return refOf(stub).reference.server === MOCK_SERVER;
}

/** A login for a caller that a test has made up. */
export function loginOf(caller: Caller, hasDelegated = false): Login {
  const facts = { client: caller.principals, server: [], integrity: true, confidentiality: true };
  return new Login({ caller, facts, hops: [], lapse: () => undefined, ...(hasDelegated && { leave: {} }) });
}

function methodOf(methods: Record<string, unknown>, name: string): (...args: unknown[]) => unknown {
  return (...args) => {
    const method = methods[name];
    if (typeof method === 'function') return Reflect.apply(method, methods, args) as unknown;
    throw new RemoteError('NO_SUCH_METHOD', 'the mock was not given this method');
  };
}

function referenceTo(object: ExportedObject, callable: boolean): Reference {
  const { id, name } = object;
  return { server: MOCK_SERVER, object: id, name, endpoints: [], methods: object.hints(), exchange: [], callable };
}

class MockEnd implements End, Invoker {
  readonly isClient: boolean;
  readonly isPeerAdmitted = true;
  readonly congested = false;
  readonly gate: Gate;
  readonly session: Session;
  readonly peer: MockEnd;
  /** The callers of the calls that are on their way to this end, in order. */
  readonly callers: Caller[] = [];
  #listener: ChannelListener | undefined;
  #lastId = 0;

  /** The caller's end makes the serving end, and passes itself as `client`. */
  constructor(client?: MockEnd) {
    const runtime = new Runtime({ logger }, DEFAULT_LIMITS, scopes, 'mockStub');
    const find = (id: string): ExportedObject | undefined =>
      mocks.get(id) ?? this.session.references.exports.get(id)?.object;
    this.isClient = !client;
    this.gate = { runtime, peer: 'local', exchangeIssuers: [], find, refused: () => undefined };
    this.session = new Session(runtime, this.#channel(), this);
    this.session.outbox.heed(offer());
    this.session.listen();
    this.peer = client ?? new MockEnd(this);
  }

  invoke(stub: StubState, method: string, args: readonly unknown[]): Promise<unknown> {
    return new MockCall(this, stub, method).start(args);
  }

  negotiate(): Promise<never> {
    return Promise.reject(new RemoteError('UNSUPPORTED_OPERATION', 'a mock has no server to negotiate with'));
  }

  ambient(): ConstraintSet {
    return scopes.getStore()?.constraints ?? NO_CONSTRAINTS;
  }

  holderOf(token: TokenOption): TokenHolder {
    const context = scopes.capture();
    const get = async () => readToken(typeof token === 'string' ? token : await context.run(token), true);
    return { isFixed: typeof token === 'string', get, refused: () => undefined };
  }

  loginOf(): Login {
    return loginOf(this.callers.shift()!);
  }

  export(value: ByReference, inherited: Inherited): Export {
    const object = new ExportedObject(String(++this.#lastId), value.impl, value.options, inherited);
    return { object, reference: referenceTo(object, value.callable), end: () => undefined };
  }

  invokerFor(): Invoker {
    return this;
  }

  addressOf(): undefined {}
  workChanged(): void {}
  closed(): void {}

  control(): boolean {
    return false;
  }

  #channel(): Channel {
    const ignore = (): undefined => undefined;
    return {
      listen: (listener) => (this.#listener = listener),
      send: (frame) => {
        const copy = Buffer.from(frame);
        void Promise.resolve().then(() => this.peer.#listener!.frame(copy));
        return true;
      },
      // The channel uses promises and not timers, so that a mock works under a test runner's fake timers.
      soon: (task) => void Promise.resolve().then(task),
      defer: (task) => void nextTurn(task),
      whenDrained: (task) => void nextTurn(task),
      ...{ close: ignore, setReading: ignore, setKeepAlive: ignore, unsentBytes: 0, receivedBytes: 0 },
    };
  }
}

class MockCall extends OutgoingCall {
  readonly standing = { peerPrincipals: [], problem: () => undefined };
  protected readonly outer = CALLBACK_DEFAULTS;

  constructor(
    private readonly end: MockEnd,
    stub: StubState,
    method: string,
  ) {
    const scope = scopes.getStore();
    super(end.session.runtime, stub, method, metadataOf(stub, undefined, scope), {}, scope);
  }

  protected dispatch(): void {
    callerUnder(this.stub.terms)
      .then((caller) => {
        if (this.settled) return;
        this.end.session.outgoing.send(this, this.head(0, this.stub.target.references()[0]!.object, this.timeoutMs));
        this.end.peer.callers.push(caller);
      })
      .catch((error: RemoteError) => this.reject(failureOf(error, 'not-run')));
  }
}

/**
 * A mock verifies nothing. It takes a token's subject at its word, and takes any other text for an anonymous caller.
 */
async function callerUnder({ as }: Terms): Promise<Caller> {
  if (as === 'self') return callerOf([]);
  if ('proof' in as) return as.proof.caller;
  return as.get().then(
    ({ principal }) => callerOf([principal]),
    () => callerOf([]),
  );
}
