import { once } from 'node:events';
import type { Socket } from 'node:net';

/** Gives nothing if the event comes in time, and otherwise the error's code. */
export function outcome(socket: Socket, event: string, timeoutMs: number): Promise<string | undefined> {
  return once(socket, event, { signal: AbortSignal.timeout(timeoutMs) }).then(
    () => undefined,
    (error: NodeJS.ErrnoException) => (error.name === 'AbortError' ? 'ETIMEDOUT' : (error.code ?? error.message)),
  );
}
