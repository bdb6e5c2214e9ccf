import { overLimit } from '../../wire/problems.js';

// A connection may hold this much even when other connections have filled the pool.
const GUARANTEED_BYTES = 64 * 1024;

/**
 * The memory that the arguments of a server's running and waiting calls share. The limits of one connection are not
 * enough: a caller can open another, and a method that hangs keeps its arguments after the connection has gone.
 */
export class ArgumentPool {
  used = 0;

  constructor(readonly maxBytes: number) {}
}

/** What the calls of one connection, of either kind, hold of a pool. */
export class ArgumentShare {
  held = 0;

  constructor(private readonly pool: ArgumentPool) {}

  /** Whether the connection should take no more calls for now. */
  get isRunningLow(): boolean {
    return this.pool.used > this.pool.maxBytes / 2 && this.held > GUARANTEED_BYTES / 2;
  }

  /** Throws if there is no room for this many more bytes. */
  checkRoom(weight: number): void {
    const { used, maxBytes } = this.pool;
    if (used + weight <= maxBytes || this.held + weight <= GUARANTEED_BYTES) return;
    throw overLimit('maxArgumentBytes', maxBytes, "the arguments of the server's calls take too much memory");
  }

  /** A negative weight gives memory back. */
  hold(weight: number): void {
    this.held += weight;
    this.pool.used += weight;
  }
}
