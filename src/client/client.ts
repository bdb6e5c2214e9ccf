import { OWN_TERMS, termsOfLookup } from '../access/outbound.js';
import { messageOf } from '../errors.js';
import { checkContract, type ApiOf, type Contract } from '../exports/contract.js';
import type { Reference } from '../references/reference.js';
import type { RemoteRef } from '../references/remote-ref.js';
import type { Remote } from '../references/remote-types.js';
import { fixedTarget, stubState, type StubState, type Target } from '../references/stub-state.js';
import { refOf, stubFor, underContract } from '../references/stub.js';
import { statsOf, type Stats } from '../sessions/session.js';
import type { Clock } from '../support/clock.js';
import type { Logger } from '../support/logger.js';
import { invalidArgument } from '../support/options.js';
import { remember } from '../support/remember.js';
import type { Stub } from '../support/stub-type.js';
import { printable } from '../support/text.js';
import { endpointAt, type Endpoint } from '../transport/endpoint.js';
import { MAX_SERVICE_NAME_LENGTH } from '../wire/protocol.js';
import type { ClientCore } from './core.js';
import type { Directory, Locator } from './directory.js';
import { serviceEndpoints, serviceTarget } from './service-target.js';

/** A client, apart from its naming. */
export interface BaseClient {
  /** A stub that has the methods of a contract and no others. */
  stub<C extends Contract>(ref: RemoteRef | Stub, contract: C): Remote<ApiOf<C>>;
  /** A stub for a reference. The reference's hosts then count as named by the program, so a token may go to them. */
  stub<T>(ref: RemoteRef<T> | Stub<T> | RemoteRef): Remote<T>;
  /**
   * A stub for what servers export under this contract with `service: true`. It connects on first use, and spreads
   * calls over the addresses of the URL's host, or of a list of URLs. The hosts count as named by the program.
   */
  service<C extends Contract>(url: string | readonly string[], contract: C): Remote<ApiOf<C>>;
  /** A stub for a service, by the export's name. `client.stub` can then give the stub a contract. */
  service<T>(url: string | readonly string[], name: string): Remote<T>;
  /** What is in use now. */
  stats(): Stats;
  /** Withdraws what the client has published, fails the calls under way with `CANCELLED`, and disconnects. */
  close(): Promise<void>;
}

const MAX_KNOWN_ADDRESSES = 64;
const MAX_KNOWN_SERVICES = 1024;

/** Makes a client's stubs, and closes the client. */
export class StubMaker implements BaseClient, Directory {
  readonly clock: Clock;
  readonly logger: Logger;
  readonly #closingTasks = new Set<() => Promise<void> | void>();
  readonly #services = new Map<string, StubState>();
  #closing: Promise<void> | undefined;

  constructor(private readonly core: ClientCore) {
    ({ clock: this.clock, logger: this.logger } = core.settings);
  }

  stub<T>(ref: RemoteRef<T> | Stub<T> | RemoteRef, given?: Contract): Remote<T> {
    const { target, terms, options, contract } = refOf(ref).state;
    if (target.hold?.isCallback)
      throw invalidArgument('a callback can be called only through the stub that it arrived as');
    this.core.planner.nameHosts(target.references().flatMap(({ endpoints }) => endpoints));
    return underContract(stubFor(stubState(target, this.core, terms, options, contract)), given, 'stub');
  }

  service<T>(url: string | readonly string[], given: Contract | string): Remote<T> {
    const endpoints = serviceEndpoints(url);
    const contract = typeof given === 'string' ? undefined : given;
    checkContract(contract, 'service');
    const name = contract?.name ?? given;
    if (typeof name !== 'string' || !name || name.length > MAX_SERVICE_NAME_LENGTH) {
      throw invalidArgument(`service takes a contract, or a name of 1 to ${MAX_SERVICE_NAME_LENGTH} characters`);
    }
    this.core.planner.nameHosts(endpoints);
    // The state is reused, so that a program which makes a stub for each request does not resolve and negotiate each
    // time.
    const key = JSON.stringify([endpoints.map((endpoint) => endpoint.url), name]);
    const state =
      this.#services.get(key) ?? stubState(serviceTarget(this.core.settings, endpoints, name), this.core, OWN_TERMS);
    remember(this.#services, key, state, MAX_KNOWN_SERVICES);
    return stubFor({ ...state, contract });
  }

  wellKnown<T>(object: string, name: string, address: { host: string; port: number } | undefined): Remote<T> {
    const { registries } = this.core.settings;
    const given = address && endpointAt(true, address.host, address.port);
    // An entry of `registries` with the same address says how to reach the address: under which path, or without TLS.
    const endpoints = given
      ? [registries.find(({ host, port }) => host === given.host && port === given.port) ?? given]
      : registries;
    this.core.planner.nameHosts(endpoints);
    const reference = { server: '', object, name, endpoints, methods: new Map(), exchange: [], callable: false };
    const reachedAt = new Map<string, Endpoint>();
    const reached = (server: string, endpoint: Endpoint): void => {
      if (server !== '') remember(reachedAt, server, endpoint, MAX_KNOWN_ADDRESSES);
    };
    return stubFor(stubState({ ...fixedTarget(reference, reachedAt), reached }, this.core, OWN_TERMS));
  }

  located<T>(locator: Locator, via: object): Remote<T> {
    let refs: readonly RemoteRef[] | undefined;
    let references: readonly Reference[] = [];
    const target: Target = {
      references() {
        const current = locator.targets();
        if (current !== refs) references = current.map((ref) => ref.reference);
        refs = current;
        return references;
      },
      replicaSet: JSON.stringify(['name', locator.name, refOf(via as Stub).reference.endpoints.map(({ url }) => url)]),
      refresh: () => locator.refresh(),
      reachedAt: refOf(via as Stub).state.target.reachedAt,
    };
    return stubFor(stubState(target, this.core, termsOfLookup(this.core.ambient())));
  }

  detached<T>(task: () => T): T {
    return this.core.settings.detached(task);
  }

  onClose(task: () => Promise<void> | void): () => void {
    this.#closingTasks.add(task);
    return () => void this.#closingTasks.delete(task);
  }

  stats(): Stats {
    const stats = statsOf(this.core.pool.connections);
    return { ...stats, calls: stats.calls + this.core.waiting.size };
  }

  close(): Promise<void> {
    return (this.#closing ??= this.#close());
  }

  async #close(): Promise<void> {
    for (const outcome of await Promise.allSettled([...this.#closingTasks].map(async (task) => task()))) {
      if (outcome.status === 'rejected')
        this.logger.warn({ error: printable(messageOf(outcome.reason)) }, 'while closing');
    }
    this.core.close();
  }
}
