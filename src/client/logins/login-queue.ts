import type { RemoteError } from '../../errors.js';
import type { ConnectionLink } from '../../streams/link.js';
import type { ClientLogin, LoginSource } from './login.js';

interface Waiter {
  readonly source: LoginSource;
  resolve(login: ClientLogin): void;
  reject(error: RemoteError): void;
}

// The waiters give up if the queue stands still for this long, since logins that streams hold may never come free.
const STALL_MS = 5000;

/** The callers who wait, in order, for a place in a full login table. They wait for as long as the queue moves. */
export class LoginQueue {
  readonly #waiters = new Set<Waiter>();
  #advancing = false;
  #cancelTimer: (() => void) | undefined;

  /** `take` gives the login for a source if the table has room. `full` makes the error for giving up. */
  constructor(
    private readonly link: ConnectionLink,
    private readonly take: (source: LoginSource) => ClientLogin | undefined,
    private readonly full: () => RemoteError,
  ) {}

  get isEmpty(): boolean {
    return this.#waiters.size === 0;
  }

  join(source: LoginSource): Promise<ClientLogin> {
    if (this.#waiters.size >= this.link.runtime.limits.maxCalls) return Promise.reject(this.full());
    return new Promise((resolve, reject) => {
      this.#waiters.add({ source, resolve, reject });
      if (this.#waiters.size === 1) this.#restartTimer();
    });
  }

  /** Advances the queue, since a place may have come free. */
  nudge(): void {
    if (this.isEmpty || this.#advancing) return;
    this.#advancing = true;
    // The queue advances in a later turn, since a login looks unused between its opening and the sending of its first
    // call.
    void this.link.outbox.writable().then(() => this.#advance());
  }

  rejectAll(error: RemoteError): void {
    for (const waiter of this.#waiters) waiter.reject(error);
    this.#waiters.clear();
    this.#cancelTimer?.();
  }

  #advance(): void {
    const before = this.#waiters.size;
    for (const waiter of this.#waiters) {
      const login = this.take(waiter.source);
      if (!login) break;
      this.#waiters.delete(waiter);
      waiter.resolve(login);
    }
    this.#advancing = false;
    if (this.#waiters.size < before) this.#restartTimer();
  }

  #restartTimer(): void {
    const { runtime } = this.link;
    this.#cancelTimer?.();
    if (!this.isEmpty) {
      this.#cancelTimer = runtime.detached(() => runtime.clock.after(STALL_MS, () => this.rejectAll(this.full())));
    }
  }
}
