import type { Login } from '../../access/login.js';
import type { Gate, Watched } from '../../calls/gate.js';
import type { Runtime } from '../../calls/runtime.js';
import type { Metadata } from '../../calls/scope.js';
import { Listeners } from '../../support/listeners.js';
import { SHUTTING_DOWN, type Refusal } from '../../wire/failure.js';
import type { ExportTable } from '../exports/export-table.js';
import type { ServerLimits } from '../limits.js';
import { Auditor, type AuditEvent } from './audit.js';
import { RateLimit } from './rate-limit.js';

const AUDIT_FAILED: Refusal = {
  code: 'UNAVAILABLE',
  reason: 'audit-failed',
  message: "the call could not be audited; see the server's log",
};
const MAX_PROPAGATED_LENGTH = 256;

/** What a server does around admission, for all its callers: the audit, the rate limit, and admitting anew. */
export class Gatekeeper {
  draining = false;
  readonly drainListeners = new Listeners();
  readonly #auditor: Auditor;
  readonly #auditsCalls: boolean;
  readonly #rateLimit: RateLimit | undefined;
  readonly #watched = new Set<Watched>();

  constructor(
    private readonly runtime: Runtime<ServerLimits>,
    private readonly exports: ExportTable,
    auditors: readonly ((event: AuditEvent) => unknown)[],
    auditsCalls: boolean,
    private readonly propagate: readonly string[],
  ) {
    const { callsPerSecond } = runtime.limits;
    this.#auditor = new Auditor(runtime, auditors);
    this.#auditsCalls = auditsCalls;
    this.#rateLimit = callsPerSecond < Infinity ? new RateLimit(callsPerSecond) : undefined;
  }

  /** `onAdmitted` runs for each call that admission has passed. */
  gateFor(peer: string, onAdmitted: () => void): Gate {
    const { runtime, exports } = this;
    const audit = (
      login?: Login,
      object?: string,
      method?: string,
      metadata?: Metadata,
      refusal?: Refusal,
      isShadow = false,
    ): boolean =>
      this.#auditor.record({
        peer,
        caller: login?.proof.caller,
        tokenIds: login?.proof.tokenIds,
        object,
        method,
        propagated: this.#propagated(metadata),
        refusal,
        isShadow,
      });
    return {
      runtime,
      peer,
      exchangeIssuers: exports.site.exchangeIssuers,
      find: (objectId) => exports.find(objectId),
      propagated: (metadata) => this.#propagated(metadata),
      unavailable: () => (this.draining ? SHUTTING_DOWN : undefined),
      enter: (login) => {
        onAdmitted();
        return this.#rateLimit?.take(login.proof.caller, peer.replace(/:\d+$/, ''), runtime.clock.elapsed());
      },
      allowed: (login, method, metadata) => {
        if (this.#auditsCalls && !audit(login, method.object.name, method.name, metadata)) return AUDIT_FAILED;
        const wouldRefuse = exports.site.shadow?.refusalOf(login, method, runtime.clock.now());
        if (wouldRefuse) audit(login, method.object.name, method.name, metadata, wouldRefuse, true);
        return undefined;
      },
      refused: (why, login, object, method, metadata) => void audit(login, object, method, metadata, why),
      onDraining: (listener) => {
        if (this.draining) listener();
        return this.drainListeners.add(listener);
      },
      watch: (call) => void this.#watched.add(call),
    };
  }

  /** Ends the streams of callers who would now be refused, even while no item passes. */
  review(): void {
    for (const call of this.#watched) {
      const problem = call.isOver ? undefined : call.problem();
      if (problem) call.lapsed(problem);
      if (problem || call.isOver) this.#watched.delete(call);
    }
  }

  #propagated(metadata: Metadata): Metadata {
    if (!metadata || this.propagate.length === 0) return undefined;
    const keys = this.propagate.filter(
      (key) => Object.hasOwn(metadata, key) && metadata[key]!.length <= MAX_PROPAGATED_LENGTH,
    );
    return keys.length > 0 ? Object.fromEntries(keys.map((key) => [key, metadata[key]!])) : undefined;
  }
}
