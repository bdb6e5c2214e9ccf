import { brand } from '../support/copies.js';
import { invalidArgument } from '../support/options.js';
import { declaredClassOf } from '../wire/values/error-value.js';
import { isError } from '../wire/values/realms.js';
import type { ErrorClasses, FieldSelector, ValueSettings } from '../wire/values/settings.js';
import type { StandardSchema } from './standard-schema.js';

/** The schema of data, for what arrives and for what leaves. */
export interface DataSpec {
  readonly kind: 'data';
  readonly incoming: StandardSchema;
  readonly outgoing: StandardSchema;
}

/** How one argument, result or item is checked. */
export type ValueSpec =
  | DataSpec
  | { readonly kind: 'stream'; readonly item: ValueSpec }
  /** A callback's contract has the one method that stands for a function. */
  | { readonly kind: 'object' | 'callback'; readonly contract: Contract };

/** One method of a contract. */
export interface Signature {
  readonly args: readonly ValueSpec[];
  readonly result: ValueSpec | undefined;
  readonly idempotent: boolean;
  readonly once: boolean;
  /** Gives the arguments with which a stream that was cut off goes on. */
  readonly resume?: ((last: unknown, args: unknown[]) => unknown) | undefined;
  readonly errors: ErrorClasses;
  /** The details, by the names in `errors`. Absent in a contract that an older copy of this package made. */
  readonly errorDetails?: ReadonlyMap<string, ErrorDetails>;
  /** A name for each of `args`. */
  readonly params?: readonly string[] | undefined;
  readonly description?: string | undefined;
}

/** What a method says of one of its errors, beside the class. */
export interface ErrorDetails {
  readonly status: number | undefined;
  readonly fields?: DataSpec;
  /** Gives the error's own fields as they are to be sent. Throws if they do not fit `fields`. */
  readonly select?: FieldSelector | undefined;
}

/** What the method says of the nearest class of this error that it lists. */
export function errorDetailsOf(signature: Signature | undefined, thrown: unknown): ErrorDetails | undefined {
  if (!signature?.errorDetails?.size || !isError(thrown)) return undefined;
  const listed = declaredClassOf(thrown, signature.errors);
  return listed && signature.errorDetails.get(listed[0]);
}

/** Carries a contract's types at compile time only. */
declare const contractTypes: unique symbol;

/** A remote interface with its validation, shared by both ends. Made by `defineContract`. */
export class Contract<Api = unknown, Implementation = unknown> {
  /** This field is never set. It only carries the types, as the caller and as the implementer see them. */
  declare readonly [contractTypes]: { api: Api; implementation: Implementation };

  /** @internal */
  constructor(
    /** What errors, audit events and policy files call an object that is exported with it. */
    readonly name: string,
    /** @internal */
    readonly methods: ReadonlyMap<string, Signature>,
  ) {}
}

brand(Contract, 'Contract');

/** The methods of a contract as its callers see them. `Remote<ApiOf<typeof Bank>>` is the type of its stub. */
export type ApiOf<C extends Contract> = C[typeof contractTypes]['api'];
/** What an object must have to be exported with a contract. */
export type ImplementationOf<C extends Contract> = C[typeof contractTypes]['implementation'];

export function checkContract(contract: unknown, where: string): void {
  if (contract === undefined || contract instanceof Contract) return;
  throw invalidArgument(`${where}: contract must be what defineContract(…) gives`);
}

const settingsOf = new WeakMap<Signature, WeakMap<ValueSettings, ValueSettings>>();

/** How the values of a call travel: under a contract strictly, and with the method's own errors. */
export function valuesUnder(signature: Signature | undefined, plain: ValueSettings): ValueSettings {
  if (!signature) return plain;
  let known = settingsOf.get(signature);
  if (!known) {
    known = new WeakMap();
    settingsOf.set(signature, known);
  }
  let values = known.get(plain);
  if (!values) {
    const errors = new Map([...plain.errors, ...signature.errors]);
    values = { ...plain, strict: true, errors, selectorOf: (error) => errorDetailsOf(signature, error)?.select };
    known.set(plain, values);
  }
  return values;
}

/** The contract of the objects in a method's result. */
export function returnedContract(spec: ValueSpec | undefined): Contract | undefined {
  if (spec?.kind === 'stream') return returnedContract(spec.item);
  return spec?.kind === 'data' ? undefined : spec?.contract;
}
