import type { Around, Authorizer } from '../access/current-call.js';
import { combine, declare, type Rules } from '../access/rules.js';
import type { PolicyContent, PolicyRules, PolicySource } from '../negotiation/policy-source.js';
import { checkOptions, checkType, invalidArgument, isKeyed, suggest } from '../support/options.js';
import { quoted } from '../support/text.js';
import { MAX_ENTRIES, MAX_NAME_LENGTH } from '../wire/protocol.js';
import { checkContract, type Contract, type Signature } from './contract.js';
import {
  checkMethodName,
  EXPORT_OPTIONS,
  isReservedName,
  METHOD_OPTIONS,
  RULE_OPTIONS,
  type AnyExportOptions,
  type CallRules,
  type ContractMethodOptions,
  type MethodOptions,
} from './export-options.js';
import { hintsToJSON, type HintsJSON } from './hints.js';
import type { Inherited } from './inherited.js';
import { isStandardSchema, type StandardSchema } from './standard-schema.js';

/** The slots of one `concurrency` option. */
export interface Concurrency {
  readonly max: number;
  running: number;
}

/** An object that a peer may call, with its remote interface. */
export class ExportedObject {
  readonly name: string;
  /** Set only if the export is named after its class. Empty for a class without a name. */
  readonly className: string | undefined;
  readonly contract: Contract | undefined;
  readonly methods = new Map<string, ExportedMethod>();
  readonly arounds: readonly Around[];
  /** Calls that are running or still have streams open. */
  pendingCalls = 0;
  /** How many of the pending calls wait to begin. `onNoneWaiting` runs when the last has stopped waiting. */
  waitingCalls = 0;
  onNoneWaiting: (() => void) | undefined;
  readonly limits: readonly Concurrency[];

  constructor(
    readonly id: string,
    readonly impl: object,
    options: AnyExportOptions,
    outer: Inherited,
    readonly policy?: PolicySource,
  ) {
    if (typeof impl !== 'object' || impl === null) throw invalidArgument('only an object can be exported');
    const declaredName = (impl.constructor as { name?: string } | undefined)?.name ?? 'Object';
    const className = declaredName || 'Object';
    checkOptions(options, [...EXPORT_OPTIONS, 'service'], `exporting ${className}`);
    checkContract(options.contract, `exporting ${className}`);
    const contract = (this.contract = options.contract);
    this.name = options.name ?? contract?.name ?? className;
    this.className = (options.name ?? contract?.name) ? undefined : declaredName;
    if (typeof this.name !== 'string' || !this.name || this.name.length > MAX_NAME_LENGTH) {
      throw invalidArgument(`exporting ${className}: name must be a string of 1 to ${MAX_NAME_LENGTH} characters`);
    }
    const { methods = contract && {} } = options;
    if (!isKeyed(methods)) {
      throw invalidArgument(
        `${this.name}: list what can be called in a plain object, as in { methods: { balance: {} } }`,
      );
    }
    const isStrict = contract && outer.declared.references.kind === 'unstated';
    const declared = declare(
      options,
      isStrict ? { ...outer.declared, references: { kind: 'none' } } : outer.declared,
      this.name,
    );
    this.arounds = aroundsOf(options, this.name);
    this.limits = limitsOf(options, this.name);
    const own = authorizersOf(options, this.name);
    const inherited = { ...outer, declared, authorizers: own.length > 0 ? own : outer.authorizers };
    for (const name of new Set([...(contract?.methods.keys() ?? []), ...Object.keys(methods)])) {
      this.#checkMethod(name);
      this.methods.set(name, new ExportedMethod(this, name, name in methods ? methods[name]! : {}, inherited));
    }
    // A `once` record is named after its service. Any other object has no name that is unique and outlasts the object.
    const once = [...this.methods.values()].find((method) => method.once);
    if (once && !options.service)
      throw invalidArgument(`${this.name}.${once.name} is once, so export it with service: true`);
    this.#checkSize();
  }

  /** What a reference tells its holder about each method, as JSON text. */
  hints(describe?: (contract: Contract, method: string) => HintsJSON): Map<string, string> {
    const described = (name: string): HintsJSON | undefined => this.contract && describe?.(this.contract, name);
    return new Map(
      [...this.methods].map(([name, method]) => [name, JSON.stringify({ ...method.hints(), ...described(name) })]),
    );
  }

  /** Refuses an export whose reference would be too large for a client to read. */
  #checkSize(): void {
    if (this.methods.size > MAX_ENTRIES) throw invalidArgument(`${this.name} has more than ${MAX_ENTRIES} methods`);
    for (const { name, rules } of this.methods.values()) {
      const { require, prefer } = rules.constraints;
      if (Math.max(require.length, prefer.length) <= MAX_ENTRIES) continue;
      throw invalidArgument(`${this.name}.${name} has more than ${MAX_ENTRIES} requirements or preferences`);
    }
  }

  #checkMethod(name: string): void {
    checkMethodName(name, this.name);
    if (this.contract && !this.contract.methods.has(name)) {
      const remedy = suggest(name, [...this.contract.methods.keys()]);
      throw invalidArgument(`${this.name}: the contract has no method ${quoted(name)}; ${remedy}`);
    }
    if (typeof (this.impl as Record<string, unknown>)[name] === 'function') return;
    throw invalidArgument(`${this.name} has no method ${quoted(name)}; ${suggest(name, methodNames(this.impl))}`);
  }
}

