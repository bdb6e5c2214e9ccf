import type { Attachment, Call } from '../calls/call.js';
import type { Runtime } from '../calls/runtime.js';
import { report, type Report } from '../calls/thrown.js';
import { RemoteError } from '../errors.js';
import { holdErrorsIn } from '../references/attachments.js';
import { closeSource, iteratorOf } from '../support/dispose.js';
import { errorOf, failureOf, READER_LEFT, type Refusal } from '../wire/failure.js';

/** Reads the application's source and sends its items, as quickly as the peer takes them. Each carrier does the writing. */
export abstract class Pump implements Attachment {
  readonly isStream = true;
  readonly sent = true;
  /** A stream is `exhausted` while an `around` holds its end back. */
  #state: 'resting' | 'pumping' | 'exhausted' | 'ended' = 'resting';
  #iterator: AsyncIterator<unknown> | undefined;
  #needsClosing = true;

  constructor(
    private readonly source: AsyncIterable<unknown>,
    protected readonly call: Call,
    protected readonly runtime: Runtime,
  ) {}

  /** Whether the peer has room for another item. The carrier calls `resume` when there is room again. */
  protected abstract readonly hasRoom: boolean;
  /** Throws, with the item's own streams closed, if the item cannot travel. Gives a promise if the next item must wait. */
  protected abstract write(item: unknown): Promise<void> | undefined;
  protected abstract writeEnd(failed: Report | undefined): void;
  /** Frees what the carrier keeps for the stream. */
  protected abstract release(): void;

  get ended(): boolean {
    return this.#state === 'ended';
  }

  abort(why: Refusal): void {
    if (this.ended) return;
    this.call.unitOfWork?.streamCut(errorOf(why, 'ran'));
    this.end({ failure: failureOf(why, 'ran') });
  }

  /** The peer wants no more items. */
  stopped(): void {
    this.call.unitOfWork?.streamCut(errorOf(READER_LEFT, 'ran'));
    this.call.streamStopped?.();
    this.#close();
  }

  end(failed: Report | undefined): void {
    if (this.ended) return;
    this.writeEnd(failed);
    if (failed && this.call.isIncoming) this.call.observer?.failed(failed);
    this.#close();
  }

  protected resume(): void {
    if (this.#state === 'resting') void this.call.run(() => this.#pump());
  }

  async #pump(): Promise<void> {
    this.#state = 'pumping';
    try {
      if (!this.#iterator) this.call.reading?.(this.source);
      this.#iterator ??= iteratorOf(this.source);
      while (this.#state === 'pumping' && this.hasRoom) {
        // No variable holds the item, or the item would stay on the heap while a slow reader is waited for.
        const wait = this.#send(await this.#iterator.next());
        if (wait) await wait;
      }
      if (this.#state === 'pumping') this.#state = 'resting';
    } catch (thrown) {
      holdErrorsIn(thrown);
      // A source may throw because it was closed, and a reader who leaves is no error.
      if (!this.ended) this.#exhausted({ thrown });
    }
  }

  #send(step: IteratorResult<unknown>): Promise<void> | void {
    if (this.ended) return this.runtime.abandon(step.value);
    if (step.done) return this.#exhausted(undefined);
    const problem = this.call.standing.problem();
    if (problem) {
      this.call.lapsed?.(problem);
      this.abort(problem);
      return this.runtime.abandon(step.value);
    }
    try {
      return this.write(step.value);
    } catch (error) {
      // An error that is not the library's own refusal came from a getter in the item.
      if (!(error instanceof RemoteError)) throw error;
      this.abort(error);
    }
  }

  #exhausted(failure: { thrown: unknown } | undefined): void {
    const { call, runtime } = this;
    this.#state = 'exhausted';
    this.#needsClosing = failure !== undefined;
    if (call.unitOfWork?.holdsEnd(failure)) return;
    this.end(failure && report(failure.thrown, true, runtime, call.values));
  }

  #close(): void {
    if (this.ended) return;
    const { call, source } = this;
    this.#state = 'ended';
    if (this.#needsClosing && !call.keeps?.(source)) call.run(() => void closeSource(source, this.#iterator));
    this.release();
  }
}
