import { messageOf } from '../../errors.js';
import type { Clock } from '../../support/clock.js';
import type { Logger } from '../../support/logger.js';
import { printable } from '../../support/text.js';
import type { Endpoint } from '../../transport/endpoint.js';
import { addressesOf } from '../../transport/node/addresses.js';
import type { Resolver } from '../platform.js';

// An answer is kept for a fixed time, since the system's resolver does not tell a record's lifetime. That resolver is
// used because it also knows the hosts file and search domains.
const FRESH_MS = 2000;
const MAX_ADDRESSES = 1024;

/** Follows the addresses of a host name. The resolver asks only while its service is in use, and holds no timer. */
export class DnsResolver implements Resolver {
  #endpoints: readonly Endpoint[];
  #answeredAt: number | undefined;
  #running: Promise<void> | undefined;

  constructor(
    private readonly endpoint: Endpoint,
    private readonly clock: Clock,
    private readonly logger: Logger,
  ) {
    this.#endpoints = [endpoint];
  }

  endpoints(): readonly Endpoint[] {
    if (this.#answeredAt !== undefined && this.clock.elapsed() - this.#answeredAt > FRESH_MS) void this.refresh();
    return this.#endpoints;
  }

  async ready(): Promise<void> {
    if (this.#answeredAt === undefined) await this.refresh();
  }

  refresh(): Promise<void> {
    return (this.#running ??= this.#lookUp().finally(() => (this.#running = undefined)));
  }

  async #lookUp(): Promise<void> {
    try {
      this.#adopt((await addressesOf(this.endpoint)).slice(0, MAX_ADDRESSES));
    } catch (error) {
      // The last answer stays, since replicas may outlast an outage of DNS. With no answer yet, dialling the name
      // reports the fault.
      const fields = { host: this.endpoint.host, error: printable(messageOf(error)) };
      this.logger.debug(fields, 'could not resolve a host name; keeping the last answer');
    }
    this.#answeredAt = this.clock.elapsed();
  }

  /** Keeps the endpoints that did not change, and with them all that the client has cached about them. */
  #adopt(addresses: readonly string[]): void {
    const known = new Map(this.#endpoints.map((each) => [each.address, each]));
    // DNS servers shuffle their answers, so a new order is no change.
    if (addresses.length === known.size && addresses.every((address) => known.has(address))) return;
    this.#endpoints = addresses.map((address) => known.get(address) ?? { ...this.endpoint, address });
  }
}

/** Joins the resolvers of several hosts. A host without a resolver stays as it is. */
export function jointResolver(
  urls: readonly Endpoint[],
  resolverOf: (url: Endpoint) => Resolver | undefined,
): Resolver | undefined {
  const byUrl = urls.map(resolverOf);
  const resolvers = byUrl.filter((resolver) => resolver !== undefined);
  if (resolvers.length === 0 || urls.length === 1) return resolvers[0];
  let lists: (readonly Endpoint[])[] = [];
  let all: readonly Endpoint[] = [];
  return {
    endpoints() {
      if (resolvers.every((resolver, index) => resolver.endpoints() === lists[index])) return all;
      lists = resolvers.map((resolver) => resolver.endpoints());
      return (all = [...lists.flat(), ...urls.filter((_, index) => !byUrl[index])]);
    },
    // A host whose lookup hangs holds up no call. Until that host has been resolved, it is dialled by name.
    ready: () => Promise.race(resolvers.map((resolver) => resolver.ready())),
    refresh: async () => void (await Promise.all(resolvers.map((resolver) => resolver.refresh()))),
  };
}
