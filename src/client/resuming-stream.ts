import { termsOfSamePrincipal } from '../access/outbound.js';
import type { OutgoingCall } from '../calls/outgoing-call.js';
import type { Runtime } from '../calls/runtime.js';
import { RemoteError } from '../errors.js';
import type { AsyncContext } from '../exports/inherited.js';
import type { RemoteStream } from '../references/remote-types.js';
import { withTerms, type StubState } from '../references/stub-state.js';
import { isCutOff } from '../streams/receiver.js';
import { backoffMs } from '../support/backoff.js';
import { closeSource, DISPOSE } from '../support/dispose.js';
import { dropPromise } from '../support/maybe-async.js';
import { invalidArgument } from '../support/options.js';
import { isStream } from '../wire/values/is-stream.js';
import { copyArguments } from './interceptors.js';

const DONE = { done: true, value: undefined } as const;
// A stream that gave no item since it was last opened is reopened only after a pause within these bounds.
const MIN_PAUSE_MS = 50;
const MAX_PAUSE_MS = 1000;

/** Is given each call before the call starts. */
export type Made = (call: OutgoingCall) => void;
/** Makes one call, through the client's interceptors. */
export type Open = (stub: StubState, args: readonly unknown[], made: Made) => Promise<unknown>;

/**
 * The stream of a method with `resume`. When the stream is cut off, the method is called again and the reader goes on.
 */
export class ResumingStream {
  #args: unknown[] = [];
  /** Each reopening runs in the async context of the first call, whoever happens to be reading. */
  readonly #context: AsyncContext;
  #call: OutgoingCall | undefined;
  #iterator!: AsyncIterator<unknown>;
  /** The stub for reopenings, which calls as the first call did and waits for a replica. */
  #reopener!: StubState;
  #last: { readonly item: unknown } | undefined;
  #reopeningsWithoutItem = 0;
  #isClosed = false;
  #endPause: (() => void) | undefined;
  /** Each read waits for the previous read, so that a cut is repaired once and the items stay in order. */
  #reading: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly runtime: Runtime,
    private readonly open: Open,
    private readonly resume: (last: unknown, args: unknown[]) => unknown,
  ) {
    this.#context = runtime.scopes.capture();
  }

  /** Makes the first call, which fails as any call does. */
  async start(stub: StubState, args: readonly unknown[]): Promise<unknown> {
    this.#args = copyArguments(args, this.runtime);
    const result = await this.#open(stub, this.#args);
    const credential = this.#call?.credential;
    // An interceptor may have answered by itself, and an older server may have answered with something other than a
    // stream.
    if (!isStream(result) || !credential) return result;
    this.#iterator = result[Symbol.asyncIterator]();
    const pinned = withTerms(stub, termsOfSamePrincipal(stub.terms, credential));
    this.#reopener = { ...pinned, options: { ...stub.options, waitForReady: true } };
    const stream: RemoteStream<unknown> = {
      next: () => {
        const step = this.#reading.then(() => this.#next());
        this.#reading = step.catch(() => undefined);
        return step;
      },
      return: () => {
        this.#close();
        return Promise.resolve(DONE);
      },
      [Symbol.asyncIterator]: () => stream,
      [DISPOSE]: () => this.#close(),
    };
    return stream;
  }

  #open(stub: StubState, args: readonly unknown[]): Promise<unknown> {
    return this.open(stub, args, (call) => {
      call.resumes = true;
      this.#call = call;
    });
  }

  async #next(): Promise<IteratorResult<unknown>> {
    while (!this.#isClosed) {
      try {
        const step = await this.#iterator.next().catch((error: unknown) => this.#reopenAfter(error));
        if (!step) continue;
        if (!step.done) this.#last = { item: step.value };
        this.#reopeningsWithoutItem = 0;
        return step;
      } catch (error) {
        // A reader who left during a reopening has cancelled the reopening, and is not told of that failure.
        if (this.#isClosed) break;
        this.#close();
        // A reopening that was refused did not run, but the call that gave the reader its stream did.
        throw error instanceof RemoteError ? Object.assign(error, { outcome: 'ran' }) : error;
      }
    }
    return DONE;
  }

  async #reopenAfter(error: unknown): Promise<undefined> {
    if (!isCutOff(error)) throw error;
    // A server that takes each call and drops it at once must not be called in a tight loop.
    const pauses = this.#reopeningsWithoutItem++;
    if (pauses > 0) await this.#pause(backoffMs(pauses, MIN_PAUSE_MS, MAX_PAUSE_MS));
    if (this.#isClosed) return;
    const result = await this.#context.run(() => this.#open(this.#reopener, this.#nextArguments()));
    if (!isStream(result)) throw error;
    this.#iterator = result[Symbol.asyncIterator]();
    if (this.#isClosed) void closeSource(result, this.#iterator);
  }

  #nextArguments(): unknown[] {
    if (!this.#last) return this.#args;
    const args = this.resume(this.#last.item, copyArguments(this.#args, this.runtime));
    if (Array.isArray(args)) return args;
    dropPromise(args);
    throw invalidArgument('resume must return the list of arguments');
  }

  #pause(delayMs: number): Promise<void> {
    return new Promise((resolve) => {
      const cancel = this.runtime.clock.after(delayMs, resolve, true);
      this.#endPause = () => resolve(cancel());
    });
  }

  #close(): void {
    this.#isClosed = true;
    this.#endPause?.();
    if (!this.#call?.settled) this.#call?.aborted(undefined);
    void closeSource({ [Symbol.asyncIterator]: () => this.#iterator });
  }
}
