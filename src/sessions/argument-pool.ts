import { overLimit } from '../wire/problems.js';

// What a connection may hold even when others have taken all the rest.
const GUARANTEED_BYTES = 64 * 1024;

/**
 * The memory that the arguments of a server's running and waiting calls share. The limits of one connection are not enough:
 * a caller can open another, and a method that hangs keeps its arguments after the connection has gone.
 */
export class ArgumentPool {
  used = 0;

  constructor(private readonly maxBytes: number) {}

  /** Whether a connection that holds this much would do well to take no more for now. */
  isRunningLow(held: number): boolean {
    return this.used > this.maxBytes / 2 && held > GUARANTEED_BYTES / 2;
  }

  /** `held`: what the connection that asks has already. */
  checkRoom(weight: number, held: number): void {
    if (this.used + weight <= this.maxBytes || held + weight <= GUARANTEED_BYTES) return;
    throw overLimit(
      'maxArgumentBytes',
      this.maxBytes,
      "the arguments of the server's running calls take too much memory",
    );
  }
}
