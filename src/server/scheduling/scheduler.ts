import type { CallScheduler, CallSource } from '../../calls/dispatch.js';
import type { IncomingCall } from '../../calls/incoming-call.js';
import type { Runtime } from '../../calls/runtime.js';
import type { Concurrency, ExportedMethod } from '../../exports/exported-object.js';
import { nextTurn } from '../../support/node/turns.js';
import type { Refusal } from '../../wire/failure.js';
import type { ServerLimits } from '../limits.js';
import { Durations } from './durations.js';
import { FairQueue } from './fair-queue.js';
import { Ticket, type TicketOffice } from './ticket.js';
import { TurnBudget } from './turn-budget.js';
import { WaitingRoom } from './waiting-room.js';

export const OVERLOADED: Refusal = {
  code: 'UNAVAILABLE',
  reason: 'overloaded',
  message: 'the server is overloaded, and could not begin the call in time',
};
const SHARE_USED: Refusal = {
  ...OVERLOADED,
  message: 'the server is overloaded, and too many calls of this caller are already waiting',
};
const REPORT_INTERVAL_MS = 10_000;

/** What `stats()` says of a server's queue. A server that has never been short of time has none of these. */
export interface QueueStats {
  /** The calls that wait to begin, which `calls` includes. Absent while none waits. */
  queuedCalls?: number;
  /** How long the oldest waiting call has waited. Absent while none waits. */
  longestWaitMs?: number;
  /** The calls turned away as `overloaded` since the server began. Absent until the first. */
  shedCalls?: number;
}

type WaitEnd = 'started' | 'shed' | 'abandoned';

/** Hears of each call that has to wait. */
export interface QueueObserver {
  entered(): void;
  left(waitedMs: number, end: WaitEnd): void;
}

/** The calls that wait for one thing: a turn, or a slot of one `concurrency` limit. */
class Line extends FairQueue<Ticket> {
  lastArrivalAt = -Infinity;

  override add(ticket: Ticket): void {
    this.lastArrivalAt = Math.max(this.lastArrivalAt, ticket.arrivedAt);
    super.add(ticket);
  }
}

/**
 * Decides when the admitted calls of a server begin, whatever carried them. A call that cannot begin at once waits for
 * its turn. If a `concurrency` limit is full by then, the call moves to that limit's line, and comes back with a slot.
 */
export class Scheduler implements CallScheduler, TicketOffice {
  readonly budget: TurnBudget;
  readonly #due = new Line();
  readonly #slotLines = new WeakMap<Concurrency, Line>();
  /** The calls whose peer has yet to read its earlier answers. */
  readonly #stalled = new Map<CallSource, Set<Ticket>>();
  /** The waiting tickets, in the order of their arrival. */
  readonly #waiting = new Set<Ticket>();
  readonly #durations = new WeakMap<ExportedMethod, Durations>();
  readonly #room: WaitingRoom;
  #arrivals = 0;
  #shedCalls = 0;
  #reportedAt = -Infinity;

  constructor(
    private readonly runtime: Runtime<ServerLimits>,
    private readonly observer: QueueObserver | undefined,
  ) {
    this.budget = new TurnBudget(runtime.clock, nextTurn, this);
    this.#room = new WaitingRoom(runtime.limits);
  }

