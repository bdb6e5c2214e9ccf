// A library describes values. This file makes that into a description of the JSON in which HTTP writes the values.
import { isRecord } from '../../support/options.js';
import { FORM_NAMES } from '../http/json.js';
import { form, isAnnotation, Mark, numberForm, replaceConstraints, tupleOf, UNDEFINED } from './notation-schemas.js';
import type { JsonSchema, Side } from './notation-schemas.js';

/** An object that matches this schema is read as a form and not as data. */
export const FORM_LIKE: JsonSchema = {
  description: 'An object with only one of these keys stands for a value that JSON lacks. Put such data in $object.',
  type: 'object',
  minProperties: 1,
  maxProperties: 1,
  propertyNames: { enum: FORM_NAMES },
  properties: { $object: { not: { type: 'object' } } },
};

/** What the respeller needs to know of the schema around a description. */
export interface RespellContext {
  readonly side: Side;
  readonly declaresEveryAny: boolean;
  /** The schema that a `$ref` leads to, as the library gave it. */
  target(reference: string): JsonSchema | undefined;
  /** The finished schemas of the members of a map or set. */
  members(index: number, path: string): JsonSchema[];
  /** A reference to `FORM_LIKE`. */
  formLike(): JsonSchema;
  describedAsAny(path: string): void;
}

const LISTS = ['anyOf', 'oneOf', 'allOf'];
/** A pattern for keys that admits none of these samples is assumed to admit no key that starts with `$`. */
const DOLLAR_KEYS = ['$', '$a', '$A', '$0', '$key', '$object'];

export class Respeller {
  constructor(private readonly surroundings: RespellContext) {}

  /** Respells a field or a result, which is left out if it is `undefined`. */
  field(given: JsonSchema, path: string): JsonSchema {
    const schema = this.#value(given, path);
    const { anyOf, ...rest } = schema;
    if (this.surroundings.side === 'input' || !Array.isArray(anyOf)) return schema;
    const options = (anyOf as JsonSchema[]).filter((option) => !isUndefinedForm(option));
    if (options.length === 0) return schema;
    return options.length === 1 ? { ...options[0], ...rest } : { ...rest, anyOf: options };
  }

  /** Respells an item of a list or a stream, which is written as a form if it is `undefined`. */
  item(given: JsonSchema, path: string): JsonSchema {
    const schema = this.#value(given, path);
    const isMarked = this.#some(given, (part) => part[Mark.undefined] === true);
    return isMarked && !isAny(schema) ? { anyOf: [schema, UNDEFINED] } : schema;
  }

  /** Respells a named schema, which may be used as a field or as an item. */
  definition(given: JsonSchema, path: string): JsonSchema {
    return this.#value(given, path);
  }

  mayBeUndefined(given: JsonSchema): boolean {
    return this.#some(given, (part) => part[Mark.undefined] === true || isUndefinedForm(part) || isAny(part));
  }

  #value(given: JsonSchema, path: string): JsonSchema {
    const { surroundings } = this;
    const schema = { ...given };
    const members = given[Mark.members];
    if (typeof members === 'number') {
      const [first, second] = surroundings.members(members, path);
      const items = second ? tupleOf([first!, second]) : first;
      return replaceConstraints(schema, form(second ? '$map' : '$set', { type: 'array', items }));
    }
    if (isAny(given) && !given[Mark.declaredAny] && !surroundings.declaresEveryAny) surroundings.describedAsAny(path);
    if (given[Mark.form]) {
      if (/"(items|prefixItems)":\[?\{\}/.test(JSON.stringify(given))) surroundings.describedAsAny(`${path}[]`);
      return schema;
    }
    for (const keyword of LISTS) mapList(schema, keyword, (option) => this.#value(option, path));
    mapList(schema, 'prefixItems', (item, index) => this.item(item, `${path}.${index}`));
    if (isRecord(schema.items)) schema.items = this.item(schema.items, `${path}[]`);
    if (given[Mark.infinite] && schema.type === 'number' && !(hasBound(schema, 'min') && hasBound(schema, 'max'))) {
      const signs = ['max', 'min'].flatMap((end) => (hasBound(schema, end) ? [] : end === 'max' ? '' : '-'));
      return { anyOf: [schema, numberForm(...signs.map((sign) => `${sign}Infinity`))] };
    }
    return schema.type === 'object' ? this.#besideForms(this.#object(schema, path)) : schema;
  }

  #object(schema: JsonSchema, path: string): JsonSchema {
    const { properties, additionalProperties: others, required } = schema;
    if (this.surroundings.side === 'output' && Array.isArray(required)) {
      schema.required = (required as string[]).filter((key) => {
        const field = isRecord(properties) && Object.hasOwn(properties, key) ? properties[key] : others;
        return !isRecord(field) || !this.mayBeUndefined(field);
      });
    }
    if (Array.isArray(schema.required) && schema.required.length === 0) delete schema.required;
    mapRecord(schema, 'properties', (field, key) => this.field(field, `${path}.${key}`));
    mapRecord(schema, 'patternProperties', (field) => this.field(field, `${path}.*`));
    if (isRecord(others)) schema.additionalProperties = this.field(others, `${path}.*`);
    return schema;
  }

