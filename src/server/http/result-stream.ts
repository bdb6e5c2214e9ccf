import { setImmediate as nextTurn } from 'node:timers/promises';
import type { IncomingCall } from '../../calls/incoming-call.js';
import type { Report } from '../../calls/thrown.js';
import { Pump } from '../../streams/pump.js';
import { every } from '../../support/clock.js';
import { lineOf, textOf } from './json.js';
import { problemOf } from './problem.js';
import type { Reply } from './reply.js';

// After this many characters, other work gets a turn, however quickly the caller reads.
const CHARACTERS_PER_TURN = 64 * 1024;

/**
 * Sends a method's stream, one line of JSON an item, as quickly as the caller reads. The last line says how the stream
 * ended.
 */
export class ResultStream extends Pump {
  protected readonly hasRoom = true;
  /** The characters that were written since other work had a turn. */
  #burst = 0;
  #stopKeepAlive: (() => void) | undefined;

  constructor(
    source: AsyncIterable<unknown>,
    call: IncomingCall,
    private readonly reply: Reply,
  ) {
    super(source, call, call.gate.runtime);
  }

  start(): void {
    const { clock, heartbeatMs } = this.runtime;
    this.call.adopt(this);
    this.reply.beginLines();
    this.#stopKeepAlive = every(clock, heartbeatMs, () => this.reply.keepAlive());
    this.resume();
  }

  protected write(item: unknown): Promise<void> | undefined {
    const line = this.#lineOf(item);
    this.#burst += line.length;
    const drained = this.reply.write(line) ? undefined : this.reply.drained();
    if (this.#burst < CHARACTERS_PER_TURN) return drained;
    this.#burst = 0;
    return drained ? drained.then(() => nextTurn()) : nextTurn();
  }

  #lineOf(item: unknown): string {
    try {
      return lineOf('item', item, this.call.values);
    } catch (error) {
      this.runtime.abandon(item);
      throw error;
    }
  }

  protected writeEnd(failed: Report | undefined): void {
    const last = failed ? { problem: problemOf(failed, this.reply.signature) } : { done: true };
    this.reply.end(`${textOf(last)}\n`);
  }

  protected release(): void {
    this.#stopKeepAlive?.();
    this.call.forget(this);
  }
}