/** What one call of a method that has `authorize` hands down. `args` is set once the call has been admitted. */
export interface Handover {
  readonly inherited: Inherited;
  args: readonly unknown[] | undefined;
}

export class ExportedMethod {
  readonly signature: Signature | undefined;
  readonly authorizers: readonly Authorizer[];
  /** The `around` functions, the outermost first. */
  readonly arounds: readonly Around[];
  readonly inherited: Inherited;
  readonly validator: StandardSchema | undefined;
  readonly idempotent: boolean;
  readonly once: boolean;
  readonly transactional: boolean;
  /** A call needs a slot under each limit: first the method's own, and then the object's. */
  readonly limits: readonly Concurrency[];
  #rules: Rules | undefined;
  #policyVersion: PolicyContent | undefined;

  constructor(
    readonly object: ExportedObject,
    readonly name: string,
    options: MethodOptions & ContractMethodOptions,
    outer: Inherited,
  ) {
    const where = `${object.name}.${name}`;
    this.signature = object.contract?.methods.get(name);
    checkOptions(options, this.signature ? [...RULE_OPTIONS, 'transactional'] : METHOD_OPTIONS, where);
    checkType(options.transactional, 'boolean', `${where}: transactional`);
    this.once = this.signature?.once ?? false;
    this.transactional = options.transactional ?? false;
    if (this.transactional && !this.once)
      throw invalidArgument(`${where}: transactional needs \`once\` in the contract`);
    checkType(options.idempotent, 'boolean', `${where}: idempotent`);
    if (options.args !== undefined && !isStandardSchema(options.args)) {
      throw invalidArgument(`${where}: args must be a Standard Schema for the argument list, such as z.tuple([…])`);
    }
    const declared = declare(options, outer.declared, where);
    const others = outer.policyKeys.filter((key) => key[0] !== object.name || key[1] !== name);
    this.inherited = { ...outer, declared, policyKeys: [...others, [object.name, name]] };
    this.validator = options.args;
    this.limits = [...limitsOf(options, where), ...object.limits];
    this.idempotent = (this.signature ?? options).idempotent ?? false;
    this.authorizers = [...outer.authorizers, ...authorizersOf(options, where)];
    this.arounds = [...object.arounds, ...aroundsOf(options, where)];
  }

  /** An object that the call sends admits only those who could have made the call, with the same arguments. */
  handover(): Handover {
    const authorizers = this.authorizers.map((authorize): Authorizer => (call) => {
      const { signal, draining, deadline } = call;
      return (
        handover.args &&
        authorize({ ...call, signal, draining, deadline, object: this.object.name, method: this.name }, handover.args)
      );
    });
    const handover: Handover = { inherited: { ...this.inherited, authorizers }, args: undefined };
    return handover;
  }

  /** The rules in force now. */
  get rules(): Rules {
    const version = this.object.policy?.current;
    if (!this.#rules || version !== this.#policyVersion) {
      this.#rules = combine(this.inherited.declared, version ? this.entriesIn(version) : []);
      this.#policyVersion = version;
    }
    return this.#rules;
  }

  hints(): HintsJSON {
    return hintsToJSON(this.rules.constraints, this.idempotent, this.once);
  }

  /** What a policy says of this method, and of the methods that returned its object. */
  entriesIn(policy: PolicyContent): PolicyRules[] {
    return this.inherited.policyKeys.flatMap(([objectName, methodName]): PolicyRules[] => {
      const object = policy.objects.get(objectName);
      const method = object?.methods.get(methodName);
      if (!object || !method) return object ? [object] : [];
      // As in code, a method's allow and actors replace its object's, and constraints and deny add up.
      const { require, prefer, deny, source } = object;
      const access = { allow: method.allow ?? object.allow, actors: method.actors ?? object.actors };
      return [
        { require, prefer, deny, source },
        { ...method, ...access },
      ];
    });
  }
}

function authorizersOf({ authorize }: CallRules, where: string): Authorizer[] {
  checkType(authorize, 'function', `${where}: authorize`);
  return authorize ? [(call, args) => authorize(call, ...args)] : [];
}

function aroundsOf({ around }: CallRules, where: string): Around[] {
  checkType(around, 'function', `${where}: around`);
  return around ? [around] : [];
}

function limitsOf({ concurrency: max }: CallRules, where: string): Concurrency[] {
  if (max === undefined || max === Infinity) return [];
  if (Number.isInteger(max) && max > 0) return [{ max, running: 0 }];
  throw invalidArgument(`${where}: concurrency must be a whole number above zero`);
}

function methodNames(impl: object): string[] {
  const names: string[] = [];
  for (let level: unknown = impl; level && level !== Object.prototype; level = Object.getPrototypeOf(level)) {
    for (const [name, { value }] of Object.entries(Object.getOwnPropertyDescriptors(level))) {
      if (typeof value === 'function' && !isReservedName(name)) names.push(name);
    }
  }
  return names;
}
