import { admit } from '../access/admission.js';
import type { Caller } from '../access/allow.js';
import type { CurrentCall } from '../access/current-call.js';
import type { Login } from '../access/login.js';
import type { ConstraintSet } from '../constraints/sourced.js';
import { RemoteError } from '../errors.js';
import { valuesUnder } from '../exports/contract.js';
import type { ExportedMethod, Handover } from '../exports/exported-object.js';
import type { Inherited } from '../exports/inherited.js';
import type { Abortable } from '../support/abort.js';
import type { Timed } from '../support/deadlines.js';
import { errorOf, failureOf, type Refusal } from '../wire/failure.js';
import type { ValueSettings } from '../wire/values/settings.js';
import type { Attachment, Call } from './call.js';
import { CallView } from './current-call.js';
import type { Gate, Watched } from './gate.js';
import type { CallObserver } from './observer.js';
import type { ParentCall, Scope } from './scope.js';
import { isRefusal, report, type Report } from './thrown.js';

/** All that is read of a call before it is admitted. */
export interface CallRequest {
  readonly id: number;
  readonly login: Login | undefined;
  readonly object: string;
  readonly method: string;
  /** On the clock's `elapsed` scale. */
  readonly deadline: number;
  readonly metadata: Readonly<Record<string, string>> | undefined;
  /** An earlier sending of it may have run. */
  readonly isRepeat: boolean;
}

/** Takes a call's answer back to the caller. */
export interface Responder {
  /** Sends the result, or frees it if the call has been answered. Throws if it cannot travel. */
  succeed(call: IncomingCall, result: unknown): void;
  fail(id: number, report: Report): void;
  finished(call: IncomingCall): void;
  /** Arguments that took this much memory are no longer kept. */
  freed(weight: number): void;
}

export const DEADLINE_PASSED: Refusal = {
  code: 'DEADLINE_EXCEEDED',
  reason: undefined,
  message: 'the deadline passed',
};
const CALL_OVER: Refusal = { code: 'CANCELLED', reason: 'call-ended', message: 'the call that it came with has ended' };

