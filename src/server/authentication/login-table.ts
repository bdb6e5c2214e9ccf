import { Login, type Proof } from '../../access/login.js';
import type { Gate } from '../../calls/gate.js';
import { messageOf, RemoteError } from '../../errors.js';
import type { Session } from '../../sessions/session.js';
import { IdTable } from '../../support/id-table.js';
import { printable } from '../../support/text.js';
import { failureOf, type Refusal } from '../../wire/failure.js';
import type { Message } from '../../wire/message.js';
import { malformed, overLimit } from '../../wire/problems.js';
import { CERTIFICATE_LOGIN, Kind, MAX_HEAD_BYTES } from '../../wire/protocol.js';
import { pack } from '../../wire/writer.js';
import type { ServerLimits } from '../limits.js';
import type { Authenticated } from './authenticator.js';

// A gateway logs in many users, and one slow issuer should not hold up the rest. A peer without a certificate gets one
// try at a time.
const AT_ONCE_WITH_CERTIFICATE = 16;
const MAX_WAITING_BYTES_OF_STRANGER = 256 * 1024;
const MIN_WAITING_COST = 1024;

/** How the logins of one connection are verified. */
export interface LoginVerifier {
  readonly limits: ServerLimits;
  /** What the connection's own certificate proves. */
  readonly certificate: Login | undefined;
  verify(request: unknown): Promise<Authenticated>;
  accepted(): void;
}

interface Accepted {
  readonly id: number;
  readonly login: Login;
  /** The size of the login's message, which stands for the claims and grants that the login keeps in memory. */
  size: number;
}

/** The tokens and grants that one connection has presented. */
export class ServerLoginTable {
  readonly #accepted = new IdTable<Accepted>();
  /** The logins that are being verified, or that wait to be verified. */
  readonly #pending = new IdTable<Message>();
  readonly #queue = new Set<Message>();
  #isStranger: boolean;
  #pendingBytes = 0;
  #heldBytes = 0;
  #newLogins = 0;
  #verifying = 0;
  #failures = 0;

  constructor(
    private readonly session: Session,
    private readonly gate: Gate,
    private readonly verifier: LoginVerifier,
  ) {
    this.#isStranger = !verifier.certificate;
  }

  get size(): number {
    return this.#accepted.size;
  }

  get(id: number): Login | undefined {
    return this.#accepted.get(id)?.login;
  }

