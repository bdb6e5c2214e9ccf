import { resolve } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { mistakesInDeny } from '../constraints/deny-mistakes.js';
import { NO_CONSTRAINTS } from '../constraints/sourced.js';
import { Reloader } from '../credentials/files/reloader.js';
import { messageOf } from '../errors.js';
import type { PolicyContent, PolicySource } from '../negotiation/policy-source.js';
import { Listeners } from '../support/listeners.js';
import type { Logger } from '../support/logger.js';
import { guarded } from '../support/maybe-async.js';
import { printable } from '../support/text.js';
import { warnOfProtection } from '../support/warning.js';
import { PolicyClaims } from './claims.js';
import { mayBeCutOff } from './cut-off.js';
import { lookalikesIn, type Lookalike } from './lookalikes.js';
import { denyEntriesIn, parsePolicy } from './parse.js';
import { readPolicyText } from './read.js';

// A changed file must first hold still, and for longer if its writer seems not to have finished.
const SETTLE_MS = 200;
const DOUBTFUL_SETTLE_MS = 5000;
const MAX_DENY_WARNINGS = 100;
// This set keeps watched files alive. A reloader is held weakly, and a program may keep nothing of a policy but its
// `onChange` listener.
const watched = new Set<PolicyFile>();

/** Keeps the last good version of a file in force. */
export class PolicyFile implements PolicySource {
  readonly #file: string;
  readonly #path: string;
  readonly #logger: Logger;
  readonly #claims = new PolicyClaims();
  readonly #listeners = new Listeners();
  readonly #checks = new Set<(content: PolicyContent) => void>();
  readonly #reloader: Reloader<string>;
  #text: string | undefined;
  #content!: PolicyContent;

  constructor(file: string, logger: Logger) {
    this.#file = file;
    this.#path = resolve(file);
    this.#logger = logger;
    this.#reloader = new Reloader({
      paths: [this.#path],
      settle: () => this.#settle(),
      load: (seen) => this.#load(seen),
      report: (error) => this.#report(error),
    });
  }

  async open(watch: boolean): Promise<void> {
    await this.#reloader.start(watch);
    if (watch) watched.add(this);
  }

  get current(): PolicyContent {
    return this.#content;
  }

  vet(check: (content: PolicyContent) => void): () => void {
    this.#checks.add(check);
    return () => void this.#checks.delete(check);
  }

  onChange(listener: () => void): () => void {
    // One listener's fault must not keep the new policy from the others.
    const failed = (error: unknown): void =>
      this.#logger.error({ file: this.#file, error: messageOf(error) }, 'a listener to the policy failed');
    return this.#listeners.add(() => guarded(listener, failed));
  }

  claim(name: string, methods: readonly string[], className?: string): () => void {
    return this.#claims.add(this.#content, name, { methods, className });
  }

  unclaimed(): string[] {
    return this.#claims.unclaimed(this.#content);
  }

  reload(): Promise<void> {
    return this.#reloader.reload().catch((error: unknown) => {
      this.#report(error);
      throw error;
    });
  }

  close(): void {
    watched.delete(this);
    this.#reloader.close();
  }

  async #settle(): Promise<string> {
    const pause = (ms: number): Promise<void> => delay(ms, undefined, { ref: false });
    // Some editors remove a file for a moment as they save it.
    const text = await this.#read().catch(() => pause(SETTLE_MS).then(() => this.#read()));
    await pause(SETTLE_MS);
    if (mayBeCutOff(text, this.#content)) await pause(DOUBTFUL_SETTLE_MS);
    return text;
  }

  async #load(settled: string | undefined): Promise<boolean> {
    const [previous, text] = [this.#text, await this.#read()];
    if (text === previous) return true;
    if (settled !== undefined && text !== settled) return false;
    this.#adopt(text);
    if (previous === undefined) return true;
    this.#listeners.notify();
    this.#logger.info({ file: this.#file }, 'policy reloaded');
    return true;
  }

  #report(error: unknown): void {
    const fields = { file: this.#file, error: messageOf(error) };
    warnOfProtection(this.#logger, fields, 'policy not reloaded; the previous one stays in force', 'error');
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
    warnings.push(...denyWarnings(text, this.#file));
    const misplaced = content.client === NO_CONSTRAINTS && content.objects.get('client');
    if (misplaced && !this.#content?.objects.has('client')) {
      const message = '"client" stands under "objects", where it names an export; to bind clients, move it to the top';
      warnings.push({ source: misplaced.source, message });
    }
    this.#content = content;
    this.#text = text;
    for (const { source, message } of warnings) warnOfProtection(this.#logger, { source }, message);
  }
}

function denyWarnings(text: string, file: string): { source: string; message: string }[] {
  const found = denyEntriesIn(text, file).flatMap(({ source, rule }) =>
    mistakesInDeny(rule).map((message) => [source + message, { source, message }] as const),
  );
  // Repeats are dropped, since an alias repeats an entry.
  return [...new Map(found).values()].slice(0, MAX_DENY_WARNINGS);
}

/**
 * An invisible character often breaks the syntax at another line, with a message that does not point to the character.
 */
function parseWithHint(text: string, file: string, hint: Lookalike | undefined): PolicyContent {
  try {
    return parsePolicy(text, file);
  } catch (error) {
    if (hint && error instanceof Error) error.message += ` (${printable(hint.source)} ${hint.problem})`;
    throw error;
  }
}
