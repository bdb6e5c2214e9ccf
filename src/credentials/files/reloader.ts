import { AsyncResource } from 'node:async_hooks';
import { messageOf } from '../../errors.js';
import { backoffMs } from '../../support/backoff.js';
import { systemClock } from '../../support/clock.js';
import { followFiles } from './follow.js';

/** Something that is read from files, and that changes as a whole or not at all. */
export interface Reloadable<Seen = undefined> {
  readonly paths: readonly string[];
  /** Waits for the writer of a changed file. The result is passed to `load`. */
  settle?(): Promise<Seen>;
  /** Reads the files, and puts them in force. Gives `false` if they are no longer as `settle` saw them. */
  load(seen?: Seen): Promise<boolean | void>;
  /** Hears of a failed reload that nobody awaits, once while the problem stays the same. Never throws. */
  report(error: unknown): void;
}

const [FIRST_RETRY_MS, LONGEST_RETRY_MS] = [2000, 30_000];
const abandoned = new FinalizationRegistry<() => void>((stopFollowing) => stopFollowing());

/** Loads policies and credentials again when their files change, and keeps trying until the load succeeds. */
export class Reloader<Seen = undefined> {
  readonly #source: Reloadable<Seen>;
  // One timer polls the files of all reloaders, so every reload would otherwise run in the first reloader's async
  // context.
  readonly #context = new AsyncResource('securecall.reload');
  #queue: Promise<unknown> = Promise.resolve();
  #stopFollowing: (() => void) | undefined;
  #cancelRetry: (() => void) | undefined;
  #failures = 0;
  #lastProblem: string | undefined;

  constructor(source: Reloadable<Seen>) {
    this.#source = source;
  }

  /** Makes the first load. If that load fails, nothing is followed. */
  async start(watch: boolean): Promise<void> {
    if (watch && this.#source.paths.length > 0) {
      this.#stopFollowing = followFiles(this.#source.paths, Reloader.#refresher(new WeakRef(this)));
      abandoned.register(this, this.#stopFollowing);
    }
    try {
      await this.reload();
    } catch (error) {
      this.close();
      throw error;
    }
  }

  // Timers hold a reloader weakly, so that a value which nobody uses is collected and its files are let go.
  static #refresher<Seen>(weak: WeakRef<Reloader<Seen>>): () => void {
    return () => {
      const reloader = weak.deref();
      if (reloader) void reloader.#context.runInAsyncScope(() => reloader.#refresh());
    };
  }

  reload(): Promise<void> {
    return this.#inTurn(() => this.#load());
  }

  close(): void {
    this.#stopFollowing?.();
    this.#stopFollowing = undefined;
    this.#cancelRetry?.();
  }

  /** Loads run one after another, so that a slow load never overwrites a later load. */
  #inTurn(task: () => Promise<void>): Promise<void> {
    const done = this.#queue.then(task);
    this.#queue = done.catch(() => undefined);
    return done;
  }

  async #load(seen?: Seen): Promise<void> {
    if ((await this.#source.load(seen)) === false) return this.#retryLater();
    this.#failures = 0;
    this.#lastProblem = undefined;
    this.#cancelRetry?.();
  }

  async #refresh(): Promise<void> {
    try {
      await this.#queue;
      const seen = await this.#source.settle?.();
      await this.#inTurn(async () => this.#stopFollowing && this.#load(seen));
    } catch (error) {
      if (!this.#stopFollowing) return;
      this.#retryLater();
      const problem = messageOf(error);
      if (problem === this.#lastProblem) return;
      this.#lastProblem = problem;
      this.#source.report(error);
    }
  }

  // Some faults pass with no change to the files, as when descriptors are free again or a certificate becomes valid.
  #retryLater(): void {
    this.#cancelRetry?.();
    if (!this.#stopFollowing) return;
    const delayMs = backoffMs(++this.#failures, FIRST_RETRY_MS, LONGEST_RETRY_MS);
    this.#cancelRetry = systemClock.after(delayMs, Reloader.#refresher(new WeakRef(this)));
  }
}
