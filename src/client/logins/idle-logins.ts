import type { ClientLogin } from './login.js';

const MAX_IDLE_IN_GROUP = 64;

/** Keeps logins that may each serve only one call, as those of scoped grants do, from filling a connection's table. */
export class IdleLogins {
  /** Each group lists its longest idle login first. A login that is in use again stays listed until its turn comes. */
  readonly #groups = new Map<string, Set<ClientLogin>>();

  add(login: ClientLogin): void {
    const { group } = login;
    if (group === undefined) return;
    this.delete(login);
    this.#groups.set(group, (this.#groups.get(group) ?? new Set<ClientLogin>()).add(login));
  }

  delete(login: ClientLogin): void {
    const { group } = login;
    const logins = group === undefined ? undefined : this.#groups.get(group);
    if (logins?.delete(login) && logins.size === 0) this.#groups.delete(group!);
  }

  /** This is not part of `add`, since a login also looks idle between its opening and the sending of its first call. */
  makeRoomIn(group: string): void {
    const logins = this.#groups.get(group) ?? new Set<ClientLogin>();
    for (const login of logins) {
      if (logins.size < MAX_IDLE_IN_GROUP) return;
      this.delete(login);
      if (login.uses === 0) login.retire();
    }
  }
}
