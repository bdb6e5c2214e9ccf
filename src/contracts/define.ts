import type { ByReference } from '../exports/by-reference.js';
import { Contract, type Signature, type ValueSpec } from '../exports/contract.js';
import { checkMethodName } from '../exports/export-options.js';
import { isStandardSchema } from '../exports/standard-schema.js';
import type { Remote, RemoteStream } from '../references/remote-types.js';
import { checkOptions, checkType, invalidArgument, isRecord, isStringList } from '../support/options.js';
import { FUNCTION_METHOD, MAX_NAME_LENGTH } from '../wire/protocol.js';
import { listedErrors } from './listed-errors.js';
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
  ResumeTypes,
  Schema,
} from './types.js';
import { dataSpec } from './unlisted-fields.js';

/**
 * Defines a remote interface once, for both ends: its name, its types and its validation. An object that is exported
 * with it gets only arguments that fit, and sends only what the schemas give and the errors that are listed.
 */
export function defineContract<
  const Methods extends Readonly<Record<string, MethodDefinition>>,
  Items = unknown,
  const Args = unknown,
>(
  name: string,
  methods: Methods & {
    readonly [K in keyof Methods]: Record<Exclude<keyof Methods[K], keyof MethodDefinition>, never>;
  } & ResumeTypes<Items, Args>,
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
    checkOptions(
      definition,
      ['description', 'params', 'args', 'result', 'stream', 'idempotent', 'once', 'resume', 'errors'],
      `${name}.${method}`,
    );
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
  const { args = [], resume, idempotent = resume !== undefined, once = false, errors, description } = definition;
  checkType(description, 'string', `${where}: description`);
  checkType(idempotent, 'boolean', `${where}: idempotent`);
  checkType(once, 'boolean', `${where}: once`);
  if (!Array.isArray(args)) throw invalidArgument(`${where}: args must be a list, with a schema for each parameter`);
  if ('result' in definition && 'stream' in definition)
    throw invalidArgument(`${where} may have a result or a stream, not both`);
  // A key that is present but undefined is refused, since it is most often a schema that an import circle has not made
  // yet.
  let result = 'result' in definition ? specOf(definition.result, `${where}: result`) : undefined;
  if ('stream' in definition) result = { kind: 'stream', item: specOf(definition.stream, `${where}: stream`) };
  const specs = Array.from(args, (schema, index) => specOf(schema, `${where}: args[${index}]`));
  if (once && idempotent) throw invalidArgument(`${where} may be once or idempotent, not both`);
  if (once && [...specs, result].some((spec) => spec && spec.kind !== 'data')) {
    throw invalidArgument(`${where} is once, so it can take and give only data: no stream, callback or remote object`);
  }
  checkType(resume, 'function', `${where}: resume`);
  if (resume && (result?.kind !== 'stream' || !idempotent || specs.some(({ kind }) => kind === 'stream'))) {
    throw invalidArgument(`${where} has resume, so it must give a stream, take none, and be idempotent`);
  }
  const params = paramsOf(definition.params, specs.length, where);
  return {
    description,
    params,
    args: specs,
    result,
    idempotent,
    once,
    resume: resume as Signature['resume'],
    ...listedErrors(errors, where),
  };
}

function specOf(schema: unknown, where: string): ValueSpec {
  if (schema instanceof Contract) return { kind: 'object', contract: schema };
  if (isStandardSchema(schema)) return dataSpec(schema);
  if (isRecord(schema) && SPEC in schema) return schema[SPEC] as ValueSpec;
  throw invalidArgument(`${where} must be a Standard Schema, a contract, callbackOf(…) or streamOf(…)`);
}

function paramsOf(params: unknown, count: number, where: string): string[] | undefined {
  if (params === undefined) return undefined;
  const isName = (name: string): boolean => /^[A-Za-z_]\w{0,63}$/.test(name) && !(name in Object.prototype);
  if (isStringList(params) && params.length === count && new Set(params).size === count && params.every(isName)) {
    return [...params];
  }
  throw invalidArgument(
    `${where}: params must give each of the ${count} args a name of its own: up to 64 ASCII letters, digits and _, not starting with a digit, and none that every object has, such as toString`,
  );
}
