import type { ICompare, IKeyValue, IRequestOp } from 'etcd3';
import { RemoteError } from '../../errors.js';
import type { NamePage } from '../protocol.js';
import {
  cursorExpired,
  PAGE_SIZE,
  type NameStoreChange,
  type NameEntry,
  type NameStoreWatcher,
} from '../store/store.js';
import type { Cluster } from './cluster.js';
import { isRevisionGone } from './errors.js';
import { Follower } from './follower.js';
import { deleteWhileFull } from './full-store.js';
import { dropLease, grantLease, renewLease } from './leases.js';
import type { EtcdStore } from './options.js';
import { decodeRecord, encodeRecord, type Keys } from './record.js';
import { Transactions } from './transactions.js';

interface EtcdEntry extends NameEntry {
  readonly revision: string;
  /** The stored keys, by binding id. */
  readonly stored: ReadonlyMap<string, IKeyValue>;
}

const NO_LEASE = '0';
const CURSOR = /^([1-9]\d{0,17}):([\w-]{1,8192})$/;

export class EtcdNameStore implements EtcdStore {
  readonly #cluster: Cluster;
  readonly #keys: Keys;
  readonly #transactions: Transactions;
  readonly #followers = new Set<Follower>();

  constructor(cluster: Cluster, keys: Keys) {
    this.#cluster = cluster;
    this.#keys = keys;
    this.#transactions = new Transactions(cluster, keys);
  }

  async read(name: string): Promise<EtcdEntry> {
    const range = this.#keys.ofName(name);
    const { kvs, header } = await this.#cluster.retrying((member, options) => member.kv.range(range, options));
    const stored = new Map(kvs.map((kv) => [kv.key.subarray(range.key.length).toString(), kv]));
    const bindings = [...stored].map(([id, { value }]) => decodeRecord(name, id, value));
    return { name, bindings, revision: header.revision, stored };
  }

  async commit(changes: readonly NameStoreChange[]): Promise<boolean> {
    const guards: ICompare[] = [];
    const operations: IRequestOp[] = [];
    const removed: IKeyValue[] = [];
    const granted: string[] = [];
    const vacated: string[] = [];
    for (const change of changes) {
      const { put, remove = [] } = change;
      const entry = change.entry as EtcdEntry;
      guards.push(...this.#unchanged(entry));
      if (put) {
        const lease = put.leaseMs === null ? NO_LEASE : await grantLease(this.#cluster, put.leaseMs);
        const key = this.#keys.ofBinding(entry.name, put.id);
        operations.push({ request_put: { key, value: encodeRecord(put), lease } });
        granted.push(lease);
      }
      for (const [id, stored] of entry.stored) {
        if (remove.includes(id)) removed.push(stored);
        if (remove.includes(id) || id === put?.id) vacated.push(stored.lease);
      }
    }
    operations.push(...removed.map(({ key }) => ({ request_delete_range: { key } })));
    const revision = await this.#transactions.run(guards, operations).catch((error: unknown) => {
      const isFull = error instanceof RemoteError && error.reason === 'store-full';
      if (!isFull || changes.some(({ put }) => put)) throw error;
      return deleteWhileFull(this.#cluster, guards, removed);
    });
    for (const lease of revision === undefined ? granted : vacated) {
      if (lease !== NO_LEASE) dropLease(this.#cluster, lease);
    }
    if (revision === undefined) return false;
    await Promise.all([...this.#followers].map((follower) => follower.reach(revision)));
    return true;
  }

  async renew(entry: NameEntry, id: string): Promise<boolean> {
    const lease = (entry as EtcdEntry).stored.get(id)?.lease;
    return lease !== undefined && (lease === NO_LEASE || renewLease(this.#cluster, lease));
  }

  /** A cursor is the snapshot's revision, and the rest of the key at which to go on. */
  async list(cursor: string | null): Promise<NamePage> {
    const [, revision, rest = ''] = cursor === null ? [] : (CURSOR.exec(cursor) ?? []);
    if (cursor !== null && revision === undefined) throw cursorExpired();
    const { key: start, range_end } = this.#keys.allNames;
    const key = Buffer.concat([start, Buffer.from(rest, 'base64url')]);
    const request = { key, range_end, revision, limit: PAGE_SIZE, keys_only: true };
    const { kvs, more, header } = await this.#cluster
      .retrying((member, options) => member.kv.range(request, options))
      .catch((error: unknown) => {
        throw error instanceof RemoteError && isRevisionGone(error.cause) ? cursorExpired() : error;
      });
    const names = [...new Set(kvs.flatMap((kv) => this.#keys.parse(kv.key)?.name ?? []))];
    if (!more) return { names, next: null };
    const after = this.#keyAfter(kvs.at(-1)!.key).subarray(start.length);
    return { names, next: `${revision ?? header.revision}:${after.toString('base64url')}` };
  }

  async watch(watcher: NameStoreWatcher): Promise<() => void> {
    const follower = new Follower(this.#cluster, this.#keys, watcher);
    const stop = (): void => {
      this.#followers.delete(follower);
      follower.stop();
    };
    this.#followers.add(follower);
    await follower.start().catch((error: unknown) => {
      stop();
      throw error;
    });
    return stop;
  }

  close(): Promise<void> {
    for (const follower of this.#followers) follower.stop();
    this.#followers.clear();
    this.#cluster.close();
    return Promise.resolve();
  }

  /** Guards that hold if nothing was written under the name since it was read, and nothing that was there has gone. */
  #unchanged({ name, revision, stored }: EtcdEntry): ICompare[] {
    return [
      { ...this.#keys.ofName(name), target: 'Mod', result: 'Less', mod_revision: String(BigInt(revision) + 1n) },
      ...[...stored.values()].map(({ key, mod_revision }): ICompare => ({
        key,
        target: 'Mod',
        result: 'Equal',
        mod_revision,
      })),
    ];
  }

  /** Gives the first key past all the replicas of this name, so that no name is on two pages. */
  #keyAfter(key: Buffer): Buffer {
    const parsed = this.#keys.parse(key);
    return parsed ? this.#keys.ofName(parsed.name).range_end : Buffer.concat([key, Buffer.of(0)]);
  }
}
