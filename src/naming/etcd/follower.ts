import type { Etcd3, IDuplexStream, IEvent, IWatchRequest, IWatchResponse } from 'etcd3';
import { messageOf } from '../../errors.js';
import { backoffMs } from '../../support/backoff.js';
import { systemClock } from '../../support/clock.js';
import { Listeners } from '../../support/listeners.js';
import { printable } from '../../support/text.js';
import { PAGE_SIZE, type NameOwner, type NameStoreWatcher } from '../store/store.js';
import type { Cluster } from './cluster.js';
import { ownerIn, type Keys } from './record.js';

type WatchStream = IDuplexStream<IWatchRequest, IWatchResponse>;

type Interceptor = NonNullable<NonNullable<Parameters<Etcd3['watchClient']['watch']>[0]>['interceptors']>[number];

const CATCH_UP_MS = 1000;

/**
 * Asks the member to end the watch when the member loses its leader. The watch would otherwise stay open and silent.
 * etcd3 takes no metadata for a call, so this interceptor adds the metadata.
 */
const requireLeader: Interceptor = (options, nextCall) => {
  const call = nextCall(options);
  const start = call.start.bind(call);
  call.start = (metadata, listener) => {
    // The metadata is cloned, since all of a member's calls share the original.
    const own = metadata.clone();
    own.set('hasleader', 'true');
    start(own, listener);
  };
  return call as ReturnType<Interceptor>;
};

/** Tells a watcher of every change, through lost connections, compaction and a cluster restored from a backup. */
export class Follower {
  readonly #cluster: Cluster;
  readonly #keys: Keys;
  readonly #watcher: NameStoreWatcher;
  readonly #progress = new Listeners();
  /** The last revision that the watcher has heard of, or `undefined` if the watcher must be told everything anew. */
  #revision: bigint | undefined;
  #stream: WatchStream | undefined;
  #cancelRetry: (() => void) | undefined;
  #failures = 0;
  #stopped = false;

  constructor(cluster: Cluster, keys: Keys, watcher: NameStoreWatcher) {
    this.#cluster = cluster;
    this.#keys = keys;
    this.#watcher = watcher;
  }

  async start(): Promise<void> {
    const { allNames } = this.#keys;
    // A read comes first, since it finds a member that has a leader and renews the login.
    const { header } = await this.#cluster.retrying((member, options) =>
      member.kv.range({ key: allNames.key }, options),
    );
    if (this.#revision === undefined || BigInt(header.revision) < this.#revision) await this.#load(header.revision);
    const stream = await this.#cluster.retrying((member) =>
      member.watchClient.watch({ interceptors: [requireLeader] }),
    );
    stream.on('error', (error) => this.#lost(stream, messageOf(error)));
    stream.on('end', () => this.#lost(stream, 'etcd ended it'));
    stream.on('data', (response) => this.#receive(stream, response));
    if (this.#stopped) return stream.cancel();
    this.#stream = stream;
    const start_revision = String(this.#revision! + 1n);
    stream.write({ create_request: { ...allNames, start_revision, progress_notify: true } });
  }

  stop(): void {
    this.#stopped = true;
    this.#cancelRetry?.();
    this.#endStream();
  }

  /** Waits briefly until the watcher has heard of a revision, so that a registry's policy sees its own changes. */
  reach(revision: bigint): Promise<void> {
    const stream = this.#stream;
    const done = (): boolean => this.#stream !== stream || (this.#revision ?? 0n) >= revision;
    if (!stream || done()) return Promise.resolve();
    return new Promise((resolve) => {
      // A member that is cut off from the others takes some seconds to notice.
      const cancel = systemClock.after(CATCH_UP_MS, () => this.#lost(stream, 'it fell behind'), true);
      const remove = this.#progress.add(() => {
        if (!done()) return;
        cancel();
        remove();
        resolve();
      });
    });
  }

  async #load(revision: string): Promise<void> {
    const bindings: { name: string; id: string; owner: NameOwner }[] = [];
    const request = { ...this.#keys.allNames, revision, limit: PAGE_SIZE };
    for (let more = true; more && !this.#stopped;) {
      const page = await this.#cluster.retrying((member, options) => member.kv.range(request, options));
      for (const { key, value } of page.kvs) {
        const parsed = this.#keys.parse(key);
        if (parsed) bindings.push({ ...parsed, owner: ownerIn(value) });
      }
      more = page.more;
      if (more) request.key = Buffer.concat([page.kvs.at(-1)!.key, Buffer.of(0)]);
    }
    if (!this.#stopped) this.#watcher.reset(bindings);
    this.#revision = BigInt(revision);
  }

  #receive(stream: WatchStream, response: IWatchResponse): void {
    if (stream !== this.#stream) return;
    if (response.canceled) {
      if (response.compact_revision !== '0') this.#revision = undefined;
      return this.#lost(stream, response.cancel_reason || 'its history was compacted');
    }
    if (response.created) return;
    this.#failures = 0;
    for (const event of response.events) this.#tell(event);
    // A response without events is a report of progress.
    this.#revision = BigInt(response.events.at(-1)?.kv.mod_revision ?? response.header.revision);
    this.#progress.notify();
  }

  #tell({ type, kv }: IEvent): void {
    const parsed = this.#keys.parse(kv.key);
    if (!parsed) return;
    if (type === 'Put') this.#watcher.put(parsed.name, parsed.id, ownerIn(kv.value));
    else this.#watcher.remove(parsed.name, parsed.id);
  }

  #lost(stream: WatchStream, why: string): void {
    if (stream !== this.#stream) return;
    this.#endStream();
    this.#retry(why);
  }

  #retry(why: string): void {
    if (this.#stopped) return;
    this.#failures++;
    if (this.#failures === 1) this.#cluster.logger.warn({ why: printable(why) }, 'lost the watch on etcd; retrying');
    const restart = (): void => void this.start().catch((error) => this.#retry(messageOf(error)));
    this.#cancelRetry = systemClock.after(backoffMs(this.#failures, 50, 2000), restart);
  }

  #endStream(): void {
    const stream = this.#stream;
    this.#stream = undefined;
    // The stream is ended first, since etcd3 would take a bare cancellation for a fault and drop the member's
    // connections.
    stream?.end();
    stream?.cancel();
    this.#progress.notify();
  }
}
