import type { Clock } from '../../support/clock.js';

// How long calls may run before the server reads its sockets again.
const SLICE_MS = 10;
// Where other work makes the event loop slow, calls get as much time as that work, up to this limit.
const MAX_SLICE_MS = 50;
// How long the server may go on accepting connections between two slices.
const ACCEPT_MS = 30;
const USUAL_ALLOWANCE = 32;
const MAX_ALLOWANCE = 256;
const ALLOWANCE_DECAY = 0.9;
const QUICK_MS = 0.5;
const WATCH_EVERY = 8;

/**
 * Decides how many calls begin in one turn of the event loop. The clock shows what a method costs up to its first
 * `await`, but the rest of the cost shows only once the turn is over. So an allowance limits the calls that a turn
 * leaves unfinished, and follows the length of earlier turns.
 */
export class TurnBudget {
  /** When `hasTime` was last asked. It saves the scheduler a second reading of the clock for each call. */
  askedAt = -Infinity;
  #isOpen = false;
  #endsAt = 0;
  /** When the calls from the queue finished running, or else when the turn began. */
  #restBeganAt = 0;
  /** The part of a turn that passes even with hardly any unfinished call: reading, and the application's other work. */
  #otherWorkMs = 0;
  #lastRestMs = 0;
  #allowance = USUAL_ALLOWANCE;
  #unfinished = 0;
  /** How many calls in a row have begun without opening a turn. */
  #unwatched = 0;
  #hasAccepted = false;
  /** Whether the next slice is put off, so that more connections can be accepted. */
  #isAccepting = false;

  /** `defer` runs a task in the next turn. `runDueCalls` starts queued calls for as long as `hasTime` allows. */
  constructor(
    private readonly clock: Clock,
    private readonly defer: (task: () => void) => void,
    private readonly queue: { hasDueCalls(): boolean; runDueCalls(): void },
  ) {}

  hasTime(): boolean {
    const now = this.clock.elapsed();
    const gapMs = now - this.askedAt;
    this.askedAt = now;
    if (this.#isOpen) return now < this.#endsAt && this.#unfinished < this.#allowance;
    // Watching for the end of a turn costs a lone call a twentieth of its time, so quick calls do so only now and then.
    this.#unwatched = gapMs < QUICK_MS ? (this.#unwatched + 1) % WATCH_EVERY : 0;
    if (this.#unwatched === 0) this.ensureTurn();
    return true;
  }

  /** Makes sure that the queue is looked at when this turn is over. */
  ensureTurn(): void {
    if (this.#isOpen) return;
    this.#open(this.clock.elapsed());
    this.defer(this.#endTurn);
  }

  /** A call has begun, and goes on after an `await`. */
  noteUnfinished(): void {
    this.#unfinished++;
  }

  /** A listener has accepted a connection. */
  noteAccepted(): void {
    this.#hasAccepted = true;
  }

  get sliceMs(): number {
    return Math.min(Math.max(this.#otherWorkMs, SLICE_MS), MAX_SLICE_MS);
  }

  #open(now: number): void {
    this.#isOpen = true;
    this.#restBeganAt = now;
    this.#endsAt = now + this.sliceMs;
    this.#unfinished = 0;
  }

  readonly #endTurn = (): void => {
    const now = this.clock.elapsed();
    const restMs = now - this.#restBeganAt;
    const { queue } = this;
    if (!this.#isAccepting) this.#learn(restMs);
    // Node accepts one connection in each turn. With a slice after each, a probe would wait behind a crowd for seconds.
    this.#isAccepting = this.#hasAccepted && restMs < ACCEPT_MS && queue.hasDueCalls();
    this.#hasAccepted = false;
    if (this.#isAccepting) return this.defer(this.#endTurn);
    this.#isOpen = false;
    if (!queue.hasDueCalls()) return;
    this.#open(now);
    try {
      queue.runDueCalls();
    } finally {
      this.#restBeganAt = this.clock.elapsed();
      // The next turn is asked for only now, so that the answers which these calls have written leave before the next
      // slice.
      this.defer(this.#endTurn);
    }
  };

  #learn(restMs: number): void {
    const unfinished = this.#unfinished;
    // It takes two long turns to show other work, since a single long turn may be a garbage collection.
    this.#otherWorkMs = Math.min(restMs, unfinished <= 1 ? this.#lastRestMs : this.#otherWorkMs);
    this.#lastRestMs = restMs;
    const wouldFit = (unfinished * this.sliceMs) / Math.max(restMs - this.#otherWorkMs, Number.EPSILON);
    // A raised allowance fades when it is not used, so that cheap calls do not clear the way for costly calls.
    const kept = Math.max(this.#allowance * ALLOWANCE_DECAY, Math.min(this.#allowance, USUAL_ALLOWANCE));
    const earned = Math.min(Math.max(kept, 2 * unfinished), MAX_ALLOWANCE);
    this.#allowance = unfinished === 0 ? kept : Math.max(Math.min(earned, Math.floor(wouldFit)), 1);
  }
}
