import type { Clock } from '../support/clock.js';
import { Message } from '../wire/message.js';
import type { Channel } from './channel.js';

// How much of one connection's input is handled before other connections get a turn. A message counts 1, and 1 more for
// each KiB.
const WORK_PER_TURN = 2048;
// A turn is also bounded in time, since a client runs its callbacks from here. The time is read only every few
// messages.
const MS_PER_TURN = 20;
const MESSAGES_PER_READING = 8;

export interface Recipient {
  receive(message: Message): void;
  /** A message could not be read, or `receive` threw. */
  broken(error: unknown): void;
  /** Whether to read no more until the peer has taken some of what it was sent. */
  readonly congested: boolean;
  /** Whether to read no more until some of the peer's calls have had their turn. */
  readonly backlogged: boolean;
}

/** Hands out the messages of incoming frames, without letting one peer keep the event loop. */
export class Inbox {
  /** The size of the frames that have not been handed out in full. */
  heldBytes = 0;
  #frames: Uint8Array[] = [];
  #at = 0;
  #work = 0;
  #spentMs = 0;
  #waiting = false;
  #stopped = false;
  #whenEmpty: (() => void) | undefined;

  constructor(
    private readonly channel: Channel,
    private readonly recipient: Recipient,
    private readonly clock: Clock,
  ) {}

  /** Whether reading has stopped because this end is busy, so that the peer cannot be heard. */
  get isBehind(): boolean {
    return this.#waiting && !this.recipient.congested;
  }

  push(frame: Uint8Array): void {
    if (this.#stopped) return;
    this.#frames.push(frame);
    this.heldBytes += frame.length;
    if (!this.#waiting) this.#deliver();
  }

  /** The channel has closed. `done` runs when what arrived before has been delivered. */
  finish(done: () => void): void {
    if (this.#frames.length === 0) return done();
    this.#whenEmpty = done;
  }

  stop(): void {
    this.#stopped = true;
    this.#frames = [];
    this.heldBytes = 0;
    // The peer's half of the closing handshake has yet to be read.
    if (this.#waiting) this.channel.setReading(true);
  }

  #deliver(): void {
    const startedAt = this.clock.elapsed();
    try {
      for (let frame = this.#frames[0], count = 1; frame; frame = this.#frames[0], count++) {
        const spentMs = this.#spentMs + (count % MESSAGES_PER_READING === 0 ? this.clock.elapsed() - startedAt : 0);
        const hasHadTurn = this.#work > WORK_PER_TURN || spentMs > MS_PER_TURN;
        if (hasHadTurn || this.#isCongested() || this.recipient.backlogged) return this.#wait();
        const message = new Message(frame, this.#at);
        this.#at += message.size;
        this.#work += 1 + (message.size >> 10);
        if (this.#at === frame.length) {
          this.#frames.shift();
          this.heldBytes -= frame.length;
          this.#at = 0;
        }
        this.recipient.receive(message);
      }
    } catch (error) {
      this.recipient.broken(error);
    }
    this.#spentMs += this.clock.elapsed() - startedAt;
    this.#whenEmpty?.();
  }

  #isCongested(): boolean {
    return this.recipient.congested && !this.#whenEmpty;
  }

  #wait(): void {
    this.#waiting = true;
    this.#work = this.#spentMs = 0;
    this.channel.setReading(false);
    const resume = (): void => {
      this.#waiting = false;
      this.#deliver();
      if (!this.#waiting) this.channel.setReading(true);
    };
    if (this.#isCongested()) this.channel.whenDrained(resume);
    else this.channel.defer(resume);
  }
}
