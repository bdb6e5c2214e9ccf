import { KEY_EXPIRED, NOT_ONCE, OTHER_STORE } from '../../calls/answer-keeper.js';
import type { OutgoingCall } from '../../calls/outgoing-call.js';
import { stableName } from '../../constraints/principal.js';
import type { Target } from '../../references/stub-state.js';
import { warnOfProtection } from '../../support/warning.js';
import type { Failure, Refusal } from '../../wire/failure.js';
import { REPEAT_WINDOW_MS, type OnceKey } from '../../wire/once-key.js';
import type { ClientConnection } from '../connections/connection.js';
import type { Candidate, Plan } from './plan.js';
import type { Replica } from './route.js';

const MAX_PLAIN_METHODS = 1024;

/** The store that each target's chosen keys have gone to, or `null` once a second store has been warned of. */
const stores = new WeakMap<Target, string | null>();

/**
 * The key of one `once` call. Each sending gets a new key until a sending may have run. Later sendings repeat that key.
 */
export class CallKey {
  /** The key of the latest sending, if it had one. */
  #sent: OnceKey | undefined;
  /** The key of the first sending that may have run. */
  #pinned: OnceKey | undefined;
  /** When the key was made, on the clock's `elapsed` scale. */
  #madeAt = 0;
  /** The credential that the call goes under. Under another credential, the server would look for another record. */
  #credential: Candidate['credential'] | undefined;

  constructor(private readonly call: OutgoingCall) {}

  static isNeeded({ stub, method }: OutgoingCall, { hints }: Replica): boolean {
    const isChosen = stub.options.idempotencyKey !== undefined && !stub.target.isProbe;
    return isChosen || hints?.once === true || stub.contract?.methods.get(method)?.once === true;
  }

  /** Whether a sending with the key may have run. */
  get isInDoubt(): boolean {
    return this.#pinned !== undefined;
  }

  /** Whether the call may have run, and can still find out by being sent again. */
  get canRepeat(): boolean {
    return this.isInDoubt && this.call.runtime.clock.elapsed() < this.#madeAt + REPEAT_WINDOW_MS;
  }

  /**
   * A keyed call takes only the best credential. If the token source has failed, the token may have been the best, so
   * none will do.
   */
  mayUse({ candidates, tokenProblem }: Plan, { credential }: Candidate): boolean {
    if (tokenProblem) return false;
    const own = (this.#credential ??= candidates[0]!.credential);
    if (own === credential) return true;
    return own.kind === credential.kind && stableName(own.principals) === stableName(credential.principals);
  }

  /** Why the call must not be sent to this server. */
  refusalOn({ keys }: ClientConnection): Refusal | undefined {
    if (this.#pinned && !this.canRepeat) return KEY_EXPIRED;
    if (this.#pinned) return keys?.offer.store === this.#pinned.store ? undefined : OTHER_STORE;
    return keys || this.call.stub.options.idempotencyKey === undefined ? undefined : NOT_ONCE;
  }

  /** Gives the key for a sending that leaves now. Without a key, the call runs at most once, as any other call does. */
  keyOn({ keys }: ClientConnection, { reference }: Replica, now: number, timeoutMs: number): OnceKey | undefined {
    const { stub, method, mayHaveRun } = this.call;
    const { idempotencyKey } = stub.options;
    if (this.#pinned || !keys || mayHaveRun) return (this.#sent = this.#pinned);
    this.#madeAt = now;
    if (idempotencyKey !== undefined) {
      this.#noteStore(keys.offer.store, reference.name);
      return (this.#sent = keys.chosenKey(idempotencyKey, now, timeoutMs));
    }
    const isPlain = keys.plainMethods.size > 0 && keys.plainMethods.has(`${reference.object}.${method}`);
    return (this.#sent = isPlain ? undefined : keys.automaticKey(now, timeoutMs));
  }

  /** Notes how the latest sending failed. Returns whether the call should go to the same server without a key. */
  failed({ outcome, reason, thrown }: Failure, connection: ClientConnection, { reference }: Replica): boolean {
    const { call } = this;
    const sent = this.#sent;
    if (!sent || this.#pinned || thrown) return false;
    if (outcome === 'unknown') this.#pinned = sent.series === undefined ? sent : { ...sent, number: call.id };
    // The two clocks have drifted apart, and a new connection tells the store's time anew.
    else if (reason === 'key-expired') connection.retire();
    else if (reason === 'not-once' && sent.series !== undefined) {
      const { plainMethods } = connection.keys!;
      if (plainMethods.size >= MAX_PLAIN_METHODS) plainMethods.clear();
      plainMethods.add(`${reference.object}.${call.method}`);
      return true;
    }
    return false;
  }

  /** Only a client can see that a service's replicas do not share their store. */
  #noteStore(store: string, object: string): void {
    const { stub, runtime } = this.call;
    const known = stores.get(stub.target);
    if (known === null || known === store) return;
    stores.set(stub.target, known ? null : store);
    if (known) warnOfProtection(runtime.logger, { object }, 'a second onceStore serves this, so a key can run twice');
  }
}
