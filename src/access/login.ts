import type { Grant } from '../credentials/grants/grant.js';
import type { Offer } from '../negotiation/offer.js';
import type { Refusal } from '../wire/failure.js';
import type { Caller } from './allow.js';
import type { Rules } from './rules.js';

/** What a verified credential proves. */
export interface Proof {
  readonly caller: Caller;
  /** What really holds for calls made with it. */
  readonly facts: Offer;
  /** The principals of each service that acts for the caller. */
  readonly hops: readonly (readonly string[])[];
  /** Every name in the certificates of the caller and of those services, proved or not. Only `deny` looks at them. */
  readonly carried?: readonly string[];
  /** The ids by which its token, or the links of its grant, can be revoked. */
  readonly tokenIds?: readonly string[];
  /** The grant under which they act, if they act under one. */
  readonly grant?: GrantInUse;
  /** What the caller has given this server leave to do in its name. */
  readonly leave?: Leave;
  /** Why it could not have given any. */
  readonly cannotDelegate?: string;
  /** Why it no longer holds: it has expired or been revoked. Cheap, since every call asks. */
  lapse(now: number): Refusal | undefined;
}

/** A grant with its checks, which admission.ts makes. They come with the grant, so that a browser does without them. */
export interface GrantInUse extends Grant {
  checkCall(method: string, server: Offer['server'], now: number): Refusal | undefined;
  checkArguments(method: string, args: readonly unknown[]): Refusal | undefined;
}

/** The means to call as someone else. */
export interface Leave {
  /** A grant that names this server; without one, the caller's token is exchanged. */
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

  /** No new call will cite this login, though calls that are running may go on. */
  depart(): void {
    this.hasDeparted = true;
    for (const listener of this.#onDeparture ?? []) listener();
    this.#onDeparture = undefined;
  }
}
