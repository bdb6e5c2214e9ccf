// A store of `once` records that the replicas share, as they would share PostgreSQL. It keeps the OnceStore interface
// and no more: it drops each record at the first moment that it may, and any step can be slow or fail.
import {
  currentCall,
  type CurrentCall,
  type OnceClaim,
  type OnceFinding,
  type OnceStore,
  type OnceTransaction,
} from 'securecall';
import type { Run } from '../history.js';
import { sleep, type Host } from '../machine/loop.js';
import { Random } from '../machine/random.js';
import type { World } from '../world.js';

export const STEPS = ['claim', 'check', 'undo', 'finish', 'release', 'forget', 'maintain'] as const;
export const TROUBLES = ['fails', 'loses its reply', 'is slow'] as const;

type Step = (typeof STEPS)[number];

interface Row {
  readonly claim: OnceClaim;
  readonly holder: Host;
  /** The port from which its call came. A later connection has a higher one. */
  readonly port: number;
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
  /** How far its clock has jumped, which expires records while their calls can still be repeated. */
  aheadMs = 0;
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
      now: () => {
        if (host.time >= this.sickUntil || !this.#random.chance(0.05)) return host.time + this.aheadMs;
        this.world.history.count('now fails');
        throw new Error('the database has told no time');
      },
      claim: (claim) => this.#claim(host, claim),
      claimInTransaction: (claim, serving) => this.#claim(host, claim, serving),
      forget: (ids) =>
        this.#step('forget', () => ids.forEach((id) => this.#rows.get(id)?.answer && this.#rows.delete(id))),
      // The servers call it all the time, and it has nothing to do.
      maintain: () => (host.time < this.sickUntil ? this.#step('maintain', () => undefined) : undefined),
    };
  }

  async #claim(holder: Host, claim: OnceClaim, serving?: CurrentCall): Promise<OnceTransaction | OnceFinding> {
    const keptUntil = claim.isChosenKey ? Infinity : claim.until;
    const port = Number(currentCall().peer.split(':')[1]);
    const row: Row = { claim, holder, port, keptUntil, inTransaction: serving !== undefined };
    // When a reply is lost, so is the holder's session.
    const lose = (error: unknown): never => {
      row.isLost = true;
      throw error;
    };
    const finding = await this.#step('claim', () => this.#findOrInsert(row)).catch(lose);
    if (finding) return finding;
    if (serving) this.#transactions.set(serving, row);
    const step = (name: Step, effect: () => void) =>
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
    const { history } = this.world;
    const { id, until, isChosenKey } = row.claim;
    const now = row.holder.time + this.aheadMs;
    const found = this.#rows.get(id);
    const isRunning = found && !found.answer && !found.isLost && found.holder.alive;
    const isRolledBack = found && !found.answer && !isRunning && found.inTransaction;
    if (found && (isRunning || (!isRolledBack && now < found.keptUntil))) {
      const { fingerprint } = found.claim;
      history.countIf('first sending came after its repeat', !isChosenKey && row.port < found.port);
      history.countIf('repeat found the answer', !isChosenKey && found.answer);
      history.countIf('repeat waited', isRunning);
      found.keptUntil = Math.max(found.keptUntil, until);
      if (found.answer) return { state: 'answered', fingerprint, answer: found.answer };
      // Nobody else can read a row that has not been committed.
      if (isRunning) return found.inTransaction ? { state: 'running' } : { state: 'running', fingerprint };
      return { state: 'abandoned', fingerprint };
    }
    history.countIf('claim found its record expired', found && !isRolledBack);
    if (now >= until) return { state: 'late' };
    this.#rows.set(id, row);
  }

  async #step<T>(name: Step, effect: () => T): Promise<T> {
    const { loop, history } = this.world;
    const leftMs = this.sickUntil - loop.current.time;
    const fate = leftMs > 0 ? this.#random.pick(['works', 'works', ...TROUBLES]) : 'works';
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
