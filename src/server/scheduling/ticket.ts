import type { Scheduled } from '../../calls/call.js';
import type { CallSource } from '../../calls/dispatch.js';
import type { IncomingCall } from '../../calls/incoming-call.js';
import type { Timed } from '../../support/deadlines.js';
import type { Group, Linked, Queued } from './fair-queue.js';

const MIN_MARGIN_MS = 15;
const MAX_MARGIN_MS = 100;
// Even a server with time to spare may make a call wait for the end of a turn.
const MIN_WAIT_MS = 10;
// However slow a method has been, a call may wait for a quarter of its time. Calls thus still run, and correct a wrong
// estimate.
const MAX_SHARE_NEEDED = 3 / 4;

/** What a ticket tells the scheduler. */
export interface TicketOffice {
  /** The call has waited for as long as it can. */
  expired(ticket: Ticket): void;
  /** The call was cut short while it waited, or its method has returned. */
  returned(ticket: Ticket): void;
}

// Keys are kept by the list of principals, which belongs to a login or a certificate and never changes.
const keys = new WeakMap<readonly string[], string>();

function keyOf(principals: readonly string[]): string {
  let key = keys.get(principals);
  if (key === undefined) {
    key = JSON.stringify(principals);
    keys.set(principals, key);
  }
  return key;
}

/** A call that could not begin at once, from then until its method has returned. */
export class Ticket implements Queued, Timed, Scheduled {
  state: 'awaiting-turn' | 'awaiting-slot' | 'awaiting-reader' | 'running' | 'over' = 'awaiting-turn';
  /** How many of the method's `concurrency` limits have given the call a slot. The limits give their slots in order. */
  slots = 0;
  startedAt = 0;
  /** When the call is turned away if it is still waiting. */
  readonly deadline: number;
  readonly path: readonly [peer: string, caller: string, login: object];
  place = -1;
  group: Group | undefined;
  previous: Linked | undefined;
  next: Linked | undefined;
  /** The time that an answer is given to reach the caller. A short deadline has a short margin. */
  readonly #marginMs: number;

  constructor(
    private readonly office: TicketOffice,
    readonly call: IncomingCall,
    readonly source: CallSource,
    readonly start: () => void,
    readonly serial: number,
    readonly arrivedAt: number,
    maxQueueMs = Infinity,
  ) {
    const timeoutMs = Math.max(call.deadline - arrivedAt, 0);
    this.#marginMs = Math.min(Math.max(timeoutMs / 20, MIN_MARGIN_MS), MAX_MARGIN_MS, timeoutMs / 4);
    const patienceMs = timeoutMs > 0 ? Math.max(timeoutMs - this.#marginMs, MIN_WAIT_MS) : 0;
    this.deadline = arrivedAt + Math.min(patienceMs, maxQueueMs);
    const { certificateNames } = source;
    const peer = certificateNames?.length ? keyOf(certificateNames) : call.gate.peer.replace(/:\d+$/, '');
    this.path = [peer, keyOf(call.caller.principals), call.login];
  }

  get isWaiting(): boolean {
    return this.state !== 'running' && this.state !== 'over';
  }

  /**
   * Whether to turn the call away now that it is first in line. A call that would probably end too late gives way to
   * later arrivals. Without later arrivals, as at the end of a batch, trying costs nobody anything.
   */
  isTooLate(now: number, expectedMs: number, lastArrivalAt: number): boolean {
    if (now >= this.deadline) return true;
    const { deadline } = this.call;
    const neededMs = Math.min(expectedMs + 2 * this.#marginMs, (deadline - this.arrivedAt) * MAX_SHARE_NEEDED);
    return deadline - now < neededMs && lastArrivalAt - this.arrivedAt > this.#marginMs;
  }

  expire(): void {
    this.office.expired(this);
  }

  leave(): void {
    this.office.returned(this);
  }
}
