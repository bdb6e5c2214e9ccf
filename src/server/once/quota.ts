import { checkPositive } from '../../support/options.js';

/** How much a store of `once` records keeps, and for how long. A record counts as 256 bytes and its answer. */
export interface OnceStoreLimits {
  /** How long the record of an `idempotencyKey` is kept. Default: 24 hours. */
  keepMs?: number;
  /** The limit for all records. Default: 256 MiB in memory, and 8 GiB in PostgreSQL. */
  maxBytes?: number;
  /** The limit for the records of one caller. Default: a quarter of `maxBytes`. */
  maxBytesPerCaller?: number;
}

export const STORE_LIMITS = ['keepMs', 'maxBytes', 'maxBytesPerCaller'] as const;
export const RECORD_BYTES = 256;
const DAY_MS = 24 * 60 * 60 * 1000;

/** A store's limits, and how much of them is in use. */
export class Quota {
  readonly keepMs: number;
  readonly #maxBytes: number;
  readonly #maxBytesPerCaller: number;
  #bytes = 0;
  #bytesByCaller = new Map<string, number>();

  constructor(limits: OnceStoreLimits, defaultMaxBytes: number, where: string) {
    for (const name of STORE_LIMITS) checkPositive(limits[name], `${where}: ${name}`);
    this.keepMs = limits.keepMs ?? DAY_MS;
    this.#maxBytes = limits.maxBytes ?? defaultMaxBytes;
    this.#maxBytesPerCaller = limits.maxBytesPerCaller ?? this.#maxBytes / 4;
  }

  /** Counts a new record, if there is room for it. */
  reserve(caller: string): boolean {
    const own = (this.#bytesByCaller.get(caller) ?? 0) + RECORD_BYTES;
    if (own > this.#maxBytesPerCaller || this.#bytes + RECORD_BYTES > this.#maxBytes) return false;
    this.#bytesByCaller.set(caller, own);
    this.#bytes += RECORD_BYTES;
    return true;
  }

  /** Counts an answer, which is kept even past the limit. A negative number takes off what has been removed. */
  add(caller: string, bytes: number): void {
    const own = (this.#bytesByCaller.get(caller) ?? 0) + bytes;
    if (own > 0) this.#bytesByCaller.set(caller, own);
    else this.#bytesByCaller.delete(caller);
    this.#bytes = Math.max(this.#bytes + bytes, 0);
  }

  /** Takes over a count that includes what other processes have stored. */
  reset(bytes: number, bytesByCaller: Map<string, number>): void {
    this.#bytes = bytes;
    this.#bytesByCaller = bytesByCaller;
  }
}
