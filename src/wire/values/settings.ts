import { silentLogger, type Logger } from '../../support/logger.js';
import { invalidArgument, isListOf, isPlainObject } from '../../support/options.js';
import { isFirstTime } from '../../support/remember.js';
import { quoted } from '../../support/text.js';
import { isError } from './realms.js';

/** A class of error that arrives as an instance when both ends declare it. */
export type ErrorClass = abstract new (...args: never[]) => Error;
export type ErrorClasses = ReadonlyMap<string, ErrorClass>;
/** Gives what may leave of an error's fields, or throws. */
export type FieldSelector = (fields: Record<string, unknown>) => Record<string, unknown>;

/** How the instances of a class travel; an entry of the option `types`. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- so that an entry written in place needs no annotations
export interface ValueType<T = any, Data = any> {
  /** Whether an object is of this type. */
  is(value: unknown): boolean;
  /** Gives any value that can travel. */
  encode(value: T): Data;
  /** Gets a peer's data, which no validator has seen. Throws to refuse the data. */
  decode(data: Data): T;
}

/** The options of clients and servers that say how values travel. */
export interface ValueOptions {
  /**
   * Error classes that arrive as instances, with their fields, if the peer declares them too. The keys of an object
   * are their names on the wire, which a minifier leaves alone. Default: none.
   */
  errors?: readonly ErrorClass[] | Readonly<Record<string, ErrorClass>>;
  /** Classes that arrive as instances, by their names on the wire. The peer must declare them too. Default: none. */
  types?: Readonly<Record<string, ValueType>>;
}

/** All that the encoder and the decoder are told. Spread the settings to vary them for one method. */
export interface ValueSettings {
  readonly limits: { readonly maxDepth: number; readonly maxMessageBytes: number };
  readonly errors: ErrorClasses;
  readonly types: ReadonlyMap<string, ValueType>;
  /** Under a contract: a symbol key that holds data is refused, and undeclared errors inside an error stay behind. */
  readonly strict: boolean;
  /** Under a contract: what selects this error's fields, if the method gives them a schema. */
  readonly selectorOf?: (error: Error) => FieldSelector | undefined;
  /** Is told the path of an object whose symbol key was left out. */
  readonly warn: ((path: string) => void) | undefined;
  /** Whether a value travels by reference or as a stream. */
  readonly isAttachment: (value: object) => boolean;
}

interface Surroundings extends Pick<ValueSettings, 'limits' | 'isAttachment'> {
  readonly logger: Logger;
}

const MAX_WARNINGS = 100;

export function valueSettings(
  { errors, types }: ValueOptions,
  { limits, logger, isAttachment }: Surroundings,
  where: string,
): ValueSettings {
  return {
    limits,
    errors: errorClasses(errors, where),
    types: valueTypes(types, where),
    strict: false,
    // Looking for symbol keys takes time, which is wasted if nobody can be told.
    warn: logger === silentLogger ? undefined : warnOnce(logger),
    isAttachment,
  };
}

export function errorClasses(given: ValueOptions['errors'] = [], where: string): ErrorClasses {
  const isErrorClass = (Class: unknown): boolean => typeof Class === 'function' && isError(Class.prototype);
  if (!isListOf(isPlainObject(given) ? Object.values(given) : given, isErrorClass)) {
    throw invalidArgument(`${where}: errors must be a list of classes that extend Error, or an object of them`);
  }
  if (!Array.isArray(given)) return new Map(Object.entries(given));
  const classes = given as ErrorClass[];
  const byName = new Map(classes.map((Class) => [Class.name, Class]));
  if (byName.size < new Set(classes).size) throw invalidArgument(`${where}: two classes in errors have the same name`);
  return byName;
}

function valueTypes(given: ValueOptions['types'] = {}, where: string): ValueSettings['types'] {
  if (!isPlainObject(given))
    throw invalidArgument(`${where}: types must be an object of { is, encode, decode } by name`);
  for (const [name, type] of Object.entries(given)) {
    if ((['is', 'encode', 'decode'] as const).every((method) => typeof type?.[method] === 'function')) continue;
    throw invalidArgument(`${where}: the type ${quoted(name)} must have the functions is, encode and decode`);
  }
  return new Map(Object.entries(given));
}

/** Logs each path once, whatever the indexes of the lists in it. */
function warnOnce(logger: Logger): ValueSettings['warn'] {
  const warned = new Set<string>();
  return (path) => {
    const place = path.replace(/(^args\[\d+\])|\[\d+\]/g, '$1[]');
    if (!isFirstTime(warned, place, MAX_WARNINGS)) return;
    logger.warn({ path }, `${path} has a symbol key, which was left out of what was sent`);
  };
}
