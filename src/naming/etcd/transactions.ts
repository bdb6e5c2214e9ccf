import type { ICompare, IRequestOp } from 'etcd3';
import { RemoteError } from '../../errors.js';
import { systemClock } from '../../support/clock.js';
import { outcomeUnknown, type Cluster } from './cluster.js';
import { isDenied, isFull, isLeaseGone, isLoginStale, isTooLarge } from './errors.js';
import type { Keys } from './record.js';

const LEASE_SHARED_MS = 30_000;
const APPLIED = Buffer.from('applied');
const ABANDONED = Buffer.from('abandoned');

/**
 * Runs transactions at most once, and learns their fate when the answer is lost.
 *
 * Each transaction writes a receipt, and applies only if the receipt is absent. After a failure, a second transaction
 * either finds the receipt or takes its key, after which the first can never apply, however late it arrives. Receipts
 * expire with a lease. A transaction that arrives even later names a lease that is gone, so etcd refuses it.
 */
export class Transactions {
  readonly #cluster: Cluster;
  readonly #keys: Keys;
  #lease: { id: Promise<string>; until: number } | undefined;

  constructor(cluster: Cluster, keys: Keys) {
    this.#cluster = cluster;
    this.#keys = keys;
  }

  /** Gives the revision at which the operations were applied, or `undefined` if they were not and never will be. */
  async run(guards: ICompare[], operations: IRequestOp[]): Promise<bigint | undefined> {
    const key = this.#keys.ofReceipt(crypto.randomUUID());
    const lease = await this.#receiptLease();
    const request = {
      compare: [...guards, absent(key)],
      success: [...operations, { request_put: { key, value: APPLIED, lease } }],
    };
    try {
      const { succeeded, header } = await this.#cluster.once((member, options) => member.kv.txn(request, options));
      return succeeded ? BigInt(header.revision) : undefined;
    } catch (error) {
      if (error instanceof RemoteError) throw error;
      if (isDenied(error) || isTooLarge(error)) throw this.#cluster.failure(error);
      if (isFull(error)) return this.#appliedThoughFull(key, error);
      if (isLoginStale(error)) return undefined;
      if (!isLeaseGone(error)) return this.#settle(key, lease);
      this.#lease = undefined;
      return undefined;
    }
  }

  async #settle(key: Buffer, lease: string): Promise<bigint | undefined> {
    const request = {
      compare: [absent(key)],
      success: [{ request_put: { key, value: ABANDONED, lease } }],
      failure: [{ request_range: { key } }],
    };
    try {
      const { succeeded, responses } = await this.#cluster.retrying((member, options) =>
        member.kv.txn(request, options),
      );
      const receipt = succeeded ? undefined : responses[0]?.response_range.kvs[0];
      return receipt?.value.equals(APPLIED) ? BigInt(receipt.mod_revision) : undefined;
    } catch (cause) {
      throw outcomeUnknown(cause);
    }
  }

  /** A transaction that was accepted just before the store filled up is applied, and yet answered with "no space". */
  async #appliedThoughFull(key: Buffer, refusal: unknown): Promise<bigint> {
    const { kvs } = await this.#cluster
      .retrying((member, options) => member.kv.range({ key }, options))
      .catch((cause: unknown) => Promise.reject(outcomeUnknown(cause)));
    if (kvs[0]) return BigInt(kvs[0].mod_revision);
    throw this.#cluster.failure(refusal);
  }

  #receiptLease(): Promise<string> {
    if (this.#lease && systemClock.elapsed() < this.#lease.until) return this.#lease.id;
    // The last receipt on a lease must outlive the attempt to read it.
    const TTL = Math.ceil((2 * LEASE_SHARED_MS + 2 * this.#cluster.timeoutMs) / 1000);
    const id = this.#cluster
      .retrying((member, options) => member.leaseClient.leaseGrant({ TTL }, options))
      .then(({ ID }) => ID);
    id.catch(() => (this.#lease = undefined));
    this.#lease = { id, until: systemClock.elapsed() + LEASE_SHARED_MS };
    return id;
  }
}

function absent(key: Buffer): ICompare {
  return { key, target: 'Create', result: 'Equal', create_revision: 0 };
}