  receive(message: Message): void {
    const { usage } = this.session;
    const { id, size } = message;
    if (id <= CERTIFICATE_LOGIN || this.#pending.get(id)) throw malformed('a login needs an id of its own, from 2 up');
    const { maxLogins, maxBufferedBytes } = this.verifier.limits;
    if (message.unreadBytes > MAX_HEAD_BYTES) {
      const text = `a login may take ${MAX_HEAD_BYTES} bytes at most`;
      return this.#refuse(id, { code: 'LIMIT_EXCEEDED', reason: 'login-too-large', message: text });
    }
    if (!this.get(id) && this.size + this.#newLogins >= maxLogins) {
      return this.#refuse(id, overLimit('maxLogins', maxLogins, 'this connection has too many logins'));
    }
    const cost = Math.max(size, MIN_WAITING_COST);
    if (this.#isStranger && this.#pendingBytes + cost > MAX_WAITING_BYTES_OF_STRANGER) {
      const text = `until one is accepted, the waiting logins may take ${MAX_WAITING_BYTES_OF_STRANGER} bytes at most`;
      return this.#refuse(id, { code: 'LIMIT_EXCEEDED', reason: 'too-many-waiting-logins', message: text });
    }
    if (usage.bufferedBytes + size > maxBufferedBytes) {
      return this.#refuse(id, overLimit('maxBufferedBytes', maxBufferedBytes, 'too many logins are waiting'));
    }
    message.detach();
    this.#pending.add(message);
    this.#queue.add(message);
    this.#count(message, 1);
    void this.#verifyQueued();
  }

  logOut(id: number): void {
    this.#settle(id);
    const entry = this.#accepted.get(id);
    if (!entry) return;
    entry.login.loggedOut = true;
    entry.login.depart();
    this.#accepted.remove(entry);
    this.#heldBytes -= entry.size;
  }

  /**
   * Lets go of the logins when the connection has ended, so that neither a slow issuer nor a gateway's client keeps
   * them in memory.
   */
  end(): void {
    for (const { id } of this.#pending.list()) this.#settle(id);
    for (const { login } of this.#accepted.list()) login.depart();
  }

  async #verifyQueued(): Promise<void> {
    if (this.#verifying >= (this.verifier.certificate ? AT_ONCE_WITH_CERTIFICATE : 1)) return;
    this.#verifying++;
    for (const message of this.#queue) {
      this.#queue.delete(message);
      const outcome = await this.#verify(message);
      const isWanted = this.#pending.get(message.id) === message;
      if (isWanted) this.#settle(message.id);
      // The work has been done, so a failure counts and is audited even if the peer has logged out or hung up.
      if (!('proof' in outcome)) this.#refuse(message.id, outcome, isWanted);
      else this.#accept(message, outcome, isWanted);
    }
    this.#verifying--;
  }

  async #verify(message: Message): Promise<Authenticated | Refusal> {
    try {
      return await this.verifier.verify(message.head());
    } catch (error) {
      if (error instanceof RemoteError) return error;
      const fields = { peer: this.gate.peer, error: printable(messageOf(error)) };
      this.session.runtime.logger.error(fields, 'a login could not be verified');
      return { code: 'INTERNAL', reason: undefined, message: 'the login could not be verified' };
    }
  }

  #accept({ id, size }: Message, { proof, expiresAt }: Authenticated, isWanted: boolean): void {
    const { runtime, outbox } = this.session;
    const { maxBufferedBytes } = runtime.limits;
    const lapse = proof.lapse(runtime.clock.now());
    if (lapse) return this.#refuse(id, lapse, isWanted, new Login(proof));
    if (!isWanted) return;
    const old = this.#accepted.get(id);
    // Streams and callbacks go on under a renewed login, so the renewal must prove the same caller.
    if (old && !isSameCaller(old.login.proof, proof)) {
      const message = 'a login can be renewed only for the same caller, acting and delegating in the same way';
      return this.#refuse(id, { code: 'UNAUTHENTICATED', reason: 'renewal-mismatch', message });
    }
    const heldBytes = this.#heldBytes + size - (old?.size ?? 0);
    if (heldBytes > maxBufferedBytes) {
      const { code, message } = overLimit('maxBufferedBytes', maxBufferedBytes, 'the logins take too much memory');
      return this.#refuse(id, { code, reason: 'logins-too-large', message });
    }
    this.#heldBytes = heldBytes;
    if (old) old.size = size;
    else this.#accepted.add({ id, size, login: new Login(proof) });
    old?.login.renew(proof);
    this.#failures = 0;
    this.#isStranger = false;
    this.verifier.accepted();
    outbox.write(Kind.LOGGED_IN, 0, id, pack({ validForMs: expiresAt - runtime.clock.now() }));
  }

  /** `proved` is the login that the audit event names as the caller. */
  #refuse(id: number, why: Refusal, isWanted = true, proved = this.get(id) ?? this.verifier.certificate): void {
    const { session, verifier } = this;
    const { maxFailedLogins } = verifier.limits;
    this.gate.refused(why, proved);
    if (isWanted) session.outbox.fail(Kind.LOGGED_IN, id, failureOf(why, 'not-run'));
    // An issuer's outage is not the caller's fault, and a gateway must not be cut off for its users' credentials.
    if (why.code === 'UNAVAILABLE' || verifier.certificate) return;
    this.#failures++;
    if (this.#failures < maxFailedLogins || session.ended) return;
    session.broken(overLimit('maxFailedLogins', maxFailedLogins, 'too many logins have been refused'));
  }

  #settle(id: number): void {
    const message = this.#pending.get(id);
    if (!message) return;
    this.#pending.remove(message);
    this.#queue.delete(message);
    this.#count(message, -1);
  }

  /** A login begins (1) or stops (-1) waiting. */
  #count({ id, size }: Message, sign: number): void {
    if (!this.get(id)) this.#newLogins += sign;
    this.#pendingBytes += sign * Math.max(size, MIN_WAITING_COST);
    this.session.usage.bufferedBytes += sign * size;
    this.session.usage.work(sign);
  }
}

function isSameCaller(old: Proof, renewed: Proof): boolean {
  // A call's arguments are judged only once, so the scopes by which they were judged must not change.
  const shape = ({ caller, hops, grant, leave }: Proof): string =>
    JSON.stringify([caller.principals, hops, !leave, !leave?.grant, grant?.scopes, leave?.grant?.scopes]);
  return shape(old) === shape(renewed);
}