  stats(): QueueStats {
    const [oldest] = this.#waiting;
    const longestWaitMs = oldest && Math.round(this.runtime.clock.elapsed() - oldest.arrivedAt);
    return {
      ...(oldest && { queuedCalls: this.#waiting.size, longestWaitMs }),
      ...(this.#shedCalls > 0 && { shedCalls: this.#shedCalls }),
    };
  }

  mayStart(call: IncomingCall, source: CallSource): boolean {
    if (this.#stalled.size > 0 && this.#stalled.has(source)) return false;
    if (!this.#due.isEmpty || !this.budget.hasTime()) return false;
    // The end of a long batch may be read only after its deadline.
    if (call.deadline < this.budget.askedAt) return false;
    const { limits } = call.method;
    if (limits.length === 0) return true;
    if (limits.some((limit) => limit.running >= limit.max)) return false;
    for (const limit of limits) limit.running++;
    call.scheduled = { isWaiting: false, leave: () => this.#release(limits) };
    return true;
  }

  started(call: IncomingCall): void {
    if (!call.hasReturned) this.budget.noteUnfinished();
  }

  enqueue(call: IncomingCall, source: CallSource, start: () => void, arrivedAt = this.runtime.clock.elapsed()): void {
    const { deadlines, limits } = this.runtime;
    const ticket = new Ticket(this, call, source, start, this.#arrivals++, arrivedAt, limits.maxQueueMs);
    call.scheduled = ticket;
    call.method.object.waitingCalls++;
    this.#waiting.add(ticket);
    deadlines.add(ticket);
    this.observer?.entered();
    this.#awaitTurn(ticket);
  }

  hasDueCalls(): boolean {
    return !this.#due.isEmpty;
  }

  runDueCalls(): void {
    // The turn may have been asked for inside a call, whose async context must not reach the others.
    this.runtime.detached(() => {
      do this.#advance(this.#due.peek()!);
      while (!this.#due.isEmpty && this.budget.hasTime());
    });
  }

  /** Ends the waiting calls of callers who would now be refused, so that they hold no room until their turn. */
  review(): void {
    for (const { call } of this.#waiting) {
      const problem = call.scheduled?.isWaiting && call.problem();
      if (problem) call.lapsed(problem);
    }
  }

  expired(ticket: Ticket, why = OVERLOADED): void {
    const { call } = ticket;
    const now = this.runtime.clock.elapsed();
    this.#shedCalls++;
    this.#withdraw(ticket, 'shed');
    call.turnAway(why);
    // An event for each call would flood the log and the audit just when the server has no time for them.
    if (now - this.#reportedAt < REPORT_INTERVAL_MS) return;
    this.#reportedAt = now;
    call.gate.refused(why, call.login, call.method.object.name, call.method.name, call.metadata);
    this.runtime.detached(() =>
      this.runtime.logger.warn(this.stats(), 'the server is overloaded, and turns calls away'),
    );
  }

  returned(ticket: Ticket): void {
    if (ticket.isWaiting) return this.#withdraw(ticket, 'abandoned');
    if (ticket.state === 'over') return;
    ticket.state = 'over';
    const { method, started } = ticket.call;
    if (started) {
      if (!this.#durations.has(method)) this.#durations.set(method, new Durations());
      const [peer, caller] = ticket.path;
      this.#durations.get(method)!.note(peer, caller, this.runtime.clock.elapsed() - ticket.startedAt);
    }
    this.#release(method.limits);
  }

  /** Starts the call whose turn has come, unless the call is too late or lacks a slot. */
  #advance(ticket: Ticket): void {
    if (this.#isTooLate(ticket, this.#due)) return this.expired(ticket);
    if (ticket.source.backpressure?.congested || this.#stalled.has(ticket.source)) return this.#awaitReader(ticket);
    const full = this.#takeSlots(ticket);
    if (full && !this.#room.enter(ticket)) return this.expired(ticket, SHARE_USED);
    this.#due.take(ticket);
    ticket.source.callsAwaitingTurn--;
    if (full) return this.#awaitSlot(ticket, full);
    ticket.state = 'running';
    ticket.startedAt = this.runtime.clock.elapsed();
    ticket.start();
    this.started(ticket.call);
    this.#stoppedWaiting(ticket, 'started');
  }

  #awaitTurn(ticket: Ticket): void {
    ticket.state = 'awaiting-turn';
    ticket.source.callsAwaitingTurn++;
    this.#due.add(ticket);
    this.budget.ensureTurn();
  }

  #awaitSlot(ticket: Ticket, limit: Concurrency): void {
    ticket.state = 'awaiting-slot';
    if (!this.#slotLines.has(limit)) this.#slotLines.set(limit, new Line());
    this.#slotLines.get(limit)!.add(ticket);
  }

  /**
   * Sets a call aside while its peer reads too slowly, since its answer would only pile up. The call gives up its slots,
   * so that such a peer keeps nobody else waiting.
   */
  #awaitReader(ticket: Ticket): void {
    const { source, call } = ticket;
    this.#due.take(ticket);
    source.callsAwaitingTurn--;
    ticket.state = 'awaiting-reader';
    if (!this.#stalled.has(source)) {
      this.#stalled.set(source, new Set());
      source.backpressure!.whenDrained(() => this.#drained(source));
    }
    this.#stalled.get(source)!.add(ticket);
    const gathered = call.method.limits.slice(0, ticket.slots);
    ticket.slots = 0;
    this.#release(gathered);
  }

  #drained(source: CallSource): void {
    const tickets = this.#stalled.get(source)!;
    this.#stalled.delete(source);
    for (const ticket of tickets) this.#awaitTurn(ticket);
  }

  /** Takes the slots that the ticket lacks, in order, and gives the first limit that is full. */
  #takeSlots(ticket: Ticket): Concurrency | undefined {
    const { limits } = ticket.call.method;
    for (; ticket.slots < limits.length; ticket.slots++) {
      const limit = limits[ticket.slots]!;
      if (limit.running >= limit.max) return limit;
      limit.running++;
    }
    return undefined;
  }

  /** A freed slot goes straight to a waiting call, so that no new arrival can take the slot first. */
  #release(limits: readonly Concurrency[]): void {
    for (const limit of limits) {
      const line = this.#slotLines.get(limit);
      let heir = line?.peek();
      for (; heir && this.#isTooLate(heir, line!); heir = line!.peek()) this.expired(heir);
      if (!heir) limit.running--;
      else {
        line!.take(heir);
        this.#room.leave(heir);
        heir.slots++;
        this.#awaitTurn(heir);
      }
    }
  }

  #isTooLate(ticket: Ticket, line: Line): boolean {
    const [peer, caller] = ticket.path;
    const expectedMs = this.#durations.get(ticket.call.method)?.expectedMs(peer, caller) ?? 0;
    // A call is read up to a turn after it was sent, and its answer may wait as long.
    const delayMs = 2 * this.budget.sliceMs;
    return ticket.isTooLate(this.runtime.clock.elapsed(), expectedMs + delayMs, line.lastArrivalAt);
  }

  /** Takes a waiting ticket out of its line, and passes on the slots that it has gathered. */
  #withdraw(ticket: Ticket, end: 'shed' | 'abandoned'): void {
    const { limits } = ticket.call.method;
    if (ticket.state === 'awaiting-slot') {
      this.#slotLines.get(limits[ticket.slots]!)!.remove(ticket);
      this.#room.leave(ticket);
    } else if (ticket.state === 'awaiting-reader') {
      this.#stalled.get(ticket.source)!.delete(ticket);
    } else {
      this.#due.remove(ticket);
      ticket.source.callsAwaitingTurn--;
    }
    ticket.state = 'over';
    this.#release(limits.slice(0, ticket.slots));
    this.#stoppedWaiting(ticket, end);
  }

  #stoppedWaiting(ticket: Ticket, end: WaitEnd): void {
    const { clock, deadlines } = this.runtime;
    this.#waiting.delete(ticket);
    deadlines.remove(ticket);
    this.observer?.left((end === 'started' ? ticket.startedAt : clock.elapsed()) - ticket.arrivedAt, end);
    const { object } = ticket.call.method;
    object.waitingCalls--;
    if (object.waitingCalls === 0) object.onNoneWaiting?.();
  }
}
