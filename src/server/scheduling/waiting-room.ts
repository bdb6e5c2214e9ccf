import type { CallSource } from '../../calls/dispatch.js';
import type { ServerLimits } from '../limits.js';
import type { Ticket } from './ticket.js';

/** What each caller holds of one limit. */
class Shares {
  readonly #byCaller = new Map<string, number>();
  #total = 0;

  constructor(private readonly limit: number) {}

  /** A caller may hold as much as it leaves free, which is half of the limit if it is alone. */
  hasRoomFor(caller: string): boolean {
    return (this.#byCaller.get(caller) ?? 0) <= this.limit - this.#total;
  }

  /** A negative amount gives room back. */
  hold(caller: string, amount: number): void {
    const held = (this.#byCaller.get(caller) ?? 0) + amount;
    this.#total += amount;
    if (held > 0) this.#byCaller.set(caller, held);
    else this.#byCaller.delete(caller);
  }
}

/**
 * Shares out the room that calls take while they wait for a slot. Fair turns would be of no use to a caller whose calls
 * were refused on arrival, because another caller's queue had used up a limit.
 */
export class WaitingRoom {
  readonly #argumentBytes: Shares;
  readonly #connections = new WeakMap<CallSource, { readonly calls: Shares; readonly bytes: Shares }>();

  constructor(private readonly limits: ServerLimits) {
    this.#argumentBytes = new Shares(limits.maxArgumentBytes);
  }

  /** Returns false, and counts nothing, if the ticket's caller already holds its share. */
  enter(ticket: Ticket): boolean {
    const { source, path } = ticket;
    const [peer, caller] = path;
    const connection = source.isShared ? this.#connections.get(source) : undefined;
    if (connection && !(connection.calls.hasRoomFor(caller) && connection.bytes.hasRoomFor(caller))) return false;
    if (!this.#argumentBytes.hasRoomFor(peer + caller)) return false;
    this.#count(ticket, 1);
    return true;
  }

  leave(ticket: Ticket): void {
    this.#count(ticket, -1);
  }

  #count({ source, path: [peer, caller], call: { weight } }: Ticket, sign: 1 | -1): void {
    let connection = this.#connections.get(source);
    if (!connection) {
      connection = { calls: new Shares(this.limits.maxCalls), bytes: new Shares(this.limits.maxBufferedBytes) };
      this.#connections.set(source, connection);
    }
    connection.calls.hold(caller, sign);
    connection.bytes.hold(caller, sign * weight);
    this.#argumentBytes.hold(peer + caller, sign * weight);
  }
}
