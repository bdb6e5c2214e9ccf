import type { StandardSchema } from '../../../exports/standard-schema.js';
import { formNamed, formOfClass, isJson, literals, Mark, needsForm, replaceConstraints } from '../notation-schemas.js';
import type { Conversion, JsonSchema, Member, Side } from '../notation-schemas.js';

interface ZodCheck {
  readonly check?: string;
  readonly pattern?: RegExp;
}

interface DescribedZodDefinition extends ZodCheck {
  readonly type?: string;
  readonly values?: readonly unknown[];
  readonly catchall?: unknown;
  readonly defaultValue?: unknown;
  readonly keyType?: StandardSchema;
  readonly valueType?: StandardSchema;
  readonly checks?: readonly { readonly _zod: { readonly def: ZodCheck } }[];
}

interface DescribedZodSchema {
  readonly _zod?: {
    readonly def?: DescribedZodDefinition;
    readonly bag?: { readonly Class?: unknown };
    readonly parent?: DescribedZodSchema;
  };
}

interface ZodNode {
  readonly zodSchema: DescribedZodSchema;
  readonly jsonSchema: JsonSchema;
}

export function convertZod(
  ask: (options: object) => JsonSchema,
  side: Side,
  convertMember: (member: StandardSchema) => Conversion,
): Conversion {
  const members: Member[][] = [];
  const override = ({ zodSchema, jsonSchema }: ZodNode): void => {
    const def = zodSchema._zod?.def ?? {};
    const spelled = def.type === 'custom' ? formOfClass(classOf(zodSchema)) : formNamed(def.type);
    if (spelled && !jsonSchema.$ref) replaceConstraints(jsonSchema, spelled);
    if ((def.type === 'map' || def.type === 'set') && !jsonSchema.$ref) {
      const sources = [def.keyType, def.valueType].flatMap((source) => source ?? []);
      jsonSchema[Mark.members] = members.length;
      members.push(sources.map((source) => ({ source, convert: () => convertMember(source) })));
    }
    correct(jsonSchema, def, side);
  };
  return { schema: ask({ unrepresentable: 'any', override }), members };
}

/** The copy that `describe` or `refine` makes of a `z.instanceof` has lost the class. */
function classOf({ _zod: { bag, parent } = {} }: DescribedZodSchema): unknown {
  return bag?.Class ?? (parent && classOf(parent));
}

function correct(schema: JsonSchema, def: DescribedZodDefinition, side: Side): void {
  // zod has written a Date as a string by now, and would throw on a bigint.
  if (!isJson(schema.default) || ('defaultValue' in def && !isJson(def.defaultValue))) delete schema.default;
  if (!isJson(schema.examples)) delete schema.examples;
  switch (def.type) {
    case 'any':
    case 'unknown':
      schema[Mark.declaredAny] = true;
      break;
    case 'optional':
      schema[Mark.undefined] = true;
      break;
    case 'default':
    case 'nonoptional':
      delete schema[Mark.undefined];
      break;
    case 'literal':
      if (def.values?.some(needsForm)) replaceConstraints(schema, literals(def.values));
      break;
    case 'readonly':
      // The keyword is dropped, since a generator takes it to mean that a request must leave the field out.
      delete schema.readOnly;
      break;
    case 'object':
      // The object stays open, since a later version of the service may add a field. A named schema is then also the
      // same on both sides.
      if (!def.catchall) delete schema.additionalProperties;
      break;
    case 'string':
      if (side === 'output' && !keepsItsConstraints(def)) replaceConstraints(schema, { type: 'string' });
  }
}

/** JSON Schema has no flags for a pattern, and a `trim` or the like may undo what was checked before. */
function keepsItsConstraints(def: DescribedZodDefinition): boolean {
  const checks = [def, ...(def.checks ?? []).map((check) => check._zod.def)].filter(({ check }) => check);
  const checkedFirst = checks.findIndex(({ check }) => check !== 'overwrite');
  if (checkedFirst >= 0 && checks.findLastIndex(({ check }) => check === 'overwrite') > checkedFirst) return false;
  return !checks.some(({ pattern }) => /[ims]/.test(pattern?.flags ?? ''));
}
