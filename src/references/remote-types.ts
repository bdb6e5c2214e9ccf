import type { ByReference } from '../exports/by-reference.js';
import type { Stub } from '../support/stub-type.js';
import type { RemoteRef } from './remote-ref.js';

/** A stream that a peer sends. Leave the loop, or dispose of it, to stop the sender. */
export interface RemoteStream<T> extends AsyncIterableIterator<T>, Disposable {}

/** Any function. */
type AnyFunction = (...args: never[]) => unknown;

/** The stub for a `T`: each method returns a promise, which can also be iterated if the method gives a stream. */
export type Remote<T> = Stub<T> &
  (T extends AnyFunction
    ? RemoteMethod<T>
    : { readonly [K in keyof T as T[K] extends AnyFunction ? K & string : never]: RemoteMethod<T[K]> });

/** A method as its caller sees it. */
type RemoteMethod<F> = F extends (...args: infer A) => infer R
  ? (...args: { [I in keyof A]: Passed<A[I]> }) => Answer<Received<Awaited<R>>>
  : never;

/** A call's promise, which `for await` also takes if the result is a stream. */
type Answer<V> = Promise<V> &
  (0 extends 1 & V ? unknown : [V] extends [RemoteStream<infer I>] ? AsyncIterable<I> : unknown);

/** What a caller may pass where the method receives a `P`. */
type Passed<P> =
  P extends Stub<infer T>
    ? P | RemoteRef<T> | ByReference<T> | (T extends AnyFunction ? T : never)
    : P extends RemoteStream<infer I>
      ? AsyncIterable<I>
      : P;

/**
 * The classes in the option `types`, which arrive as themselves. Add them by declaration merging:
 * `declare module 'securecall' { interface CarriedTypes { Decimal: Decimal } }`.
 */
// eslint-disable-next-line @typescript-eslint/no-empty-object-type -- applications fill it
export interface CarriedTypes {}

/** What arrives with the type that it had. */
type Unchanged<Carried> =
  Carried[keyof Carried] | Stub | Date | URL | ArrayBuffer | ArrayBufferView | string | number | bigint | boolean;

/** What arrives when a `V` is sent. */
type Received<V> = 0 extends 1 & V
  ? V
  : V extends Unchanged<CarriedTypes>
    ? V
    : V extends ByReference<infer T> | RemoteRef<infer T>
      ? Remote<T>
      : V extends AnyFunction
        ? Remote<V>
        : V extends AsyncIterable<infer I>
          ? RemoteStream<Received<I>>
          : V extends ReadonlyMap<infer K, infer I>
            ? Map<Received<K>, Received<I>>
            : V extends ReadonlySet<infer I>
              ? Set<Received<I>>
              : V extends { toJSON(): unknown }
                ? Converted<V, JsonOf<V>>
                : V extends Error
                  ? V
                  : V extends object
                    ? { [K in keyof V]: Received<V[K]> }
                    : V;

/** What `toJSON()` gives. Sequelize and Mongoose declare the exact overload first, and a vaguer overload last. */
type JsonOf<V> = V extends { toJSON(...args: infer P): infer Exact; toJSON(): infer Last }
  ? [] extends P
    ? Exact
    : Last
  : never;

/** What arrives of a `V` whose `toJSON()` gives a `J`. A row may have an error's `name` and `message`, but no `stack`. */
type Converted<V, J> = V extends readonly unknown[]
  ? Received<V[number]>[]
  : [V, 'stack'] extends [Error, keyof V]
    ? V
    : 0 extends 1 & J
      ? J
      : J extends { toJSON(): J }
        ? Received<Omit<J, 'toJSON'>>
        : Received<J>;
