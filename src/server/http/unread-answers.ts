import type { Caller } from '../../access/allow.js';
import type { Logger } from '../../support/logger.js';

/** Room is made for many answers at once, since finding whose to drop means looking at every connection. */
const SHARE_KEPT = 0.75;

/** A connection, as far as its unread answers are concerned. */
export interface AnswerHolder {
  readonly socket: { destroy(): void };
  readonly gate: { readonly peer: string };
  readonly caller: Caller | undefined;
  unreadBytes: number;
  unreadSince: number;
}

interface HeldAnswers {
  bytes: number;
  /** The connection that has waited longest comes last. */
  readonly connections: AnswerHolder[];
}

/**
 * The memory of the answers that HTTP callers have yet to read. The limit is shared, since a caller can always open
 * another connection.
 */
export class UnreadAnswers {
  #bytes = 0;
  #turns = 0;

  constructor(
    private readonly maxBytes: number,
    private readonly connections: () => Iterable<AnswerHolder>,
    private readonly logger: Logger,
  ) {}

  /** Counts bytes that were written to a connection, which may close that connection or others. */
  add(connection: AnswerHolder, bytes: number): void {
    if (connection.unreadBytes === 0) connection.unreadSince = this.#turns++;
    connection.unreadBytes += bytes;
    this.#bytes += bytes;
    // One answer is bounded by maxMessageBytes, and must get through however low this limit is.
    if (this.#bytes > this.maxBytes && this.#bytes > bytes) this.#makeRoom(connection);
  }

  /** The system has taken these bytes, or the connection has closed. */
  remove(connection: AnswerHolder, bytes = connection.unreadBytes): void {
    const counted = Math.min(bytes, connection.unreadBytes);
    connection.unreadBytes -= counted;
    this.#bytes -= counted;
  }

  /** Closes the connections of the caller who holds the most, so that one caller cannot crowd out the others. */
  #makeRoom(newest: AnswerHolder): void {
    const callers = this.#byCaller();
    let closed = 0;
    while (this.#bytes > this.maxBytes * SHARE_KEPT && callers.length > 0) {
      const largest = callers.pop()!;
      const connection = largest.connections.pop()!;
      if (connection === newest && connection.unreadBytes === this.#bytes) break;
      largest.bytes -= connection.unreadBytes;
      this.remove(connection);
      connection.socket.destroy();
      closed++;
      if (largest.connections.length === 0) continue;
      callers.splice(callers.findLastIndex((other) => byClaim(other, largest) <= 0) + 1, 0, largest);
    }
    if (closed === 0) return;
    const message = 'HTTP connections were closed, as their unread answers took more than limits.maxUnreadBytes';
    this.logger.warn({ closed, maxUnreadBytes: this.maxBytes }, message);
  }

  /** Groups the connections by caller. The caller who is first to lose a connection comes last. */
  #byCaller(): HeldAnswers[] {
    const holding = [...this.connections()].filter(({ unreadBytes }) => unreadBytes > 0);
    const callers = new Map<string, HeldAnswers>();
    for (const connection of holding.sort((one, other) => other.unreadSince - one.unreadSince)) {
      const name = connection.caller?.principals.join(' ') || connection.gate.peer.replace(/:\d+$/, '');
      const holdings = callers.get(name) ?? { bytes: 0, connections: [] };
      holdings.bytes += connection.unreadBytes;
      holdings.connections.push(connection);
      callers.set(name, holdings);
    }
    return [...callers.values()].sort(byClaim);
  }
}

function byClaim(one: HeldAnswers, other: HeldAnswers): number {
  return one.bytes - other.bytes || other.connections.at(-1)!.unreadSince - one.connections.at(-1)!.unreadSince;
}
