import { randomBytes } from 'node:crypto';
import { getHeapStatistics } from 'node:v8';
import { systemClock, type Clock } from '../../support/clock.js';
import { checkOptions, invalidArgument } from '../../support/options.js';
import { Quota, RECORD_BYTES, STORE_LIMITS, type OnceStoreLimits } from './quota.js';
import { RecordTable } from './record-table.js';
import type { OnceClaim, OnceFinding, OnceHold, OnceStore } from './store.js';

/** The options of {@link createMemoryOnceStore}. */
export interface MemoryOnceStoreOptions extends OnceStoreLimits {
  /** The source of time, for tests of expiry. Default: the system's. */
  clock?: Clock;
}

/** A short answer that stays is turned into Latin-1 text, so that it keeps no shared buffer alive. */
type StoredBytes = string | Uint8Array;

/** This is a class, since V8 would learn to put an object literal straight into the old heap, which is slow to collect. */
class MemoryRecord {
  answer: StoredBytes | undefined;

  constructor(
    readonly id: string,
    readonly caller: string,
    readonly fingerprint: string,
    readonly isChosenKey: boolean,
    /** The end of `keepMs`, for a chosen key. */
    readonly keptUntil: number,
    /** The latest `until` of the claims on the record. */
    public askedUntil: number,
  ) {}
}

const WHERE = 'createMemoryOnceStore';
const DEFAULT_MAX_BYTES = Math.min(256 * 1024 ** 2, getHeapStatistics().heap_size_limit / 8);
const SWEEP_INTERVAL_MS = 1000;
const RENEWAL_FACTOR = 4;

/** Keeps the records of `once` calls in memory. The records end with the process, and replicas do not share them. */
export function createMemoryOnceStore(options: MemoryOnceStoreOptions = {}): OnceStore {
  checkOptions(options, [...STORE_LIMITS, 'clock'], WHERE);
  const { clock = systemClock } = options;
  if (typeof clock?.elapsed !== 'function') throw invalidArgument(`${WHERE}: clock must have the method elapsed`);
  return new MemoryOnceStore(new Quota(options, DEFAULT_MAX_BYTES, WHERE), clock);
}

class MemoryOnceStore implements OnceStore {
  readonly id = randomBytes(16).toString('base64url');
  /** The records of automatic keys, which expire within minutes and in any order. */
  readonly #automatic = new RecordTable<MemoryRecord>();
  /** The records of chosen keys, whose `keepMs` ends in the order in which they were made. */
  readonly #chosen = new Map<string, MemoryRecord>();
  readonly #startedAt: number;
  #sweptAt = 0;

  constructor(
    private readonly quota: Quota,
    private readonly clock: Clock,
  ) {
    this.#startedAt = clock.elapsed();
  }

  now(): number {
    return this.clock.elapsed() - this.#startedAt;
  }

  claim({ id, caller, fingerprint, until, isChosenKey }: OnceClaim): OnceHold | OnceFinding {
    const now = this.now();
    const found = isChosenKey ? this.#chosen.get(id) : this.#automatic.get(id);
    if (found && !hasExpired(found, now)) {
      found.askedUntil = Math.max(found.askedUntil, until);
      const { fingerprint, answer } = found;
      return answer !== undefined
        ? { state: 'answered', fingerprint, answer: bytesOf(answer) }
        : { state: 'running', fingerprint };
    }
    if (found) this.#remove(found);
    if (now >= until) return { state: 'late' };
    if (!this.quota.reserve(caller)) return { state: 'full' };
    const keptUntil = isChosenKey ? now + this.quota.keepMs : 0;
    const record = new MemoryRecord(id, caller, fingerprint, isChosenKey, keptUntil, until);
    if (isChosenKey) this.#chosen.set(id, record);
    else this.#automatic.add(record);
    return {
      state: 'held',
      finish: (answer) => {
        // Most automatic records are forgotten within moments, and the sweep compacts the rest.
        record.answer = isChosenKey ? compacted(answer) : answer;
        this.quota.add(caller, answer.length);
      },
      release: () => this.#remove(record),
    };
  }

  forget(ids: readonly string[]): void {
    for (const id of ids) {
      const record = this.#automatic.get(id);
      if (record?.answer !== undefined) this.#remove(record);
    }
    // Renewing copies the table, so only a small table is renewed.
    if (this.#automatic.size <= RENEWAL_FACTOR * ids.length) this.#automatic.renew();
  }

  maintain(): void {
    const now = this.now();
    if (now - this.#sweptAt < SWEEP_INTERVAL_MS) return;
    this.#sweptAt = now;
    for (const record of this.#automatic) {
      if (hasExpired(record, now)) this.#remove(record);
      else record.answer &&= compacted(record.answer);
    }
    for (const record of this.#chosen.values()) {
      if (record.keptUntil > now) break;
      if (hasExpired(record, now)) this.#remove(record);
    }
  }

  #remove(record: MemoryRecord): void {
    if (record.isChosenKey) this.#chosen.delete(record.id);
    else this.#automatic.remove(record);
    this.quota.add(record.caller, -RECORD_BYTES - (record.answer?.length ?? 0));
  }
}

function compacted(answer: StoredBytes): StoredBytes {
  return Buffer.isBuffer(answer) && answer.length < Buffer.poolSize / 2 ? answer.toString('latin1') : answer;
}

function bytesOf(answer: StoredBytes): Uint8Array {
  return typeof answer === 'string' ? Buffer.from(answer, 'latin1') : answer;
}

/** The record of a call that is still running never expires. */
function hasExpired({ keptUntil, askedUntil, answer }: MemoryRecord, now: number): boolean {
  return Math.max(keptUntil, askedUntil) <= now && answer !== undefined;
}
