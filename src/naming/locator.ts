import type { Directory, Locator } from '../client/directory.js';
import { messageOf, RemoteError } from '../errors.js';
import { RemoteRef } from '../references/remote-ref.js';
import { isRecord } from '../support/options.js';
import { printable, quoted } from '../support/text.js';

const FRESH_MS = 1000;
const MAX_TARGETS = 1024;

/** The references in a registry's answer to `lookup`. */
export function targetsIn(answer: unknown, name: string): RemoteRef[] {
  const refs: unknown[] = isRecord(answer) && Array.isArray(answer.refs) ? answer.refs : [];
  const targets: RemoteRef[] = [];
  let cause: unknown;
  for (const json of refs.slice(0, MAX_TARGETS)) {
    try {
      targets.push(RemoteRef.fromJSON(json));
    } catch (error) {
      // One replica of a later release must not hide the others.
      cause = error;
    }
  }
  if (targets.length > 0) return targets;
  const message = `The registry sent no usable reference for ${quoted(name)}`;
  throw new RemoteError('PROTOCOL_ERROR', message, { outcome: 'ran', cause });
}

/** Follows what a name is bound to. The locator asks only while its stub is in use, and holds no timer. */
export class NameLocator implements Locator {
  readonly name: string;
  readonly #directory: Directory;
  readonly #lookup: () => Promise<unknown>;
  #targets: readonly RemoteRef[];
  #answeredAt: number;
  #running: Promise<void> | undefined;
  #queued: Promise<void> | undefined;

  constructor(name: string, answer: unknown, lookup: () => Promise<unknown>, directory: Directory) {
    this.name = name;
    this.#directory = directory;
    this.#lookup = lookup;
    this.#targets = targetsIn(answer, name);
    this.#answeredAt = directory.clock.elapsed();
  }

  targets(): readonly RemoteRef[] {
    if (!this.#running && this.#directory.clock.elapsed() - this.#answeredAt > FRESH_MS) void this.refresh();
    return this.#targets;
  }

  refresh(): Promise<void> {
    if (!this.#running) {
      return (this.#running = this.#directory.detached(() => this.#ask()).finally(() => (this.#running = undefined)));
    }
    // The lookup under way may have been answered before the change that this caller noticed.
    return (this.#queued ??= this.#running.then(() => {
      this.#queued = undefined;
      return this.#running ?? this.refresh();
    }));
  }

  async #ask(): Promise<void> {
    try {
      this.#adopt(targetsIn(await this.#lookup(), this.name));
    } catch (error) {
      // Even NOT_BOUND leaves the last answer in place, since a registry that has just restarted knows no names yet.
      const fields = { name: printable(this.name), error: printable(messageOf(error)) };
      this.#directory.logger.debug(fields, 'could not look a name up again; keeping the last answer');
    }
    this.#answeredAt = this.#directory.clock.elapsed();
  }

  /** Keeps the references that did not change, and with them all that the client has cached about them. */
  #adopt(found: RemoteRef[]): void {
    const known = new Map(this.#targets.map((ref) => [JSON.stringify(ref), ref]));
    const targets = [...new Set(found.map((ref) => known.get(JSON.stringify(ref)) ?? ref))];
    const same = targets.length === this.#targets.length && targets.every((ref) => this.#targets.includes(ref));
    if (!same) this.#targets = targets;
  }
}
