import type { Etcd3, IOptions } from 'etcd3';
import type { HostTrust } from '../../credentials/certificates/host-trust.js';
import { messageOf, RemoteError } from '../../errors.js';
import type { Reason } from '../../reasons.js';
import { backoffMs } from '../../support/backoff.js';
import { systemClock } from '../../support/clock.js';
import { silentLogger, type Logger } from '../../support/logger.js';
import { printable } from '../../support/text.js';
import { harmless } from '../../support/warning.js';
import { isAnswer, isDenied, isFull, isLeaseGone, isLoginStale, isRevisionGone, isTooLarge } from './errors.js';
import { adjustTls } from './member-tls.js';
import type { EtcdSettings } from './options.js';

export type EtcdLibrary = typeof import('etcd3');

/** One request to one member, which must end by the deadline. */
export type Request<T> = (member: Etcd3, options: { deadline: number }) => Promise<T>;

type FaultPolicy = NonNullable<NonNullable<IOptions['faultHandling']>['global']>;

// This policy turns retries off. etcd3 would send a failed request again by itself, which is not safe for a
// transaction.
const ONCE = { execute: async (task: () => unknown) => await task() } as FaultPolicy;

const GRPC_OPTIONS = {
  'grpc.enable_retries': 0,
  'grpc.keepalive_time_ms': 10_000,
  'grpc.keepalive_timeout_ms': 5000,
  'grpc.max_reconnect_backoff_ms': 1000,
  'grpc.max_receive_message_length': 256 * 1024 * 1024,
  'grpc.use_local_subchannel_pool': 1,
};

const ATTEMPTS_PER_TIMEOUT = 3;

/** Sends requests to one member of a cluster, and to the next member when that member fails. */
export class Cluster {
  readonly logger: Logger;
  readonly timeoutMs: number;
  readonly #library: EtcdLibrary;
  readonly #settings: EtcdSettings;
  readonly #members = new Map<number, Etcd3>();
  readonly #unhook: ((() => void) | undefined)[];
  #current: number;
  #closed = false;
  #failing = false;

  constructor(library: EtcdLibrary, settings: EtcdSettings) {
    this.#library = library;
    this.#settings = settings;
    this.logger = harmless(settings.logger ?? silentLogger);
    this.timeoutMs = settings.timeoutMs;
    this.#current = Math.floor(Math.random() * settings.hosts.length);
    this.#unhook = [settings.trust, settings.identity].map((source) => source?.onChange(() => this.#disconnect()));
  }

  /** Sends a request once. A failure is etcd3's own error, and does not tell whether the request took effect. */
  async once<T>(request: Request<T>, timeoutMs = this.timeoutMs): Promise<T> {
    if (this.#closed) throw closed();
    const index = this.#current;
    const deadline = Date.now() + Math.min(timeoutMs, this.timeoutMs / ATTEMPTS_PER_TIMEOUT);
    const member = this.#member(index);
    try {
      const result = await request(member, { deadline });
      this.#failing = false;
      return result;
    } catch (error) {
      // Many requests fail together, so only the first failure logs in anew or moves on to the next member.
      if (isLoginStale(error)) this.#logOut(index, member);
      else if (index === this.#current && !isAnswer(error)) this.#current = (index + 1) % this.#settings.hosts.length;
      throw error;
    }
  }

  /** Sends a request that is safe to repeat until it is answered or time is up. */
  async retrying<T>(request: Request<T>): Promise<T> {
    const giveUpAt = systemClock.elapsed() + this.timeoutMs;
    for (let failures = 1; ; failures++) {
      try {
        return await this.once(request, giveUpAt - systemClock.elapsed());
      } catch (error) {
        if (this.#closed) throw closed();
        const delayMs = backoffMs(failures, 20, 250);
        if (isAnswer(error) || systemClock.elapsed() + delayMs >= giveUpAt) throw this.failure(error);
        await new Promise<void>((resolve) => systemClock.after(delayMs, resolve, true));
      }
    }
  }

  /** The error for a registry's callers, who learn nothing of the cluster. The log and `cause` have the rest. */
  failure(cause: unknown): RemoteError {
    if (isTooLarge(cause)) {
      const message =
        "The change is too large for the registry's store; make the reference smaller, or raise etcd's limit on requests";
      return new RemoteError('LIMIT_EXCEEDED', message, { reason: 'store-request-size', cause });
    }
    if (!this.#failing && !isLeaseGone(cause) && !isRevisionGone(cause)) {
      this.#failing = true;
      this.logger.error(
        { hosts: this.#settings.hosts, error: printable(messageOf(cause)) },
        isFull(cause) ? 'etcd is full; compact and defragment it, then disarm its alarm' : 'etcd is not serving',
      );
    }
    const [reason, problem] = problemOf(cause);
    return new RemoteError('UNAVAILABLE', `The registry's store ${problem}`, { reason, cause });
  }

  close(): void {
    this.#closed = true;
    for (const unhook of this.#unhook) unhook?.();
    this.#disconnect();
  }

  /** etcd3 has no public way to drop a login, so the next request gets a new client. */
  #logOut(index: number, member: Etcd3): void {
    if (this.#members.get(index) !== member) return;
    this.#members.delete(index);
    member.close();
  }

  #disconnect(): void {
    for (const member of this.#members.values()) member.close();
    this.#members.clear();
  }

  #member(index: number): Etcd3 {
    let member = this.#members.get(index);
    if (!member) {
      const trust = this.#settings.trust?.forHost();
      member = new this.#library.Etcd3(this.#optionsFor(index, trust));
      if (trust) adjustTls(member, trust);
      this.#members.set(index, member);
    }
    return member;
  }

  #optionsFor(index: number, trust: HostTrust | undefined): IOptions {
    const { hosts, identity, username, password = '' } = this.#settings;
    const callOptions = () => ({ deadline: Date.now() + this.timeoutMs / ATTEMPTS_PER_TIMEOUT });
    return {
      hosts: hosts[index]!,
      credentials: trust && {
        rootCertificate: Buffer.from(trust.ca.join('\n')),
        privateKey: identity && Buffer.from(identity.current.keyPem),
        certChain: identity && Buffer.from(identity.current.certPem),
      },
      auth: username === undefined ? undefined : { username, password, callOptions },
      grpcOptions: GRPC_OPTIONS,
      faultHandling: { global: ONCE, host: () => ONCE },
    };
  }
}

function problemOf(cause: unknown): [reason: Reason, problem: string] {
  if (isDenied(cause) || isLoginStale(cause)) return ['store-denied', "refuses the registry's credentials"];
  if (isFull(cause)) return ['store-full', 'is full; names can be looked up and unbound, but not bound'];
  return ['store-unavailable', 'cannot be reached, or has no quorum'];
}

/** The error for a change that was sent, and whose fate cannot be learnt. */
export function outcomeUnknown(cause: unknown): RemoteError {
  const message = "The registry's store stopped answering; the change may or may not have been made";
  return new RemoteError('UNAVAILABLE', message, { outcome: 'unknown', reason: 'store-unavailable', cause });
}

function closed(): RemoteError {
  return new RemoteError('UNAVAILABLE', "The registry's store is closed", { reason: 'store-closed' });
}
