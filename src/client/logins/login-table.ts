import type { Runtime } from '../../calls/runtime.js';
import { RemoteError } from '../../errors.js';
import type { Session } from '../../sessions/session.js';
import { IdTable } from '../../support/id-table.js';
import { isRecord } from '../../support/options.js';
import { errorOf, parseFailure, type Refusal } from '../../wire/failure.js';
import type { Message } from '../../wire/message.js';
import { malformed, overLimit } from '../../wire/problems.js';
import { CERTIFICATE_LOGIN, Kind } from '../../wire/protocol.js';
import { pack } from '../../wire/writer.js';
import { IdleLogins } from './idle-logins.js';
import { LoginQueue } from './login-queue.js';
import { LOGIN_MOVED, RefusalAllowance } from './refusal-allowance.js';
import { ClientLogin, groupOf, type LoginHolder, type LoginRequest, type LoginSource } from './login.js';

// A refusal is remembered for this long, so that the refused credential is not sent again for every call.
const REFUSAL_MEMORY_MS = 1000;
const MAX_REMEMBERED_REFUSALS = 1024;
const LOGGED_OUT: Refusal = { code: 'CONNECTION_LOST', reason: undefined, message: 'the login is no longer in use' };

/** The tokens and grants that a client has presented on one connection. */
export class ClientLoginTable implements LoginHolder {
  readonly runtime: Runtime;
  maxLogins = Infinity;
  /** The logins, in the order of their last use by a new stub or plan. */
  readonly #byKey = new Map<string, ClientLogin>();
  readonly #byId = new IdTable<ClientLogin>();
  readonly #asking = new Map<number, { resolve(validForMs: number): void; reject(error: RemoteError): void }>();
  readonly #refusals = new Map<string, { error: RemoteError; until: number }>();
  readonly #idle = new IdleLogins();
  readonly #queue: LoginQueue;
  #allowance: RefusalAllowance | undefined;
  #lastId = CERTIFICATE_LOGIN;

  constructor(
    private readonly session: Session,
    readonly peer: string,
  ) {
    this.runtime = session.runtime;
    const full = (): RemoteError => overLimit('maxLogins', this.maxLogins, 'too many logins are in use');
    this.#queue = new LoginQueue(session, (source) => this.#take(source), full);
  }

  get size(): number {
    return this.#byId.size;
  }

  /** Keeps the connection short of the number of refusals in a row at which the server would close it. */
  limitRefusals(maxFailedLogins: number, spent: () => void): void {
    this.#allowance = new RefusalAllowance(maxFailedLogins, spent);
  }

  has(login: ClientLogin): boolean {
    return this.#byId.get(login.id) === login;
  }

