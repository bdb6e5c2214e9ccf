import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Attachment } from '../../calls/call.js';
import type { IncomingCall } from '../../calls/incoming-call.js';
import { report, type Report } from '../../calls/thrown.js';
import { RemoteError } from '../../errors.js';
import { every } from '../../support/clock.js';
import { closeSource } from '../../support/dispose.js';
import { failureOf, type Refusal } from '../../wire/failure.js';
import { lineOf } from './json.js';
import { problemOf } from './problem.js';
import type { Reply } from './reply.js';

// After this much, other work gets a turn, however quickly the caller reads.
const CHARACTERS_PER_TURN = 64 * 1024;

/** Sends a method's stream, one line of JSON an item, as quickly as the caller reads. The last line says how it ended. */
export class ResultStream implements Attachment {
  readonly isStream = true;
  readonly sent = true;
  #iterator: AsyncIterator<unknown> | undefined;
  #ended = false;
  /** The characters that were written since other work had a turn. */
  #burst = 0;
  #stopKeepAlive: (() => void) | undefined;

  constructor(
    private readonly source: AsyncIterable<unknown>,
    private readonly call: IncomingCall,
    private readonly reply: Reply,
  ) {}

  get ended(): boolean {
    return this.#ended;
  }

  start(): void {
    this.call.adopt(this);
    this.reply.beginLines();
    const { clock, heartbeatMs } = this.call.gate.runtime;
    this.#stopKeepAlive = every(clock, heartbeatMs, () => this.reply.keepAlive());
    void this.call.run(() => this.#pump());
  }

  abort(why: Refusal): void {
    this.#stop({ failure: failureOf(why, 'ran') });
  }

  async #pump(): Promise<void> {
    const { call, reply } = this;
    try {
      this.#iterator = this.source[Symbol.asyncIterator]();
      while (!this.#ended) {
        // No variable here holds an item, or the item would stay on the heap while its reader is waited for.
        if (await Promise.resolve(this.#iterator.next()).then(this.#send)) await reply.drained();
        if (this.#burst < CHARACTERS_PER_TURN) continue;
        this.#burst = 0;
        await nextTurn();
      }
    } catch (error) {
      // A source may throw because it was closed, and a reader who leaves is no error.
      if (!this.#ended) this.#stop(report(error, true, call.gate.runtime, call.values));
    }
  }

  /** Returns whether the reader must be waited for. */
  readonly #send = (step: IteratorResult<unknown>): boolean => {
    if (!this.#ended && step.done) this.#end({ done: true });
    const line = this.#ended ? undefined : this.#lineOf(step.value);
    if (line === undefined) return false;
    this.#burst += line.length;
    return !this.reply.write(line);
  };

  /** Gives nothing, and ends the stream, if the caller may not have the item or it cannot travel. */
  #lineOf(item: unknown): string | undefined {
    let problem = this.call.problem();
    try {
      if (!problem) return lineOf('item', item, this.call.values);
      this.call.lapsed(problem);
    } catch (error) {
      if (!(error instanceof RemoteError)) throw error;
      problem = error;
    }
    this.abort(problem);
    return undefined;
  }

  #stop(failed: Report): void {
    if (this.#ended) return;
    this.call.observer?.failed(failed.failure);
    this.call.run(() => void closeSource(this.source, this.#iterator));
    this.#end({ problem: problemOf(failed) });
  }

  #end(last: object): void {
    this.#ended = true;
    this.#stopKeepAlive?.();
    this.reply.end(`${JSON.stringify(last)}\n`);
    this.call.forget(this);
  }
}
