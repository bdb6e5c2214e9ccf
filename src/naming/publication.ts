import type { Directory } from '../client/directory.js';
import { messageOf } from '../errors.js';
import { localServers } from '../exports/local-objects.js';
import type { RemoteRef } from '../references/remote-ref.js';
import { backoffMs } from '../support/backoff.js';
import { checkOptions, checkType } from '../support/options.js';
import { printable } from '../support/text.js';
import { checkLeaseMs, type LeaseTerms, type RegistryProtocol } from './protocol.js';

/** How a name is published. */
export interface PublishOptions {
  /** How long the name outlives a publisher that dies; from 100 ms to an hour. Default: 10,000. */
  leaseMs?: number;
  /** Whether this is one of several servers under the name. Default: `false`. */
  replica?: boolean;
}

/** A name that the library keeps bound. */
export interface Publication {
  /** Stops renewing and removes the binding. If the registry cannot be told, this rejects and the lease runs out. */
  withdraw(): Promise<void>;
}

export type Leasing = Pick<RegistryProtocol, 'publish' | 'renew' | 'withdraw'>;

/** The client or server on whose behalf a name is kept bound. */
export interface Publisher extends Pick<Directory, 'clock' | 'logger' | 'detached' | 'onClose'> {
  /** The registry, for the first request. */
  foreground: Leasing;
  /** The registry for later requests, with a short limit on each call. */
  background: Leasing;
}

const DEFAULT_LEASE_MS = 10_000;
const RENEWALS_PER_LEASE = 4;

/** Binds a name under a lease, and keeps it bound until it is withdrawn or the publisher or the object ends. */
export async function publish(
  publisher: Publisher,
  name: string,
  ref: RemoteRef,
  options: PublishOptions = {},
): Promise<Publication> {
  checkOptions(options, ['leaseMs', 'replica'], 'publish');
  const { leaseMs = DEFAULT_LEASE_MS, replica = false } = options;
  checkLeaseMs(leaseMs);
  checkType(replica, 'boolean', 'publish: replica');
  const keeper = new LeaseKeeper(publisher, name, ref, { id: crypto.randomUUID(), leaseMs, replica });
  await keeper.start();
  return { withdraw: () => keeper.withdraw() };
}

class LeaseKeeper {
  readonly #publisher: Publisher;
  readonly #name: string;
  readonly #ref: RemoteRef;
  readonly #terms: LeaseTerms;
  #unhook: ((() => void) | undefined)[] = [];
  #cancelTimer: (() => void) | undefined;
  /** The request that could bind the name, which a withdrawal must not overtake. */
  #binding: Promise<unknown> = Promise.resolve();
  #withdrawal: Promise<void> | undefined;
  #failures = 0;

  constructor(publisher: Publisher, name: string, ref: RemoteRef, terms: LeaseTerms) {
    this.#publisher = publisher;
    this.#name = name;
    this.#ref = ref;
    this.#terms = terms;
  }

  async start(): Promise<void> {
    const end = (): Promise<void> => this.withdraw().catch((error) => this.#warn('could not withdraw a name', error));
    const { server, object } = this.#ref.reference;
    this.#unhook = [this.#publisher.onClose(end), localServers.get(server)?.onExportEnd(object, end)];
    try {
      // Only this first request replaces a binding. Two live servers would otherwise take the name from each other for
      // ever.
      await this.#bind(this.#publisher.foreground, true);
    } catch (error) {
      this.#stop();
      throw error;
    }
    this.#schedule();
  }

  withdraw(): Promise<void> {
    return (this.#withdrawal ??= this.#publisher.detached(async () => {
      this.#cancelTimer?.();
      try {
        await this.#binding;
        await this.#publisher.background.withdraw(this.#name, this.#terms.id);
      } finally {
        // The hooks stay until now, since a close that begins meanwhile must still wait for the withdrawal.
        this.#stop();
      }
    }));
  }

  #stop(): void {
    for (const unhook of this.#unhook.splice(0)) unhook?.();
  }

  #bind(registry: Leasing, replace: boolean): Promise<void> {
    const request = registry.publish(this.#name, this.#ref.toJSON(), { ...this.#terms, replace });
    this.#binding = request.catch(() => undefined);
    return request;
  }

  #schedule(): void {
    if (this.#withdrawal) return;
    const intervalMs = this.#terms.leaseMs / RENEWALS_PER_LEASE;
    const delayMs = this.#failures === 0 ? intervalMs : backoffMs(this.#failures, 100, intervalMs);
    this.#cancelTimer = this.#publisher.clock.after(delayMs, () => void this.#publisher.detached(() => this.#renew()));
  }

  async #renew(): Promise<void> {
    try {
      const registry = this.#publisher.background;
      if (!(await registry.renew(this.#name, this.#terms.id)) && !this.#withdrawal) {
        await this.#bind(registry, false);
        this.#publisher.logger.info({ name: printable(this.#name) }, 'published a name again');
      }
      this.#failures = 0;
    } catch (error) {
      this.#failures++;
      if (this.#failures === 1 && !this.#withdrawal) this.#warn('could not keep a name published; retrying', error);
    }
    this.#schedule();
  }

  #warn(message: string, error: unknown): void {
    this.#publisher.logger.warn({ name: printable(this.#name), error: printable(messageOf(error)) }, message);
  }
}