  /** The caller must call `use(-1)` on the result. */
  async obtain(source: LoginSource): Promise<ClientLogin> {
    const skipsQueue = this.#queue.isEmpty || this.#byKey.has(source.key);
    const login = (skipsQueue && this.#take(source)) || (await this.#queue.join(source));
    try {
      await login.ready;
      return login;
    } catch (error) {
      login.use(-1);
      login.retire();
      if (isOutOfRoom(error) && this.#shrink()) return this.obtain(source);
      throw error;
    }
  }

  async ask({ id, source }: ClientLogin, fields: LoginRequest['fields'], renewing: boolean): Promise<number> {
    const { clock } = this.runtime;
    const stamp = `${source.key} ${fields.token ?? fields.actAs?.at(-1) ?? ''}`;
    const refused = this.#refusals.size > 0 ? this.#refusals.get(stamp) : undefined;
    if (refused && clock.elapsed() < refused.until) throw refused.error;
    if (this.#allowance) await this.#allowance.turn(renewing);
    try {
      const validForMs = await this.#send(id, fields);
      this.#allowance?.answered('accepted');
      return validForMs;
    } catch (error) {
      const isOutage = this.session.ended || (error as RemoteError).code === 'UNAVAILABLE';
      this.#allowance?.answered(isOutage ? 'uncounted' : 'refused');
      if (isOutOfRoom(error) || !this.#byId.get(id)) throw error;
      if (this.#refusals.size >= MAX_REMEMBERED_REFUSALS) this.#refusals.clear();
      this.#refusals.set(stamp, { error: error as RemoteError, until: clock.elapsed() + REFUSAL_MEMORY_MS });
      throw error;
    }
  }

  answered(message: Message): void {
    const head = message.head();
    if (!isRecord(head)) throw malformed('the answer to a login must be an object');
    if (head.reason === LOGIN_MOVED.reason) throw malformed('a server cannot refuse a login as moved');
    const asking = this.#asking.get(message.id);
    if (typeof head.validForMs === 'number' && !Number.isNaN(head.validForMs)) asking?.resolve(head.validForMs);
    else asking?.reject(errorOf(parseFailure(head)));
    this.#asking.delete(message.id);
  }

  unlist(login: ClientLogin): void {
    this.#idle.delete(login);
    if (this.#byKey.get(login.source.key) === login) this.#byKey.delete(login.source.key);
  }

  unused(login: ClientLogin): void {
    this.#queue.nudge();
    if (!this.has(login)) return;
    if (login.open) return this.#idle.add(login);
    const { id } = login;
    this.#byId.remove(login);
    login.removed();
    this.session.outbox.write(Kind.LOGOUT, 0, id);
    // The server does not answer a renewal that is logged out.
    this.#asking.get(id)?.reject(errorOf(LOGGED_OUT));
    this.#asking.delete(id);
  }

  endAll(why: Refusal): void {
    for (const login of this.#byId.list()) {
      login.removed();
      this.#byId.remove(login);
    }
    this.#byKey.clear();
    for (const asking of this.#asking.values()) asking.reject(interrupted(why));
    this.#queue.rejectAll(interrupted(why));
  }

  async #send(id: number, fields: LoginRequest['fields']): Promise<number> {
    const { session } = this;
    if (session.ended) throw interrupted(session.ended);
    if (!this.#byId.get(id)) throw errorOf(LOGGED_OUT);
    session.outbox.write(Kind.LOGIN, 0, id, pack(fields));
    session.usage.work(1);
    try {
      return await new Promise((resolve, reject) => this.#asking.set(id, { resolve, reject }));
    } finally {
      session.usage.work(-1);
    }
  }

  #take(source: LoginSource): ClientLogin | undefined {
    const login = this.#byKey.get(source.key) ?? this.#create(source);
    if (!login) return undefined;
    this.#byKey.delete(source.key);
    this.#byKey.set(source.key, login);
    login.use(1);
    return login;
  }

  #create(source: LoginSource): ClientLogin | undefined {
    const group = groupOf(source);
    if (group !== undefined) this.#idle.makeRoomIn(group);
    for (const login of this.#byKey.values()) {
      if (this.size < this.maxLogins) break;
      if (login.uses === 0) login.retire();
    }
    if (this.size >= this.maxLogins) return undefined;
    this.#lastId = this.#byId.freeId(this.#lastId, CERTIFICATE_LOGIN + 1);
    const login = new ClientLogin(this, this.#lastId, source);
    this.#byId.add(login);
    return login;
  }

  /**
   * Lowers `maxLogins` to the present count, since large credentials have filled the server's table before the stated
   * count.
   */
  #shrink(): boolean {
    const accepted = this.#byId.list().filter(({ open }) => open).length;
    if (accepted > 0) this.maxLogins = Math.min(this.maxLogins, accepted);
    return accepted > 0;
  }
}

function isOutOfRoom(error: unknown): boolean {
  return error instanceof RemoteError && error.reason === 'logins-too-large';
}

/**
 * Makes the error for a login that was cut off. A server that closes a connection in good order, or over other users'
 * logins, has said nothing against this credential.
 */
function interrupted({ code, reason, message }: Refusal): RemoteError {
  // A server that does not state its limit may have a lower limit than the default.
  if (reason === 'max-failed-logins') return errorOf(LOGIN_MOVED);
  return errorOf({ code: code === 'UNAVAILABLE' ? 'CONNECTION_LOST' : code, reason, message });
}
