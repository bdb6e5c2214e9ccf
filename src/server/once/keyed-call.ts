// This file takes one call of a `once` method from its claim on the record to its answer. The method runs only while
// the call holds the record.
import { KEY_EXPIRED, type KeptAnswer, type AnswerKeeper } from '../../calls/answer-keeper.js';
import type { KeyedSource } from '../../calls/dispatch.js';
import type { IncomingCall } from '../../calls/incoming-call.js';
import { messageOf, RemoteError } from '../../errors.js';
import { backoffMs } from '../../support/backoff.js';
import { isThenable } from '../../support/maybe-async.js';
import { printable } from '../../support/text.js';
import { failureOf, type Refusal } from '../../wire/failure.js';
import { encode, type Payload } from '../../wire/values/payload.js';
import type { RecordTable } from './record-table.js';
import { readAnswer, writeAnswer } from './record.js';
import type { OnceClaim, OnceFinding, OnceHold, OnceStore, OnceTransaction } from './store.js';

/** What the keyed calls of one server share. */
export interface KeyedCalls {
  readonly store: OnceStore;
  /** The calls that hold a record, by the record's id. */
  readonly running: RecordTable<KeyedCall>;
  /** The functions that wake the repeats which wait for a record, by the record's id. */
  readonly waiting: Map<string, Set<() => void>>;
  ended(keyed: KeyedCall): void;
  forget(ids: readonly string[]): void;
  storeFailed(error: unknown): void;
}

/** The first or a later sending of an automatic key, a key that the caller chose, or a transactional call with no key. */
export type KeyUse = 'first' | 'repeat' | 'chosen' | 'unkeyed';

const KEY_REUSED: Refusal = {
  code: 'INVALID_ARGUMENT',
  reason: 'key-reused',
  message: 'this idempotency key was used for a call with other arguments or other actors; use a new key',
};
const STORE_FULL: Refusal = {
  code: 'LIMIT_EXCEEDED',
  reason: 'once-store-full',
  message: "the server's onceStore has reached maxBytes or maxBytesPerCaller",
};
export const STORE_FAILED: Refusal = {
  code: 'UNAVAILABLE',
  reason: 'once-store-failed',
  message: "the server's onceStore failed; see the server's log",
};
const ANSWER_LOST: Refusal = {
  code: 'INTERNAL',
  reason: 'answer-lost',
  message: 'a call with this key began earlier and left no answer that can be read, so it may or may not have run',
};
const COMMIT_FAILED: Refusal = {
  code: 'INTERNAL',
  reason: 'commit-failed',
  message: "the method's transaction could not be committed; see the server's log",
};
const FIRST_POLL_MS = 20;
const LONGEST_POLL_MS = 500;

export class KeyedCall implements AnswerKeeper {
  foundRunning = false;
  #hold: OnceHold | undefined;
  #polls = 0;

  constructor(
    private readonly ledger: KeyedCalls,
    private readonly source: KeyedSource,
    readonly call: IncomingCall,
    private readonly asked: OnceClaim,
    private readonly sending: KeyUse,
  ) {}

  /** The id of the call's record. */
  get id(): string {
    return this.asked.id;
  }

  get isHolding(): boolean {
    return this.#hold !== undefined;
  }

  get isRepeatable(): boolean {
    return this.sending !== 'unkeyed';
  }

  claim(run: () => void): void {
    const { call, asked } = this;
    const { store } = this.ledger;
    let found: ReturnType<OnceStore['claim']>;
    try {
      found = call.method.transactional ? store.claimInTransaction!(asked, call.view) : store.claim(asked);
    } catch (error) {
      return this.#claimFailed(error);
    }
    if (!isThenable(found)) return this.#act(found, run);
    // A promise of another library may call back inside another user's call, and the method would run as that user.
    Promise.resolve(found).then(
      (later) => {
        this.#admitAgain();
        this.#act(later, run);
      },
      (error) => this.#claimFailed(error),
    );
  }

  encode(result: unknown): Payload {
    const payload = encode(result, 'result', this.call.values);
    if (!payload.attachments) return payload;
    const message = 'the result of a `once` method can hold only data: no stream, function or remote object';
    throw new RemoteError('INTERNAL', message, { reason: 'contract-broken' });
  }

  keep(answer: KeptAnswer): void {
    const { call } = this;
    const hold = this.#hold!;
    this.#hold = undefined;
    if (answer.failure?.outcome === 'not-run') void this.#release(hold, answer);
    else if (!call.method.transactional) this.#finish(hold, answer);
    // A call that was cut short commits nothing, and its store may have rolled it back already.
    else if (call.stopped) void this.#release(hold, answer);
    else void this.#commit(hold as OnceTransaction, answer);
  }

  #act(found: OnceHold | OnceFinding, run: () => void): void {
    const { call, asked } = this;
    if (typeof found?.state !== 'string') return this.#claimFailed(new Error('claim gave no state'));
    if (found.state === 'held') {
      this.#hold = found;
      this.ledger.running.add(this);
      return call.stopped ? this.keep({ failure: failureOf(call.stopped, 'not-run') }) : run();
    }
    if (call.stopped) return this.#giveUp();
    if ('fingerprint' in found && (found.fingerprint ?? asked.fingerprint) !== asked.fingerprint)
      return call.refuse(KEY_REUSED);
    switch (found.state) {
      case 'answered':
        return call.reply(found.fingerprint === asked.fingerprint ? this.#read(found.answer) : lost());
      case 'running':
        return this.#waitForFirst(run);
      case 'abandoned':
        return call.reply(lost());
      case 'late':
        return call.refuse(KEY_EXPIRED);
      case 'full':
        return call.refuse(STORE_FULL);
      default:
        return this.#claimFailed(new Error('claim gave an unknown state'));
    }
  }

