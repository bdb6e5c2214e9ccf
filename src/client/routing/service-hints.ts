import { withMoreConstraints } from '../../access/outbound.js';
import type { RemoteError } from '../../errors.js';
import { stubState, type ServiceHints, type StubState } from '../../references/stub-state.js';
import { errorOf, type Failure } from '../../wire/failure.js';
import { DESCRIBE_METHOD } from '../../wire/protocol.js';
import type { Route, Routing } from './route.js';
import { RoutedCall } from './routed-call.js';

// As long as a plan lasts. A new preference causes no refusal, so nothing else would tell of it.
const HINTS_LIFETIME_MS = 60_000;

/** Makes sure that a service's hints are known and recent, so that negotiation has the server's side too. */
export async function learnHints(
  routing: Routing,
  stub: StubState,
  route: Route,
  call?: { readonly settled: boolean },
): Promise<void> {
  const { service } = stub.target;
  while (service && !call?.settled && routing.settings.clock.elapsed() - service.learnedAt >= HINTS_LIFETIME_MS) {
    if (!route.learning) {
      return (route.learning = ask(routing, stub, route, service).finally(() => (route.learning = undefined)));
    }
    // The calls of a route have the same constraints, but each has its own signal and deadline.
    await route.learning.catch((error: RemoteError) => {
      if (error.code !== 'CANCELLED' && error.code !== 'DEADLINE_EXCEEDED') throw error;
    });
  }
}

async function ask(routing: Routing, stub: StubState, { ambient }: Route, service: ServiceHints): Promise<void> {
  const terms = withMoreConstraints(stub.terms, ambient);
  const probe = stubState(await service.probe(), stub.invoker, terms, stub.options);
  const call = new Probe(routing, probe, DESCRIBE_METHOD, undefined, undefined);
  service.learn(await call.start([]).catch((error) => Promise.reject(call.error ?? (error as Error))));
}

/** Its failure is reported as that of the call that waits for it, which has not been sent. */
class Probe extends RoutedCall {
  error: RemoteError | undefined;

  override reject(failure: Failure, cause?: unknown): void {
    this.error ??= errorOf(failure, 'not-run', cause);
    super.reject(failure, cause);
  }
}
