import { ERROR_CODES, messageOf } from '../../errors.js';
import type { StandardSchema } from '../../exports/standard-schema.js';
import { isRecord } from '../../support/options.js';
import { printable } from '../../support/text.js';
import { convert } from './libraries/convert.js';
import { isMark, Mark, type Conversion, type JsonSchema, type Member, type Side } from './notation-schemas.js';
import { FORM_LIKE, Respeller } from './respell.js';

const FORM_LIKE_NAME = 'SecurecallForm';
const TEXT = { type: 'string' };
const PROBLEM: JsonSchema = {
  type: 'object',
  description: 'A failure, as in RFC 9457.',
  required: ['status', 'detail', 'code', 'reason', 'outcome'],
  properties: {
    status: { type: 'integer' },
    title: TEXT,
    detail: TEXT,
    // The code is not an enum, which would make a generated client fail on a code that a later release adds.
    code: { ...TEXT, description: 'The kind of failure; stable between releases.', examples: [...ERROR_CODES] },
    reason: { ...TEXT, description: 'A finer cause, such as token-expired; stable between releases.' },
    outcome: { ...TEXT, enum: ['not-run', 'ran', 'unknown'], description: 'Only not-run makes a retry safe.' },
    issues: {
      type: 'array',
      description:
        "What a validator found wrong. A path starts with the argument's index, or its name if the body names it.",
      items: {
        type: 'object',
        required: ['path', 'message'],
        properties: { path: { type: 'array', items: { type: ['string', 'integer'] } }, message: TEXT },
      },
    },
    error: {
      type: 'object',
      description: 'What the method threw. A declared error has its class and its fields.',
      required: ['name', 'message'],
      properties: {
        name: TEXT,
        message: TEXT,
        code: { type: ['string', 'number'] },
        class: TEXT,
        fields: { type: 'object', additionalProperties: true },
      },
    },
  },
};

const referenceTo = (name: string): string => `#/components/schemas/${name}`;

export const PROBLEM_REFERENCE = { $ref: referenceTo('Problem') };

/** A name that generators can make an identifier from, and that is not taken. */
export function unusedName(wanted: string, isTaken: (name: string) => boolean): string {
  const base = wanted.replace(/\W/g, '_');
  let name = base;
  for (let count = 2; isTaken(name); count++) name = `${base}_${count}`;
  return name;
}

/** The schema of a value, for each place in which it may stand. */
export interface ValueSchemas {
  /** The schema in an object, which leaves out `undefined`. */
  readonly asField: JsonSchema;
  /** The schema in a list or a stream. */
  readonly asItem: JsonSchema;
  readonly mayBeUndefined: boolean;
}

const ANY: ValueSchemas = { asField: {}, asItem: {}, mayBeUndefined: true };
/** The key under which a schema's root stands among its own definitions. */
const ROOT = '';
/** The names that libraries make up for definitions. */
const MADE_UP = /^(|__schema\d+|\d+|(intersection|union|structure|morph|alias)\d+|securecallMember)$/;
const MAX_MEMBER_DEPTH = 8;

/** The named schemas of one document. */
export class Components {
  readonly schemas = new Map([['Problem', PROBLEM]]);
  /** The name of each component, by the text of its definition and of all that the definition leads to. */
  readonly #names = new Map<string, string>();
  /** The members of maps and sets that are being described. */
  readonly #open = new Set<object>();
  readonly #warned = new Set<string>();

  constructor(private readonly onWarning: (message: string) => void) {}

  /** What a schema takes or gives, as HTTP writes it. `place` names the schema in warnings. */
  describe(schema: StandardSchema, side: Side, place: string): ValueSchemas {
    return this.#describe(() => convert(schema, side), side, place);
  }

  warnOfAny(place: string, why: string): void {
    const message = printable(`${place} is described as any value: ${why}`);
    if (!this.#warned.has(message)) this.onWarning(message);
    this.#warned.add(message);
  }

  #describe(converter: () => Conversion, side: Side, place: string): ValueSchemas {
    try {
      return this.#embed(converter(), side, place);
    } catch (error) {
      this.warnOfAny(place, messageOf(error));
      return ANY;
    }
  }

