import type { Login } from '../../access/login.js';
import type { Runtime } from '../../calls/runtime.js';
import { messageOf, type RemoteError } from '../../errors.js';
import type { GrantWindow } from '../../negotiation/offer.js';
import { printable } from '../../support/text.js';

export interface LoginRequest {
  readonly fields: { token?: string; actAs?: readonly string[]; grant?: readonly string[]; exchange?: true };
  /** The window of the delegation that the request gives. */
  readonly window?: GrantWindow;
}

/** Makes the request for one login, at first and for each renewal. */
export interface LoginSource {
  readonly key: string;
  /** Only a few idle logins of one group are kept. By default a login is in no group. */
  readonly group?: string;
  /** The caller in whose name the login is made, if any. The login ends when that caller has left. */
  readonly actsFor?: Login | undefined;
  /** Called when the table has let go of the login. */
  readonly ended?: (() => void) | undefined;
  /** The server has refused what `prepare` gave. */
  refused?(): void;
  /** `renewing` is the login that is being renewed, and is absent for the first request. */
  prepare(renewing: ClientLogin | undefined): Promise<LoginRequest>;
}

/** A login as the calls that cite its number see it. */
export interface LoginHandle {
  readonly id: number;
  readonly open: boolean;
  /** A call begins (1) or stops (-1) relying on the login. */
  use(change: number): void;
  /** The server no longer accepts the login. Absent for the two logins that every connection has. */
  refused?(): void;
}

/** What a login needs of the table that holds it. */
export interface LoginHolder {
  readonly runtime: Runtime;
  readonly peer: string;
  has(login: ClientLogin): boolean;
  /** Sends a login, and gives the time for which the server says that the login is valid. */
  ask(login: ClientLogin, fields: LoginRequest['fields'], renewing: boolean): Promise<number>;
  /** Keeps new calls from getting the login. */
  unlist(login: ClientLogin): void;
  /** No call relies on the login any more. A retired login is logged out, and any other may give up its place. */
  unused(login: ClientLogin): void;
}

const RENEW_AFTER_FRACTION = 0.7;
const MIN_RENEWAL_GAP_MS = 50;
/** The group of the logins for work that goes on in the name of callers who have left. */
const DEPARTED = 'departed';

export function groupOf({ actsFor, group }: LoginSource): string | undefined {
  return actsFor?.hasDeparted ? DEPARTED : group;
}

/** A token or grant that the server has verified. The login is renewed in band, but only while a call relies on it. */
export class ClientLogin implements LoginHandle {
  open = false;
  uses = 0;
  window: GrantWindow | undefined;
  readonly ready: Promise<void>;
  /** The login's group among the idle logins. */
  group: string | undefined;
  /** Whether the renewal fell due while no call relied on the login, and so is left to the next call. */
  #overdue = false;
  #retired = false;
  #sent = '';
  #expiresAt = 0;
  #renewing: Promise<void> | undefined;
  #cancelTimer: (() => void) | undefined;
  readonly #forgetCaller: (() => void) | undefined;

  constructor(
    private readonly table: LoginHolder,
    readonly id: number,
    readonly source: LoginSource,
  ) {
    this.group = groupOf(source);
    this.#forgetCaller = source.actsFor?.onDeparture(() => {
      if (this.open) this.retire();
      else this.group = DEPARTED;
    });
    // A login outlasts the request that first needed it, and must not keep that request in memory.
    this.ready = table.runtime.detached(() => this.#send(false).then(() => void (this.open = !this.#retired)));
  }

  use(change: number): void {
    this.uses += change;
    if (this.uses === 0) this.table.unused(this);
    else if (this.#overdue) this.#renewInBackground();
  }

  /** Keeps new calls off the login, which is logged out when its last call has ended. */
  retire(): void {
    this.open = false;
    this.#retired = true;
    this.table.unlist(this);
    if (this.uses === 0) this.table.unused(this);
  }

  refused(): void {
    this.source.refused?.();
    this.retire();
  }

  renew(): Promise<void> {
    return (this.#renewing ??= this.#send(true).finally(() => (this.#renewing = undefined)));
  }

  /** The table has let go of the login. */
  removed(): void {
    this.#cancelTimer?.();
    this.#forgetCaller?.();
    this.source.ended?.();
  }

  async #send(renewing: boolean): Promise<void> {
    const { fields, window } = await this.source.prepare(renewing ? this : undefined);
    const text = fields.token ?? JSON.stringify(fields);
    if (text === this.#sent) return this.#schedule(0.5);
    const sentAt = this.table.runtime.clock.elapsed();
    const validForMs = await this.table.ask(this, fields, renewing).catch((error: RemoteError) => {
      if (error.code === 'UNAUTHENTICATED') this.source.refused?.();
      throw error;
    });
    this.#sent = text;
    this.window = window;
    // A grant that was signed under a fast clock seems to the server to last longer, so the client's clock also bounds
    // it.
    this.#expiresAt = sentAt + Math.min(validForMs, (window?.notAfter ?? Infinity) - this.table.runtime.clock.now());
    this.#schedule(RENEW_AFTER_FRACTION);
  }

  /** Looks at the login again after this fraction of the time that it has left. */
  #schedule(fraction: number): void {
    const { runtime } = this.table;
    this.#cancelTimer?.();
    if (!this.table.has(this)) return;
    const delayMs = Math.max((this.#expiresAt - runtime.clock.elapsed()) * fraction, MIN_RENEWAL_GAP_MS);
    this.#cancelTimer = runtime.detached(() => runtime.clock.after(delayMs, () => this.#due()));
  }

  #due(): void {
    const expired = this.table.runtime.clock.elapsed() >= this.#expiresAt;
    if (expired || this.#overdue) return this.retire();
    if (this.uses > 0) return this.#renewInBackground();
    this.#overdue = true;
    this.#schedule(RENEW_AFTER_FRACTION);
  }

  #renewInBackground(): void {
    const { runtime } = this.table;
    this.#overdue = false;
    // This timer looks at the login again at its expiry, in case the renewal never ends.
    this.#schedule(1);
    runtime
      .detached(() => this.renew())
      .catch((error) => {
        if (!this.table.has(this)) return;
        const fields = { peer: this.table.peer, error: printable(messageOf(error)) };
        runtime.logger.warn(fields, 'could not renew a login; the old credential stays in use');
        this.#schedule(0.5);
      });
  }
}
