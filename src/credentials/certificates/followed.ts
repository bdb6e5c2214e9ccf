import { messageOf, RemoteError } from '../../errors.js';
import { Listeners } from '../../support/listeners.js';
import { type Logger, silentLogger } from '../../support/logger.js';
import { guarded } from '../../support/maybe-async.js';
import { checkType, invalidArgument, isRecord } from '../../support/options.js';
import { harmless, warnOfProtection } from '../../support/warning.js';
import { Reloader } from '../files/reloader.js';

/** The options that `loadIdentity` and `loadTrust` share. */
export interface FollowOptions {
  /** Whether to load files again when they change. Default: true. */
  watch?: boolean;
  /**
   * Is told of each change, and of files that cannot be used. Default: only unusable files are reported, as warnings of
   * the process.
   */
  logger?: Logger;
}

/** How to load a value. */
export interface Loader<Value> {
  /** What the log calls the value. */
  readonly what: string;
  readonly paths: readonly string[];
  load(): Promise<Value>;
  same(a: Value, b: Value): boolean;
}

export function checkFollowOptions({ watch, logger }: FollowOptions, where: string): void {
  checkType(watch, 'boolean', `${where}: watch`);
  const methods = Object.keys(silentLogger);
  if (logger === undefined || (isRecord(logger) && methods.every((name) => typeof logger[name] === 'function'))) return;
  throw invalidArgument(`${where}: logger must have the methods ${methods.join(', ')}`);
}

/** A value that follows its files. The value changes as a whole or not at all. */
export class Followed<Value> {
  readonly #listeners = new Listeners();
  readonly #loader: Loader<Value>;
  readonly #logger: Logger;
  readonly #reloader: Reloader;
  #value: Value | undefined;

  private constructor(loader: Loader<Value>, logger: Logger) {
    this.#loader = loader;
    this.#logger = harmless(logger);
    this.#reloader = new Reloader({
      paths: loader.paths,
      load: () => this.#load(),
      report: (error) => this.#report(error),
    });
  }

  static async start<Value>(loader: Loader<Value>, options: FollowOptions): Promise<Followed<Value>> {
    const followed = new Followed(loader, options.logger ?? silentLogger);
    await followed.#reloader.start(options.watch !== false);
    return followed;
  }

  get value(): Value {
    return this.#value!;
  }

  /** One listener's fault must not keep the new value from the others. */
  onChange(listener: () => void): () => void {
    const { what, paths } = this.#loader;
    const failed = (error: unknown): void =>
      this.#logger.error({ files: paths, error: messageOf(error) }, `a listener to the ${what} failed`);
    return this.#listeners.add(() => guarded(listener, failed));
  }

  reload(): Promise<void> {
    return this.#reloader.reload();
  }

  close(): void {
    this.#reloader.close();
  }

  async #load(): Promise<void> {
    const [previous, next] = [this.#value, await this.#loader.load()];
    if (previous !== undefined && this.#loader.same(previous, next)) return;
    this.#value = next;
    if (previous === undefined) return;
    this.#listeners.notify();
    this.#logger.info({ files: this.#loader.paths }, `${this.#loader.what} reloaded`);
  }

  #report(error: unknown): void {
    const { what, paths } = this.#loader;
    const fields = { files: paths, reason: error instanceof RemoteError ? error.reason : undefined };
    warnOfProtection(
      this.#logger,
      fields,
      `${what} not reloaded, the previous one stays in force: ${messageOf(error)}`,
    );
  }
}
