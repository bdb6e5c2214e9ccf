import { brand } from '../support/copies.js';
import { checkType, copyOptions, invalidArgument } from '../support/options.js';
import { FUNCTION_METHOD } from '../wire/protocol.js';
import type { ApiOf, Contract, ImplementationOf } from './contract.js';
import {
  EXPORT_OPTIONS,
  METHOD_OPTIONS,
  type AnyExportOptions,
  type ContractOptions,
  type ExportOptions,
  type MethodOptions,
  type ParametersOf,
} from './export-options.js';
import { ExportedObject } from './exported-object.js';
import { CALLBACK_DEFAULTS } from './inherited.js';

/** What `byReference` takes beside the options of an export or a method. */
export interface ReleaseOptions {
  /** Called when the peer that was sent the reference has let go of it. Default: none. */
  onRelease?: () => void;
}

/** An object or function that a peer will call where it is. Made by {@link byReference}. */
export class ByReference<T = unknown> {
  // The field is private, so that no other object passes for this type.
  readonly #value: T;

  /** @internal */
  constructor(
    value: T,
    /** @internal */
    readonly options: AnyExportOptions,
    /** @internal */
    readonly onRelease?: () => void,
  ) {
    this.#value = value;
  }

  /** @internal */
  with(options: AnyExportOptions): ByReference<T> {
    return new ByReference(this.#value, { ...this.options, ...options }, this.onRelease);
  }

  /** @internal */
  get callable(): boolean {
    return typeof this.#value === 'function';
  }

  /** @internal */
  get impl(): object {
    const value = this.#value;
    if (typeof value !== 'function') return value as object;
    return { [FUNCTION_METHOD]: (...args: unknown[]): unknown => (value as (...all: unknown[]) => unknown)(...args) };
  }
}

brand(ByReference, 'ByReference');

/** Gives a function options of its own. A bare function is sent by reference too. */
export function byReference<T extends (...args: never[]) => unknown>(
  callback: T,
  options?: MethodOptions<ParametersOf<T>> & ReleaseOptions,
): ByReference<T>;
/** Marks an object to be sent as a reference, and called under a contract. */
export function byReference<C extends Contract>(
  object: ImplementationOf<C>,
  options: ContractOptions<C> & ReleaseOptions,
): ByReference<ApiOf<C>>;
/**
 * Marks an argument or result to be sent as a reference. It lives until the peer disposes of its stub or the
 * connection ends. A returned object starts from the security of the method that returned it; a callback can be
 * called only by the server that it was given to.
 */
export function byReference<T extends object>(object: T, options: ExportOptions<T> & ReleaseOptions): ByReference<T>;
export function byReference(value: object, given: AnyExportOptions & ReleaseOptions = {}): ByReference {
  const callable = typeof value === 'function';
  const known = [...(callable ? METHOD_OPTIONS : EXPORT_OPTIONS), 'onRelease'];
  const { onRelease, ...options } = copyOptions(given, known, 'byReference');
  checkType(onRelease, 'function', 'byReference: onRelease');
  if (value instanceof ByReference)
    throw invalidArgument('byReference: this is a reference already; call byReference only once');
  const marked = callable ? functionByReference(value, options, onRelease) : new ByReference(value, options, onRelease);
  // This object is built only so that a mistake in the options is reported here, where it was made.
  new ExportedObject('', marked.impl, marked.options, CALLBACK_DEFAULTS);
  return marked;
}

export function functionByReference(value: object, options: MethodOptions = {}, onRelease?: () => void): ByReference {
  return new ByReference(value, { name: 'function', methods: { [FUNCTION_METHOD]: options } }, onRelease);
}
