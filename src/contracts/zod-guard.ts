// zod can leave the rejection of an async check unhandled, which would end the process. This file prevents that.
import type { StandardSchema } from '../exports/standard-schema.js';
import { dropPromise } from '../support/maybe-async.js';
import { isPlainObject } from '../support/options.js';

type SchemaFunction = (...args: unknown[]) => unknown;
type SchemaDefinition = Record<string, unknown>;

/** What this file uses of a schema or check of zod 4, which has `_zod`, and of zod 3, which has only `_def`. */
interface ZodPart {
  readonly _zod?: {
    def: SchemaDefinition;
    constr: new (def: SchemaDefinition) => ZodPart;
    run?: SchemaFunction;
    check?: SchemaFunction;
  };
  readonly _def?: SchemaDefinition;
  _parse?: SchemaFunction;
}

const MAX_DEPTH = 64;
const runnable = new WeakMap<StandardSchema, StandardSchema>();
const copies = new WeakMap<ZodPart, ZodPart>();

/** Gives a schema that validates as this one does, and leaves no rejection unhandled. */
export function guardedSchema(schema: StandardSchema): StandardSchema {
  let safe = runnable.get(schema);
  if (!safe) {
    safe = isZod(schema) && mayWait(schema, new Set(), 0) ? (guardedCopy(schema) as StandardSchema) : schema;
    runnable.set(schema, safe);
  }
  return safe;
}

function isZod(value: unknown): value is ZodPart {
  const part = value as ZodPart | null | undefined;
  return typeof part?._zod?.def === 'object' || (typeof part?._parse === 'function' && typeof part._def === 'object');
}

/** Whether the schema may call an application's function that gives a promise. In doubt, the answer is yes. */
function mayWait(part: unknown, seen: Set<unknown>, depth: number): boolean {
  if (typeof part !== 'object' || part === null || seen.has(part)) return false;
  seen.add(part);
  const within = (parts: object): boolean => Object.values(parts).some((each) => mayWait(each, seen, depth + 1));
  if (!isZod(part)) return (Array.isArray(part) || isPlainObject(part)) && within(part);
  const def = part._zod?.def ?? part._def!;
  if (depth > MAX_DEPTH || def.check === 'custom' || def.fn || def.transform || def.effect || def.getter) return true;
  const shape = typeof def.shape === 'function' ? (def.shape as SchemaFunction)() : def.shape;
  // Reading a default would call the application's function.
  return within([shape, ...Object.keys(def).map((key) => key !== 'defaultValue' && def[key])]);
}

/**
 * zod drops the promise of an async check when it first tries a schema synchronously, and awaits several checks one
 * after another. In this copy, every part marks its promise as handled. The application's schema is left as it is.
 */
function guardedCopy(part: ZodPart): ZodPart {
  let copy = copies.get(part);
  if (copy) return copy;
  const { _zod: internals } = part;
  if (!internals) {
    copy = new (part.constructor as new (def: SchemaDefinition) => ZodPart)(copyOf(part._def!, guardedEntry));
    const parse = copy._parse!.bind(copy);
    copy._parse = (input) => dropPromise(parse(input));
  } else if (internals.run) {
    copy = new internals.constr(copyOf(internals.def, guardedEntry));
    copy._zod!.run = guardedRun(copy._zod!.run!);
    if (internals.check) copy._zod!.check = rejecting(internals.check);
  } else copy = { _zod: Object.create(internals, { check: { value: rejecting(internals.check!) } }) as never };
  copies.set(part, copy);
  return copy;
}

function guardedEntry(value: unknown, key: string): unknown {
  if (key === 'defaultValue') return value;
  if (isZod(value)) return guardedCopy(value);
  if (Array.isArray(value)) return value.map((each) => (isZod(each) ? guardedCopy(each) : (each as unknown)));
  if (value instanceof Map) return new Map(Array.from(value, ([name, each]) => [name, guardedEntry(each, '')]));
  if (key === 'effect') return copyOf(value as SchemaDefinition, (step) => (isStep(step) ? handling(step) : step));
  if (key === 'transform' && isStep(value)) return handling(value);
  if (key !== 'shape' && key !== 'getter') return value;
  if (isStep(value)) return () => guardedEntry(value(), key);
  return copyOf(value as SchemaDefinition, (field) => guardedEntry(field, ''));
}

/** Copies a definition. A getter stays a getter, since recursive schemas and fresh defaults depend on getters. */
function copyOf(record: SchemaDefinition, change: (value: unknown, key: string) => unknown): SchemaDefinition {
  const copy = {};
  for (const key of Reflect.ownKeys(record) as string[]) {
    const get = (): unknown => change(record[key], key);
    const descriptor = Object.getOwnPropertyDescriptor(record, key)!;
    const content = descriptor.get ? { get } : { value: get(), writable: true };
    Object.defineProperty(copy, key, { ...content, enumerable: descriptor.enumerable, configurable: true });
  }
  return copy;
}

function isStep(value: unknown): value is SchemaFunction {
  return typeof value === 'function';
}

function handling(step: SchemaFunction): SchemaFunction {
  return (...args) => dropPromise(step(...args));
}

/**
 * Turns a throw into a rejection. A throw would cut zod's walk short before zod has awaited the promises of earlier
 * steps.
 */
function rejecting(step: SchemaFunction): SchemaFunction {
  return (...args) => {
    try {
      return dropPromise(step(...args));
    } catch (error) {
      return dropPromise(Promise.reject(error as Error));
    }
  };
}

function guardedRun(run: SchemaFunction): SchemaFunction {
  const runAsync = rejecting(run);
  return (payload, context) => {
    if ((context as { async?: boolean }).async !== false) return runAsync(payload, context);
    const result = dropPromise(run(payload, context));
    // zod catches this error, and starts again asynchronously.
    if (result instanceof Promise) throw new Error('the schema is asynchronous');
    return result;
  };
}