  #member(member: Member, side: Side, place: string): JsonSchema {
    if (this.#open.has(member.source) || this.#open.size >= MAX_MEMBER_DEPTH) {
      this.warnOfAny(place, 'it is a map or a set that holds itself');
      return {};
    }
    this.#open.add(member.source);
    const { asItem } = this.#describe(() => member.convert(), side, place);
    this.#open.delete(member.source);
    return asItem;
  }

  /** A schema's references count from its own root, so their targets move to the document's components. */
  #embed({ schema, members = [], declaresEveryAny = false }: Conversion, side: Side, place: string): ValueSchemas {
    const { $defs, ...root } = schema;
    delete root.$schema;
    const given = new Map(Object.entries(isRecord($defs) ? $defs : {}) as [string, JsonSchema][]).set(ROOT, root);
    const respeller = new Respeller({
      side,
      declaresEveryAny,
      target: (reference) => given.get(pointerOf(reference, given)?.key as string),
      members: (index, path) => members[index]!.map((member) => this.#member(member, side, `${path}[]`)),
      formLike: () => this.#formLike(),
      describedAsAny: (path) => this.warnOfAny(path, 'its schema does not say what it is in JSON'),
    });
    const respelled = new Map<string, JsonSchema>();
    const isNamed = (key: string): boolean => !MADE_UP.test(key);
    const definitionOf = (key: string): JsonSchema => {
      if (!respelled.has(key)) respelled.set(key, respeller.definition(given.get(key)!, isNamed(key) ? key : place));
      return respelled.get(key)!;
    };
    const retargeted = (part: JsonSchema, targetOf: (key: string) => string): string =>
      JSON.stringify(part, (keyword, value: unknown) => {
        const pointer = keyword === '$ref' && typeof value === 'string' && pointerOf(value, given);
        return isMark(keyword) ? undefined : pointer ? targetOf(pointer.key) + pointer.rest : value;
      });
    const textOf = (first: string): string => {
      const keys = [first];
      const indexOf = (key: string): string => String(keys.includes(key) ? keys.indexOf(key) : keys.push(key) - 1);
      let text = '';
      for (const key of keys) text += `${isNamed(key) ? key : ''} ${retargeted(definitionOf(key), indexOf)}\n`;
      return text;
    };
    const hoist = (key: string): string => {
      const text = textOf(key);
      if (!this.#names.has(text)) {
        const name = this.#unusedName(isNamed(key) ? key : place, side);
        this.#names.set(text, name);
        // The name is taken before the schema is filled in, since the schema may refer to itself.
        this.schemas.set(name, {}).set(name, moved(definitionOf(key)));
      }
      return referenceTo(this.#names.get(text)!);
    };
    const moved = (part: JsonSchema): JsonSchema => JSON.parse(retargeted(part, hoist)) as JsonSchema;
    const { [Mark.undefined]: isOptional } = root;
    const top = /"\$ref":"#"/.test(JSON.stringify(schema)) ? { $ref: '#', [Mark.undefined]: isOptional } : root;
    return {
      asField: moved(respeller.field(top, place)),
      asItem: moved(respeller.item(top, place)),
      mayBeUndefined: respeller.mayBeUndefined(top),
    };
  }

  /** A schema with defaults or transforms takes one thing and gives another, and so needs a second name. */
  #unusedName(wanted: string, side: Side): string {
    const isTaken = (name: string): boolean => this.schemas.has(name) || name === FORM_LIKE_NAME;
    const suffix = side === 'input' && isTaken(unusedName(wanted, () => false)) ? 'Input' : '';
    return unusedName(wanted + suffix, isTaken);
  }

  #formLike(): JsonSchema {
    this.schemas.set(FORM_LIKE_NAME, FORM_LIKE);
    return { $ref: referenceTo(FORM_LIKE_NAME) };
  }
}

/** The definition that a reference within one schema leads to, and the path inside that definition. */
function pointerOf(reference: string, given: ReadonlyMap<string, unknown>): { key: string; rest: string } | undefined {
  if (reference.startsWith(referenceTo(''))) return undefined;
  const [, segment = ROOT, rest] = /^#(?:\/\$defs\/([^/]+))?(.*)$/s.exec(reference) ?? [];
  if (rest === undefined) return undefined;
  const key = given.has(segment) ? segment : decodeURIComponent(segment).replaceAll('~1', '/').replaceAll('~0', '~');
  return { key, rest };
}
