import { NO_SUCH_OBJECT } from '../../access/admission.js';
import { Login } from '../../access/login.js';
import type { Call } from '../../calls/call.js';
import type { Gate } from '../../calls/gate.js';
import type { Runtime } from '../../calls/runtime.js';
import type { PeerCertificate } from '../../credentials/certificates/peer.js';
import { factsOf } from '../../credentials/certificates/x509/facts.js';
import { claimedNames } from '../../credentials/certificates/x509/principals.js';
import type { RemoteError } from '../../errors.js';
import type { ByReference } from '../../exports/by-reference.js';
import type { Inherited } from '../../exports/inherited.js';
import type { Invoker } from '../../references/stub-state.js';
import type { Export } from '../../sessions/reference-table.js';
import { Session, type End } from '../../sessions/session.js';
import { isRecord } from '../../support/options.js';
import type { Channel, Meter } from '../../transport/channel.js';
import { BACKLOG_BYTES } from '../../transport/outbox.js';
import { SHUTTING_DOWN, asRefusal, failureOf, type Refusal } from '../../wire/failure.js';
import type { Message } from '../../wire/message.js';
import { ANONYMOUS_LOGIN, CERTIFICATE_LOGIN, DESCRIBE_METHOD, Kind, offer, serviceId } from '../../wire/protocol.js';
import { pack } from '../../wire/writer.js';
import type { Authenticator } from '../authentication/authenticator.js';
import type { Handshake } from '../authentication/handshake.js';
import { ServerLoginTable } from '../authentication/login-table.js';
import type { ExportTable } from '../exports/export-table.js';
import type { Gatekeeper } from '../gate/gatekeeper.js';
import type { ServerLimits } from '../limits.js';
import type { Ledger } from '../once/ledger.js';
import { Receipts } from '../once/receipts.js';
import type { Scheduler } from '../scheduling/scheduler.js';
import type { AnonymousHolder, AnonymousMemory } from './anonymous-memory.js';
import type { ArgumentPool } from './argument-pool.js';
import { CallbackInvoker } from './callback-invoker.js';
import { ServedCalls } from './served-calls.js';

const TOO_OLD: Refusal = {
  code: 'UNAVAILABLE',
  reason: 'connection-age',
  message: 'the connection has reached maxConnectionAgeMs',
};
export const NO_SUCH_SERVICE: Refusal = {
  ...NO_SUCH_OBJECT,
  message: 'the server has no service of this name; export it with `service: true`',
};
const AGE_JITTER = 0.2;

/** What all the connections of a server use. */
export interface Services {
  readonly runtime: Runtime<ServerLimits>;
  readonly gatekeeper: Gatekeeper;
  readonly authenticator: Authenticator;
  readonly exports: ExportTable;
  readonly argumentPool: ArgumentPool;
  readonly anonymousMemory: AnonymousMemory;
  readonly scheduler: Scheduler;
  readonly ledger: Ledger;
  readonly maxConnectionAgeMs: number;
  isReady(): boolean;
}

/** How long a new connection may be used. Connections that opened together must not all end together. */
export function connectionAgeMs({ maxConnectionAgeMs }: Services): number {
  return maxConnectionAgeMs * (1 - AGE_JITTER * Math.random());
}

/**
 * A client recognizes its certificate by the whole list of names, so the names that the server accepts are stated
 * apart.
 */
function namesOf(certificate: PeerCertificate | undefined): { client: string[]; accepted?: readonly string[] } {
  if (!certificate) return { client: [] };
  const client = claimedNames(factsOf(certificate.chain[0]!));
  return { client, ...(certificate.principals.length < client.length && { accepted: certificate.principals }) };
}

export interface ConnectionListener {
  loggedIn(connection: ServerConnection): void;
  closed(connection: ServerConnection): void;
}

/** A server's end of a connection. */
export class ServerConnection implements End, AnonymousHolder {
  readonly isClient = false;
  readonly gate: Gate;
  readonly session: Session;
  /** When the connection opened, on the clock's `elapsed` scale. */
  readonly openedAt: number;
  #anonymous: Login | undefined;
  readonly #certificate: Login | undefined;
  #logins: ServerLoginTable | undefined;
  /**
   * Whether any of the peer's calls has been admitted. Until then the peer is owed only refusals, and gets little room.
   */
  isPeerAdmitted = false;
  /** The connection is metered only until the peer shows a credential. */
  #meter: Meter | undefined;
  #cancelAging: (() => void) | undefined;
  #receipts: Receipts | undefined;
  /** What the client was last told of the server's `ready`. */
  #toldReady = true;
  #wantsReady = false;

