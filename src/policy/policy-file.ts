import { resolve } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { NO_CONSTRAINTS } from '../constraints/sourced.js';
import { followFiles } from '../credentials/files/follow.js';
import { messageOf } from '../errors.js';
import type { PolicyContent, PolicySource } from '../negotiation/policy-source.js';
import { Listeners } from '../support/listeners.js';
import type { Logger } from '../support/logger.js';
import { printable } from '../support/text.js';
import { Claims } from './claims.js';
import { mayBeCutOff } from './cut-off.js';
import { lookalikesIn, type Lookalike } from './lookalikes.js';
import { parsePolicy } from './parse.js';
import { readPolicyText } from './read.js';

// A changed file must first hold still, and for longer if it looks as if its writer had not finished.
const SETTLE_MS = 200;
const DOUBTFUL_SETTLE_MS = 5000;

/** Keeps the last good version of a file in force. */
export class PolicyFile implements PolicySource {
  readonly #file: string;
  readonly #path: string;
  readonly #logger: Logger;
  readonly #claims = new Claims();
  readonly #listeners = new Listeners();
  readonly #checks = new Set<(content: PolicyContent) => void>();
  #text: string | undefined;
  #content!: PolicyContent;
  #lastRead: Promise<unknown> = Promise.resolve();
  #stopWatching: (() => void) | undefined;

  constructor(file: string, logger: Logger) {
    this.#file = file;
    this.#path = resolve(file);
    this.#logger = logger;
  }

  async open(watch: boolean): Promise<void> {
    if (watch) this.#stopWatching = followFiles([this.#path], () => void this.#reloadOnceSettled());
    try {
      await this.#inTurn(async () => this.#adopt(await this.#read()));
    } catch (error) {
      this.close();
      throw error;
    }
  }

  get current(): PolicyContent {
    return this.#content;
  }

  vet(check: (content: PolicyContent) => void): () => void {
    this.#checks.add(check);
    return () => void this.#checks.delete(check);
  }

  onChange(listener: () => void): () => void {
    return this.#listeners.add(() => {
      // One listener's fault must not keep the new policy from the others.
      try {
        listener();
      } catch (error) {
        this.#logger.error({ file: this.#file, error: messageOf(error) }, 'a listener to the policy failed');
      }
    });
  }

  claim(name: string, methods: readonly string[], className?: string): () => void {
    return this.#claims.add(this.#content, name, { methods, className });
  }

  unclaimed(): string[] {
    return this.#claims.unclaimed(this.#content);
  }

  reload(): Promise<void> {
    return this.#reload(() => true);
  }

  close(): void {
    this.#stopWatching?.();
    this.#stopWatching = undefined;
  }

  async #reloadOnceSettled(): Promise<void> {
    const before = await this.#read().catch(() => undefined);
    await delay(SETTLE_MS, undefined, { ref: false });
    // The first read may still be under way.
    await this.#lastRead;
    if (this.#stopWatching && before !== undefined && mayBeCutOff(before, this.#content)) {
      await delay(DOUBTFUL_SETTLE_MS, undefined, { ref: false });
    }
    if (!this.#stopWatching) return;
    // A file that has changed again is reported again. A failure has been logged.
    await this.#reload((text) => text === before && this.#stopWatching !== undefined).catch(() => undefined);
  }

  #reload(isWanted: (text: string) => boolean): Promise<void> {
    return this.#inTurn(async () => {
      try {
        const text = await this.#read();
        if (text === this.#text || !isWanted(text)) return;
        this.#adopt(text);
      } catch (error) {
        const fields = { file: this.#file, error: messageOf(error) };
        this.#logger.error(fields, 'policy not reloaded; the previous one stays in force');
        throw error;
      }
      this.#listeners.notify();
      this.#logger.info({ file: this.#file }, 'policy reloaded');
    });
  }

  #read(): Promise<string> {
    return readPolicyText(this.#path, this.#file);
  }

  #adopt(text: string): void {
    const lookalikes = lookalikesIn(text, this.#file);
    const content = parseWithHint(text, this.#file, lookalikes[0]);
    for (const check of this.#checks) check(content);
    this.#claims.adopt(content);
    const warnings = lookalikes.map(({ source, problem }) => ({ source, message: `this line ${problem}` }));
    const misplaced = content.client === NO_CONSTRAINTS && content.objects.get('client');
    if (misplaced && !this.#content?.objects.has('client')) {
      const message = '"client" stands under "objects", where it names an export; to bind clients, move it to the top';
      warnings.push({ source: misplaced.source, message });
    }
    this.#content = content;
    this.#text = text;
    // `loadPolicy` takes a logger that has only `info` and `error`.
    for (const { source, message } of warnings) this.#logger.warn?.({ source }, message);
  }

  // Reads take turns, so that a slow one cannot bring back an older version.
  #inTurn(task: () => Promise<void>): Promise<void> {
    const done = this.#lastRead.then(task);
    this.#lastRead = done.catch(() => undefined);
    return done;
  }
}

/** A character that cannot be seen often breaks the syntax at another line, and in words that do not point to it. */
function parseWithHint(text: string, file: string, hint: Lookalike | undefined): PolicyContent {
  try {
    return parsePolicy(text, file);
  } catch (error) {
    if (hint && error instanceof Error) error.message += ` (${printable(hint.source)} ${hint.problem})`;
    throw error;
  }
}
