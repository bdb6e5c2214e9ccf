// An object that is sent by reference has a contract of its own, and the method that sends it declares one too. If the
// two are not the same, the object offers only what both allow.
import type { ByReference } from '../exports/by-reference.js';
import { Contract, type DataSpec, type ErrorDetails, type Signature, type ValueSpec } from '../exports/contract.js';
import type { StandardResult, StandardSchema } from '../exports/standard-schema.js';
import type { Logger } from '../support/logger.js';
import { dropPromise, isThenable, type MaybeAsync } from '../support/maybe-async.js';
import { isPlainObject } from '../support/options.js';
import { warnOfProtection } from '../support/warning.js';
import { validateOutgoing } from './unlisted-fields.js';
import { validate } from './validate.js';

const narrowed = new WeakMap<Contract, WeakMap<Contract, Contract>>();
const warned = new WeakSet<Contract>();

export function narrowTo(declared: Contract, object: ByReference): ByReference {
  const { contract: own, methods = {} } = object.options;
  if (own === declared) return object;
  const contract = commonContract(own!, declared);
  const rules = Object.entries(methods).filter(([name]) => contract.methods.has(name));
  return object.with({ contract, methods: Object.fromEntries(rules) });
}

/** Warns of a reference whose object was exported elsewhere under another contract, which the sender cannot narrow. */
export function warnIfWider(own: Contract | undefined, declared: Contract, logger: Logger): void {
  if (!own || own === declared || warned.has(own)) return;
  warned.add(own);
  warnOfProtection(
    logger,
    { contract: own.name, declared: declared.name },
    'a reference was sent where another contract is declared, and its holder can call all that its object was exported with',
  );
}

function commonContract(own: Contract, declared: Contract): Contract {
  if (own === declared) return own;
  if (!narrowed.has(own)) narrowed.set(own, new WeakMap());
  const known = narrowed.get(own)!;
  if (!known.has(declared)) {
    const methods = [...own.methods].flatMap(([name, signature]): [string, Signature][] => {
      const other = declared.methods.get(name);
      return other ? [[name, commonSignature(signature, other)]] : [];
    });
    known.set(declared, new Contract(own.name, new Map(methods)));
  }
  return known.get(declared)!;
}

function commonSignature(own: Signature, declared: Signature): Signature {
  const errors = new Map([...declared.errors].filter(([name]) => own.errors.has(name)));
  const detailsOf = (name: string): ErrorDetails =>
    commonDetails(own.errorDetails?.get(name), declared.errorDetails?.get(name));
  return {
    ...own,
    args: own.args.map((spec, index) => commonSpec(spec, declared.args[index] ?? LEFT_OUT)),
    result: own.result && declared.result && commonSpec(own.result, declared.result),
    errors,
    errorDetails: new Map(Array.from(errors.keys(), (name) => [name, detailsOf(name)])),
  };
}

function commonDetails(own: ErrorDetails | undefined, declared: ErrorDetails | undefined): ErrorDetails {
  const [mine, other] = [own?.select, declared?.select];
  const both: ErrorDetails['select'] =
    mine && other && ((fields) => commonFields(mine(fields), other(fields), fields, false) as typeof fields);
  return { status: declared?.status, select: both ?? mine ?? other };
}

function commonSpec(own: ValueSpec, declared: ValueSpec): ValueSpec {
  if (own.kind === 'data' && declared.kind === 'data') return commonData(own, declared);
  if (own.kind === 'stream' && declared.kind === 'stream') return { ...own, item: commonSpec(own.item, declared.item) };
  if (own.kind !== declared.kind || !('contract' in own && 'contract' in declared)) return LEFT_OUT;
  return { ...own, contract: commonContract(own.contract, declared.contract) };
}

/** Both schemas judge the value as it was given, so that no transform is applied to its own output. */
function commonData(own: DataSpec, declared: DataSpec): DataSpec {
  if (own.incoming === declared.incoming) return own;
  const both = (run: (spec: DataSpec, value: unknown) => MaybeAsync<StandardResult>, keepsAdded: boolean) =>
    schemaOf((value) => {
      const combine = ([mine, other]: StandardResult[]): StandardResult => {
        if (other!.issues) return other!;
        return mine!.issues ? mine! : { value: commonFields(mine!.value, other!.value, value, keepsAdded) };
      };
      const results = [own, declared].map((spec) => dropPromise(run(spec, value)));
      if (!results.some(isThenable)) return combine(results as StandardResult[]);
      return Promise.all(results as Promise<StandardResult>[]).then(combine);
    });
  return {
    kind: 'data',
    incoming: both((spec, value) => validate(spec.incoming, value), true),
    outgoing: both(validateOutgoing, false),
  };
}

/**
 * Gives `mine` without the fields that `other` lacks. With `keepsAdded`, fields that the schema added, such as
 * defaults, stay.
 */
function commonFields(mine: unknown, other: unknown, given: unknown, keepsAdded: boolean): unknown {
  const partOf = (whole: unknown, key: PropertyKey): unknown => (whole as Record<PropertyKey, unknown> | null)?.[key];
  const within = (part: unknown, key: PropertyKey): unknown =>
    commonFields(part, partOf(other, key), partOf(given, key), keepsAdded);
  if (Array.isArray(mine) && Array.isArray(other)) return mine.slice(0, other.length).map(within);
  for (const Class of [Map, Set] as (new (items: unknown) => Iterable<unknown>)[]) {
    if (!(mine instanceof Class && other instanceof Class)) continue;
    return new Class(commonFields([...mine], [...other], given instanceof Class && [...given], keepsAdded));
  }
  if (!isPlainObject(mine) || !isPlainObject(other)) return mine;
  const stays = (key: string): boolean => Object.hasOwn(other, key) || (keepsAdded && partOf(given, key) === undefined);
  const kept = Object.entries(mine).filter(([key]) => stays(key));
  return Object.fromEntries(kept.map(([key, part]) => [key, within(part, key)]));
}

function schemaOf(run: StandardSchema['~standard']['validate']): StandardSchema {
  const standard = { version: 1, vendor: 'securecall', validate: run } as const;
  return { '~standard': standard };
}

const NOTHING = schemaOf((value) =>
  value === undefined ? { value } : { issues: [{ message: 'the declared contract does not allow this value' }] },
);
const LEFT_OUT: DataSpec = { kind: 'data', incoming: NOTHING, outgoing: NOTHING };
