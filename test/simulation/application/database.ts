// A store of `once` records that the replicas share, as they would share PostgreSQL. It keeps the OnceStore interface
// and no more: it drops each record at the first moment that it may, and any step can be slow or fail.
import type { CurrentCall, OnceClaim, OnceFinding, OnceStore, OnceTransaction } from 'securecall';
import type { Run } from '../history.js';
import { sleep, type Host } from '../machine/loop.js';
import { Random } from '../machine/random.js';
import type { World } from '../world.js';

interface Row {
  readonly claim: OnceClaim;
  readonly holder: Host;
  readonly inTransaction: boolean;
  keptUntil: number;
  /** The run whose writes commit with the row. */
  writer?: Run;
  answer?: Uint8Array;
  /** Whether its holder has given up on it without an answer. */
  isLost?: boolean;
}

export class Database {
  /** Until then, a step may fail before or after it takes effect, or be held up until then. */
  sickUntil = 0;
  readonly #rows = new Map<string, Row>();
  readonly #transactions = new WeakMap<CurrentCall, Row>();
  readonly #random: Random;

  constructor(private readonly world: World) {
    this.#random = new Random(world.seed, 'database');
  }

  /** Notes that a `transactional` method has written through its call's transaction. */
  write(serving: CurrentCall, run: Run): void {
    run.inTransaction = true;
    this.#transactions.get(serving)!.writer = run;
  }

  storeFor(host: Host): OnceStore {
    return {
      id: 'database',
      now: () => host.time,
      claim: (claim) => this.#claim(host, claim),
      claimInTransaction: (claim, serving) => this.#claim(host, claim, serving),
      forget: (ids) =>
        this.#step('forget', () => ids.forEach((id) => this.#rows.get(id)?.answer && this.#rows.delete(id))),
      maintain() {},
    };
  }

  async #claim(holder: Host, claim: OnceClaim, serving?: CurrentCall): Promise<OnceTransaction | OnceFinding> {
    const keptUntil = claim.isChosenKey ? Infinity : claim.until;
    const row: Row = { claim, holder, keptUntil, inTransaction: serving !== undefined };
    // When a reply is lost, so is the holder's session.
    const lose = (error: unknown): never => {
      row.isLost = true;
      throw error;
    };
    const finding = await this.#step('claim', () => this.#findOrInsert(row)).catch(lose);
    if (finding) return finding;
    if (serving) this.#transactions.set(serving, row);
    const step = (name: string, effect: () => void) =>
      this.#step(name, () => {
        if (row.isLost && row.inTransaction) throw new Error('the transaction has been rolled back');
        effect();
      }).catch(lose);
    return {
      state: 'held',
      check: () => step('check', () => undefined),
      undo: () => step('undo', () => (row.writer = undefined)),
      finish: (answer) =>
        step('finish', () => {
          row.answer = answer;
          if (row.writer) row.writer.committedAt = holder.time;
        }),
      release: () =>
        step('release', () => !row.answer && this.#rows.get(claim.id) === row && this.#rows.delete(claim.id)),
    };
  }

  #findOrInsert(row: Row): OnceFinding | undefined {
    const { id, until } = row.claim;
    const now = row.holder.time;
    const found = this.#rows.get(id);
    const isRunning = found && !found.answer && !found.isLost && found.holder.alive;
    const isRolledBack = found && !found.answer && !isRunning && found.inTransaction;
    if (found && (isRunning || (!isRolledBack && now < found.keptUntil))) {
      const { fingerprint } = found.claim;
      found.keptUntil = Math.max(found.keptUntil, until);
      if (found.answer) return { state: 'answered', fingerprint, answer: found.answer };
      // Nobody else can read a row that has not been committed.
      if (isRunning) return found.inTransaction ? { state: 'running' } : { state: 'running', fingerprint };
      return { state: 'abandoned', fingerprint };
    }
    if (now >= until) return { state: 'late' };
    this.#rows.set(id, row);
  }

  async #step<T>(name: string, effect: () => T): Promise<T> {
    const { loop, history } = this.world;
    const leftMs = this.sickUntil - loop.current.time;
    const fate = leftMs > 0 ? this.#random.pick(['works', 'works', 'fails', 'loses its reply', 'is slow']) : 'works';
    if (fate !== 'works') {
      loop.note(`the store's ${name} ${fate}`);
      history.count(`${name} ${fate}`);
    }
    const isSlowThere = this.#random.chance(0.5);
    await sleep(fate === 'is slow' && isSlowThere ? leftMs : this.#random.between(1, 5));
    if (fate === 'fails') throw new Error('the database is down');
    const result = effect();
    await sleep(fate === 'is slow' && !isSlowThere ? leftMs : this.#random.between(1, 5));
    if (fate === 'loses its reply') throw new Error('the connection to the database was lost');
    return result;
  }
}
