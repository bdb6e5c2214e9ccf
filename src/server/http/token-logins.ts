import { createHash } from 'node:crypto';
import { Login } from '../../access/login.js';
import type { MaybeAsync } from '../../support/maybe-async.js';
import type { Handshake } from '../authentication/handshake.js';
import type { Services } from '../connections/connection.js';

interface Verified {
  readonly handshake: Handshake;
  readonly login: Login;
  /** The token's length, which stands for the claims that it keeps in memory. */
  readonly size: number;
}

/**
 * Whether a proof that rests on one handshake also holds for the other. Equal chains are one object while they are in
 * use.
 */
export function isSameHandshake(one: Handshake, other: Handshake): boolean {
  return (
    one.certificate === other.certificate &&
    one.proxy === other.proxy &&
    one.postQuantum === other.postQuantum &&
    one.secure === other.secure &&
    (one.server === other.server || JSON.stringify(one.server) === JSON.stringify(other.server))
  );
}

/**
 * The logins of verified tokens, so that a signature is checked once and not for each request. The tokens are not kept.
 */
export class TokenLogins {
  readonly #verified = new Map<string, Verified>();
  #bytes = 0;

  constructor(private readonly services: Services) {}

  get size(): number {
    return this.#verified.size;
  }

  loginOf(handshake: Handshake, token: string): MaybeAsync<Login> {
    const key = `${createHash('sha256').update(token).digest('base64')} ${handshake.certificate?.thumbprint}`;
    const known = this.#verified.get(key);
    // Each call asks the proof whether the token has expired or been revoked since.
    if (known && isSameHandshake(known.handshake, handshake)) return known.login;
    return this.#verify(key, handshake, token);
  }

  clear(): void {
    this.#verified.clear();
    this.#bytes = 0;
  }

  async #verify(key: string, handshake: Handshake, token: string): Promise<Login> {
    const { authenticator, runtime } = this.services;
    const { maxLogins, maxBufferedBytes } = runtime.limits;
    const login = new Login((await authenticator.login(handshake, { token })).proof);
    this.#forget(key);
    this.#verified.set(key, { handshake, login, size: token.length });
    this.#bytes += token.length;
    for (const oldest of this.#verified.keys()) {
      if (this.#verified.size <= maxLogins && this.#bytes <= maxBufferedBytes) break;
      this.#forget(oldest);
    }
    return login;
  }

  #forget(key: string): void {
    this.#bytes -= this.#verified.get(key)?.size ?? 0;
    this.#verified.delete(key);
  }
}