  #claimFailed(error: unknown): void {
    this.ledger.storeFailed(error);
    this.call.reply({ failure: failureOf(STORE_FAILED, this.foundRunning ? 'unknown' : 'not-run') });
  }

  /** While the store was working, the caller may have been revoked or the deadline may have passed. */
  #admitAgain(): void {
    const { call } = this;
    const problem = call.problem();
    if (problem) call.lapsed(problem);
    else if (call.gate.runtime.clock.elapsed() >= call.deadline) call.expire();
  }

  /**
   * A first call on this server wakes its repeats. A first call on another replica cannot, so the repeats also poll.
   */
  #waitForFirst(run: () => void): void {
    const { call, asked } = this;
    const { waiting } = this.ledger;
    const { signal } = call;
    this.foundRunning = true;
    // The call gives up its `concurrency` slots while it waits.
    call.scheduled?.leave();
    call.scheduled = undefined;
    const wakers = waiting.get(asked.id) ?? new Set();
    const wake = (): void => {
      cancelPoll();
      signal.removeEventListener('abort', wake);
      if (wakers.delete(wake) && wakers.size === 0) waiting.delete(asked.id);
      // The call resumes later and in its own context, since whoever woke it is in the middle of ending another call.
      queueMicrotask(() => call.run(() => this.#resume(run)));
    };
    const cancelPoll = call.gate.runtime.clock.after(backoffMs(++this.#polls, FIRST_POLL_MS, LONGEST_POLL_MS), wake);
    signal.addEventListener('abort', wake);
    waiting.set(asked.id, wakers.add(wake));
  }

  #resume(run: () => void): void {
    this.#admitAgain();
    if (this.call.stopped) this.#giveUp();
    else this.#withSlots(() => this.claim(run));
  }

  #giveUp(): void {
    const { call, asked } = this;
    // The sendings of an automatic key are one call, so cancelling the last sending cancels the sending that runs.
    const first = this.sending === 'repeat' ? this.ledger.running.get(asked.id) : undefined;
    const isOwn = first?.asked.fingerprint === asked.fingerprint;
    if (isOwn && call.stopped?.code === 'CANCELLED') first.call.abort(call.stopped, false);
    call.fail(undefined);
  }

  #withSlots(task: () => void): void {
    const { call, source } = this;
    if (call.method.limits.length === 0 || source.scheduler.mayStart(call, source)) return task();
    source.scheduler.enqueue(call, source, () => {
      this.#admitAgain();
      if (call.stopped) call.fail(undefined);
      else call.run(task);
    });
  }

  #read(stored: Uint8Array): KeptAnswer {
    try {
      return readAnswer(stored);
    } catch (error) {
      this.ledger.storeFailed(error);
      return lost();
    }
  }

  async #release(hold: OnceHold, answer: KeptAnswer): Promise<void> {
    try {
      await hold.release();
    } catch (error) {
      this.ledger.storeFailed(error);
    }
    this.#end(answer, false);
  }

  /** The method has taken effect, so its answer is true and is sent even if it could not be stored. */
  #finish(hold: OnceHold, answer: KeptAnswer): void {
    const failed = (error: unknown): void => {
      this.ledger.storeFailed(error);
      this.#end(answer, false);
    };
    let storing: unknown;
    try {
      storing = hold.finish(writeAnswer(answer));
    } catch (error) {
      return failed(error);
    }
    if (isThenable(storing)) Promise.resolve(storing).then(() => this.#end(answer, true), failed);
    else this.#end(answer, true);
  }

  /** If the store fails here, the transaction may have committed or not, and a repeat finds out which. */
  async #commit(transaction: OnceTransaction, given: KeptAnswer): Promise<void> {
    let answer = given;
    try {
      const fault = given.failure ? undefined : await transaction.check().then(undefined, messageOf);
      if (typeof fault === 'string') answer = { failure: failureOf(COMMIT_FAILED, 'ran') };
      if (answer.failure) await transaction.undo();
      await transaction.finish(writeAnswer(answer));
      const { gate, method } = this.call;
      if (typeof fault === 'string') {
        const fields = { object: method.object.name, method: method.name, error: printable(fault) };
        gate.runtime.logger.error(fields, "a method's transaction could not be committed");
      }
    } catch (error) {
      this.ledger.storeFailed(error);
      return this.#release(transaction, { failure: failureOf(STORE_FAILED, 'unknown') });
    }
    this.#end(answer, true);
  }

  #end(answer: KeptAnswer, isStored: boolean): void {
    const { call, ledger, sending, id } = this;
    // A caller who has been told anything but this answer may send the call again, and so still needs the record.
    const isLastWord = isStored && !call.answered;
    call.reply(answer);
    if (isLastWord && sending === 'first') this.source.keptAnswerSent?.(id);
    if (isStored && sending === 'unkeyed') ledger.forget([id]);
    ledger.ended(this);
  }
}

function lost(): KeptAnswer {
  return { failure: failureOf(ANSWER_LOST, 'unknown') };
}