  /** An object whose only key starts with `$` may be written inside `$object`, and must be if that key names a form. */
  #besideForms(schema: JsonSchema): JsonSchema {
    const { properties = {}, additionalProperties: others, propertyNames: keys = {}, patternProperties } = schema;
    const required = (schema.required ?? []) as string[];
    if (required.length > 1 || required.some((key) => !key.startsWith('$'))) return schema;
    const namesOne = [...required, ...Object.keys(properties as object)].some((key) => key.startsWith('$'));
    if (!namesOne && (others === false || !admitsDollar(keys as JsonSchema))) return schema;
    const formLike = this.surroundings.formLike();
    const without = (...shapes: unknown[]): JsonSchema => {
      const all = schema.not ? [schema.not, ...shapes] : shapes;
      return { ...schema, not: all.length > 1 ? { anyOf: all } : all[0] };
    };
    const takesAnyKey = Object.keys(keys as object).every((keyword) => keyword === 'type' || keyword === 'minLength');
    if (namesOne || !takesAnyKey || patternProperties) {
      return { anyOf: [without(formLike, { required: ['$object'], maxProperties: 1 }), form('$object', schema)] };
    }
    if (!isRecord(others) || isAny(others)) return without(formLike);
    // Most generators would turn an `anyOf` into an opaque type, but they still make a map of this schema.
    return { ...without(formLike), patternProperties: { '^\\$object$': { anyOf: [others, schema] } } };
  }

  /** Whether the test holds for the schema, or for one of the alternatives that it leads to. */
  #some(schema: JsonSchema, test: (part: JsonSchema) => boolean): boolean {
    const parts = new Set([schema]);
    for (const part of parts) {
      if (test(part)) return true;
      const target = typeof part.$ref === 'string' && this.surroundings.target(part.$ref);
      for (const next of [part.anyOf, part.oneOf, target].flat()) if (isRecord(next)) parts.add(next);
    }
    return false;
  }
}

function isAny(schema: JsonSchema): boolean {
  return Object.entries(schema).every(([keyword, value]) => value === undefined || isAnnotation(keyword));
}

function isUndefinedForm(schema: JsonSchema): boolean {
  return schema[Mark.form] === true && String(schema.required) === '$undefined';
}

function hasBound(schema: JsonSchema, end: string): boolean {
  return Object.keys(schema).some((keyword) => keyword.toLowerCase().endsWith(`${end}imum`));
}

function admitsDollar(keys: JsonSchema): boolean {
  const listed = 'const' in keys ? [keys.const] : keys.enum;
  if (Array.isArray(listed)) return listed.some((key) => String(key).startsWith('$'));
  if (typeof keys.pattern !== 'string') return keys.format === undefined;
  const pattern = new RegExp(keys.pattern);
  return DOLLAR_KEYS.some((key) => pattern.test(key));
}

function mapList(schema: JsonSchema, keyword: string, change: (part: JsonSchema, index: number) => JsonSchema): void {
  const list = schema[keyword];
  if (Array.isArray(list))
    schema[keyword] = list.map((part: unknown, at) => (isRecord(part) ? change(part, at) : part));
}

function mapRecord(schema: JsonSchema, keyword: string, change: (part: JsonSchema, key: string) => JsonSchema): void {
  const record = schema[keyword];
  if (!isRecord(record)) return;
  const entries = Object.entries(record).map(([key, part]) => [key, isRecord(part) ? change(part, key) : part]);
  schema[keyword] = Object.fromEntries(entries);
}
