// One life of a replica or of the gateway: the real server, and the simulator's own account of who may call it.
import type { X509Certificate } from 'node:crypto';
import { createServer } from 'node:https';
import type { AuditEvent, Client, CurrentCall, Identity, Policy, Server, ServerOptions, Trust } from 'securecall';
import { CRLS, principalOf, POLICIES, Reloadable, spiffeId } from './credentials.js';
import type { Run } from './history.js';
import { EPOCH, type Host } from './machine/loop.js';
import type { Release } from './application/release.js';
import { HEARTBEAT_MS, PORT, TURN_MS, type World } from './world.js';

export class ServerProcess {
  readonly identity: Reloadable<Identity>;
  readonly trust: Reloadable<Trust>;
  readonly policy: Reloadable<Policy>;
  /** The principals and token ids that `revoke` has been given. */
  readonly revoked = new Set<string>();
  server: Server | undefined;
  /** The gateway's client. */
  client: Client | undefined;
  /** Whether a fault has already chosen to stop it. */
  isDoomed = false;
  readonly startedAt: number;
  /** When `close` was called. */
  closedAt = Infinity;
  /** How much longer than scripted each method takes. */
  slowerByMs = 0;
  /** While its `audit` function throws, a server with `auditCalls` refuses every call. */
  auditFails = false;
  auditFailures = 0;
  #maxQueueMs: number | undefined;
  /** By connection: the callers that ran on it, each with the ids of its tokens. */
  readonly #logins = new Map<object, Map<string, Set<unknown>>>();
  readonly #shown: { principal: string; isDelegated: boolean; exp: number; jti: string }[] = [];

  constructor(
    readonly world: World,
    readonly host: Host,
    readonly role: 'bank' | 'gateway',
    readonly release: Release,
  ) {
    this.startedAt = host.time;
    const { identities, trusts, policies } = release.credentials;
    this.identity = new Reloadable(identities[role]);
    this.trust = new Reloadable(trusts);
    this.policy = new Reloadable(policies);
  }

  /** Starts the server on an `https.Server` that never listens, and is handed the simulated sockets instead. */
  async listen(options: ServerOptions): Promise<Server> {
    const { network, logger } = this.world;
    const { maxQueueMs, ...releasedLimits } = options.limits ?? {};
    this.#maxQueueMs = maxQueueMs;
    const https = createServer({ requestCert: true, ca: [] });
    this.server = await this.release.library.createServer({
      server: https,
      advertise: `wss://${this.role}.test:${PORT}`,
      identity: this.identity.value,
      trust: this.trust.value,
      heartbeatMs: HEARTBEAT_MS,
      logger,
      audit: (event) => this.#audit(event),
      ...(!this.release.isOld && { propagate: ['request'] }),
      ...options,
      limits: this.release.isOld ? releasedLimits : options.limits,
    });
    network.listeners.set(this.host.address, {
      host: this.host,
      certificate: () => this.identity.current.current.chain[0],
      accept: (socket) => https.emit('secureConnection', socket),
    });
    return this.server;
  }

  /** Closes the server as a deploy does. The process then ends, unless `stay` is set. */
  async close(graceMs: number, stay = false): Promise<void> {
    this.world.network.listeners.delete(this.host.address);
    this.closedAt = this.host.time;
    await this.server?.close({ graceMs });
    await this.client?.close();
    if (!stay) this.exit('end');
  }

  /** The system then closes the process's sockets, unless the whole machine has gone. */
  exit(sockets: 'end' | 'reset' | 'silence'): void {
    const { network, loop } = this.world;
    loop.note(`${this.host.name} exits`);
    network.abandon(this.host, sockets);
    this.host.alive = false;
  }

  /** Notes that a method has begun, and checks that it should have. */
  begin(id: number, serving: CurrentCall): Run {
    const { history, loop, network } = this.world;
    const { host } = this;
    const { isOld } = this.release;
    const { caller, metadata } = serving;
    const call = history.calls[id]!;
    const socket = network.accepted(host, serving.peer);
    const run: Run = {
      call,
      host,
      isOld,
      life: this,
      principal: ownNames(caller.principals).join(),
      certifiedUntil: expiryOf(socket.peerCertificate),
      expiresAt: Math.min(expiryOf(socket.peerCertificate), Number(caller.claims.exp ?? Infinity) * 1000),
      deadline: serving.deadline - EPOCH,
      startedAt: host.time,
      peer: socket.peer!.host,
    };
    call.runs.push(run);
    loop.note(`call ${id} runs`);
    this.#countSharing(socket, run, caller.claims.jti);
    if (!isOld && call.method === 'query') this.#checkQueue(id);

    const { onBehalfOf } = call;
    const expect = (what: string, seen: unknown, sent: unknown) =>
      history.check(
        seen === sent,
        'own identity',
        `call ${id} was made with the ${what} ${sent}, and ran with ${seen}`,
      );
    expect('caller', run.principal, run.principal === call.fallback && !call.keyed ? call.fallback : call.principal);
    expect('actor', ownNames(caller.actors)[0], onBehalfOf && spiffeId('gateway'));
    expect('method', serving.method, call.method);
    expect('host', run.peer.name, call.host.name);
    expect('metadata', metadata.call, String(id));
    if (!isOld && !onBehalfOf) expect('via', ownNames(caller.via ?? [])[0], call.via);
    if (!onBehalfOf?.isOld) expect('request id', metadata.request, String(onBehalfOf?.call.id ?? id));
    const forbidden = this.forbids(run, serving);
    history.check(!forbidden, 'no access after it ends', `call ${id} ran although ${forbidden}`);
    history.check(isOld || host.time <= run.deadline, 'no work that nobody waits for', `call ${id} began late`);
    const isStopped = call.listens && !isOld && serving.signal.aborted;
    history.check(!isStopped, 'no work that nobody waits for', `call ${id} began with its signal aborted`);
    return run;
  }

