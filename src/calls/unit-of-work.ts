import type { Around } from '../access/current-call.js';
import { RemoteError } from '../errors.js';
import { dropPromise } from '../support/maybe-async.js';
import { isStream } from '../wire/values/is-stream.js';
import type { StreamEnds, EncodedResult } from './call.js';
import type { IncomingCall } from './incoming-call.js';
import { logThrown, markFromAround, report } from './thrown.js';

interface Thrown {
  readonly thrown: unknown;
}

/** Runs a call inside its `around` functions, and holds the answer, or the end of the last stream, until they resolve. */
export class UnitOfWork implements StreamEnds {
  /** The first failure, which is the call's answer even if an `around` catches it or throws another error. */
  #failure: Thrown | undefined;
  /** The result, while it waits to be sent. */
  #held: EncodedResult | undefined;
  /** Wakes the `run` that waits for the result's streams to end. Set once a result with streams has been sent. */
  #streamsEnded: (() => void) | undefined;

  /** `work` takes the call through the interceptors and the method, and gives the checked result. */
  constructor(
    private readonly call: IncomingCall,
    private readonly arounds: readonly Around[],
    private readonly work: () => Promise<unknown>,
  ) {}

  start(): void {
    const answer = (): void => this.#answer();
    this.#enter(0).then(answer, answer);
  }

  holdsEnd(failure: Thrown | undefined): boolean {
    // A reader may take the streams one after another, so only the last stream's end can be held back.
    if (!failure && this.call.resultStreams > 1) return false;
    this.#failure ??= failure;
    this.#streamsEnded?.();
    return true;
  }

  streamCut(error: RemoteError): void {
    this.#fail(error);
  }

  /** Runs the `around` at `index` and all that it wraps. The promise settles only when all of that work has settled. */
  async #enter(index: number): Promise<void> {
    const around = this.arounds[index];
    try {
      await (around ? this.#wrap(around, index) : this.#run());
    } catch (thrown) {
      this.#fail(thrown);
    }
    if (this.#failure) throw this.#failure.thrown;
  }

  async #wrap(around: Around, index: number): Promise<void> {
    const { call } = this;
    let inner: Promise<void> | undefined;
    let isOpen = true;
    const run = (): Promise<void> => {
      if (isOpen && !inner) {
        inner = dropPromise(call.inScope(() => this.#enter(index + 1)));
        return inner;
      }
      // A transaction that is tried again has lost the first run's writes, so the call must not succeed.
      const error = misused('around called run() twice or too late; a call runs at most once');
      if (isOpen) this.#fail(error);
      return dropPromise(Promise.reject(error));
    };
    try {
      await around(call.view, run);
      if (!inner) throw misused('around returned without calling run()');
    } catch (thrown) {
      if (!this.#failure) markFromAround(thrown);
      const isSecond = this.#failure && this.#failure.thrown !== thrown;
      if (isSecond) logThrown(thrown, call.gate.runtime.logger, 'around threw after its call had failed');
      this.#fail(thrown);
    }
    isOpen = false;
    await inner;
  }

  async #run(): Promise<void> {
    const { call } = this;
    const result = await this.work();
    call.returnedValue = result;
    if (this.#failure) return;
    const encoded = call.encode(result);
    if (!encoded.attachments?.some(isStream)) return void (this.#held = encoded);
    await new Promise<void>((resolve) => {
      this.#streamsEnded = resolve;
      call.send(encoded);
    });
  }

  #fail(thrown: unknown): void {
    this.#failure ??= { thrown };
    this.#streamsEnded?.();
  }

  #answer(): void {
    const { call } = this;
    const [failure, held] = [this.#failure, this.#held];
    call.unitOfWork = undefined;
    if (call.resultStreams > 0) {
      call.endStreams(failure && call.run(() => report(failure.thrown, true, call.gate.runtime, call.values)));
    }
    if (!failure && held) return call.succeed(undefined, held);
    if (held) call.gate.runtime.abandon(held.attachments);
    // A call whose streams were sent has had its answer, so this only notes that its work is over.
    call.fail(failure?.thrown);
  }
}

function misused(message: string): RemoteError {
  return new RemoteError('INTERNAL', message, { reason: 'around-misused' });
}