/** A call that was admitted, from then until its method has returned and the streams of its result have ended. */
export class IncomingCall implements Call, Watched, Scope, ParentCall, Timed {
  readonly isIncoming = true;
  readonly call = this;
  readonly standing = this;
  readonly id: number;
  readonly caller: Caller;
  readonly deadline: number;
  metadata: CallRequest['metadata'];
  place = -1;
  /** The memory that its arguments take. */
  weight = 0;
  /** Whether the method has begun. */
  started = false;
  /** Whether the caller has had its answer, or wants none. */
  answered = false;
  /** Why it was cut short. */
  stopped: Refusal | undefined;
  observer: CallObserver | undefined;
  #returned = false;
  #finished = false;
  #resultStreams = 0;
  #attachments: Set<Attachment> | undefined;
  #dependents: Set<Abortable> | undefined;
  #controller: AbortController | undefined;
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
    method.object.pendingCalls++;
  }

  get view(): CurrentCall {
    return (this.#view ??= Object.freeze(new CallView(this, this.gate.peer)));
  }

  get inherited(): Inherited {
    return this.method.authorizers.length === 0 ? this.method.inherited : this.handover.inherited;
  }

  /** Only for a method that has `authorize`. */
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
    // A method that listens can be stopped, so it is worth admitting its call again from time to time.
    this.gate.watch?.(this);
    if (!this.#controller) {
      this.#controller = new AbortController();
      if (this.stopped) this.#controller.abort(errorOf(this.stopped, 'unknown'));
      // The caller cancels at its deadline too, so a timer here matters only to a method that is listening.
      else if (!this.answered) this.gate.runtime.deadlines.add(this);
    }
    return this.#controller.signal;
  }

  /** The calls that the method is making, which end if this one is cut short. */
  get dependents(): Set<Abortable> {
    return (this.#dependents ??= new Set());
  }

  get isOver(): boolean {
    return this.#finished;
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
    return this.gate.runtime.scopes.run(this, task);
  }

  adopt(attachment: Attachment): void {
    (this.#attachments ??= new Set()).add(attachment);
    if (!attachment.isStream) return;
    if (attachment.sent) this.#resultStreams++;
    this.gate.watch?.(this);
  }

  forget(attachment: Attachment): void {
    if (!this.#attachments?.delete(attachment)) return;
    if (!attachment.isStream || !attachment.sent) return this.#freeIfDone();
    this.#resultStreams--;
    this.#finishIfDone();
  }

  /** The caller has stopped one of the result's streams; with the last, it has no more use for the method's work. */
  streamStopped(): void {
    if (this.#resultStreams === 1) this.#signal({ code: 'CANCELLED', reason: undefined, message: 'the caller left' });
  }

  succeed(result: unknown): void {
    try {
      this.responder.succeed(this, result);
      this.#answer(undefined);
    } catch (error) {
      // Anything but our own refusal came from a getter in the result.
      this.#answer(
        error instanceof RemoteError
          ? { failure: failureOf(error, 'ran') }
          : report(error, true, this.gate.runtime, this.values),
      );
    }
    this.#return();
  }

  fail(thrown: unknown): void {
    if (isRefusal(thrown)) this.#audit(thrown);
    if (!this.answered) this.#answer(this.run(() => report(thrown, this.started, this.gate.runtime, this.values)));
    this.#return();
  }

  /** Turns the call away after admission, but before any of the application's code has seen it. */
  refuse(why: Refusal): void {
    this.#audit(why);
    this.#answer({ failure: failureOf(why, 'not-run') });
    this.#return();
  }

  expire(): void {
    this.abort(DEADLINE_PASSED, true);
  }

  /** Cuts the call short. The method cannot be stopped, only signalled, so it counts as running until it returns. */
  abort(why: Refusal, tellCaller: boolean): void {
    if (this.stopped) return;
    const failure = failureOf(why, this.started ? 'unknown' : 'not-run');
    if (!this.answered) this.#answer({ failure }, tellCaller);
    this.#signal(why);
    for (const each of [...(this.#attachments ?? [])]) if (each.isStream) each.abort(why);
  }

  #audit(why: Refusal): void {
    this.gate.refused(why, this.login, this.method.object.name, this.method.name);
  }

  #signal(why: Refusal): void {
    if (this.stopped) return;
    this.stopped = why;
    const error = errorOf(why, 'unknown');
    // Its listeners run at once, and must not see the call of whoever cut this one short.
    if (this.#controller) this.gate.runtime.untraced(() => this.run(() => this.#controller!.abort(error)));
    for (const dependent of [...(this.#dependents ?? [])]) dependent.aborted(error);
  }

  #answer(failed: Report | undefined, tellCaller = true): void {
    if (this.answered) return;
    this.answered = true;
    this.gate.runtime.deadlines.remove(this);
    if (!failed) return;
    this.observer?.failed(failed.failure);
    if (tellCaller) this.responder.fail(this.id, failed);
    // The caller takes back the callbacks of a call that fails.
    for (const each of [...(this.#attachments ?? [])]) each.abort(this.stopped ?? CALL_OVER);
  }

  #return(): void {
    this.#returned = true;
    this.#finishIfDone();
  }

  #finishIfDone(): void {
    if (!this.#returned || this.#resultStreams > 0 || this.#finished) return;
    this.#finished = true;
    if (this.#attachments) for (const each of [...this.#attachments]) if (each.isStream) each.abort(CALL_OVER);
    // What it exported outlives it, and must not keep memory that is no longer counted.
    if (this.#attachments?.size) this.metadata = this.#view = undefined;
    this.method.object.pendingCalls--;
    this.#handover = undefined;
    this.#freeIfDone();
    this.observer?.closed(this);
    this.responder.finished(this);
  }

  /** The arguments are kept for `authorize` for as long as what came or went with the call is held. */
  #freeIfDone(): void {
    if (!this.#finished || (this.method.authorizers.length > 0 && this.#attachments?.size)) return;
    this.responder.freed(this.weight);
    this.weight = 0;
  }
}
