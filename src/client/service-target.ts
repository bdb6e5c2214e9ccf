import { parseReference, type Reference } from '../references/reference.js';
import { NO_ADDRESSES, type ServiceHints, type Target } from '../references/stub-state.js';
import { invalidArgument } from '../support/options.js';
import { parseEndpoint, type Endpoint } from '../transport/endpoint.js';
import { malformed } from '../wire/problems.js';
import { DESCRIBE_METHOD, serviceId } from '../wire/protocol.js';
import type { Settings } from './options.js';

const FRESH_MS = 1000;
const MAX_URLS = 64;

/** Gives the endpoints of the URLs that `client.service` was given, sorted and without repeats. */
export function serviceEndpoints(urls: string | readonly string[]): Endpoint[] {
  const list: readonly unknown[] = Array.isArray(urls) ? urls : [urls];
  if (list.length === 0 || list.length > MAX_URLS) throw invalidArgument(`service takes 1 to ${MAX_URLS} URLs`);
  const byUrl = new Map(Array.from(list, parseEndpoint).map((endpoint) => [endpoint.url, endpoint]));
  const endpoints = [...byUrl.keys()].sort().map((url) => byUrl.get(url)!);
  // With a mix, whoever can break a TLS connection could push calls onto a plain connection.
  if (endpoints.some(({ tls }) => tls !== endpoints[0]!.tls)) {
    throw invalidArgument('service: either all of the URLs use TLS, or none does');
  }
  return endpoints;
}

/** A service, as one replica for each address of its hosts. Which server process answers there does not matter. */
export function serviceTarget(settings: Settings, urls: readonly Endpoint[], name: string): Target {
  const { clock } = settings;
  const resolver = settings.platform.resolverFor?.(urls, settings.logger);
  const blank = { version: 1, server: '', object: serviceId(name), name, endpoints: [], methods: {} };
  const referenceWith = (hints: object): Reference => parseReference({ ...blank, ...hints }, 'on-use');

  function replicasOf(reference: Reference): Target['references'] {
    let endpoints: readonly Endpoint[] = [];
    let replicas: readonly Reference[] = [];
    return () => {
      const current = resolver?.endpoints() ?? urls;
      if (current === endpoints) return replicas;
      const known = new Map(replicas.map((each) => [each.endpoints[0], each]));
      endpoints = current;
      replicas = current.map((at) => known.get(at) ?? { ...reference, endpoints: [at] });
      return replicas;
    };
  }

  const replicaSet = JSON.stringify(['service', name, urls.map(({ url }) => url)]);
  const shared = { replicaSet, reachedAt: NO_ADDRESSES, refresh: resolver && (() => resolver.refresh()) };
  const asking = replicasOf(referenceWith({ methods: { [DESCRIBE_METHOD]: { idempotent: true } } }));
  let references = replicasOf(referenceWith({}));
  const service: ServiceHints = {
    learnedAt: undefined,
    refreshedAt: -Infinity,
    async probe() {
      await resolver?.ready();
      return { ...shared, references: asking, service, isProbe: true };
    },
    learn(answer) {
      try {
        // The answer may say only how to call. It cannot change the address or the object.
        const { methods, exchange } = JSON.parse(answer as string) as Record<string, unknown>;
        references = replicasOf(referenceWith({ methods, exchange }));
      } catch {
        throw malformed("the service's description cannot be read");
      }
      service.learnedAt = clock.elapsed();
    },
  };
  const refresh: Target['refresh'] = async (code) => {
    // The hints are fetched again, since the server may have dropped the requirement and an unsent call would not learn
    // so.
    if (code === 'UNSUPPORTED_CONSTRAINT' && clock.elapsed() - (service.learnedAt ?? Infinity) > FRESH_MS)
      service.learnedAt = undefined;
    await resolver?.refresh();
  };
  return { ...shared, references: () => references(), refresh, service };
}
