// The types that a contract's definition gives to its two ends.
import type { ByReference } from '../exports/by-reference.js';
import type { Contract } from '../exports/contract.js';
import type { StandardSchema } from '../exports/standard-schema.js';
import type { RemoteRef } from '../references/remote-ref.js';
import type { Remote } from '../references/remote-types.js';
import type { Stub } from '../support/stub-type.js';
import type { ErrorClass } from '../wire/values/settings.js';

/** Carries the types of a {@link Passing} at compile time only. */
declare const passingTypes: unique symbol;

/** A callback or a stream in a contract. Made by `callbackOf` or `streamOf`. */
export interface Passing<Input = unknown, Output = unknown> {
  /** This field is never set. It only carries the types, as they are sent and as they arrive. */
  readonly [passingTypes]: { input: Input; output: Output };
}

/** What stands for an argument, a result or an item: a schema for data, a callback, a stream, or a remote object. */
export type Schema = StandardSchema | Passing | Contract;

/** What a callback takes and gives. */
export interface CallbackDefinition {
  /** A schema for each parameter. Default: no parameters. */
  readonly args?: readonly Schema[];
  /** The schema of the result. Default: the caller gets `undefined`. */
  readonly result?: Schema;
}

/** One method of a contract. */
export interface MethodDefinition extends CallbackDefinition {
  /** The schema of each item, for a method that gives an async iterable in place of a `result`. */
  readonly stream?: Schema;
  /** Whether a call may be sent again when it is not known whether it ran. Default: `false`. */
  readonly idempotent?: boolean;
  /**
   * Whether the server keeps each answer, so that a call which is sent again gets that answer and does not run.
   * Default: `false`.
   */
  readonly once?: boolean;
  /**
   * For a stream: `(last, args) => newArgs`. When the stream is cut off, the client calls again with the arguments that
   * go on after `last`, the last item that the reader took. It implies `idempotent`. Default: a cut ends the stream.
   */
  readonly resume?: CallableFunction;
  /** The error classes that may reach the caller, by their names on the wire. Default: none. */
  readonly errors?: readonly ErrorClass[] | Readonly<Record<string, ErrorClass | ErrorDefinition>>;
  /** A name for each of `args`. Over HTTP, the body may then be an object with these keys. Default: none. */
  readonly params?: readonly string[];
  /** What the method does, for OpenAPI and `securecall describe`. Default: none. */
  readonly description?: string;
}

/**
 * Without these keys, the compiler would take a method's other keys for misspellings while it infers the types of a
 * `resume`.
 */
type OtherKeys = { readonly [K in Exclude<keyof MethodDefinition, 'stream' | 'args' | 'resume'>]?: unknown };

/** Gives the parameters of each `resume` their types, which the compiler finds in the `stream` and `args` beside it. */
export type ResumeTypes<Items, Args> = { readonly [K in keyof Items]: OtherKeys & { readonly stream?: Items[K] } } & {
  readonly [K in keyof Args]: {
    readonly args?: Args[K];
    readonly resume?: (
      last: OutputOf<Items[K & keyof Items]>,
      args: ArgumentsSent<{ args: Args[K] }>,
    ) => Readonly<ArgumentsSent<{ args: Args[K] }>>;
  };
};

/** An entry of a method's `errors` that says more than the class. */
export interface ErrorDefinition {
  /** The class of the error. */
  readonly class: ErrorClass;
  /**
   * The error's HTTP status: from 400 to 499, but not 401, 407, 408, 421, 425 or 429. Default: that of any thrown
   * error.
   */
  readonly status?: number;
  /**
   * A synchronous schema for the error's own fields. Only the schema's output is sent. Default: all the fields are
   * sent.
   */
  readonly fields?: StandardSchema;
}

/** What is sent for a schema. */
export type InputOf<S> = S extends { readonly '~standard': { readonly types?: infer Types } }
  ? NonNullable<Types> extends { readonly input: infer Input }
    ? Input
    : unknown
  : S extends Passing<infer Input>
    ? Input
    : S extends Contract<infer Api, infer Implementation>
      ? ByReference<Api> | RemoteRef<Api> | RemoteRef<Implementation> | Stub<Api>
      : never;

/** What arrives for a schema. */
export type OutputOf<S> = S extends { readonly '~standard': { readonly types?: infer Types } }
  ? NonNullable<Types> extends { readonly output: infer Output }
    ? Output
    : unknown
  : S extends Passing<unknown, infer Output>
    ? Output
    : S extends Contract<infer Api>
      ? Remote<Api>
      : never;

/** The arguments that are sent. The last ones may be left out if they may be `undefined`. */
export type ArgumentsSent<D> = D extends { readonly args: infer A extends readonly unknown[] }
  ? Optional<Inputs<A>>
  : [];
/** The arguments that arrive. */
export type ArgumentsReceived<D> = D extends { readonly args: infer A extends readonly unknown[] } ? Outputs<A> : [];

type Inputs<A extends readonly unknown[]> = { -readonly [I in keyof A]: InputOf<A[I]> };
type Outputs<A extends readonly unknown[]> = { -readonly [I in keyof A]: OutputOf<A[I]> };
type Optional<A extends unknown[]> = A extends [...infer Rest, infer Last]
  ? undefined extends Last
    ? [...Optional<Rest>, Last?]
    : A
  : A;

/** What an implementation returns. */
export type ResultSent<D> = D extends { readonly stream: infer S }
  ? AsyncIterable<InputOf<S>> | PromiseLike<AsyncIterable<InputOf<S>>>
  : D extends { readonly result: infer S }
    ? InputOf<S> | PromiseLike<InputOf<S>>
    : unknown;

/** What the caller of a method gets. */
export type ResultReceived<D> = D extends { readonly stream: infer S }
  ? AsyncIterable<OutputOf<S>>
  : D extends { readonly result: infer S }
    ? OutputOf<S>
    : undefined;
