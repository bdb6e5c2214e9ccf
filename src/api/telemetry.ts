import type { ClientInterceptor } from '../client/options.js';
import type { Identity } from '../credentials/certificates/identity.js';
import type { ServerInterceptor } from '../calls/current-call.js';
import type { AuditEvent } from '../server/gate/audit.js';
import type { QueueObserver } from '../server/scheduling/scheduler.js';

/** What `openTelemetry()` from `securecall/opentelemetry` gives. */
export interface Telemetry {
  /** @internal */
  readonly aroundClientCall: ClientInterceptor;
  /** @internal */
  readonly aroundServerCall: ServerInterceptor;
  /** @internal */
  readonly audited: (event: AuditEvent) => void;
  /** @internal */
  readonly queue: QueueObserver;
  /** @internal Names the headers of an HTTP request that the propagator reads. */
  readonly traceHeaders: (headers: Readonly<Record<string, unknown>>) => Iterable<string>;
  /** @internal Runs work that belongs to no call outside the current trace. */
  readonly detached: <T>(task: () => T) => T;
  /** @internal Reports the identity's expiry, and returns what stops the reports. */
  watchIdentity(identity: Identity): () => void;
}
