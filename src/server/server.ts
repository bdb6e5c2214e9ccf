import { NO_SUCH_OBJECT } from '../access/admission.js';
import type { Allow } from '../access/allow.js';
import { referenceRule, unstatedReferences } from '../access/reference-rule.js';
import type { IncomingCall } from '../calls/incoming-call.js';
import { resolveLimits } from '../calls/limits.js';
import { scopes } from '../calls/node/scopes.js';
import { functionList, Runtime } from '../calls/runtime.js';
import { markRefusal } from '../calls/thrown.js';
import { TokenVerifier } from '../credentials/tokens/verifier.js';
import { messageOf, RemoteError } from '../errors.js';
import type { ApiOf, Contract, ImplementationOf } from '../exports/contract.js';
import type { AnyExportOptions, ContractOptions, ExportOptions } from '../exports/export-options.js';
import { localServers } from '../exports/local-objects.js';
import type { PolicySource } from '../negotiation/policy-source.js';
import type { RemoteRef } from '../references/remote-ref.js';
import type { Remote } from '../references/remote-types.js';
import { stubState, type Invoker } from '../references/stub-state.js';
import { refOf, stubFor } from '../references/stub.js';
import { statsOf, type Stats } from '../sessions/session.js';
import { every, type Clock } from '../support/clock.js';
import { brand } from '../support/copies.js';
import type { Logger } from '../support/logger.js';
import { isStringList, checkOptions, checkPositive, checkType, invalidArgument } from '../support/options.js';
import type { Stub } from '../support/stub-type.js';
import { printable } from '../support/text.js';
import { warnOfProtection } from '../support/warning.js';
import { Handshakes } from '../transport/node/handshakes.js';
import { SHUTTING_DOWN, errorOf, type Refusal } from '../wire/failure.js';
import { Authenticator } from './authentication/authenticator.js';
import { HandshakeJudge } from './authentication/handshake.js';
import type { Revocation } from './authentication/revocations.js';
import type { Validity } from './authentication/validity.js';
import { AnonymousMemory } from './connections/anonymous-memory.js';
import { ArgumentPool } from './connections/argument-pool.js';
import { ConnectionTable } from './connections/connection-table.js';
import { endpointsOf } from './connections/endpoint-options.js';
import { Listener } from './connections/listener.js';
import { ExportTable } from './exports/export-table.js';
import { IssuerCheck } from './exports/issuer-check.js';
import { PublicAccessWarnings } from './exports/public-access.js';
import type { AuditEvent } from './gate/audit.js';
import { Gatekeeper } from './gate/gatekeeper.js';
import { Shadow } from './gate/shadow.js';
import { HttpTable } from './http/http-table.js';
import type { TraceHeaders } from './http/request.js';
import { anonymousBytesOf, DEFAULT_SERVER_LIMITS, type ServerLimits } from './limits.js';
import { Ledger } from './once/ledger.js';
import { openApiDocument, type OpenApiDocument, type OpenApiOptions } from './openapi/document.js';
import { describeServed } from './openapi/served.js';
import type { BaseServerOptions } from './options.js';
import { Scheduler, type QueueObserver, type QueueStats } from './scheduling/scheduler.js';

const IDENTITY_CHANGED: Refusal = {
  code: 'UNAVAILABLE',
  reason: 'identity-changed',
  message: 'the server has a new certificate',
};
const UNEXPORTED: Refusal = { ...NO_SUCH_OBJECT, message: 'the object was unexported before the call had ended' };
// A registry that is down must not use up the grace period.
const WITHDRAWAL_MS = 2000;
const POLICY_CHECK_DELAY_MS = 1000;
const IDLE_TIMEOUT_MS = 300_000;
const REVIEW_INTERVAL_MS = 250;
const WHERE = 'createServer';

/** What the layers above give a server. */
export interface ServerParts {
  /** Calls the references that the server makes and receives. */
  readonly invoker: Invoker;
  readonly policy: PolicySource | undefined;
  readonly shadowPolicy: PolicySource | undefined;
  readonly onAudit: ((event: AuditEvent) => void) | undefined;
  readonly queueObserver: QueueObserver | undefined;
  readonly traceHeaders: TraceHeaders | undefined;
}

/** Serves exported objects. Made by `createServer`. */
export class Server {
  readonly #runtime: Runtime<ServerLimits>;
  readonly #tokens: TokenVerifier;
  readonly #validity: Validity;
  readonly #exports: ExportTable;
  readonly #gatekeeper: Gatekeeper;
  readonly #ledger: Ledger;
  readonly #scheduler: Scheduler;
  readonly #table: ConnectionTable;
  readonly #http: HttpTable | undefined;
  readonly #listeners: Listener[];
  readonly #handshakes: Handshakes;
  readonly #closingTasks = new Set<() => Promise<void>>();
  readonly #cleanups: ((() => unknown) | undefined)[] = [];
  #ready = true;
  #closing: Promise<void> | undefined;

