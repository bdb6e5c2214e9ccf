// Effect describes a JSON codec of its own, in which a bigint is a string and `undefined` is null. Effect's validator
// does not read that codec, and the converter takes no options, so this file corrects the description from the syntax
// tree.
import { isRecord } from '../../../support/options.js';
import { formNamed, literals, Mark, needsForm, numberForm, replaceConstraints } from '../notation-schemas.js';
import type { Conversion, JsonSchema, Side } from '../notation-schemas.js';

interface EffectNode {
  readonly _tag: string;
  readonly encoding?: readonly { readonly to: EffectNode }[];
  readonly annotations?: { readonly representation?: { readonly id?: string } };
  readonly literal?: unknown;
  readonly thunk?: () => EffectNode;
  readonly types?: readonly EffectNode[];
  readonly elements?: readonly EffectNode[];
  readonly rest?: readonly EffectNode[];
  readonly propertySignatures?: readonly { readonly name: string; readonly type: EffectNode }[];
  readonly indexSignatures?: readonly { readonly type: EffectNode }[];
}

/** The kinds of node that Effect's codec writes as JSON does, provided that the same is true of their parts. */
const AS_IN_JSON = /^(String|Number|Boolean|Null|Never|Enum|TemplateLiteral|Literal|Objects|Arrays|Union)$/;
const NOT_FINITE = ['Infinity', '-Infinity', 'NaN'];
/** A recursive schema may make new nodes without end. */
const MAX_NODES = 10_000;

export function convertEffect(described: JsonSchema, source: object, side: Side): Conversion {
  const { ast } = source as { ast?: EffectNode };
  if (!ast) throw new Error("Effect's own description is of another encoding than HTTP's");
  const schema = JSON.parse(JSON.stringify(described), (_, part: unknown) =>
    isRecord(part) && String(part.enum) === String(NOT_FINITE) ? numberForm(...NOT_FINITE) : part,
  ) as JsonSchema;
  const { $defs = {}, ...root } = schema;
  new EffectCorrector($defs as Record<string, JsonSchema>, side).correct(root, ast);
  return { schema: { ...root, $defs } };
}

class EffectCorrector {
  readonly #corrected = new Set<JsonSchema>();

  constructor(
    private readonly definitions: Record<string, JsonSchema>,
    private readonly side: Side,
  ) {}

  /** What cannot be corrected becomes any value. */
  correct(schema: unknown, given: EffectNode): void {
    if (!isRecord(schema) || this.#corrected.has(schema)) return;
    this.#corrected.add(schema);
    if (typeof schema.$ref === 'string') return this.correct(this.definitions[schema.$ref.split('/').at(-1)!], given);
    const node = this.#resolved(given);
    const { propertySignatures: fields, indexSignatures: [index] = [], elements, rest = [] } = node;
    if (isAny(node)) schema[Mark.declaredAny] = true;
    else if (node.types) this.#union(schema, node);
    else if (fields && isRecord(schema.properties ?? {}) && schema.type === 'object') {
      for (const { name, type } of fields) this.correct((schema.properties as JsonSchema | undefined)?.[name], type);
      const others = [schema.additionalProperties, ...Object.values((schema.patternProperties ?? {}) as JsonSchema)];
      if (index) for (const other of others) this.correct(other, index.type);
    } else if (elements && rest.length <= 1) {
      elements.forEach((element, at) => this.correct((schema.prefixItems as unknown[] | undefined)?.[at], element));
      if (rest[0]) this.correct(schema.items, rest[0]);
    } else if (!this.#isAsInJson(node)) replaceConstraints(schema, formOf(node) ?? {});
  }

  #union(schema: JsonSchema, node: EffectNode): void {
    const types = this.#optionsOf(node);
    if (types.some(isAny)) return void replaceConstraints(schema, { [Mark.declaredAny]: true });
    if (this.#isAsInJson(node)) return;
    const forms = types.flatMap((type) => formOf(type) ?? []);
    // Effect reorders and merges the options, so only the options other than `undefined` and null can be told apart.
    const options = optionsBesideNull(schema);
    const values = types.filter(({ _tag }) => _tag !== 'Undefined' && _tag !== 'Void' && _tag !== 'Null');
    const nulls = types.some(({ _tag }) => _tag === 'Null') ? [{ type: 'null' }] : [];
    if (values.every(formOf)) return void replaceConstraints(schema, { anyOf: [...forms, ...nulls] });
    const isPaired = options.length === values.length && values.every((type) => !formOf(type));
    if (isPaired) values.forEach((type, at) => this.correct(options[at], type));
    const isKnown = isPaired || (options.length > 0 && values.every((type) => this.#isAsInJson(type)));
    replaceConstraints(schema, isKnown ? { anyOf: [...options, ...nulls, ...forms] } : {});
  }

  #optionsOf(node: EffectNode): EffectNode[] {
    return node.types?.flatMap((type) => this.#optionsOf(this.#resolved(type))) ?? [node];
  }

  #isAsInJson(root: EffectNode): boolean {
    const nodes = new Set([root]);
    for (const node of nodes) {
      if (!AS_IN_JSON.test(node._tag) || formOf(node) || nodes.size > MAX_NODES) return false;
      const { types = [], elements = [], rest = [], propertySignatures = [], indexSignatures = [] } = node;
      const fields = [...propertySignatures, ...indexSignatures].map(({ type }) => type);
      for (const part of [...types, ...elements, ...rest, ...fields]) nodes.add(this.#resolved(part));
    }
    return true;
  }

  #resolved(node: EffectNode): EffectNode {
    const encoded = this.side === 'input' ? node.encoding?.at(-1)?.to : undefined;
    const next = encoded ?? node.thunk?.();
    return next ? this.#resolved(next) : node;
  }
}

function optionsBesideNull(schema: JsonSchema): JsonSchema[] {
  const hasNull = (part: JsonSchema): boolean => part.type === 'null' || optionsIn(part).some(hasNull);
  return optionsIn(schema).flatMap((option) => (hasNull(option) ? optionsBesideNull(option) : [option]));
}

function optionsIn({ anyOf, oneOf }: JsonSchema): JsonSchema[] {
  return (anyOf ?? oneOf ?? []) as JsonSchema[];
}

function isAny({ _tag }: EffectNode): boolean {
  return _tag === 'Any' || _tag === 'Unknown';
}

function formOf({ _tag, literal, annotations }: EffectNode): JsonSchema | undefined {
  if (_tag === 'Literal') return needsForm(literal) ? literals([literal]) : undefined;
  const name = annotations?.representation?.id?.replace(/^effect\/schema\/(Readonly)?/, '');
  return formNamed(_tag === 'Declaration' ? name : _tag);
}
