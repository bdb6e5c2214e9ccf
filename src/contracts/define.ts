import type { ByReference } from '../exports/by-reference.js';
import { Contract, type Signature, type ValueSpec } from '../exports/contract.js';
import { checkMethodName } from '../exports/export-options.js';
import { isStandardSchema, type StandardSchema } from '../exports/standard-schema.js';
import type { Remote, RemoteStream } from '../references/remote-types.js';
import { checkOptions, checkType, invalidArgument, isRecord } from '../support/options.js';
import { FUNCTION_METHOD, MAX_NAME_LENGTH } from '../wire/protocol.js';
import { errorClasses } from '../wire/values/settings.js';
import type {
  ArgumentsReceived,
  ArgumentsSent,
  CallbackDefinition,
  InputOf,
  MethodDefinition,
  OutputOf,
  Passing,
  ResultReceived,
  ResultSent,
  Schema,
} from './types.js';

/**
 * Defines a remote interface once, for both ends: its name, its types and its validation. An object that is exported
 * with it gets only arguments that fit, and sends only what the schemas give and the errors that are listed.
 */
export function defineContract<const Methods extends Readonly<Record<string, MethodDefinition>>>(
  name: string,
  methods: Methods & {
    readonly [K in keyof Methods]: Record<Exclude<keyof Methods[K], keyof MethodDefinition>, never>;
  },
): Contract<
  { [K in keyof Methods]: (...args: ArgumentsSent<Methods[K]>) => ResultReceived<Methods[K]> },
  { [K in keyof Methods]: (...args: ArgumentsReceived<Methods[K]>) => ResultSent<Methods[K]> }
> {
  if (typeof name !== 'string' || !name || name.length > MAX_NAME_LENGTH || !isRecord(methods)) {
    throw invalidArgument(
      `defineContract takes a name of 1 to ${MAX_NAME_LENGTH} characters, and an object of methods`,
    );
  }
  const signatures = Object.entries<MethodDefinition>(methods).map(([method, definition]): [string, Signature] => {
    checkMethodName(method, name);
    checkOptions(definition, ['args', 'result', 'stream', 'idempotent', 'once', 'errors'], `${name}.${method}`);
    return [method, signatureOf(definition, `${name}.${method}`)];
  });
  return new Contract(name, new Map(signatures));
}

/** Declares a function that is passed by reference. The server checks what it is called with, and what it gives. */
export function callbackOf<const D extends CallbackDefinition>(
  definition: D,
): Passing<
  ((...args: ArgumentsReceived<D>) => ResultSent<D>) | ByReference<(...args: ArgumentsReceived<D>) => ResultSent<D>>,
  Remote<(...args: ArgumentsSent<D>) => ResultReceived<D>>
> {
  checkOptions(definition, ['args', 'result'], 'callbackOf');
  const contract = new Contract('function', new Map([[FUNCTION_METHOD, signatureOf(definition, 'callbackOf')]]));
  return passing({ kind: 'callback', contract });
}

/** Declares an async iterable, each of whose items the server checks. */
export function streamOf<S extends Schema>(item: S): Passing<AsyncIterable<InputOf<S>>, RemoteStream<OutputOf<S>>> {
  return passing({ kind: 'stream', item: specOf(item, 'streamOf: the item') });
}

const SPEC = Symbol.for('securecall.shape');

function passing<Input, Output>(spec: ValueSpec): Passing<Input, Output> {
  return Object.freeze({ [SPEC]: spec }) as unknown as Passing<Input, Output>;
}

function signatureOf(definition: MethodDefinition, where: string): Signature {
  const { args = [], idempotent = false, once = false, errors } = definition;
  checkType(idempotent, 'boolean', `${where}: idempotent`);
  checkType(once, 'boolean', `${where}: once`);
  if (!Array.isArray(args)) throw invalidArgument(`${where}: args must be a list, with a schema for each parameter`);
  if ('result' in definition && 'stream' in definition)
    throw invalidArgument(`${where} may have a result or a stream, not both`);
  // A key that is there and undefined is most often a schema that an import circle has not made yet.
  let result = 'result' in definition ? specOf(definition.result, `${where}: result`) : undefined;
  if ('stream' in definition) result = { kind: 'stream', item: specOf(definition.stream, `${where}: stream`) };
  const specs = Array.from(args, (schema, index) => specOf(schema, `${where}: args[${index}]`));
  if (once && idempotent) throw invalidArgument(`${where} may be once or idempotent, not both`);
  if (once && [...specs, result].some((spec) => spec && spec.kind !== 'data')) {
    throw invalidArgument(`${where} is once, so it can take and give only data: no stream, callback or remote object`);
  }
  return { args: specs, result, idempotent, once, errors: errorClasses(errors, where) };
}

function specOf(schema: unknown, where: string): ValueSpec {
  if (schema instanceof Contract) return { kind: 'object', contract: schema };
  if (isStandardSchema(schema)) return { kind: 'data', incoming: schema, outgoing: withoutUnlistedKeys(schema) };
  if (isRecord(schema) && SPEC in schema) return schema[SPEC] as ValueSpec;
  throw invalidArgument(`${where} must be a Standard Schema, a contract, callbackOf(…) or streamOf(…)`);
}

/** zod and valibot drop the keys that a schema does not list. arktype keeps them unless it is told otherwise. */
function withoutUnlistedKeys(schema: StandardSchema): StandardSchema {
  const type = schema as StandardSchema & { onDeepUndeclaredKey?(action: 'delete' | 'reject'): StandardSchema };
  try {
    return type.onDeepUndeclaredKey?.('delete') ?? schema;
  } catch {
    // It cannot tell what to drop from a union whose members overlap, so a value with more keys is refused.
    return type.onDeepUndeclaredKey!('reject');
  }
}
