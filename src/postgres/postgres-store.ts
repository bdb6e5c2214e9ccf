import { randomUUID } from 'node:crypto';
import type { Pool, PoolClient } from 'pg';
import type { CurrentCall } from '../access/current-call.js';
import { scopes } from '../calls/node/scopes.js';
import { RECORD_BYTES, type Quota } from '../server/once/quota.js';
import type { OnceClaim, OnceFinding, OnceHold, OnceStore, OnceTransaction } from '../server/once/store.js';
import { SWEEP_ROWS, type HeldClaim, type OnceTable, type Queryable } from './table.js';
import { BorrowedClient, noTransaction } from './transaction.js';

/** Keeps the records of `once` calls in PostgreSQL, for all the replicas that share its table. */
export interface PostgresStore extends OnceStore {
  /** Gives the client for the writes of the `transactional` method that is running. Throws anywhere else. */
  transaction(): PoolClient;
}

const MAINTENANCE_INTERVAL_MS = 2000;
/** Counting reads the whole table, so the next count waits this many times as long as the last count took. */
const COUNT_REST_FACTOR = 100;
const MAX_OWED_WRITES = 10_000;
const MAX_OWED_BYTES = 64 * 1024 ** 2;

export class PostgresOnceStore implements PostgresStore {
  readonly #transactions = new WeakMap<CurrentCall, PoolClient>();
  /** The committed records whose calls are running here. */
  readonly #running = new Set<HeldClaim>();
  /**
   * The writes that failed while the database was down. An entry holds an answer, or nothing if the record is to be
   * removed.
   */
  readonly #owed = new Map<HeldClaim, Uint8Array | undefined>();
  #owedBytes = 0;
  #clockOffset = 0;
  #maintainAt = 0;
  #countAt = 0;

  constructor(
    readonly id: string,
    private readonly pool: Pool,
    private readonly table: OnceTable,
    private readonly quota: Quota,
  ) {}

  now(): number {
    return performance.now() + this.#clockOffset;
  }

  transaction(): PoolClient {
    const call = scopes.getStore()?.call;
    const client = call && this.#transactions.get(call.view);
    if (client) return client;
    throw noTransaction('transaction() works only inside a method that is exported with `transactional: true`');
  }

  async claim(asked: OnceClaim): Promise<OnceHold | OnceFinding> {
    const claim = { ...asked, holder: randomUUID() };
    const finding = await this.#claimOn(this.pool, claim).catch((error: unknown) => {
      // The record may have been made although the reply was lost.
      this.#owe(claim, undefined);
      throw error;
    });
    if (finding) return finding;
    this.#running.add(claim);
    const end = async (answer?: Uint8Array): Promise<void> => {
      this.quota.add(claim.caller, answer?.length ?? -RECORD_BYTES);
      try {
        await this.#write(claim, answer);
      } catch (error) {
        this.#owe(claim, answer);
        throw error;
      } finally {
        this.#running.delete(claim);
      }
    };
    return { state: 'held', finish: end, release: () => end() };
  }

  async claimInTransaction(asked: OnceClaim, call: CurrentCall): Promise<OnceTransaction | OnceFinding> {
    const claim = { ...asked, holder: randomUUID() };
    const borrowed = await BorrowedClient.from(this.pool);
    const finding = await borrowed.orClose(async (client) => {
      await client.query('BEGIN');
      return this.#claimOn(client, claim);
    });
    if (finding) {
      await borrowed.commit();
      return finding;
    }
    this.#transactions.set(call, await borrowed.lendToMethod(call.signal));
    return {
      state: 'held',
      check: () => borrowed.checkMethod(),
      undo: () => borrowed.undoMethod(),
      finish: async (answer) => {
        await borrowed.orClose((client) => this.table.finish(client, claim, answer));
        await borrowed.commit();
        this.quota.add(claim.caller, answer.length);
      },
      release: () => {
        this.quota.add(claim.caller, -RECORD_BYTES);
        return borrowed.rollBack();
      },
    };
  }

  async forget(ids: readonly string[]): Promise<void> {
    for (const { caller, bytes } of await this.table.forget(this.pool, ids)) this.quota.add(caller, -bytes);
  }

  async maintain(): Promise<void> {
    const { pool, table } = this;
    if (performance.now() < this.#maintainAt || pool.ending) return;
    this.#maintainAt = performance.now() + MAINTENANCE_INTERVAL_MS;
    const alive = [...this.#running, ...this.#owed.keys()];
    if (alive.length > 0) await table.renew(pool, alive);
    await this.#payDebts();
    if ((await table.sweep(pool)) === SWEEP_ROWS) this.#maintainAt = 0;
    if (performance.now() < this.#countAt) return;
    // The count is not waited for, since counting a large table must not hold up the next renewal. The sweep reports an
    // outage.
    this.#countAt = Infinity;
    this.measure().catch(() => (this.#countAt = 0));
  }

  /** Reads the database's clock, and what all replicas have stored. */
  async measure(): Promise<void> {
    const borrowed = await BorrowedClient.from(this.pool);
    await borrowed.orClose(async (client) => {
      this.#clockOffset = (await this.table.now(client)) - performance.now();
      const startedAt = performance.now();
      this.quota.reset(...(await this.table.count(client)));
      this.#countAt = performance.now() + COUNT_REST_FACTOR * (performance.now() - startedAt);
    });
    borrowed.giveBack();
  }

  /** Gives nothing if the claim has made the record. */
  async #claimOn(client: Queryable, claim: HeldClaim): Promise<OnceFinding | undefined> {
    const hasRoom = this.quota.reserve(claim.caller);
    let isHeld = false;
    try {
      const finding = await this.table.claim(client, claim, hasRoom);
      isHeld = !finding;
      if (finding !== 'made-late') return finding;
      await this.table.release(client, claim);
      return { state: 'late' };
    } finally {
      if (hasRoom && !isHeld) this.quota.add(claim.caller, -RECORD_BYTES);
    }
  }

  #write(claim: HeldClaim, answer: Uint8Array | undefined): Promise<void> {
    return answer ? this.table.finish(this.pool, claim, answer) : this.table.release(this.pool, claim);
  }

  /** A write that finds no room here is given up, and its record then counts as abandoned. */
  #owe(claim: HeldClaim, answer: Uint8Array | undefined): void {
    const bytes = this.#owedBytes + (answer?.length ?? 0);
    // An outage refuses many claims for each answer that it holds up, so half the places are kept for answers.
    if (this.#owed.size >= MAX_OWED_WRITES / (answer ? 1 : 2) || bytes > MAX_OWED_BYTES) return;
    this.#owed.set(claim, answer);
    this.#owedBytes = bytes;
  }

  /** Runs after the database has answered. A write that fails now, while the database still answers, is given up. */
  async #payDebts(): Promise<void> {
    const stopAt = performance.now() + MAINTENANCE_INTERVAL_MS;
    for (const [claim, answer] of this.#owed) {
      if (performance.now() > stopAt) return;
      await this.#write(claim, answer).catch(() => this.table.now(this.pool));
      this.#owed.delete(claim);
      this.#owedBytes -= answer?.length ?? 0;
    }
  }
}
