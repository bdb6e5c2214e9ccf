import { type Credential, withAmbient } from '../access/outbound.js';
import { RemoteError, type Outcome } from '../errors.js';
import { returnedContract, valuesUnder, type Contract } from '../exports/contract.js';
import { NO_AMBIENT, type AsyncContext, type Inherited } from '../exports/inherited.js';
import { holdErrorsIn } from '../references/attachments.js';
import { isMetadata, type CallOptions, type StubState } from '../references/stub-state.js';
import { unwatchSignal, watchSignal, type Abortable } from '../support/abort.js';
import type { Timed } from '../support/deadlines.js';
import { holdErrors } from '../support/dispose.js';
import { printable } from '../support/text.js';
import { errorOf, failureOf, type Failure, type Refusal } from '../wire/failure.js';
import type { OnceKey } from '../wire/once-key.js';
import { isStream } from '../wire/values/is-stream.js';
import { encode, type Payload } from '../wire/values/payload.js';
import type { ValueSettings } from '../wire/values/settings.js';
import { isError } from '../wire/values/realms.js';
import { pack } from '../wire/writer.js';
import type { Attachment, Call, CallerStanding } from './call.js';
import type { CallObserver } from './observer.js';
import { DEFAULT_TIMEOUT_MS, type Runtime } from './runtime.js';
import type { Metadata, ParentCall, CallScope } from './scope.js';
import { annotate, errorFrom, markDownstream } from './thrown.js';

const TAKEN_BACK: Refusal = { code: 'CANCELLED', reason: 'call-ended', message: 'the call that it came with failed' };

/** The connection on which a call has been sent. */
export interface Flight {
  cancel(call: OutgoingCall, timedOut: boolean): void;
}

/** Where and when the application made a call, before the call went through the interceptors. */
export interface CallOrigin {
  readonly context: AsyncContext;
  /** The time is on the clock's `elapsed` scale. */
  readonly startedAt: number;
}

/** A call's metadata: the client's, then what the call being served passes on, and then the stub's own. */
export function metadataOf(stub: StubState, defaults: Metadata, scope: CallScope | undefined): Metadata {
  const own = stub.options.metadata;
  const passedOn = stub.terms.isFromCaller ? undefined : scope?.call?.propagated;
  const all = passedOn && { ...defaults, ...passedOn, ...own };
  // Metadata from upstream is dropped if it would overfill the call's metadata and so make the call fail.
  if (all && isMetadata(all)) return all;
  return own && defaults ? { ...defaults, ...own } : (own ?? defaults);
}

/** A call that this end makes, from its start until it is answered and its streams have ended. */
export abstract class OutgoingCall implements Call, Timed, Abortable {
  readonly isIncoming = false;
  deadline = Infinity;
  place = -1;
  timeoutMs = Infinity;
  /** The time is on the clock's `elapsed` scale. */
  startedAt = 0;
  /** The encoded arguments, which are dropped when the call is settled. */
  payload: Payload | undefined;
  flight: Flight | undefined;
  id = 0;
  ticket = 0;
  /** Whether an earlier sending of the call may have run. */
  mayHaveRun = false;
  /** Whether an argument stream has been read from, in which case the call cannot be sent again. */
  consumed = false;
  /**
   * Whether the caller reopens the stream after a cut, so that a closing server need not wait for the stream to end.
   */
  resumes = false;
  /** The credential with which a client's call was last sent. */
  credential: Credential | undefined;
  observer: CallObserver | undefined;
  #resolve: ((result: unknown) => void) | undefined;
  #parent: ParentCall | undefined;
  /** The async context in which the call's callbacks run and its argument streams are read, if it has any. */
  #context: AsyncContext | undefined;
  /** The part of the call's time that the interceptors took. */
  #spentMs = 0;
  /** The streams in the arguments that nobody has begun to read. */
  #unread: Set<object> | undefined;
  #attachments: Set<Attachment> | undefined;

