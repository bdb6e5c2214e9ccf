import { callerOf } from '../../access/allow.js';
import { Login } from '../../access/login.js';
import type { Credential } from '../../access/outbound.js';
import type { Gate } from '../../calls/gate.js';
import type { Runtime } from '../../calls/runtime.js';
import { patternsIn } from '../../constraints/token-rule.js';
import type { ByReference } from '../../exports/by-reference.js';
import { ExportedObject } from '../../exports/exported-object.js';
import type { Inherited } from '../../exports/inherited.js';
import type { Invoker } from '../../references/stub-state.js';
import type { Export } from '../../sessions/reference-table.js';
import { Session, type End } from '../../sessions/session.js';
import { isRecord, isStringList } from '../../support/options.js';
import { warnOfProtection } from '../../support/warning.js';
import type { Endpoint } from '../../transport/endpoint.js';
import { errorOf, parseFailure, type Refusal } from '../../wire/failure.js';
import type { Message } from '../../wire/message.js';
import { parseOnceOffer } from '../../wire/once-key.js';
import { malformed } from '../../wire/problems.js';
import { DEFAULT_MAX_MESSAGE_BYTES, Kind, offer, statedLimit } from '../../wire/protocol.js';
import { pack } from '../../wire/writer.js';
import { ClientLoginTable } from '../logins/login-table.js';
import type { Dialed } from '../platform.js';
import { KeySeries } from './key-series.js';

/** What the server says when a connection opens. */
export interface Welcome {
  readonly server: string;
  /** The principals of the client certificate that the server saw. */
  readonly client: readonly string[];
  /** Whether TLS reaches all the way to the server. */
  readonly secure: boolean;
  /** Whether the server knows the key exchange to be hybrid, since its endpoint takes no other. */
  readonly postQuantum: boolean;
  /** The server's time, in milliseconds since the epoch. */
  readonly time: number;
}

/** Where a connection leads, and what its handshake shows and checks. */
export interface ConnectionSpec {
  readonly endpoint: Endpoint;
  readonly credential: Pick<Credential, 'kind' | 'identity'>;
  readonly byPrincipal: boolean;
  /** Whether the handshake offers only the hybrid key exchange. */
  readonly postQuantum: boolean;
}

export interface ConnectionOwner {
  readonly invoker: Invoker;
  /**
   * The connection takes no more calls. `why` is set if the client did not choose this, so the address may be failing.
   */
  retired(connection: ClientConnection, why: Refusal | undefined): void;
  closed(connection: ClientConnection): void;
}

export const CLIENT_CLOSED: Refusal = { code: 'CANCELLED', reason: 'client-closed', message: 'the client closed' };
// A connection looks idle while a login is being prepared. The call that waits for the login then takes a new
// connection.
export const NOT_NEEDED: Refusal = {
  code: 'CONNECTION_LOST',
  reason: undefined,
  message: 'the client closed the connection as idle',
};

// A server that does not state its `maxFailedLogins` is assumed to have the default.
const USUAL_MAX_FAILED_LOGINS = 10;

const homes = new WeakMap<Endpoint, WeakRef<ClientConnection>>();

/**
 * Gives the connection over which a reference with this endpoint arrived. Behind a balancer, no other connection is
 * sure to lead to the object.
 */
export function homeOf(endpoint: Endpoint): ClientConnection | undefined {
  return homes.get(endpoint)?.deref();
}

/** A client's end of a connection. */
export class ClientConnection implements End {
  readonly isClient = true;
  readonly isPeerAdmitted = true;
  // A client always reads, so that two ends can never wait for each other.
  readonly congested = false;
  readonly gate: Gate;
  readonly session: Session;
  readonly logins: ClientLoginTable;
  /** Under TLS 1.3 a refused certificate looks like success, so a connection is open only after the welcome. */
  readonly opened: Promise<void>;
  welcome!: Welcome;
  /** Whether new calls may use the connection. */
  usable = false;
  /** What the server last said of its `ready`. */
  serverIsReady = true;
  /**
   * Whether the connection was retired only for its age. Objects that were returned over it are then still called over
   * it.
   */
  isAged = false;
  /** The connection's own copy of its endpoint, which the references that arrive over the connection share. */
  readonly home: Endpoint;
  openedAt = 0;
  /** Absent if the server has announced no store of `once` records. */
  keys: KeySeries | undefined;
  #opening: { resolve(): void; reject(error: Error): void } | undefined;
  #serverLogin: Login | undefined;
  #lastCallbackId = 0;
  #hasWarnedOfDeny = false;

