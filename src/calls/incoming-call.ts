import { admit } from '../access/admission.js';
import type { Caller } from '../access/allow.js';
import type { CurrentCall } from '../access/current-call.js';
import type { Login } from '../access/login.js';
import type { ConstraintSet } from '../constraints/sourced.js';
import { RemoteError } from '../errors.js';
import { valuesUnder } from '../exports/contract.js';
import type { ExportedMethod, Handover } from '../exports/exported-object.js';
import type { AsyncContext, Inherited } from '../exports/inherited.js';
import { holdErrorsIn } from '../references/attachments.js';
import type { Abortable } from '../support/abort.js';
import type { Timed } from '../support/deadlines.js';
import {
  SHUTTING_DOWN,
  errorOf,
  failureOf,
  INTERNAL_ERROR,
  READER_LEFT,
  type Failure,
  type Refusal,
} from '../wire/failure.js';
import type { Payload } from '../wire/values/payload.js';
import type { ValueSettings } from '../wire/values/settings.js';
import type { KeptAnswer, AnswerKeeper } from './answer-keeper.js';
import type { Attachment, Call, CallRequest, EncodedResult, Scheduled, StreamEnds } from './call.js';
import { CallView } from './current-call.js';
import type { Gate, Watched } from './gate.js';
import type { CallObserver } from './observer.js';
import type { Metadata, ParentCall, CallScope } from './scope.js';
import { isRefusal, report, type Report } from './thrown.js';

/** Takes a call's answer back to the caller. */
export interface Responder {
  /** Throws if the result cannot travel. */
  encode(call: IncomingCall, result: unknown): EncodedResult;
  /** Like `encode`, but for a result that a keeper has already encoded. */
  convert(call: IncomingCall, kept: Payload): EncodedResult;
  /** Sends what this responder's `encode` gave. Throws, with the result's attachments freed, if there is no room. */
  send(call: IncomingCall, encoded: EncodedResult): void;
  fail(id: number, report: Report): void;
  finished(call: IncomingCall): void;
  /** Notes that arguments which took this much memory are no longer kept. */
  freed(weight: number): void;
}

export const DEADLINE_PASSED: Refusal = {
  code: 'DEADLINE_EXCEEDED',
  reason: undefined,
  message: 'the deadline passed',
};
const CALL_OVER: Refusal = { code: 'CANCELLED', reason: 'call-ended', message: 'the call that it came with has ended' };

/** The states of a call, in the order in which it passes through them. */
type CallState =
  /** The caller is waiting for an answer. */
  | 'pending'
  /** The caller has had an answer or wants none, but the method may still be running. */
  | 'answered'
  /** The method has returned or will never run, but streams of the result may still be open. */
  | 'returned'
  /** The streams of the result have ended too. */
  | 'over';

/** A call that was admitted, from then until its method has returned and the streams of its result have ended. */
export class IncomingCall implements Call, Watched, CallScope, ParentCall, Timed {
  readonly isIncoming = true;
  readonly call = this;
  readonly standing = this;
  readonly id: number;
  readonly caller: Caller;
  readonly deadline: number;
  readonly resumes: boolean;
  readonly propagated: Metadata;
  metadata: Metadata;
  place = -1;
  /** The memory that the call's arguments take. */
  weight = 0;
  /**
   * Whether the method has begun. This is kept apart from the state, since a call can pass through every state without
   * running.
   */
  started = false;
  /** Why the call was cut short, which can happen in any state. */
  stopped: Refusal | undefined;
  observer: CallObserver | undefined;
  scheduled: Scheduled | undefined;
  /** Only a `once` call has a keeper. */
  keeper: AnswerKeeper | undefined;
  /**
   * The async context in which the method began, inside its interceptors. The result's streams are read in this
   * context.
   */
  context: AsyncContext | undefined;
  /**
   * What the method returned. The value is kept so that it can be freed if an interceptor or the contract rejects it.
   */
  returnedValue: unknown;
  /** Set while the call is inside its `around`. */
  unitOfWork: StreamEnds | undefined;
  /** How many streams of the result are open. */
  resultStreams = 0;
  #state: CallState = 'pending';
  #attachments: Set<Attachment> | undefined;
  #dependents: Set<Abortable> | undefined;
  #controller: AbortController | undefined;
  #draining: { readonly signal: AbortSignal; readonly unsubscribe: (() => void) | undefined } | undefined;
  #view: CurrentCall | undefined;
  #handover: Handover | undefined;

  constructor(
    readonly gate: Gate,
    private readonly responder: Responder,
    request: CallRequest,
    readonly login: Login,
    readonly method: ExportedMethod,
  ) {
    ({ id: this.id, deadline: this.deadline, metadata: this.metadata } = request);
    this.caller = login.proof.caller;
    this.resumes = request.resumes ?? false;
    this.propagated = gate.propagated?.(request.metadata);
    method.object.pendingCalls++;
  }

