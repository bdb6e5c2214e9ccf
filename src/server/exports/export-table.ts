import { randomBytes } from 'node:crypto';
import { OWN_TERMS } from '../../access/outbound.js';
import type { ReferenceRule } from '../../access/reference-rule.js';
import { defaults, type Rules } from '../../access/rules.js';
import type { Runtime } from '../../calls/runtime.js';
import { describeMethod } from '../../contracts/describe.js';
import { warnOfUnlistedFields } from '../../contracts/unlisted-fields.js';
import { messageOf } from '../../errors.js';
import type { ByReference } from '../../exports/by-reference.js';
import { checkContract } from '../../exports/contract.js';
import type { AnyExportOptions } from '../../exports/export-options.js';
import { ExportedObject } from '../../exports/exported-object.js';
import { rulesAlone, type Inherited } from '../../exports/inherited.js';
import type { LocalServer } from '../../exports/local-objects.js';
import type { PolicyContent, PolicySource } from '../../negotiation/policy-source.js';
import { referenceToJSON, type Reference } from '../../references/reference.js';
import { RemoteRef } from '../../references/remote-ref.js';
import { NO_ADDRESSES, stubState, type Invoker, type Target } from '../../references/stub-state.js';
import type { Export } from '../../sessions/reference-table.js';
import { checkType, invalidArgument } from '../../support/options.js';
import { printable, quoted } from '../../support/text.js';
import type { Endpoint } from '../../transport/endpoint.js';
import { MAX_SERVICE_NAME_LENGTH, serviceId } from '../../wire/protocol.js';
import { pack } from '../../wire/writer.js';
import type { Shadow } from '../gate/shadow.js';
import type { Ledger } from '../once/ledger.js';
import { checkServable, type Capability } from './feasibility.js';
import type { IssuerCheck } from './issuer-check.js';
import type { PublicAccessWarnings } from './public-access.js';

/** What the references to a server's objects are made from. */
export interface ExportSite {
  /** Calls the references that the server makes and receives. */
  readonly invoker: Invoker;
  readonly policy: PolicySource | undefined;
  readonly shadow: Shadow | undefined;
  readonly issuerCheck: IssuerCheck;
  readonly ledger: Pick<Ledger, 'checkExport'>;
  readonly references: ReferenceRule;
  readonly exchangeIssuers: readonly string[];
  readonly publicAccess: PublicAccessWarnings;
  /** The server's endpoints, as references list them. */
  endpoints(): readonly Endpoint[];
  capabilities(): readonly Capability[];
}

interface ExportEntry {
  readonly object: ExportedObject;
  readonly unclaims: readonly ((() => void) | undefined)[];
  endTasks?: Set<() => Promise<void>>;
}

interface Service {
  readonly object: ExportedObject;
  description?: Uint8Array;
  /** The policy that the description follows. */
  version?: unknown;
}

function unguessableId(): string {
  return randomBytes(16).toString('base64url');
}

/** The objects that a server serves. */
export class ExportTable implements LocalServer {
  readonly serverId = unguessableId();
  readonly #entries = new Map<string, ExportEntry>();
  readonly #services = new Map<string, Service>();
  readonly #servable = new Set<string>();

  constructor(
    private readonly runtime: Runtime,
    readonly site: ExportSite,
  ) {}

  names(): (readonly string[])[] {
    return this.site.capabilities().map(({ server }) => (server === 'any' ? [] : server));
  }

  find(objectId: string): ExportedObject | undefined {
    return this.#entries.get(objectId)?.object;
  }

