import type { IdentityMaterial } from '../../credentials/certificates/identity.js';
import { ConnectError, messageOf, RemoteError } from '../../errors.js';
import type { Invoker } from '../../references/stub-state.js';
import { backoffMs } from '../../support/backoff.js';
import { every } from '../../support/clock.js';
import { remember } from '../../support/remember.js';
import { printable } from '../../support/text.js';
import { RetryLaterError } from '../../transport/retry-later.js';
import { labelOf } from '../../transport/endpoint.js';
import { errorOf, type Refusal } from '../../wire/failure.js';
import { overLimit } from '../../wire/problems.js';
import type { Settings } from '../options.js';
import type { Dialed } from '../platform.js';
import {
  CLIENT_CLOSED,
  ClientConnection,
  homeOf,
  NOT_NEEDED,
  type ConnectionOwner,
  type ConnectionSpec,
} from './connection.js';
import { FreezeDetector } from './freeze-detector.js';

/** An address that has been failing. */
export interface Backoff {
  failures: number;
  /** When the address may be tried again, on the clock's `elapsed` scale. */
  retryAt: number;
  error: RemoteError;
}

const FIRST_BACKOFF_MS = 50;
// A server that accepts and then hangs up must not reset the backoff.
const STABLE_AFTER_MS = 10_000;
const REFUSAL_MEMORY_MS = 1000;
const MAX_REMEMBERED = 4096;

/** A client's connections, and what it knows of addresses that fail. */
export class Pool implements ConnectionOwner {
  readonly connections = new Set<ClientConnection>();
  readonly #usable = new Map<string, ClientConnection>();
  readonly #dialling = new Map<string, { connection: Promise<ClientConnection>; controller: AbortController }>();
  readonly #backoffs = new Map<string, Backoff>();
  readonly #refusals = new Map<string, { error: RemoteError; until: number }>();
  #stopTimers: (() => void)[] = [];
  #freezes: FreezeDetector | undefined;
  /** How many dials have no connection yet. */
  #unopened = 0;
  isClosed = false;

  constructor(
    private readonly settings: Settings,
    readonly invoker: Invoker,
  ) {}

  /** Finds an open connection that serves as well as a new connection would. */
  find(spec: ConnectionSpec): ClientConnection | undefined {
    const home = homeOf(spec.endpoint);
    if (home && this.connections.has(home) && home.isAged && keyOf(home.spec) === keyOf(spec)) return home;
    const exact = this.#usable.get(keyOf(spec));
    if (exact) return exact;
    const other = this.#usable.get(keyOf({ ...spec, byPrincipal: !spec.byPrincipal }));
    return other?.dialed.hostProblem ? undefined : other;
  }

  backoffOf(spec: ConnectionSpec): Backoff | undefined {
    return this.find(spec) ? undefined : this.#backoffs.get(addressOf(spec));
  }