  constructor(
    readonly runtime: Runtime,
    readonly stub: StubState,
    readonly method: string,
    readonly metadata: Metadata,
    private readonly defaults: CallOptions,
    private readonly scope: CallScope | undefined,
  ) {}

  abstract readonly standing: CallerStanding;
  /** The rules for the objects that the call sends, and for the references that the call gets. */
  protected abstract readonly outer: Inherited;
  protected abstract dispatch(): void;

  get inherited(): Inherited {
    const { constraints, key } = this.scope ?? NO_AMBIENT;
    return {
      ...this.outer,
      ambient: { constraints, key },
      context: this.#context,
      terms: withAmbient(this.stub.terms, constraints),
      timeoutMs: this.stub.options.timeoutMs,
    };
  }

  get values(): ValueSettings {
    return valuesUnder(this.stub.contract?.methods.get(this.method), this.runtime.values);
  }

  get returns(): Contract | undefined {
    return returnedContract(this.stub.contract?.methods.get(this.method)?.result);
  }

  get settled(): boolean {
    return !this.#resolve;
  }

  /** Captures the arguments, starts the clock, and has `dispatch` send the call. */
  start(args: readonly unknown[], origin?: CallOrigin): Promise<unknown> {
    const answer = new Promise((resolve) => (this.#resolve = resolve));
    try {
      const gone = this.stub.target.hold?.gone;
      if (gone) throw errorOf(gone);
      this.payload = encode(args, 'args', this.values, true);
      if (this.payload.attachments) this.#attach(this.payload.attachments, origin);
      this.#watch(origin);
      if (!this.settled) this.dispatch();
    } catch (error) {
      holdErrorsIn(args);
      if (error instanceof RemoteError) this.reject(failureOf(error, 'not-run'));
      else this.#settleWith(() => error);
    }
    return answer;
  }

  /** The head of the call's message. `remainingMs` is relative, so that the two clocks need not agree. */
  head(login: number, objectId: string, remainingMs: number, key?: OnceKey): Uint8Array {
    const timeoutMs = remainingMs === Infinity ? null : Math.max(Math.ceil(remainingMs), 0);
    const head = [login, objectId, this.method, timeoutMs];
    if (key) return pack([...head, this.metadata ? { ...this.metadata } : null, key]);
    return pack(this.metadata ? [...head, { ...this.metadata }] : head);
  }

  succeeded(result: unknown): void {
    const resolve = this.#resolve;
    this.#settle();
    resolve?.(result);
  }

  /** One sending of the call has failed. */
  failed(failure: Failure, thrown?: unknown): void {
    this.reject(failure, thrown);
  }

  /** Ends the call for good. `detail` is what the method threw, or the cause. */
  reject(failure: Failure, detail?: unknown): void {
    if (this.settled) return;
    const outcome: Outcome = this.mayHaveRun && failure.outcome === 'not-run' ? 'unknown' : failure.outcome;
    const { object, method } = this.#names();
    this.takeBack();
    // The streams of a call that did not run still belong to the caller, who may send them again.
    if (outcome === 'not-run') this.#unread = undefined;
    this.#settleWith(() => {
      const named = { ...failure, outcome, message: `${object}.${method}: ${failure.message}` };
      const error = failure.thrown ? errorFrom(named, detail) : errorOf(named, outcome, detail);
      markDownstream(error);
      return annotate(error, { object, method });
    });
  }

