import { randomBytes } from 'node:crypto';
import type { Login } from '../../access/login.js';
import { KEY_EXPIRED, OTHER_STORE, type AnswerKeeper, type RequestKey } from '../../calls/answer-keeper.js';
import type { KeyedSource, OnceLedger } from '../../calls/dispatch.js';
import type { IncomingCall } from '../../calls/incoming-call.js';
import type { Runtime } from '../../calls/runtime.js';
import { messageOf } from '../../errors.js';
import type { ExportedObject } from '../../exports/exported-object.js';
import { invalidArgument } from '../../support/options.js';
import { printable } from '../../support/text.js';
import { errorOf, type Refusal } from '../../wire/failure.js';
import { CLOCK_ALLOWANCE_MS, MAX_STORE_ID_LENGTH, REPEAT_WINDOW_MS, type OnceOffer } from '../../wire/once-key.js';
import { KeyedCall, STORE_FAILED, type KeyedCalls } from './keyed-call.js';
import { createMemoryOnceStore } from './memory-store.js';
import type { ReceiptBook, Receipts } from './receipts.js';
import { RecordTable } from './record-table.js';
import { fingerprintOf, idOfChosenKey, requesterOf } from './record.js';
import type { OnceStore } from './store.js';

const NEEDS_STORE: Refusal = {
  code: 'UNSUPPORTED_OPERATION',
  reason: 'key-needs-store',
  message: 'an idempotency key needs a server that was given a onceStore, which all its replicas share',
};
const NEEDS_CALLER: Refusal = {
  code: 'UNAUTHENTICATED',
  reason: 'anonymous',
  message: 'an idempotency key needs an authenticated caller; give the client an identity or a token',
};
const MAX_UNTIL_MS = REPEAT_WINDOW_MS + 2 * CLOCK_ALLOWANCE_MS;
const LOG_GAP_MS = 5000;

/** Names the records of a server's `once` calls, and tends the store that keeps the records. */
export class Ledger implements OnceLedger, KeyedCalls, ReceiptBook {
  readonly store: OnceStore;
  readonly running = new RecordTable<KeyedCall>();
  readonly waiting = new Map<string, Set<() => void>>();
  readonly unconfirmed = new Set<Receipts>();
  readonly #wasChosen: boolean;
  #isMaintaining = false;
  #loggedAt = -Infinity;
  #onIdle: (() => void) | undefined;

  constructor(
    private readonly runtime: Runtime,
    store: OnceStore | undefined,
  ) {
    if (store !== undefined) checkStore(store);
    this.store = store ?? createMemoryOnceStore({ clock: runtime.clock });
    this.#wasChosen = store !== undefined;
  }

  /** The offer in a WELCOME. If the store cannot give its time, the wrong time only makes the client reconnect. */
  offer(): { once: OnceOffer } {
    return { once: { store: this.store.id, time: this.#now() ?? 0 } };
  }

  checkExport({ name, methods }: ExportedObject): void {
    for (const method of methods.values()) {
      if (!method.transactional || this.store.claimInTransaction) continue;
      const remedy = 'give the server a onceStore that has transactions, such as createPostgresStore(pool)';
      throw invalidArgument(`${name}.${method.name} is transactional; ${remedy}`);
    }
  }

  refusalOf({ store, key }: RequestKey, login: Login): Refusal | undefined {
    if (store !== undefined && store !== this.store.id) return OTHER_STORE;
    if (key === undefined) return undefined;
    if (!this.#wasChosen) return NEEDS_STORE;
    return login.proof.caller.principals.length > 0 ? undefined : NEEDS_CALLER;
  }

  keeperOf(
    call: IncomingCall,
    key: RequestKey | undefined,
    args: readonly unknown[],
    source: KeyedSource,
  ): AnswerKeeper {
    const requester = requesterOf(call.login.proof, call.method);
    const { caller, fingerprint } = requester;
    const now = this.#now();
    if (now === undefined) throw errorOf(STORE_FAILED);
    const until = key?.until ?? now + REPEAT_WINDOW_MS;
    // A time long past is refused here too, since a store may fail on a time that it cannot express.
    if (!(Math.abs(until - now) <= MAX_UNTIL_MS)) throw errorOf(KEY_EXPIRED);
    if (key?.key !== undefined) {
      const id = idOfChosenKey(requester, key.key);
      const asked = fingerprintOf(requester, args, call.values);
      return new KeyedCall(this, source, call, { id, caller, fingerprint: asked, until, isChosenKey: true }, 'chosen');
    }
    // The caller is in the fingerprint and not in the id, so a repeat under another name is refused instead of run.
    const automatic = key && 'series' in key ? key : undefined;
    const id = automatic ? `${automatic.series}.${automatic.number ?? call.id}` : randomBytes(16).toString('hex');
    const sending = !automatic ? 'unkeyed' : automatic.number === undefined ? 'first' : 'repeat';
    return new KeyedCall(this, source, call, { id, caller, fingerprint, until, isChosenKey: false }, sending);
  }

  /** The calls that hold a record. */
  calls(): IncomingCall[] {
    return [...this.running].map(({ call }) => call);
  }

  ended(keyed: KeyedCall): void {
    this.running.remove(keyed);
    if (this.waiting.size > 0) for (const wake of [...(this.waiting.get(keyed.id) ?? [])]) wake();
    if (this.running.size > 0) return;
    this.running.renew();
    this.#onIdle?.();
  }

  /**
   * Resolves when no call holds a record. Such a call may have lost its connection, and then nothing else waits for it.
   */
  idle(): Promise<void> {
    if (this.running.size === 0) return Promise.resolve();
    return new Promise((done) => (this.#onIdle = done));
  }

  forget(ids: readonly string[]): void {
    void this.#tend(() => this.store.forget(ids));
  }

  tick(): void {
    for (const receipts of this.unconfirmed) receipts.tick();
    if (this.#isMaintaining) return;
    this.#isMaintaining = true;
    void this.#tend(() => this.store.maintain()).then(() => (this.#isMaintaining = false));
  }

  storeFailed(error: unknown): void {
    const { clock, logger } = this.runtime;
    if (clock.elapsed() < this.#loggedAt + LOG_GAP_MS) return;
    this.#loggedAt = clock.elapsed();
    logger.error({ error: printable(messageOf(error)) }, 'the onceStore failed');
  }

  #now(): number | undefined {
    try {
      const now = this.store.now();
      if (!Number.isFinite(now)) throw new Error('now gave no number');
      return now;
    } catch (error) {
      this.storeFailed(error);
      return undefined;
    }
  }

  async #tend(task: () => unknown): Promise<void> {
    try {
      await task();
    } catch (error) {
      this.storeFailed(error);
    }
  }
}

function checkStore(store: OnceStore | null): void {
  const methods = ['now', 'claim', 'forget', 'maintain'] as const;
  const hasId = typeof store?.id === 'string' && store.id.length > 0 && store.id.length <= MAX_STORE_ID_LENGTH;
  if (hasId && methods.every((name) => typeof store[name] === 'function')) return;
  throw invalidArgument(
    'createServer: onceStore must be a OnceStore, such as createMemoryOnceStore() or await createPostgresStore(pool)',
  );
}