  constructor(
    private readonly services: Services,
    private readonly listener: ConnectionListener,
    channel: Channel,
    readonly handshake: Handshake,
    peer: string,
  ) {
    const { runtime, gatekeeper, authenticator } = services;
    this.gate = gatekeeper.gateFor(peer, () => (this.isPeerAdmitted = true));
    this.openedAt = runtime.clock.elapsed();
    this.#certificate = handshake.certificate && new Login(authenticator.certificate(handshake));
    this.session = new Session(
      runtime,
      channel,
      this,
      (link, marshaller) => new ServedCalls(link, marshaller, this, services),
    );
    // The meter outlasts the session, since a peer can go on sending during the closing handshake.
    if (!handshake.certificate)
      this.#meter = channel.meter?.(
        () => services.anonymousMemory.count(this),
        () => this.#stopMetering(),
      );
    this.session.listen();
  }

  /** A peer that does not read its answers is not read from. */
  get congested(): boolean {
    const { outbox, runtime } = this.session;
    const { unsentBytes } = outbox;
    return unsentBytes > runtime.limits.maxBufferedBytes / 4 || (!this.isPeerAdmitted && unsentBytes > BACKLOG_BYTES);
  }

  whenDrained(task: () => void): void {
    this.session.channel.whenDrained(task);
  }

  get certificateNames(): readonly string[] | undefined {
    return this.handshake.certificate?.principals;
  }

  get loginCount(): number {
    return this.#logins?.size ?? 0;
  }

  get isShared(): boolean {
    return this.loginCount + (this.#certificate ? 1 : 0) > 1;
  }

  get heldBytes(): number {
    return this.session.heldBytes + (this.#meter?.weight ?? 0);
  }

  drop(why: RemoteError): void {
    const { session } = this;
    this.#stopMetering();
    session.channel.setReading(false);
    session.channel.defer(() => {
      if (!session.ended) session.broken(why);
      // A closing handshake would keep the unfinished frame, and go on reading it.
      session.channel.close(false);
    });
  }

  welcome(): void {
    const { clock, limits } = this.services.runtime;
    this.#toldReady = this.services.isReady();
    const head = {
      server: this.services.exports.serverId,
      ...namesOf(this.handshake.certificate),
      secure: this.handshake.secure,
      ...(this.handshake.postQuantum && { postQuantum: true }),
      time: clock.now(),
      ready: this.#toldReady,
      limits: {
        maxMessageBytes: limits.maxMessageBytes,
        maxLogins: limits.maxLogins,
        maxFailedLogins: limits.maxFailedLogins,
      },
      ...offer(),
      ...this.services.ledger.offer(),
    };
    this.session.outbox.write(Kind.WELCOME, 0, 0, pack(head));
    this.session.outbox.flush();
    const ageMs = connectionAgeMs(this.services);
    if (ageMs < Infinity && !this.session.ended) this.#cancelAging = clock.after(ageMs, () => this.goAway(TOO_OLD));
  }

  /** Tells the client of a change to the server's `ready`, if the client has asked to be told. */
  tellReady(): void {
    const ready = this.services.isReady();
    if (!this.#wantsReady || ready === this.#toldReady) return;
    this.#toldReady = ready;
    this.session.outbox.write(Kind.READY, 0, 0, pack(ready));
  }

  /** Asks the client to make its next calls over another connection. */
  goAway(why: Refusal): void {
    this.#cancelAging?.();
    this.session.outbox.fail(Kind.GOAWAY, 0, failureOf(why, 'not-run'));
    this.workChanged();
  }

  loginOf(id: number): Login | undefined {
    if (id === CERTIFICATE_LOGIN) return this.#certificate;
    if (id !== ANONYMOUS_LOGIN) return this.#logins?.get(id);
    return (this.#anonymous ??= new Login(this.services.authenticator.anonymous(this.handshake)));
  }

  /**
   * Answers with a service's hints. Like a refusal's hints they are open to all, since no application code runs and no
   * arguments are read.
   */
  describe(callId: number, objectId: string): boolean {
    const { exports, gatekeeper } = this.services;
    const { outbox } = this.session;
    if (gatekeeper.draining || !objectId.startsWith(serviceId(''))) return false;
    const description = exports.descriptionOf(objectId);
    if (!description) {
      this.gate.refused(NO_SUCH_SERVICE, undefined, undefined, DESCRIBE_METHOD);
      outbox.fail(Kind.ERROR, callId, failureOf(NO_SUCH_SERVICE, 'not-run'));
      return true;
    }
    try {
      outbox.checkRoom(description.length);
      outbox.write(Kind.RESULT, 0, callId, undefined, undefined, description);
    } catch (error) {
      outbox.fail(Kind.ERROR, callId, failureOf(asRefusal(error), 'not-run'));
    }
    return true;
  }

  export(value: ByReference, inherited: Inherited): Export {
    return this.services.exports.exportHeld(value, inherited);
  }

  invokerFor(isCallback: boolean, { standing, inherited }: Call): Invoker {
    if (!isCallback) return this.services.exports.site.invoker;
    return new CallbackInvoker(this.session, this.handshake, standing, inherited);
  }

  addressOf(): undefined {}

  keptAnswerSent(recordId: string): void {
    if (!this.session.ended) (this.#receipts ??= new Receipts(this.services.ledger, this.session.outbox)).add(recordId);
  }

  control(message: Message): boolean {
    if (message.kind === Kind.LOGIN) (this.#logins ??= this.#newLoginTable()).receive(message);
    else if (message.kind === Kind.LOGOUT) this.#logins?.logOut(message.id);
    else if (message.kind === Kind.HELLO) this.#greeted(message.head());
    else if (message.kind === Kind.CONFIRMED) this.#receipts?.confirmed(message.id);
    else return false;
    return true;
  }

  workChanged(): void {
    const { session } = this;
    if (!this.services.gatekeeper.draining || session.usage.busy > 0) return;
    session.channel.defer(() => session.usage.busy === 0 && session.close(SHUTTING_DOWN));
  }

  closed(): void {
    this.#cancelAging?.();
    this.#logins?.end();
    this.listener.closed(this);
  }

  #greeted(head: unknown): void {
    this.session.outbox.heed(head);
    this.#wantsReady = isRecord(head) && head.ready === true;
    this.tellReady();
  }

  #stopMetering(): void {
    this.#meter?.stop();
    this.#meter = undefined;
    this.services.anonymousMemory.forget(this);
  }

  #newLoginTable(): ServerLoginTable {
    return new ServerLoginTable(this.session, this.gate, {
      limits: this.services.runtime.limits,
      certificate: this.#certificate,
      verify: (request) => this.services.authenticator.login(this.handshake, request),
      accepted: () => {
        this.#stopMetering();
        this.listener.loggedIn(this);
      },
    });
  }
}
