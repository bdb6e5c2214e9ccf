import { dropPromise, guarded } from './maybe-async.js';

/** `Symbol.dispose`, or what compilers use for it where a browser has none. */
export const DISPOSE: typeof Symbol.dispose = Symbol.dispose ?? (Symbol.for('Symbol.dispose') as typeof Symbol.dispose);

/** Releases what the application dropped without disposing of it. */
export const whenCollected = new FinalizationRegistry<{ release(): void }>((resource) => resource.release());

type StreamSource = AsyncIterable<unknown> &
  Partial<Pick<ReadableStream<unknown>, 'getReader'>> & { destroy?(): unknown };

const ignore = (): undefined => undefined;
const emitters = new WeakSet<object>();

/**
 * A Node stream that fails with no listener ends the process. With a listener, the stream keeps the error for its
 * reader.
 */
export function holdErrors(source: object): void {
  const emitter = source as { on?(event: 'error', listener: () => void): unknown };
  // The source is the application's, so its `on` may throw.
  guarded(() => {
    // A stub seems to have every method, including `on`, but is never a stream.
    if (!(Symbol.asyncIterator in source) || typeof emitter.on !== 'function' || emitters.has(source)) return;
    emitters.add(source);
    return emitter.on('error', ignore);
  }, ignore);
}

/** A web stream's own iterator cannot be closed while it waits for an item, so such a stream is read through a reader. */
export function iteratorOf(source: StreamSource): AsyncIterator<unknown> {
  if (typeof source.getReader !== 'function') return dropPromise(source[Symbol.asyncIterator]());
  const reader = source.getReader();
  return {
    next: () => reader.read() as Promise<IteratorResult<unknown>>,
    return: () => reader.cancel().then(() => ({ done: true, value: undefined })),
  };
}

/** Runs a generator's `finally`, or frees what a stream holds. A failure is ignored, since nobody is left to tell. */
export async function closeSource(source: StreamSource, iterator?: AsyncIterator<unknown>): Promise<void> {
  holdErrors(source);
  // A Node stream is destroyed, since its iterator ignores `return` before the first item and while it waits for an
  // item.
  guarded(() => source.destroy?.(), ignore);
  try {
    await (iterator ?? iteratorOf(source)).return?.();
  } catch {
    // The source has failed already, or its `finally` threw.
  }
}
