// `@valibot/to-json-schema` gives up on a whole schema at the first part that it cannot convert, so this file converts
// such parts.
import { formNamed, formOfClass, isJson, literals, Mark, replaceConstraints } from '../notation-schemas.js';
import type { Conversion, JsonSchema, Member, Side } from '../notation-schemas.js';

interface ValibotSchema {
  readonly type: string;
  readonly default?: unknown;
  readonly literal?: unknown;
  readonly options?: readonly unknown[];
  readonly class?: unknown;
  readonly key?: object;
  readonly value?: object;
}

interface ValibotAction {
  readonly kind: string;
  readonly type: string;
  readonly requirement?: unknown;
}

interface SchemaNode {
  readonly valibotSchema: ValibotSchema;
  readonly jsonSchema: JsonSchema;
  readonly errors: unknown;
}

const KEEPS_VALUE = /^(brand|flavor|readonly|sort_items)$/;
const GIVES_STRING = /^(trim(_start|_end)?|to_\w+_case|normalize|to_string|stringify_json)$/;
const MEMBER = 'securecallMember';

export function convertValibot(ask: (options: object) => JsonSchema, side: Side, more?: object): Conversion {
  const members: Member[][] = [];
  // The converter is bound to one schema, and takes another schema only as a definition.
  const convertMember = (source: object): Conversion => {
    const conversion = convertValibot(ask, side, { definitions: { [MEMBER]: source } });
    const $defs = conversion.schema.$defs as Record<string, JsonSchema>;
    return { ...conversion, schema: { ...$defs[MEMBER], $defs } };
  };
  const overrideSchema = (node: SchemaNode): JsonSchema => {
    const { type, key, value } = node.valibotSchema;
    const schema = corrected(node, side);
    if (type !== 'map' && type !== 'set') return schema;
    const sources = [key, value].flatMap((source) => source ?? []);
    members.push(sources.map((source) => ({ source, convert: () => convertMember(source) })));
    return { ...schema, [Mark.members]: members.length - 1 };
  };
  const overrideAction = (node: { valibotAction: ValibotAction; jsonSchema: JsonSchema }): JsonSchema =>
    side === 'output' ? afterAction(node.jsonSchema, node.valibotAction) : node.jsonSchema;
  return { schema: ask({ errorMode: 'ignore', overrideSchema, overrideAction, ...more }), members };
}

function corrected({ valibotSchema: source, jsonSchema: schema, errors }: SchemaNode, side: Side): JsonSchema {
  if (!isJson(schema.default)) delete schema.default;
  switch (source.type) {
    case 'any':
    case 'unknown':
      return { ...schema, [Mark.declaredAny]: true };
    case 'optional':
    case 'nullish':
    case 'undefinedable':
      return source.default === undefined ? { ...schema, [Mark.undefined]: true } : schema;
    case 'number':
      return side === 'output' ? { ...schema, [Mark.infinite]: true } : schema;
    case 'literal':
      return errors ? literals([source.literal]) : schema;
    case 'picklist':
      return errors ? literals(source.options!) : schema;
    default:
      return (source.type === 'instance' ? formOfClass(source.class) : formNamed(source.type)) ?? schema;
  }
}

/** What a pipe gives after one more of its steps. */
function afterAction(schema: JsonSchema, { kind, type, requirement }: ValibotAction): JsonSchema {
  if (type === 'finite') delete schema[Mark.infinite];
  // JSON Schema has no flags for a pattern, and its formats for times ask for seconds and a zone.
  if (requirement instanceof RegExp && type === 'regex' && /[ims]/.test(requirement.flags)) delete schema.pattern;
  if (type === 'iso_date_time' || type === 'iso_time') delete schema.format;
  if (kind !== 'transformation' || KEEPS_VALUE.test(type)) return schema;
  if (type === 'filter_items') return { ...schema, minItems: undefined };
  if (GIVES_STRING.test(type)) return replaceConstraints(schema, { type: 'string' });
  if (/^(to|parse)_boolean$/.test(type)) return replaceConstraints(schema, { type: 'boolean' });
  if (type === 'to_number') return replaceConstraints(schema, { type: 'number', [Mark.infinite]: true });
  return replaceConstraints(schema, formNamed(type.replace(/^to_/, '')) ?? {});
}
