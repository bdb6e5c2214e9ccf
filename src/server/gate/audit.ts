import type { Caller } from '../../access/allow.js';
import type { Login } from '../../access/login.js';
import { logFieldsOf, type Runtime } from '../../calls/runtime.js';
import type { Metadata } from '../../calls/scope.js';
import { messageOf, type ErrorCode } from '../../errors.js';
import { printable } from '../../support/text.js';
import type { Refusal } from '../../wire/failure.js';

/** One decision about a connection, a login or a call. Every string in it is safe to print on one line. */
export interface AuditEvent {
  /** The time of the decision, in ISO 8601. */
  readonly time: string;
  /** The caller's address. */
  readonly peer: string;
  /** What the caller had proved. */
  readonly principals: readonly string[];
  /** The services that acted for the caller, the nearest first. */
  readonly actors: readonly string[];
  /** The principals of the certificate through which the caller's token came. Absent unless there are both. */
  readonly via?: readonly string[];
  /** The `jti` of the caller's token, or of each link of the grant, for `server.revoke`. Absent if there is none. */
  readonly tokenIds?: readonly string[];
  /** The name of the export. Absent for a connection or a login, and for an object that does not exist. */
  readonly object?: string;
  /** The name of the method. */
  readonly method?: string;
  /** The entries of the call's metadata that the server's `propagate` option names. Absent if there are none. */
  readonly metadata?: Readonly<Record<string, string>>;
  /**
   * Whether the caller was let in. `'would-refuse'` means that the call was let in, and that the `shadowPolicy` would
   * have refused it as the other fields say.
   */
  readonly decision: 'allowed' | 'refused' | 'would-refuse';
  /** For a refusal: the code that the caller got. */
  readonly code?: ErrorCode;
  /** For a refusal: its stable reason, such as `'token-expired'`. */
  readonly reason?: string;
  /** For a refusal: what the caller was told. */
  readonly message?: string;
}

export interface AuditedDecision {
  readonly peer: string;
  readonly caller?: Caller | undefined;
  readonly tokenIds?: readonly string[] | undefined;
  readonly object?: string | undefined;
  readonly method?: string | undefined;
  readonly propagated?: Metadata;
  readonly refusal?: Refusal | undefined;
  /** Whether the refusal is the shadow policy's, and so has no effect. */
  readonly isShadow?: boolean;
}

/**
 * Gives a connection's own login if an audit event may name it. The names in a certificate that does not hold are only
 * claimed.
 */
export function provedDespite(lapse: Refusal | undefined, login: Login): Login | undefined {
  return !lapse || lapse.reason === 'principal-revoked' ? login : undefined;
}

/** The reason that the audit and HTTP state. A refusal without a reason gets its code in kebab case. */
export function reasonOf({ code, reason }: Refusal): string {
  return reason ?? code.toLowerCase().replaceAll('_', '-');
}

export class Auditor {
  constructor(
    private readonly runtime: Runtime,
    private readonly listeners: readonly ((event: AuditEvent) => unknown)[],
  ) {}

  /** Returns false if a listener threw. */
  record({ peer, caller, tokenIds, object, method, propagated, refusal, isShadow }: AuditedDecision): boolean {
    const { clock, logger } = this.runtime;
    const safe = (names: readonly string[] = []): readonly string[] =>
      Object.freeze(names.map((name) => printable(name, 2048)));
    const event: AuditEvent = Object.freeze({
      time: new Date(clock.now()).toISOString(),
      peer,
      principals: safe(caller?.principals),
      actors: safe(caller?.actors),
      ...(caller?.via?.[0] !== undefined && { via: safe(caller.via) }),
      ...(tokenIds?.[0] !== undefined && { tokenIds: safe(tokenIds) }),
      ...(object !== undefined && { object: printable(object) }),
      ...(method !== undefined && { method: printable(method, 256) }),
      ...logFieldsOf(propagated),
      decision: refusal ? (isShadow ? 'would-refuse' : 'refused') : 'allowed',
      ...(refusal && {
        code: refusal.code,
        reason: reasonOf(refusal),
        message: printable(refusal.message),
      }),
    });
    const lacking = refusal?.lackingClaims?.[0] !== undefined && { lackingClaims: safe(refusal.lackingClaims) };
    // The event is logged under a key of its own, since loggers have a `time` and a `message` too.
    if (refusal) this.#tell(() => logger.info({ audit: event, ...lacking }, event.decision));
    // Every listener hears of the event, even if another listener throws.
    return this.listeners.map((listener) => this.#tell(() => listener(event))).every(Boolean);
  }

  #tell(listener: () => unknown): boolean {
    const failed = (error: unknown): void =>
      this.runtime.logger.error({ error: printable(messageOf(error)) }, 'the audit function threw');
    try {
      // The listener runs outside any call, since one caller's refusal can be set off inside another caller's call.
      const result = this.runtime.detached(listener);
      if (result instanceof Promise) result.catch(failed);
      return true;
    } catch (error) {
      failed(error);
      return false;
    }
  }
}
