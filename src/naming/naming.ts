import type { Directory } from '../client/directory.js';
import { MalformedURLError, RemoteError } from '../errors.js';
import type { ApiOf, Contract } from '../exports/contract.js';
import type { RemoteRef } from '../references/remote-ref.js';
import type { Remote } from '../references/remote-types.js';
import { refOf, underContract } from '../references/stub.js';
import type { Stub } from '../support/stub-type.js';
import { listNames } from './list-names.js';
import { NameLocator } from './locator.js';
import { REGISTRY_ID, type RegistryProtocol } from './protocol.js';
import { publish, type Publication, type Publisher, type PublishOptions } from './publication.js';
import { RegistryLink } from './registry-link.js';
import { formatNameUrl, parseNameUrl, parseRegistryUrl, type RegistryAddress } from './url.js';

/**
 * Names at a registry, as URLs: `//host:port/name`. The host defaults to the local host and the port to 1099;
 * a bare `name` goes to the client's `registries`. Wherever a reference is taken, a stub will do.
 */
export interface Naming {
  /** A stub that follows the name, and has the methods of a contract and no others. */
  lookup<C extends Contract>(url: string, contract: C): Promise<Remote<ApiOf<C>>>;
  /** A stub that follows the name. The stub finds a server that has moved, and spreads calls over replicas. */
  lookup<T>(url: string): Promise<Remote<T>>;
  /** A sorted snapshot of the names at `//host:port`, as URLs. Default: the client's `registries`. */
  list(registryUrl?: string): Promise<string[]>;
  /** Binds a free name, until it is unbound. */
  bind(url: string, ref: RemoteRef | Stub): Promise<void>;
  /** Binds a name that the registry at `//host:port` generates, and gives its URL. */
  bindGenerated(registryUrl: string, ref: RemoteRef | Stub): Promise<string>;
  /** Binds a name, in the place of whatever the caller had bound to it. */
  rebind(url: string, ref: RemoteRef | Stub): Promise<void>;
  /** Frees a name. */
  unbind(url: string): Promise<void>;
  /** Moves a binding to a free name at the same registry, in one step. `newUrl` may be a bare name. */
  rename(url: string, newUrl: string): Promise<void>;
  /**
   * Binds a name under a lease and keeps it bound, until the name is withdrawn or the client or the object's server
   * closes.
   */
  publish(url: string, ref: RemoteRef | Stub, options?: PublishOptions): Promise<Publication>;
}

const MAX_LINKS = 64;

/** Makes `client.naming`. */
export function createNaming(directory: Directory): Naming {
  const links = new Map<string, RegistryLink>();

  function linkTo(address: RegistryAddress | undefined): RegistryLink {
    const key = formatNameUrl({ address, name: '' });
    let link = links.get(key);
    if (!link) {
      link = new RegistryLink(directory.wellKnown<RegistryProtocol>(REGISTRY_ID, REGISTRY_ID, address));
      if (links.size >= MAX_LINKS) links.clear();
      links.set(key, link);
    }
    return link;
  }

  return {
    async lookup<T>(url: string, contract?: Contract) {
      const { address, name } = parseNameUrl(url);
      const { foreground, background, stub } = linkTo(address);
      const locator = new NameLocator(name, await foreground.lookup(name), () => background.lookup(name), directory);
      return underContract<T>(directory.located(locator, stub), contract, 'lookup');
    },

    async list(registryUrl = '') {
      const address = parseRegistryUrl(registryUrl);
      const names = await listNames((cursor) => linkTo(address).foreground.list(cursor));
      return names.map((name) => formatNameUrl({ address, name }));
    },

    async bind(url, ref) {
      const { address, name } = parseNameUrl(url);
      await linkTo(address).foreground.bind(name, refOf(ref).toJSON());
    },

    async bindGenerated(registryUrl, ref) {
      const address = parseRegistryUrl(registryUrl);
      const name: unknown = await linkTo(address).foreground.bindGenerated(refOf(ref).toJSON());
      if (typeof name === 'string' && name.isWellFormed()) return formatNameUrl({ address, name });
      throw new RemoteError('PROTOCOL_ERROR', 'The registry did not send a name', { outcome: 'ran' });
    },

    async rebind(url, ref) {
      const { address, name } = parseNameUrl(url);
      await linkTo(address).foreground.rebind(name, refOf(ref).toJSON());
    },

    async unbind(url) {
      const { address, name } = parseNameUrl(url);
      await linkTo(address).foreground.unbind(name);
    },

    async rename(url, newUrl) {
      const from = parseNameUrl(url);
      const to = parseNameUrl(newUrl);
      if (to.address && (to.address.host !== from.address?.host || to.address.port !== from.address.port)) {
        throw new MalformedURLError('A name cannot move to another registry; give the new name without a host');
      }
      await linkTo(from.address).foreground.rename(from.name, to.name);
    },

    async publish(url, ref, options) {
      const { address, name } = parseNameUrl(url);
      const { foreground, background } = linkTo(address);
      const publisher: Publisher = {
        clock: directory.clock,
        logger: directory.logger,
        detached: (task) => directory.detached(task),
        onClose: (task) => directory.onClose(task),
        foreground,
        background,
      };
      return publish(publisher, name, refOf(ref), options);
    },
  };
}