  nameIn(error: Error): void {
    annotate(error, this.#names());
  }

  /** Ends the callbacks and streams that went with a sending that failed. */
  takeBack(): void {
    if (this.#attachments) for (const attachment of [...this.#attachments]) attachment.abort(TAKEN_BACK);
  }

  expire(): void {
    const message = `no answer within ${Math.round(this.#spentMs + this.timeoutMs)} ms${this.obstacle()}`;
    this.#stop({ code: 'DEADLINE_EXCEEDED', reason: undefined, message });
  }

  /** What has kept the call from being sent, as the end of a sentence. */
  protected obstacle(): string {
    return '';
  }

  aborted(reason: unknown): void {
    const late = reason instanceof RemoteError && reason.code === 'DEADLINE_EXCEEDED';
    const why = late ? reason : { code: 'CANCELLED' as const, reason: undefined, message: 'the call was cancelled' };
    this.#stop(why, reason);
  }

  adopt(attachment: Attachment): void {
    (this.#attachments ??= new Set()).add(attachment);
    if (attachment.isStream) this.observer?.opened(attachment);
  }

  forget(attachment: Attachment): void {
    this.observer?.closed(attachment);
    if (this.#attachments?.delete(attachment) && this.settled) this.#releaseIfDone();
  }

  reading(source: object): void {
    this.consumed = true;
    this.#unread?.delete(source);
  }

  keeps(source: object): boolean {
    return this.#unread?.has(source) ?? false;
  }

  run<T>(task: () => T): T {
    return this.#context!.run(task);
  }

  /** The call is settled, and none of its streams or callbacks is left. */
  protected finished(): void {}

  #names(): { object: string; method: string } {
    return { object: printable(this.stub.target.references()[0]!.name), method: printable(this.method, 200) };
  }

  #attach(attachments: readonly object[], origin: CallOrigin | undefined): void {
    this.#context = origin?.context ?? this.runtime.scopes.capture();
    this.#unread = new Set(attachments.filter(isStream));
    for (const source of this.#unread) holdErrors(source);
  }

  #watch(origin: CallOrigin | undefined): void {
    const { clock, deadlines } = this.runtime;
    const now = (this.startedAt = clock.elapsed());
    if (origin) this.#spentMs = now - origin.startedAt;
    this.timeoutMs = (this.stub.options.timeoutMs ?? this.defaults.timeoutMs ?? DEFAULT_TIMEOUT_MS) - this.#spentMs;
    const parent = this.scope?.call;
    // Work that outlives the call which began it is no longer bound by that call.
    if (parent && !parent.isOver && !this.stub.options.detached) {
      if (parent.stopped) return this.aborted(errorOf(parent.stopped));
      if (!parent.answered) this.timeoutMs = Math.min(this.timeoutMs, parent.deadline - now);
      this.#parent = parent;
      parent.dependents.add(this);
    }
    if (this.timeoutMs <= 0) return this.expire();
    this.deadline = now + this.timeoutMs;
    deadlines.add(this);
    this.#watchSignal(this.stub.options.signal);
    this.#watchSignal(this.defaults.signal);
  }

  #watchSignal(signal: AbortSignal | undefined): void {
    if (signal?.aborted) this.aborted(signal.reason);
    else if (signal && !this.settled) watchSignal(signal, this);
  }

  #stop(why: Refusal, cause?: unknown): void {
    if (this.settled) {
      for (const attachment of [...(this.#attachments ?? [])]) if (attachment.isStream) attachment.abort(why);
      return;
    }
    const outcome = this.flight ? 'unknown' : 'not-run';
    this.flight?.cancel(this, why.code === 'DEADLINE_EXCEEDED');
    this.reject(failureOf(why, outcome), cause);
  }

  #settleWith(makeError: () => unknown): void {
    const resolve = this.#resolve;
    this.#settle();
    // The error is made two ticks later, when the caller's `await` is chained on, so that its stack leads to the
    // caller.
    const chained = Promise.resolve().then(() => undefined);
    resolve?.(
      chained.then(() => {
        const error = makeError();
        if (isError(error)) Error.captureStackTrace?.(error);
        throw error;
      }),
    );
  }

  #settle(): void {
    if (this.settled) return;
    this.payload?.buffer?.release();
    this.#resolve = this.payload = undefined;
    this.runtime.deadlines.remove(this);
    this.#releaseIfDone();
  }

  #releaseIfDone(): void {
    if (this.#attachments?.size) return;
    if (this.#unread?.size) this.run(() => this.runtime.abandon(this.#unread));
    this.#parent?.dependents.delete(this);
    if (this.stub.options.signal) unwatchSignal(this.stub.options.signal, this);
    if (this.defaults.signal) unwatchSignal(this.defaults.signal, this);
    this.finished();
  }
}