  /** Only calls of `query` wait for long. One that is just beginning is still counted as waiting. */
  #checkQueue(id: number): void {
    const { history } = this.world;
    const { longestWaitMs } = this.server!.stats();
    history.countIf('waited in the queue', longestWaitMs);
    if (!longestWaitMs || this.#maxQueueMs === undefined || this.host.frozenUntil > 0) return;
    history.count('waited under maxQueueMs');
    const isInTime = longestWaitMs <= this.#maxQueueMs + TURN_MS;
    history.check(isInTime, 'bounded waits', `call ${id} began while a call had waited ${longestWaitMs} ms`);
  }

  #countSharing(socket: object, { principal }: Run, tokenId: unknown): void {
    const { history } = this.world;
    const callers = this.#logins.get(socket) ?? new Map<string, Set<unknown>>();
    const tokenIds = callers.get(principal) ?? new Set();
    history.countIf('login shared', tokenId && tokenIds.has(tokenId));
    this.#logins.set(socket, callers.set(principal, tokenIds.add(tokenId)));
    history.countIf('connection shared', callers.size > 1);
  }

  #audit({ decision, code, reason, metadata, principals, actors, via }: AuditEvent): void {
    const { history } = this.world;
    // Behind the gateway, the request's id is that of the call which the gateway serves.
    const call = metadata && actors.length === 0 ? history.calls[Number(metadata.request)] : undefined;
    const [name = call?.principal] = ownNames(principals);
    const isOwn = !call || name === call.principal || name === call.fallback;
    history.check(isOwn, 'own identity', `the audit has call ${call?.id} as a call by ${name}`);
    // A contract's check asks admission once more, so a call that is let in wrongly may still not run.
    const barred = call && decision === 'allowed' && this.#barred(principals, via?.[0] && call.via);
    history.check(!barred, 'no access after it ends', `call ${call?.id} was admitted although ${barred}`);
    if (decision === 'allowed' && !this.auditFails) return;
    if (call)
      call.refusal = {
        host: this.host,
        at: this.host.time,
        code: code ?? 'UNAVAILABLE',
        reason: reason ?? 'audit-failed',
      };
    if (decision === 'allowed') {
      this.auditFailures++;
      throw new Error('the disk is full');
    }
    const queued = () => this.server?.stats().queuedCalls ?? 0;
    const before = code === 'UNAUTHENTICATED' || code === 'ACCESS_DENIED' ? queued() : 0;
    if (before > 0) queueMicrotask(() => history.countIf('refused on leaving the queue', queued() < before));
  }

  /** Why this caller has no access here now. An expiry counts once it is `slackMs` old. */
  forbids(run: Run, { caller }: CurrentCall, slackMs = 0): string | undefined {
    const { principal } = run;
    const { onBehalfOf, via } = run.call;
    const now = Date.now() - slackMs;
    const names = [...caller.principals, ...caller.actors];
    if (now >= run.certifiedUntil) return 'the certificate of its connection had expired';
    const signerUntil = principal.startsWith('jwt:') ? undefined : onBehalfOf?.certifiedUntil;
    if (now >= (signerUntil ?? Infinity)) return "the certificate of its grant's signer had expired";
    if (onBehalfOf || principal.startsWith('jwt:')) {
      // The login of a call that has waited or is streaming may have been renewed since `caller` was made.
      const holds = ({ exp, jti }) => now < Math.round(exp * 1000) && !this.revoked.has(jti);
      const shown = this.#shownSince(principal, onBehalfOf !== undefined, caller.claims.jti);
      if (!shown.some(holds)) return 'its token or grant had expired or been revoked';
    }
    return this.#barred(names, via);
  }

  /** Why a caller with these principals and actors is kept out now, whatever its credential. */
  #barred(names: readonly string[], via: string | undefined): string | undefined {
    const carriers = via ? [...names, via] : names;
    if (carriers.some((name) => this.revoked.has(name))) return 'it had been revoked';
    if (CRLS[this.trust.version]!.some((holder) => carriers.includes(spiffeId(holder)))) return 'a CRL listed it';
    return POLICIES[this.policy.version]!.refuses(names) ? 'the policy refused it' : undefined;
  }

  /** The claims of the tokens or grants that this server has been shown for a caller, from the token `firstId` on. */
  #shownSince(principal: string, isDelegated: boolean, firstId: unknown) {
    for (const text of this.host.verified.splice(0)) {
      const [header, claims] = text.split('.').map((part) => JSON.parse(Buffer.from(part, 'base64url').toString()));
      const signer = header.x5c && /spiffe:\/\/dev\.test\/[a-z]+/.exec(atob(header.x5c[0]))![0];
      const name = signer ?? principalOf(claims.sub);
      this.#shown.push({ ...claims, principal: name, isDelegated: Boolean(signer ?? claims.act) });
    }
    const shown = this.#shown.filter((each) => each.principal === principal && each.isDelegated === isDelegated);
    return shown.slice(firstId === undefined ? 0 : shown.findIndex(({ jti }) => jti === firstId));
  }
}

/** A certificate has other names too, which say no more. */
const ownNames = (names: readonly string[]) => names.filter((name) => /^(spiffe|jwt):/.test(name));

const expiryOf = (certificate?: X509Certificate) => (certificate ? Date.parse(certificate.validTo) : Infinity);
