import type { Refusal } from '../../wire/failure.js';
import { overLimit } from '../../wire/problems.js';
import type { ServerLimits } from '../limits.js';

/** The connections of one kind that count against `maxConnections` and `maxAnonymousConnections`. */
export class ConnectionCount<Connection> {
  readonly all = new Set<Connection>();
  /** The connections that have shown no credential, the oldest first. */
  readonly #anonymous = new Set<Connection>();

  /** `closeOneIdler` makes room by closing one of the anonymous connections, and returns whether it could. */
  constructor(
    private readonly limits: ServerLimits,
    private readonly closeOneIdler: (anonymous: Iterable<Connection>) => boolean,
  ) {}

  /**
   * Says why there is no room for another connection. Callers with tokens begin anonymous, so idlers must not lock them
   * out.
   */
  noRoomFor(isAnonymous: boolean): Refusal | undefined {
    const full = this.#whyFull(isAnonymous);
    return full && this.closeOneIdler(this.#anonymous) ? undefined : full;
  }

  add(connection: Connection, isAnonymous: boolean): void {
    this.all.add(connection);
    if (isAnonymous) this.#anonymous.add(connection);
  }

  /** The connection has shown a credential. */
  identified(connection: Connection): void {
    this.#anonymous.delete(connection);
  }

  remove(connection: Connection): void {
    this.all.delete(connection);
    this.#anonymous.delete(connection);
  }

  #whyFull(isAnonymous: boolean): Refusal | undefined {
    const { maxConnections, maxAnonymousConnections } = this.limits;
    if (this.all.size >= maxConnections)
      return overLimit('maxConnections', maxConnections, 'the server has too many connections');
    if (!isAnonymous || this.#anonymous.size < maxAnonymousConnections) return undefined;
    return overLimit('maxAnonymousConnections', maxAnonymousConnections, 'too many connections have no credential');
  }
}