  /** The objects that were exported with `service: true`. */
  services(): ExportedObject[] {
    return [...this.#services.values()].map(({ object }) => object);
  }

  /** A service's hints, ready to send. Anyone can ask for them, so they are packed once for each policy. */
  descriptionOf(objectId: string): Uint8Array | undefined {
    const service = this.#services.get(objectId);
    if (!service) return undefined;
    const version = this.site.policy?.current;
    if (!service.description || service.version !== version) {
      const { object } = service;
      const { methods, exchange } = referenceToJSON(this.#referenceTo(object, object.hints(describeMethod)));
      // The bytes are copied, since the encoder cuts its output from a large buffer.
      service.description = new Uint8Array(pack(JSON.stringify({ methods, exchange })));
      service.version = version;
    }
    return service.description;
  }

  export(impl: object, options: AnyExportOptions, wellKnownId?: string): RemoteRef {
    const serviceName = serviceNameOf(options);
    const id = wellKnownId ?? (serviceName === undefined ? unguessableId() : serviceId(serviceName));
    if (serviceName !== undefined && this.#entries.has(id)) {
      throw invalidArgument(
        `this server already has a service named ${quoted(serviceName)}; give this one another name`,
      );
    }
    if (this.#entries.has(id)) throw invalidArgument(`this server already exports ${quoted(id)}`);
    const object = new ExportedObject(
      id,
      impl,
      options,
      rulesAlone(defaults('authenticated', this.site.references)),
      this.site.policy,
    );
    for (const { name, rules } of object.methods.values()) this.#checkServable(`${object.name}.${name}`, rules);
    this.site.ledger.checkExport(object);
    this.#add(object);
    if (serviceName !== undefined) this.#services.set(id, { object });
    return new RemoteRef(stubState(this.#targetOf(object), this.site.invoker, OWN_TERMS, {}, object.contract));
  }

  /** Exports what a method has returned, or has handed to a callback or a stream. */
  exportHeld(held: ByReference, inherited: Inherited): Export {
    const { impl, options, callable } = held;
    const object = new ExportedObject(
      unguessableId(),
      impl,
      options,
      rulesAlone(inherited.declared, inherited),
      this.site.policy,
    );
    const reference = { ...this.#referenceTo(object), callable };
    this.#add(object);
    return { object, reference, end: () => void this.remove(object) };
  }

  /** Resolves when the tasks for the object's end have run. */
  remove(object: ExportedObject): Promise<void> {
    const entry = this.#entries.get(object.id);
    this.#entries.delete(object.id);
    this.#services.delete(object.id);
    for (const unclaim of entry?.unclaims ?? []) unclaim?.();
    return this.#runEndTasks(entry);
  }

  onExportEnd(objectId: string, task: () => Promise<void>): (() => void) | undefined {
    const entry = this.#entries.get(objectId);
    if (!entry) return undefined;
    const tasks = (entry.endTasks ??= new Set());
    tasks.add(task);
    return () => void tasks.delete(task);
  }

  /** Runs every end task, while the objects still serve. */
  async announceEnd(): Promise<void> {
    await Promise.all([...this.#entries.values()].map((entry) => this.#runEndTasks(entry)));
  }

  clear(): void {
    for (const { object } of [...this.#entries.values()]) void this.remove(object);
  }

  /** Throws if a new version of a policy does not fit the issuers of this server. */
  vet(content: PolicyContent): void {
    const objects = [...this.#entries.values()].map(({ object }) => object);
    this.site.issuerCheck.policy(content, objects);
  }

  #add(object: ExportedObject): void {
    const { policy, shadow, issuerCheck } = this.site;
    issuerCheck.code(object);
    const claim = (source: PolicySource): (() => void) => {
      issuerCheck.policy(source.current, [object]);
      return source.claim(object.name, [...object.methods.keys()], object.className);
    };
    this.#entries.set(object.id, { object, unclaims: [policy && claim(policy), shadow?.tryClaim(object, claim)] });
    this.site.publicAccess.review(object, this.runtime.clock.now());
    if (object.contract) warnOfUnlistedFields(object.contract, this.runtime.logger);
  }

  async #runEndTasks(entry: ExportEntry | undefined): Promise<void> {
    const tasks = [...(entry?.endTasks ?? [])];
    entry?.endTasks?.clear();
    const warn = (error: unknown): void =>
      this.runtime.logger.warn({ error: printable(messageOf(error)) }, 'while unexporting');
    await Promise.all(tasks.map((task) => task().catch(warn)));
  }

  #checkServable(what: string, { constraints }: Rules): void {
    // The verdict is remembered, since many objects of one class have the same requirements.
    const key = JSON.stringify(constraints.require.map(({ constraint }) => constraint));
    if (this.#servable.has(key)) return;
    checkServable(what, constraints.require, this.site.capabilities(), this.runtime.clock.now());
    if (this.#servable.size < 1024) this.#servable.add(key);
  }

  /** The object's reference is made when it is first needed, and again when the policy file changes. */
  #targetOf(object: ExportedObject): Target {
    let references: Reference[] | undefined;
    let version: unknown;
    return {
      reachedAt: NO_ADDRESSES,
      references: () => {
        if (!references || version !== this.site.policy?.current)
          references = [this.#referenceTo(object, object.hints(describeMethod))];
        version = this.site.policy?.current;
        return references;
      },
    };
  }

  #referenceTo(object: ExportedObject, methods = object.hints()): Reference {
    const { id, name } = object;
    const endpoints = this.site.endpoints();
    const exchange = this.site.exchangeIssuers;
    return { server: this.serverId, object: id, name, endpoints, methods, exchange, callable: false };
  }
}

/** The name under which these options make an export a service, if they do. */
function serviceNameOf(options: AnyExportOptions | undefined): string | undefined {
  checkType(options?.service, 'boolean', 'exportObject: service');
  if (!options?.service) return undefined;
  checkContract(options.contract, 'exportObject');
  const name = options.name ?? options.contract?.name;
  if (name === undefined) {
    throw invalidArgument(
      "exportObject: a service needs a contract or a name, since a minifier changes a class's name",
    );
  }
  if (typeof name === 'string' && name && name.length <= MAX_SERVICE_NAME_LENGTH) return name;
  throw invalidArgument(
    `exportObject: a service's name must be a string of 1 to ${MAX_SERVICE_NAME_LENGTH} characters`,
  );
}
