/** What one connection is busy with, and the memory that it holds. */
export class Usage {
  /** Calls, started streams and the like that are under way. */
  busy = 0;
  /** The bytes that were received and are still in use. */
  bufferedBytes = 0;
  /** Whether any work has begun or ended since this was last cleared. */
  touched = true;

  /** `changed` is called when `busy` has left or reached zero, or something held has been let go. */
  constructor(private readonly changed: () => void) {}

  /** Counts work that begins (1) or ends (-1); 0 says only that something held was let go. */
  work(change: number): void {
    this.touched = true;
    this.busy += change;
    if (this.busy === 0 || this.busy === change) this.changed();
  }
}
