import type { CurrentCall } from '../access/current-call.js';
import type { AccessOptions } from '../access/rules.js';
import { invalidArgument } from '../support/options.js';
import { quoted } from '../support/text.js';
import { MAX_NAME_LENGTH } from '../wire/protocol.js';
import type { Contract, ImplementationOf } from './contract.js';
import type { StandardSchema } from './standard-schema.js';

/** The rules of an object, or of a method whose parameters are `Args`. */
export interface CallRules<Args extends readonly unknown[] = unknown[]> extends AccessOptions {
  /**
   * Decides on each call, after `allow` and validation. Only `true` admits the call, and the object's and the method's
   * functions must both pass. Default: none.
   */
  authorize?(this: void, call: CurrentCall, ...args: Args): boolean | PromiseLike<boolean>;
  /**
   * At most this many calls run at once, and the others wait. The object's and the method's limits both hold. Default:
   * no limit.
   */
  concurrency?: number;
  /**
   * Wraps each call after `authorize`, as a transaction does. `run` settles once the result has been checked and
   * encoded, or its streams have ended. The object's `around` runs outside the method's. Default: none.
   */
  around?(this: void, call: CurrentCall, run: () => Promise<void>): unknown;
}

/** The parameters of a method. */
export type ParametersOf<F> = F extends (...args: infer Args) => unknown ? Args : unknown[];

/** How one method may be called. */
export interface MethodOptions<Args extends readonly unknown[] = unknown[]> extends CallRules<Args> {
  /** Validates the argument list; the method receives its output. Default: no validation. */
  args?: StandardSchema;
  /** Whether a call may be sent again when it is not known whether it ran. Default: `false`. */
  idempotent?: boolean;
}

/** How one method of a contract may be called. */
export interface ContractMethodOptions<Args extends readonly unknown[] = unknown[]> extends CallRules<Args> {
  /**
   * Says that all the effects of a `once` method go through `onceStore.transaction()`, so that they commit together with
   * its answer, and a call that a crash cuts short runs anew. Default: `false`.
   */
  transactional?: boolean;
}

/** The names of the public methods of `T`. */
export type MethodName<T> = { [K in keyof T]: T[K] extends (...args: never[]) => unknown ? K : never }[keyof T] &
  string;

/** How an object may be called. */
export interface ExportOptions<T = Record<string, () => unknown>> extends CallRules {
  /** The remote interface: what is not listed cannot be called. */
  methods: { [K in MethodName<T>]?: MethodOptions<string extends K ? unknown[] : ParametersOf<T[K]>> };
  /** What errors, audit events and policy files call the object. Default: the name of its class. */
  name?: string;
  /**
   * Whether `client.service` can call the object by `name`, which must then be given. Not for `byReference`. Default:
   * `false`.
   */
  service?: boolean;
}

/** How an object may be called under a contract, which gives its name, its methods and their validation. */
export interface ContractOptions<C extends Contract = Contract> extends CallRules {
  /** What `defineContract` gave. */
  contract: C;
  /** Rules for single methods. Default: each method has the object's rules. */
  methods?: { [K in keyof ImplementationOf<C>]?: ContractMethodOptions<ParametersOf<ImplementationOf<C>[K]>> };
  /** What errors, audit events and policy files call the object. Default: the contract's name. */
  name?: string;
  /** Whether `client.service` can call the object by its name. Not for `byReference`. Default: `false`. */
  service?: boolean;
}

/** The options of an export, with a contract or without. */
export interface AnyExportOptions extends CallRules {
  /** Default: none. */
  contract?: Contract;
  /** Needed without a contract. */
  methods?: Readonly<Record<string, (MethodOptions & ContractMethodOptions) | undefined>>;
  /** Default: the name of the contract, or else of the class. */
  name?: string;
  /** Default: `false`. */
  service?: boolean;
}

const ACCESS_OPTIONS = ['require', 'prefer', 'allow', 'deny', 'actors', 'references'];
export const RULE_OPTIONS = [...ACCESS_OPTIONS, 'concurrency', 'authorize', 'around'];
export const METHOD_OPTIONS = [...RULE_OPTIONS, 'args', 'idempotent'];
export const EXPORT_OPTIONS = [...RULE_OPTIONS, 'methods', 'name', 'contract'];

/** Whether `await`, `JSON.stringify` or a test matcher looks for this name. A stub keeps such names for itself. */
export function isReservedName(name: string): boolean {
  return name === 'then' || name === 'toJSON' || name === 'asymmetricMatch' || name in Object.prototype;
}

export function checkMethodName(name: string, object: string): void {
  if (!isReservedName(name) && name.length <= MAX_NAME_LENGTH) return;
  throw invalidArgument(`${object}: ${quoted(name)} cannot be the name of a remote method; rename it`);
}
