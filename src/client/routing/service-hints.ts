import { withMoreConstraints } from '../../access/outbound.js';
import { messageOf, type RemoteError } from '../../errors.js';
import { stubState, type CallOptions, type ServiceHints, type StubState } from '../../references/stub-state.js';
import { printable } from '../../support/text.js';
import { errorOf, type Failure } from '../../wire/failure.js';
import { DESCRIBE_METHOD } from '../../wire/protocol.js';
import type { Route, Routing } from './route.js';
import { RoutedCall } from './routed-call.js';

// Hints last as long as a plan. They must be fetched again, since a new preference causes no refusal that would tell of
// it.
const HINTS_LIFETIME_MS = 60_000;
const REFRESH_TIMEOUT_MS = 5000;
const ASK_ANOTHER_AFTER_MS = 500;
const MAX_PROBES = 3;

/** Waits for a service's hints if none are known. Old hints go on serving, while new ones are fetched. */
export async function learnHints(
  routing: Routing,
  stub: StubState,
  route: Route,
  call?: { readonly settled: boolean },
): Promise<void> {
  const { service } = stub.target;
  if (!service) return;
  while (service.learnedAt === undefined) {
    if (call?.settled) return;
    if (!route.learning) {
      const asking = ask(routing, stub, route, service, stub.options);
      return (route.learning = asking.finally(() => (route.learning = undefined)));
    }
    // The calls of a route have the same constraints, but each has its own signal and deadline.
    await route.learning.catch((error: RemoteError) => {
      if (error.code !== 'CANCELLED' && error.code !== 'DEADLINE_EXCEEDED') throw error;
    });
  }
  const { settings } = routing;
  const now = settings.clock.elapsed();
  if (now - service.learnedAt < HINTS_LIFETIME_MS || now - service.refreshedAt < REFRESH_TIMEOUT_MS) return;
  service.refreshedAt = now;
  settings
    .detached(() => ask(routing, stub, route, service, { timeoutMs: REFRESH_TIMEOUT_MS }))
    .catch((error) => {
      const fields = { error: printable(messageOf(error)) };
      settings.logger.debug(fields, "could not refresh a service's hints; keeping the last answer");
    });
}

/**
 * Fetches the hints. A slow request is joined by a request to the next replica, so that a replica which hangs holds up
 * no call.
 */
async function ask(
  routing: Routing,
  stub: StubState,
  { ambient }: Route,
  service: ServiceHints,
  { signal, timeoutMs }: CallOptions,
): Promise<void> {
  const target = await service.probe();
  const terms = withMoreConstraints(stub.terms, ambient);
  // Each call that waits for the hints decides for itself whether to ask again.
  const state = stubState(target, stub.invoker, terms, { signal, timeoutMs, waitForReady: false });
  const probes: Probe[] = [];
  let cancelTimer: (() => void) | undefined;
  try {
    const answer = await new Promise((resolve, reject) => {
      const askNext = (): void => {
        const probe = new Probe(routing, state, DESCRIBE_METHOD, undefined, undefined);
        probes.push(probe);
        if (probes.length < Math.min(target.references().length, MAX_PROBES))
          cancelTimer = routing.settings.clock.after(ASK_ANOTHER_AFTER_MS, askNext);
        probe.start([]).then(resolve, (error: Error) => reject(probe.error ?? error));
      };
      askNext();
    });
    service.learn(answer);
  } finally {
    cancelTimer?.();
    for (const probe of probes) probe.aborted(undefined);
  }
}

/**
 * A request for hints. A failure is reported for the call that waits for the hints, and that call has not been sent.
 */
class Probe extends RoutedCall {
  error: RemoteError | undefined;

  override reject(failure: Failure, cause?: unknown): void {
    this.error ??= errorOf(failure, 'not-run', cause);
    super.reject(failure, cause);
  }
}