  get view(): CurrentCall {
    return (this.#view ??= Object.freeze(new CallView(this, this.gate.peer)));
  }

  get inherited(): Inherited {
    return this.method.authorizers.length === 0 ? this.method.inherited : this.handover.inherited;
  }

  /** Only a method that has `authorize` uses a handover. */
  get handover(): Handover {
    return (this.#handover ??= this.method.handover());
  }

  get values(): ValueSettings {
    return valuesUnder(this.method.signature, this.gate.runtime.values);
  }

  get constraints(): ConstraintSet {
    return this.method.inherited.ambient.constraints;
  }

  get key(): string {
    return this.method.inherited.ambient.key;
  }

  get endsAt(): number {
    const { clock } = this.gate.runtime;
    return Math.round(clock.now() + this.deadline - clock.elapsed());
  }

  get peerPrincipals(): readonly string[] {
    return this.login.proof.hops[0] ?? this.caller.principals;
  }

  get signal(): AbortSignal {
    // A method that listens to its signal can be stopped, so the call is admitted again from time to time.
    this.gate.watch?.(this);
    if (!this.#controller) {
      this.#controller = new AbortController();
      if (this.stopped) this.#controller.abort(errorOf(this.stopped, 'unknown'));
      // The caller cancels at its deadline too, so a timer here matters only to a method that is listening.
      else if (!this.answered) this.gate.runtime.deadlines.add(this);
    }
    return this.#controller.signal;
  }

  /** Each call has its own signal, so that the listeners go with the call and run in its context. */
  get draining(): AbortSignal {
    if (this.#draining) return this.#draining.signal;
    const controller = new AbortController();
    const unsubscribe = this.gate.onDraining?.(() => this.run(() => controller.abort(errorOf(SHUTTING_DOWN, 'ran'))));
    this.#draining = { signal: controller.signal, unsubscribe };
    if (this.isOver && !this.#attachments?.size) unsubscribe?.();
    return controller.signal;
  }

  /** The calls that the method is making, which end if this call is cut short. */
  get dependents(): Set<Abortable> {
    return (this.#dependents ??= new Set());
  }

  get answered(): boolean {
    return this.#state !== 'pending';
  }

  get hasReturned(): boolean {
    return this.#state === 'returned' || this.#state === 'over';
  }

  get isOver(): boolean {
    return this.#state === 'over';
  }

  problem(): Refusal | undefined {
    const { runtime } = this.gate;
    const ask = (): Refusal | undefined => admit(this.login, this.method, runtime.clock.now(), runtime.logger, true);
    // An `allow` function must not see the call of whoever happens to be asking.
    return this.method.rules.constant ? ask() : runtime.detached(ask);
  }

  lapsed(why: Refusal): void {
    if (!this.stopped) this.#audit(why);
    this.abort(why, true);
  }

  run<T>(task: () => T): T {
    if (this.context) return this.context.run(task);
    return (this.method.inherited.context ?? this.gate.runtime.home).run(task, this);
  }

  /**
   * Runs `task` in this call's scope. An interceptor or `around` that queues its work may go on inside another call,
   * and the task must not see that call's caller.
   */
  inScope<T>(task: () => T): T {
    const { scopes } = this.gate.runtime;
    return scopes.getStore()?.call === this ? task() : scopes.run(this, task);
  }

  adopt(attachment: Attachment): void {
    (this.#attachments ??= new Set()).add(attachment);
    if (!attachment.isStream) return;
    if (attachment.sent) {
      this.resultStreams++;
      this.context ??= this.gate.runtime.scopes.capture();
    }
    this.gate.watch?.(this);
  }

  forget(attachment: Attachment): void {
    if (!this.#attachments?.delete(attachment)) return;
    if (!attachment.isStream || !attachment.sent) return this.#freeIfDone();
    this.resultStreams--;
    this.#finishIfDone();
  }

  /**
   * The caller has stopped one of the result's streams. If that was the last stream, the method is signalled to stop.
   */
  streamStopped(): void {
    if (this.resultStreams === 1) this.#signal(READER_LEFT);
  }

  /** Throws, with the result's streams closed, if the result cannot travel or nobody waits for it any more. */
  encode(result: unknown): EncodedResult {
    this.returnedValue = undefined;
    try {
      if (this.keeper) return this.keeper.encode(result);
      if (this.answered) throw errorOf(this.stopped ?? CALL_OVER, 'ran');
      return this.responder.encode(this, result);
    } catch (error) {
      this.gate.runtime.abandon(result);
      throw error;
    }
  }

  /** Answers the call. Throws if the carrier has no room for the result. */
  send(encoded: EncodedResult): void {
    if (this.answered) return this.gate.runtime.abandon(encoded.attachments);
    this.responder.send(this, encoded);
    this.#answer(undefined);
  }

  /** Answers the call with what the method returned. */
  succeed(result: unknown, encoded?: EncodedResult): void {
    try {
      if (this.keeper) return this.keeper.keep({ payload: (encoded ?? this.encode(result)) as Payload });
      this.send(encoded ?? this.encode(result));
    } catch (error) {
      // An error that is not the library's own refusal came from a getter in the result.
      if (!(error instanceof RemoteError)) return this.fail(error);
      const failed = { failure: failureOf(error, 'ran') };
      if (this.keeper?.isHolding) return this.keeper.keep(failed);
      this.#answer(failed);
    }
    this.#return();
  }

  /** Ends the call with an answer that is ready, such as one that a keeper has stored or found. */
  reply(answer: KeptAnswer): void {
    try {
      if (answer.failure) this.#answer(answer);
      else if (!this.answered) this.send(this.responder.convert(this, answer.payload));
    } catch (error) {
      this.#answer({ failure: failureOf(error instanceof RemoteError ? error : INTERNAL_ERROR, 'ran') });
    }
    this.#return();
  }

  endStreams(failed: Report | undefined): void {
    for (const each of [...(this.#attachments ?? [])]) each.end?.(failed);
  }

  fail(thrown: unknown): void {
    if (this.returnedValue) this.run(() => this.gate.runtime.abandon(this.returnedValue));
    holdErrorsIn(thrown);
    if (isRefusal(thrown)) this.#audit(thrown);
    const reported = (): Report => this.run(() => report(thrown, this.started, this.gate.runtime, this.values));
    if (this.keeper?.isHolding) return this.keeper.keep(reported());
    if (!this.answered) this.#answer(reported());
    this.#return();
  }

  /** Turns the call away after admission, but before any of the application's code has seen the call. */
  refuse(why: Refusal): void {
    this.#audit(why);
    this.reply({ failure: failureOf(why, 'not-run') });
  }

  /** Ends a call that has waited too long, without an audit event. */
  turnAway(why: Refusal): void {
    this.reply({ failure: this.#failureSoFar(why) });
  }

  expire(): void {
    this.abort(DEADLINE_PASSED, true);
  }

  /**
   * Cuts the call short, unless a repeat can fetch its answer. The method then runs on, and this end enforces the
   * deadline.
   */
  connectionLost(why: Refusal): void {
    if (!this.started || !this.keeper?.isRepeatable) return this.abort(why, false);
    if (!this.answered) this.gate.runtime.deadlines.add(this);
  }

  /** Cuts the call short. The method cannot be stopped, only signalled, so it counts as running until it returns. */
  abort(why: Refusal, tellCaller: boolean): void {
    if (this.stopped) return;
    if (!this.answered) this.#answer({ failure: this.#failureSoFar(why) }, tellCaller);
    this.#signal(why);
    for (const each of [...(this.#attachments ?? [])]) if (each.isStream) each.abort(why);
    if (this.scheduled?.isWaiting) this.#return();
  }

  /** A call that waits for an earlier call with its key may take effect through that call. */
  #failureSoFar(why: Refusal): Failure {
    return failureOf(why, this.started || this.keeper?.foundRunning ? 'unknown' : 'not-run');
  }

  #audit(why: Refusal): void {
    this.gate.refused(why, this.login, this.method.object.name, this.method.name, this.metadata);
  }

  #signal(why: Refusal): void {
    if (this.stopped) return;
    this.stopped = why;
    if (!this.#controller && !this.#dependents) return;
    const error = errorOf(why, 'unknown');
    // The signal's listeners run at once, and must not see the call of whoever cut this call short.
    if (this.#controller) this.run(() => this.#controller!.abort(error));
    for (const dependent of [...(this.#dependents ?? [])]) dependent.aborted(error);
  }

  #answer(failed: Report | undefined, tellCaller = true): void {
    if (this.answered) return;
    this.#state = 'answered';
    this.gate.runtime.deadlines.remove(this);
    if (!failed) return;
    this.observer?.failed(failed);
    if (tellCaller) this.responder.fail(this.id, failed);
    // The caller takes back the callbacks of a call that fails.
    for (const each of [...(this.#attachments ?? [])]) each.abort(this.stopped ?? CALL_OVER);
  }

  #return(): void {
    if (!this.isOver) this.#state = 'returned';
    const { scheduled } = this;
    this.scheduled = undefined;
    scheduled?.leave();
    this.#finishIfDone();
  }

  #finishIfDone(): void {
    if (this.#state !== 'returned' || this.resultStreams > 0) return;
    this.#state = 'over';
    if (this.#attachments) for (const each of [...this.#attachments]) if (each.isStream) each.abort(CALL_OVER);
    // The objects that the call exported outlive the call, and must not keep memory that is no longer counted.
    if (this.#attachments?.size) this.metadata = this.#view = undefined;
    this.method.object.pendingCalls--;
    this.#handover = undefined;
    this.#freeIfDone();
    this.observer?.closed(this);
    this.responder.finished(this);
  }

  /** The arguments are kept for `authorize` until the last of the call's streams and references is released. */
  #freeIfDone(): void {
    if (this.isOver && !this.#attachments?.size) this.#draining?.unsubscribe?.();
    if (!this.isOver || (this.method.authorizers.length > 0 && this.#attachments?.size)) return;
    this.responder.freed(this.weight);
    this.weight = 0;
  }
}
