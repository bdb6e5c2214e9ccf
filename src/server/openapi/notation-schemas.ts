// The JSON Schemas of the values that JSON lacks, as HTTP writes them.
import { isRecord } from '../../support/options.js';

export type JsonSchema = Record<string, unknown>;

/** Arguments are described by what their schemas take, and all else by what its schema gives. */
export type Side = 'input' | 'output';

/** Keywords with which a library's description says what JSON Schema cannot. None reaches the document. */
export const Mark = {
  /** The schema describes a form, and not data that looks like a form. */
  form: 'x-securecall-form',
  /** The value may also be `undefined`. */
  undefined: 'x-securecall-undefined',
  /** The number may also be infinite. */
  infinite: 'x-securecall-infinite',
  /** The contract itself allows any value, so no warning is due. */
  declaredAny: 'x-securecall-any',
  /** The index of a map's or a set's `members` in the conversion. */
  members: 'x-securecall-members',
} as const;

export function isMark(keyword: string): boolean {
  return keyword.startsWith('x-securecall-');
}

/** A JSON Schema with marks, and with its own `$defs`. */
export interface Conversion {
  readonly schema: JsonSchema;
  /** For each set, what converts its member. For each map, what converts its key and its value. */
  readonly members?: readonly (readonly Member[])[];
  /** Whether the contract itself allows any value wherever the schema does. */
  readonly declaresEveryAny?: boolean;
}

export interface Member {
  /** The library's own schema, by which a set that holds itself is noticed. */
  readonly source: object;
  convert(): Conversion;
}

export function form(name: string, body: JsonSchema): JsonSchema {
  return {
    type: 'object',
    properties: { [name]: body },
    required: [name],
    additionalProperties: false,
    [Mark.form]: true,
  };
}

export function tupleOf(items: readonly JsonSchema[]): JsonSchema {
  return { type: 'array', prefixItems: items, minItems: items.length, maxItems: items.length };
}

export const UNDEFINED = form('$undefined', { type: 'boolean', const: true });
export const numberForm = (...names: string[]): JsonSchema => form('$number', { type: 'string', enum: names });

const DAY = String.raw`([+-]\d\d)?\d{4}-(0[1-9]|1[0-2])-(0[1-9]|[12]\d|3[01])`;
const HOUR = String.raw`([01]\d|2[0-3]):[0-5]\d`;
const DATE_TIME = String.raw`^${DAY}T${HOUR}:[0-5]\d(\.\d+)?(Z|[+-]${HOUR})$`;
const BASE64 = {
  type: 'string',
  contentEncoding: 'base64',
  pattern: '^([A-Za-z0-9+/]{4})*([A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?$',
};
const BINARY_CLASS = /^(ArrayBuffer|DataView|(Big)?(Int|Uint|Float)\d+(Clamped)?Array)$/;

/** By the name of a type, or of a class in lower case. */
const FORMS = new Map<unknown, JsonSchema>([
  ['bigint', form('$bigint', { type: 'string', pattern: '^-?[0-9]+$' })],
  ['date', form('$date', { type: 'string', format: 'date-time', pattern: DATE_TIME })],
  ['map', form('$map', { type: 'array', items: tupleOf([{}, {}]) })],
  ['set', form('$set', { type: 'array', items: {} })],
  ['undefined', UNDEFINED],
  ['void', UNDEFINED],
  ['nan', numberForm('NaN')],
  ['url', form('$url', { type: 'string', format: 'uri' })],
  ['uint8array', form('$bytes', BASE64)],
  ['buffer', form('$bytes', BASE64)],
]);

/** The schema of a type or a built-in class that is written as a form, given its name. */
export function formNamed(name: string | undefined): JsonSchema | undefined {
  const known = FORMS.get(name?.toLowerCase());
  if (known) return structuredClone(known);
  return BINARY_CLASS.test(name ?? '')
    ? form('$binary', tupleOf([{ type: 'string', const: name }, BASE64]))
    : undefined;
}

export function formOfClass(Class: unknown): JsonSchema | undefined {
  return typeof Class === 'function' ? formNamed(Class.name) : undefined;
}

/** Whether JSON has no literal for the value. */
export function needsForm(value: unknown): boolean {
  return value === undefined || typeof value === 'bigint' || (typeof value === 'number' && !Number.isFinite(value));
}

/** The schema of exactly these values. */
export function literals(values: readonly unknown[]): JsonSchema {
  const plain = values.filter((value) => !needsForm(value));
  const options = values.filter(needsForm).map((value): JsonSchema => {
    if (typeof value === 'bigint') return form('$bigint', { type: 'string', const: String(value) });
    return typeof value === 'number' ? numberForm(String(value)) : UNDEFINED;
  });
  if (plain.length > 0) options.unshift({ enum: plain });
  return structuredClone(options.length === 1 ? options[0]! : { anyOf: options });
}

/** Whether `JSON.stringify` writes the value as HTTP does. */
export function isJson(value: unknown): boolean {
  if (typeof value !== 'object' || value === null) return !needsForm(value);
  const isPlain = Array.isArray(value) || (isRecord(value) && Object.getPrototypeOf(value) === Object.prototype);
  return isPlain && Object.values(value).every(isJson);
}

const ANNOTATIONS = /^(title|description|default|examples|deprecated|readOnly|writeOnly|id|\$comment|x-.*)$/;

export function isAnnotation(keyword: string): boolean {
  return ANNOTATIONS.test(keyword);
}

/** Gives a schema other constraints, and keeps what it says for people. */
export function replaceConstraints(schema: JsonSchema, constraints: JsonSchema): JsonSchema {
  for (const keyword of Object.keys(schema)) {
    if (!isAnnotation(keyword) || isMark(keyword)) delete schema[keyword];
  }
  return Object.assign(schema, constraints);
}