  async obtain(spec: ConnectionSpec): Promise<ClientConnection> {
    if (this.isClosed) throw errorOf(CLIENT_CLOSED);
    const key = keyOf(spec);
    const known = this.find(spec) ?? this.#dialling.get(key)?.connection;
    if (known) return known;
    const refusal = this.#refusals.get(key);
    if (refusal && this.settings.clock.elapsed() < refusal.until) throw refusal.error;
    this.#makeRoom();
    const controller = new AbortController();
    const connection = this.settings.detached(() => this.#dial(spec, key, controller));
    this.#dialling.set(key, { connection, controller });
    return connection;
  }

  retired(connection: ClientConnection, why: Refusal | undefined): void {
    const { spec } = connection;
    if (this.#usable.get(keyOf(spec)) === connection) this.#usable.delete(keyOf(spec));
    const lived = this.settings.clock.elapsed() - connection.openedAt;
    const renewing = (why?.reason === 'identity-changed' || connection.isAged) && lived > FIRST_BACKOFF_MS;
    if (lived >= STABLE_AFTER_MS || renewing) this.#backoffs.delete(addressOf(spec));
    if (why && !renewing) this.#noteFailure(spec, errorOf(why));
  }

  closed(connection: ClientConnection): void {
    this.connections.delete(connection);
    if (this.connections.size === 0) for (const stop of this.#stopTimers.splice(0)) stop();
  }

  /** Moves off connections made with a replaced certificate, and leaves servers that are no longer trusted. */
  review(): void {
    const identities: readonly (IdentityMaterial | undefined)[] = [undefined, ...this.settings.platform.identities()];
    for (const connection of [...this.connections]) {
      const lapse = connection.dialed.lapse?.(this.settings.clock.now());
      if (lapse) connection.session.close(lapse);
      else if (!identities.includes(connection.spec.credential.identity)) connection.retire();
    }
  }

  /**
   * Moves calls to new connections after a freeze. Servers drop a frozen client, which would otherwise find out only
   * after writing a call, when that call's outcome is unknown.
   */
  retireIfFrozen(): void {
    if (this.#freezes?.check()) for (const connection of [...this.connections]) connection.retire();
  }

  /** Forgets refusals, since what failed under the old certificates or roots may work now. */
  credentialsChanged(): void {
    this.#refusals.clear();
    this.review();
  }

  close(): void {
    for (const { controller } of this.#dialling.values()) controller.abort(errorOf(CLIENT_CLOSED));
    for (const connection of [...this.connections]) connection.session.close(CLIENT_CLOSED);
  }

  /**
   * Enforces `maxConnections`. References come from peers, so the addresses in them must not use up the client's
   * sockets.
   */
  #makeRoom(): void {
    const { maxConnections } = this.settings.limits;
    if (this.connections.size + this.#unopened < maxConnections) return;
    const idle = [...this.#usable.values()].find(({ session }) => session.isIdle);
    if (!idle) throw overLimit('maxConnections', maxConnections, 'this client has too many connections in use');
    idle.session.close(NOT_NEEDED);
  }

  async #dial(spec: ConnectionSpec, key: string, controller: AbortController): Promise<ClientConnection> {
    const { settings } = this;
    const { endpoint, credential, byPrincipal, postQuantum } = spec;
    const { signal } = controller;
    const late = `cannot connect to ${labelOf(endpoint)}: no answer within ${settings.connectTimeoutMs} ms`;
    const giveUp = (): void => controller.abort(new ConnectError(late, { reason: 'connect-timeout' }));
    const cancelTimer = settings.clock.after(settings.connectTimeoutMs, giveUp);
    try {
      const { maxMessageBytes } = settings.limits;
      const { identity } = credential;
      const named = settings.namedHosts.has(endpoint.host);
      const request = { endpoint, identity, byPrincipal, postQuantum, named, maxMessageBytes, signal };
      let dialed: Dialed;
      try {
        this.#unopened++;
        dialed = await settings.platform.dial(request);
      } finally {
        this.#unopened--;
      }
      const connection = new ClientConnection(settings, spec, dialed, this);
      this.#adopt(connection);
      if (signal.aborted) connection.session.close(NOT_NEEDED);
      signal.addEventListener('abort', () => connection.session.close(NOT_NEEDED));
      await connection.opened;
      if (connection.usable) this.#usable.set(key, connection);
      if (identity && !settings.platform.identities().includes(identity)) connection.retire();
      return connection;
    } catch (thrown) {
      throw this.#dialFailed(spec, key, signal.aborted ? signal.reason : thrown);
    } finally {
      cancelTimer();
      // A dial that fails at once must not be removed before `obtain` has listed it.
      await Promise.resolve();
      this.#dialling.delete(key);
    }
  }

  #dialFailed(spec: ConnectionSpec, key: string, thrown: unknown): RemoteError {
    const passOn = thrown instanceof RemoteError && thrown.code !== 'CONNECTION_LOST';
    const message = `cannot connect to ${spec.endpoint.url}: ${printable(messageOf(thrown))}`;
    const error = passOn ? thrown : new ConnectError(message, { reason: 'unreachable', cause: thrown });
    this.settings.logger.debug({ endpoint: spec.endpoint.url, error: error.message }, 'could not connect');
    if (error.code !== 'UNAUTHENTICATED') this.#noteFailure(spec, error);
    else
      remember(
        this.#refusals,
        key,
        { error, until: this.settings.clock.elapsed() + REFUSAL_MEMORY_MS },
        MAX_REMEMBERED,
      );
    return error;
  }

  #noteFailure(spec: ConnectionSpec, error: RemoteError): void {
    const now = this.settings.clock.elapsed();
    const old = this.#backoffs.get(addressOf(spec));
    const notBefore = now + (error instanceof RetryLaterError ? error.retryAfterMs : 0);
    // Connections that fail together count once.
    if (old && notBefore < old.retryAt - 1) return void (old.error = error);
    const failures = old && now < old.retryAt + STABLE_AFTER_MS + this.settings.connectTimeoutMs ? old.failures + 1 : 1;
    const retryAt = notBefore + backoffMs(failures, FIRST_BACKOFF_MS, this.settings.maxBackoffMs);
    remember(this.#backoffs, addressOf(spec), { failures, retryAt, error }, MAX_REMEMBERED);
  }

  #adopt(connection: ClientConnection): void {
    this.connections.add(connection);
    if (this.#stopTimers.length > 0) return;
    const { clock, heartbeatMs, idleTimeoutMs } = this.settings;
    const tidyMs = Math.min(idleTimeoutMs / 2, 1000);
    this.#freezes = new FreezeDetector(clock, Math.min(tidyMs, heartbeatMs) + heartbeatMs / 2);
    const beat = (): void => {
      this.retireIfFrozen();
      for (const each of [...this.connections]) each.session.beat();
    };
    const tidy = (): void => {
      this.retireIfFrozen();
      this.review();
      for (const each of [...this.connections])
        if (each.session.idleMs(clock.elapsed()) >= idleTimeoutMs) each.retire();
    };
    this.#stopTimers = [every(clock, heartbeatMs, beat), every(clock, tidyMs, tidy)];
  }
}

/** A server that fails one kind of handshake may pass another, so each kind counts as a separate address. */
export function addressOf({ endpoint, byPrincipal, postQuantum }: ConnectionSpec): string {
  return `${labelOf(endpoint)} ${byPrincipal} ${postQuantum}`;
}

// An anonymous call never shares a connection with a token, since the token would tell the server whose call it is.
function keyOf(spec: ConnectionSpec): string {
  const { kind, identity } = spec.credential;
  return `${addressOf(spec)} ${identity?.thumbprint ?? kind}`;
}
