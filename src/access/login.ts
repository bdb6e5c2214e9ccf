import type { Grant } from '../credentials/grants/grant.js';
import type { Offer } from '../negotiation/offer.js';
import type { Refusal } from '../wire/failure.js';
import type { Caller } from './allow.js';
import type { Rules } from './rules.js';

/** What a verified credential proves. */
export interface Proof {
  readonly caller: Caller;
  /** The facts that hold for calls made with this credential. */
  readonly facts: Offer;
  /** The principals of each service that acts for the caller. */
  readonly hops: readonly (readonly string[])[];
  /** Every name in the certificates of the caller and of those services, proved or not. Only `deny` looks at them. */
  readonly carried?: readonly string[];
  /** The ids by which the caller's token, or the links of the grant, can be revoked. */
  readonly tokenIds?: readonly string[];
  /** The grant under which those services act, if there is a grant. */
  readonly grant?: GrantInUse;
  /** The means that the caller has given this server to call in the caller's name. */
  readonly leave?: Leave;
  /** Why the caller could not have delegated to this server. */
  readonly cannotDelegate?: string;
  /** Says why the proof no longer holds, if it has expired or been revoked. Every call asks, so this must be cheap. */
  lapse(now: number): Refusal | undefined;
}

/** A grant together with its checks from admission.ts. The grant carries them so that the browser bundle need not. */
export interface GrantInUse extends Grant {
  checkCall(method: string, server: Offer['server'], now: number): Refusal | undefined;
  checkArguments(method: string, args: readonly unknown[]): Refusal | undefined;
}

/** The means to call as someone else. */
export interface Leave {
  /** A grant that names this server. If there is no grant, the caller's token is exchanged. */
  readonly grant?: Grant;
  exchangedToken?(audience: string | undefined): ExchangedToken;
}

/** The token with which a server acts for one caller at one audience. */
export interface ExchangedToken {
  get(): Promise<string>;
  /** The next server has refused the token, so `get` exchanges again. */
  refused(): void;
}

/** A credential that was verified once, and that calls then cite by its number. */
export class Login {
  loggedOut = false;
  hasDeparted = false;
  #proof: Proof;
  #passed: WeakSet<Rules> | undefined;
  #onDeparture: Set<() => void> | undefined;

  constructor(proof: Proof) {
    this.#proof = proof;
  }

  get proof(): Proof {
    return this.#proof;
  }

  /** The constant rules that this proof has passed. */
  get passed(): WeakSet<Rules> {
    return (this.#passed ??= new WeakSet());
  }

  renew(proof: Proof): void {
    this.#proof = proof;
    this.#passed = undefined;
  }

  /** Tells `listener` when the caller logs out or loses its connection. Returns what removes the listener. */
  onDeparture(listener: () => void): () => void {
    if (!this.hasDeparted) (this.#onDeparture ??= new Set()).add(listener);
    return () => void this.#onDeparture?.delete(listener);
  }

  /** Notes that no new call will cite this login. Calls that are running may go on. */
  depart(): void {
    this.hasDeparted = true;
    for (const listener of this.#onDeparture ?? []) listener();
    this.#onDeparture = undefined;
  }
}
