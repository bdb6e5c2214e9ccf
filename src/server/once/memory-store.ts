import { randomBytes } from 'node:crypto';
import { getHeapStatistics } from 'node:v8';
import { systemClock, type Clock } from '../../support/clock.js';
import { checkOptions, invalidArgument } from '../../support/options.js';
import { Quota, RECORD_BYTES, STORE_LIMITS, type OnceStoreLimits } from './quota.js';
import type { OnceClaim, OnceFinding, OnceHold, OnceStore } from './store.js';

/** The options of {@link createMemoryOnceStore}. */
export interface MemoryOnceStoreOptions extends OnceStoreLimits {
  /** The source of time, for tests of expiry. Default: the system's. */
  clock?: Clock;
}

/** A short answer is kept as Latin-1 text, which is cheap to make and keeps no shared buffer alive. */
type StoredBytes = string | Uint8Array;

interface MemoryRecord {
  readonly caller: string;
  readonly fingerprint: string;
  /** The end of `keepMs`, for a chosen key. */
  readonly keptUntil: number;
  /** The latest `until` of the claims on the record. */
  askedUntil: number;
  answer: StoredBytes | undefined;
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
  #automatic = new Map<string, MemoryRecord>();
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
    const records = isChosenKey ? this.#chosen : this.#automatic;
    const now = this.now();
    const found = records.get(id);
    if (found && !hasExpired(found, now)) {
      found.askedUntil = Math.max(found.askedUntil, until);
      const { fingerprint, answer } = found;
      return answer !== undefined
        ? { state: 'answered', fingerprint, answer: bytesOf(answer) }
        : { state: 'running', fingerprint };
    }
    if (found) this.#remove(records, id, found);
    if (now >= until) return { state: 'late' };
    if (!this.quota.reserve(caller)) return { state: 'full' };
    const keptUntil = isChosenKey ? now + this.quota.keepMs : 0;
    const record: MemoryRecord = { caller, fingerprint, keptUntil, askedUntil: until, answer: undefined };
    records.set(id, record);
    return {
      state: 'held',
      finish: (answer) => {
        record.answer = stored(answer);
        this.quota.add(caller, answer.length);
      },
      release: () => this.#remove(isChosenKey ? this.#chosen : this.#automatic, id, record),
    };
  }

  forget(ids: readonly string[]): void {
    for (const id of ids) {
      const record = this.#automatic.get(id);
      if (record?.answer !== undefined) this.#remove(this.#automatic, id, record);
    }
    // V8 moves whatever passes through a long-lived Map to the old heap, which is slow to collect. So a small Map is renewed.
    if (this.#automatic.size <= RENEWAL_FACTOR * ids.length) this.#automatic = new Map(this.#automatic);
  }

  maintain(): void {
    const now = this.now();
    if (now - this.#sweptAt < SWEEP_INTERVAL_MS) return;
    this.#sweptAt = now;
    for (const [id, record] of this.#automatic) if (hasExpired(record, now)) this.#remove(this.#automatic, id, record);
    for (const [id, record] of this.#chosen) {
      if (record.keptUntil > now) break;
      if (hasExpired(record, now)) this.#remove(this.#chosen, id, record);
    }
  }

  #remove(records: Map<string, MemoryRecord>, id: string, { caller, answer }: MemoryRecord): void {
    records.delete(id);
    this.quota.add(caller, -RECORD_BYTES - (answer?.length ?? 0));
  }
}

function stored(answer: Uint8Array): StoredBytes {
  return Buffer.isBuffer(answer) && answer.length < Buffer.poolSize / 2 ? answer.toString('latin1') : answer;
}

function bytesOf(answer: StoredBytes): Uint8Array {
  return typeof answer === 'string' ? Buffer.from(answer, 'latin1') : answer;
}

/** The record of a call that is still running never expires. */
function hasExpired({ keptUntil, askedUntil, answer }: MemoryRecord, now: number): boolean {
  return Math.max(keptUntil, askedUntil) <= now && answer !== undefined;
}