  constructor(
    runtime: Runtime,
    readonly spec: ConnectionSpec,
    readonly dialed: Dialed,
    private readonly owner: ConnectionOwner,
  ) {
    const peer = spec.endpoint.url;
    this.home = { ...spec.endpoint };
    homes.set(this.home, new WeakRef(this));
    this.gate = {
      runtime,
      peer,
      exchangeIssuers: [],
      find: (objectId) => this.session.references.exports.get(objectId)?.object,
      refused: ({ code, reason }) => runtime.logger.debug({ peer, code, reason }, 'refused a message from the server'),
    };
    this.session = new Session(runtime, dialed.channel, this);
    this.logins = new ClientLoginTable(this.session, peer);
    this.opened = new Promise((resolve, reject) => (this.#opening = { resolve, reject }));
    this.session.listen();
  }

  get loginCount(): number {
    return this.logins.size;
  }

  /** Lets the work under way finish, and then closes the connection. */
  retire(why?: Refusal): void {
    this.isAged = (this.usable || this.isAged) && why?.reason === 'connection-age';
    if (!this.usable) return;
    this.usable = false;
    this.owner.retired(this, why);
    this.workChanged();
  }

  ping(): Promise<void> {
    return this.session.ping();
  }

  control(message: Message): boolean {
    if (message.kind === Kind.WELCOME) this.#welcomed(message.head());
    else if (message.kind === Kind.LOGGED_IN) this.logins.answered(message);
    else if (message.kind === Kind.READY) this.serverIsReady = message.head() !== false;
    else if (message.kind === Kind.GOAWAY) this.retire(parseFailure(message.head()));
    else return false;
    return true;
  }

  workChanged(): void {
    if (this.#opening) return;
    const { session } = this;
    session.channel.setKeepAlive(session.usage.busy > 0);
    if (!this.usable && session.isIdle) session.channel.defer(() => session.isIdle && session.close(NOT_NEEDED));
  }

  closed(why: Refusal): void {
    this.#opening?.reject(errorOf(why));
    this.retire(why === NOT_NEEDED ? undefined : why);
    this.logins.endAll(why);
    this.owner.closed(this);
  }

  /** A callback's caller is the server, under the names that it proved in the handshake. */
  loginOf(): Login {
    const { server, carried } = this.dialed;
    const { endpoint, credential } = this.spec;
    const secure = endpoint.tls && this.welcome?.secure;
    return (this.#serverLogin ??= new Login({
      caller: callerOf(server),
      facts: {
        client: server,
        server: credential.identity?.principals ?? [],
        integrity: secure,
        confidentiality: secure,
        postQuantum: secure && (this.spec.postQuantum || this.welcome.postQuantum),
      },
      hops: [],
      carried,
      lapse: () => undefined,
    }));
  }

  export(callback: ByReference, inherited: Inherited): Export {
    // The fields are not destructured in the signature, whose declaration would then name what the published types
    // leave out.
    const { impl, options, callable } = callback;
    const object = new ExportedObject(String(++this.#lastCallbackId), impl, options, inherited);
    if (this.dialed.hidesCertificate && !this.#hasWarnedOfDeny) this.#warnOfBlindDeny(object);
    const { id, name } = object;
    const reference = { server: '', object: id, name, endpoints: [], methods: object.hints(), exchange: [], callable };
    return { object, reference, end: () => undefined };
  }

  invokerFor(): Invoker {
    return this.owner.invoker;
  }

  addressOf(server: string): Endpoint | undefined {
    return server === this.welcome.server ? this.home : undefined;
  }

  /** Without the certificate, a `deny` of any name but a host's would refuse nobody, and must not do so in silence. */
  #warnOfBlindDeny({ name, methods }: ExportedObject): void {
    const knowsHostName = this.dialed.server[0]?.startsWith('dns:');
    const denied = [...methods.values()].flatMap(({ rules }) => rules.deny.flatMap(({ rule }) => patternsIn(rule)));
    const pattern = denied.find((each) => !knowsHostName || !/^dns:/i.test(each));
    if (!pattern) return;
    this.#hasWarnedOfDeny = true;
    const message = 'a page knows a server only by its host, so this `deny` refuses nobody; use `allow`';
    warnOfProtection(this.gate.runtime.logger, { object: name, pattern }, message);
  }

  #welcomed(head: unknown): void {
    const client = isRecord(head) && (head.accepted ?? head.client);
    if (!this.#opening || !isRecord(head) || typeof head.server !== 'string' || !isStringList(client)) {
      throw malformed('a welcome comes once, and names the server and the client');
    }
    const { outbox, runtime } = this.session;
    const { server, secure, time } = head;
    this.welcome = {
      server,
      client,
      secure: secure === true,
      postQuantum: head.postQuantum === true,
      time: typeof time === 'number' ? time : NaN,
    };
    this.logins.maxLogins = statedLimit(head, 'maxLogins') ?? Infinity;
    if (client.length === 0) {
      this.logins.limitRefusals(statedLimit(head, 'maxFailedLogins') ?? USUAL_MAX_FAILED_LOGINS, () => this.retire());
    }
    outbox.heed(head);
    const { maxMessageBytes } = runtime.limits;
    const flags = outbox.peerFlags;
    this.serverIsReady = head.ready !== false;
    const wantsReady = typeof head.ready === 'boolean' && { ready: true };
    if (flags || maxMessageBytes !== DEFAULT_MAX_MESSAGE_BYTES) {
      outbox.write(Kind.HELLO, 0, 0, pack({ limits: { maxMessageBytes }, ...offer(flags), ...wantsReady }));
    }
    this.usable = true;
    this.openedAt = runtime.clock.elapsed();
    const once = parseOnceOffer(head.once);
    this.keys = once && new KeySeries(once, this.openedAt);
    this.#opening.resolve();
    this.#opening = undefined;
    this.workChanged();
  }
}