  private constructor(
    options: BaseServerOptions,
    { invoker, policy, shadowPolicy, onAudit, queueObserver, traceHeaders }: ServerParts,
  ) {
    const endpoints = endpointsOf(options);
    const limits = resolveLimits(options.limits, DEFAULT_SERVER_LIMITS, WHERE);
    const runtime = (this.#runtime = new Runtime(options, limits, scopes, WHERE));
    checkType(options.audit, 'function', `${WHERE}: audit`);
    checkType(options.auditCalls, 'boolean', `${WHERE}: auditCalls`);
    checkType(options.http, 'boolean', `${WHERE}: http`);
    checkType(options.maskError, 'function', `${WHERE}: maskError`);
    checkPositive(options.idleTimeoutMs, `${WHERE}: idleTimeoutMs`);
    checkPositive(options.maxConnectionAgeMs, `${WHERE}: maxConnectionAgeMs`);
    runtime.interceptors = functionList(options.interceptors, `${WHERE}: interceptors`);
    runtime.maskError = options.maskError;
    const { propagate = [], auditCalls = false } = options;
    if (!isStringList(propagate)) throw invalidArgument(`${WHERE}: propagate must be a list of metadata keys`);
    const references = referenceRule(options.references, unstatedReferences(runtime.logger), WHERE);
    const judge = new HandshakeJudge(options);
    const { exchangeIssuers } = (this.#tokens = new TokenVerifier(options.jwt ?? [], runtime));
    if (!options.trust && options.jwt?.some(({ via }) => via)) {
      throw invalidArgument(`${WHERE}: a jwt entry's via needs \`trust\`, without which no client certificate is seen`);
    }
    const authenticator = new Authenticator(options.trust, this.#tokens, runtime.clock);
    this.#validity = authenticator.validity;
    const ledger = (this.#ledger = new Ledger(runtime, options.onceStore));
    const exports = (this.#exports = new ExportTable(runtime, {
      ...{ invoker, policy, references, exchangeIssuers, ledger },
      shadow: shadowPolicy && new Shadow(shadowPolicy, runtime.logger),
      issuerCheck: new IssuerCheck(this.#tokens.issuerNames, runtime.logger),
      publicAccess: new PublicAccessWarnings(this.#tokens.publicIssuers, runtime.logger),
      endpoints: () => this.#listeners.map((listener) => listener.endpoint),
      capabilities: () => this.#listeners.flatMap((listener) => listener.capabilities(exchangeIssuers.length > 0)),
    }));
    const auditors = [onAudit, options.audit].flatMap((listener) => listener ?? []);
    const gatekeeper = (this.#gatekeeper = new Gatekeeper(runtime, exports, auditors, auditCalls, [...propagate]));
    const argumentPool = new ArgumentPool(limits.maxArgumentBytes);
    const scheduler = (this.#scheduler = new Scheduler(runtime, queueObserver));
    const anonymousMemory = new AnonymousMemory(anonymousBytesOf(limits));
    const { maxConnectionAgeMs = Infinity } = options;
    const isReady = (): boolean => this.ready;
    const services = {
      isReady,
      runtime,
      gatekeeper,
      authenticator,
      exports,
      argumentPool,
      anonymousMemory,
      scheduler,
      ledger,
      maxConnectionAgeMs,
    };
    this.#table = new ConnectionTable(services, judge);
    const handshakes = (this.#handshakes = new Handshakes(limits, runtime.clock));
    const { idleTimeoutMs = IDLE_TIMEOUT_MS } = options;
    if (options.http) this.#http = new HttpTable(services, judge, handshakes, { idleTimeoutMs, traceHeaders, isReady });
    const accepted = (): void => scheduler.budget.noteAccepted();
    const acceptor = { accepted, runtime, handshakes, table: this.#table, http: this.#http, isReady };
    this.#listeners = endpoints.map((each) => new Listener(each, options, acceptor));
  }

  /** @internal `afterClose` runs when the server has closed. */
  static start(options: BaseServerOptions, parts: ServerParts, afterClose: () => unknown): Promise<Server> {
    const server = new Server(options, parts);
    server.#cleanups.push(afterClose);
    return server.#runtime.detached(() => server.#start(options));
  }

  /** The port of the first endpoint that has a port. */
  get port(): number {
    return this.#listeners.find((listener) => listener.port > 0)?.port ?? 0;
  }

  /** The URLs that references carry, in order. */
  get endpoints(): string[] {
    return this.#listeners.map((listener) => listener.endpoint.url);
  }

  /**
   * What `/readyz` reports and clients are told. Set this to `false` while warming up. A closing server is never ready.
   */
  get ready(): boolean {
    return this.#ready && !this.#closing;
  }

  set ready(ready: boolean) {
    this.#ready = ready;
    for (const connection of this.#table.connections) connection.tellReady();
  }

  /** Makes the methods of a contract callable. Throws if no endpoint of this server could serve one of them. */
  exportObject<C extends Contract>(impl: ImplementationOf<C>, options: ContractOptions<C>): RemoteRef<ApiOf<C>>;
  /** Makes the listed methods of an object callable. Throws if no endpoint of this server could serve one of them. */
  exportObject<T extends object>(impl: T, options: ExportOptions<T>): RemoteRef<T>;
  exportObject(impl: object, options: AnyExportOptions): RemoteRef {
    return this.#export(impl, options);
  }

  /**
   * Makes an object uncallable. While the object has calls pending, this resolves to `false` and changes nothing,
   * unless `force` (default: `false`) is set, which makes those calls fail. Rejects with `NO_SUCH_OBJECT` if the object
   * is not exported here.
   */
  async unexportObject(ref: RemoteRef | Stub, options: { force?: boolean } = {}): Promise<boolean> {
    checkOptions(options, ['force'], 'unexportObject');
    checkType(options.force, 'boolean', 'unexportObject: force');
    const exports = this.#exports;
    const { reference } = refOf(ref);
    const object = reference.server === exports.serverId ? exports.find(reference.object) : undefined;
    if (!object) throw new RemoteError('NO_SUCH_OBJECT', `this server does not export ${refOf(ref).remoteToString()}`);
    if (object.pendingCalls > 0 && !options.force) return false;
    const removed = exports.remove(object);
    const pending = object.pendingCalls === 0 ? [] : this.#runningCalls();
    for (const call of pending) if (call.method.object === object) call.abort(UNEXPORTED, true);
    await removed;
    return true;
  }

  /** Refuses a principal, token or grant from now on, also on open connections, and ends its streams. */
  revoke(revocation: Revocation): void {
    this.#validity.revocations.add(revocation, this.#runtime.clock.now());
    this.#rulesChanged();
  }

  /** What is in use now. */
  stats(): Stats & QueueStats {
    const stats = statsOf(this.#table.connections);
    return { ...(this.#http?.addTo(stats) ?? stats), ...this.#scheduler.stats() };
  }

  /**
   * Gives an OpenAPI 3.1 document of the services that are exported now. This needs `http: true`, and the server does
   * not serve the document.
   */
  openapi(options: OpenApiOptions = {}): OpenApiDocument {
    if (!this.#http) throw invalidArgument('openapi: this server serves nothing over HTTP; create it with http: true');
    return openApiDocument(describeServed(this.#exports, this.#runtime), options);
  }

  /**
   * Withdraws published names, stops taking calls, tells clients to go elsewhere, and waits for running calls and
   * streams. Calls and streams that outlast `graceMs` (default: 10,000) fail with `UNAVAILABLE`.
   */
  async close(options: { graceMs?: number } = {}): Promise<void> {
    checkOptions(options, ['graceMs'], 'close');
    const { graceMs = 10_000 } = options;
    if (typeof graceMs !== 'number' || !(graceMs >= 0))
      throw invalidArgument('close: graceMs must be a number, 0 or more');
    return (this.#closing ??= this.#runtime.detached(() => this.#close(graceMs)));
  }

  /** @internal */
  get clock(): Clock {
    return this.#runtime.clock;
  }

  /** @internal */
  get logger(): Logger {
    return this.#runtime.logger;
  }

  /** @internal */
  exportWellKnown(objectId: string, impl: object, options: ExportOptions): RemoteRef {
    return this.#export(impl, options, objectId);
  }

  /** @internal Throws if a rule that is applied outside admission does not fit this server's issuers. */
  checkIssuers(rule: Allow, where: string): void {
    this.#exports.site.issuerCheck.rule('allow', rule, where);
  }

  /** @internal A stub that calls through the server's own client. */
  stub<T>(ref: RemoteRef): Remote<T> {
    return stubFor(stubState(ref.state.target, this.#exports.site.invoker, ref.state.terms));
  }

  /** @internal Has `task` run first when the server closes. Returns what removes the task. */
  onClosing(task: () => Promise<void>): () => void {
    this.#closingTasks.add(task);
    return () => void this.#closingTasks.delete(task);
  }

  /** @internal `task` runs last, when no call is left. */
  onClosed(task: () => void): void {
    this.#cleanups.push(task);
  }

  /** @internal Marks an error that a method throws before it has changed anything. */
  refuse(error: RemoteError): RemoteError {
    return markRefusal(error);
  }

  #export(impl: object, options: AnyExportOptions, id?: string): RemoteRef {
    if (this.#closing) throw errorOf(SHUTTING_DOWN);
    return this.#exports.export(impl, options, id);
  }

  #runningCalls(): IncomingCall[] {
    const overWebSockets = [...this.#table.connections].flatMap((each) => each.session.incoming.calls.list());
    return [...overWebSockets, ...(this.#http?.calls() ?? []), ...this.#ledger.calls()];
  }

  /** Trust, revocations or the policy have changed. */
  #rulesChanged(): void {
    this.#validity.epoch++;
    this.#gatekeeper.review();
    this.#scheduler.review();
  }

  async #start({ identity, trust, idleTimeoutMs = IDLE_TIMEOUT_MS }: BaseServerOptions): Promise<this> {
    const { clock, logger } = this.#runtime;
    const { policy, shadow } = this.#exports.site;
    const policies = [policy, shadow?.policy].flatMap((each) => each ?? []);
    const renewCertificates = (): void => this.#listeners.forEach((listener) => listener.renewCertificates());
    const warnOfUnclaimed = (): void => {
      for (const entry of policies.flatMap((each) => each.unclaimed()))
        warnOfProtection(logger, { entry }, 'a policy entry names no export');
    };
    localServers.set(this.#exports.serverId, this.#exports);
    this.#cleanups.push(
      () => localServers.delete(this.#exports.serverId),
      ...this.#table.startTimers(idleTimeoutMs),
      ...(this.#http?.startTimers() ?? []),
      every(clock, REVIEW_INTERVAL_MS, () => {
        this.#gatekeeper.review();
        this.#ledger.tick();
      }),
      policies[0] && clock.after(POLICY_CHECK_DELAY_MS, warnOfUnclaimed),
      ...policies.map((each) => each.vet((content) => this.#exports.vet(content))),
      policy?.onChange(() => this.#rulesChanged()),
      trust?.onChange(() => {
        renewCertificates();
        this.#rulesChanged();
      }),
      identity?.onChange(() => {
        renewCertificates();
        // The old certificate will expire or lose its root, so clients move while both still hold.
        for (const connection of this.#table.connections)
          if (connection.handshake.secure) connection.goAway(IDENTITY_CHANGED);
        this.#http?.retireAll();
      }),
    );
    try {
      for (const listener of this.#listeners) await listener.start();
    } catch (error) {
      await this.close({ graceMs: 0 });
      throw error;
    }
    return this;
  }

  async #close(graceMs: number): Promise<void> {
    const table = this.#table;
    this.ready = false;
    const warn = (error: unknown): void => this.logger.warn({ error: printable(messageOf(error)) }, 'while closing');
    const tasks = [this.#exports.announceEnd(), ...[...this.#closingTasks].map((task) => task().catch(warn))];
    await this.#within(WITHDRAWAL_MS, Promise.all(tasks));

    this.#gatekeeper.draining = true;
    for (const connection of table.connections) connection.goAway(SHUTTING_DOWN);
    // The callers of resumable streams have just been told to go elsewhere, and reopen the streams there.
    for (const call of this.#runningCalls()) if (call.resumes) call.abort(SHUTTING_DOWN, true);
    this.#gatekeeper.drainListeners.notify();
    const emptied = table.connections.size > 0 ? new Promise<void>((done) => (table.onEmpty = done)) : undefined;
    const drained = Promise.all([emptied, this.#http?.drained()]).then(() => this.#ledger.idle());
    if (emptied || this.#http || this.#ledger.running.size > 0) await this.#within(graceMs, drained);
    this.#http?.close();
    for (const connection of [...table.connections]) connection.session.close(SHUTTING_DOWN);
    for (const call of this.#ledger.calls()) call.abort(SHUTTING_DOWN, false);

    const stopped = this.#listeners.map((listener) => listener.stop());
    this.#handshakes.dropAll();
    this.#exports.clear();
    this.#tokens.close();
    await Promise.all([...stopped, ...this.#cleanups.map((cleanup) => cleanup?.())]);
  }

  #within(limitMs: number, work: Promise<unknown>): Promise<void> {
    return new Promise((resolve) => {
      const cancel = this.#runtime.clock.after(limitMs, resolve, true);
      void work.then(() => resolve(cancel()));
    });
  }
}

brand(Server, 'Server');
