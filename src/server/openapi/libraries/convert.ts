// Standard JSON Schema leaves bigints, dates and transforms to each library's own options.
import type { StandardSchema } from '../../../exports/standard-schema.js';
import { formNamed, formOfClass, literals, needsForm } from '../notation-schemas.js';
import type { Conversion, JsonSchema, Side } from '../notation-schemas.js';
import { convertEffect } from './effect.js';
import { convertValibot } from './valibot.js';
import { convertZod } from './zod.js';

/** What a schema has if it also follows Standard JSON Schema. */
interface Describing {
  readonly vendor?: unknown;
  readonly jsonSchema?: Record<Side, (options: { target: string; libraryOptions: unknown }) => JsonSchema>;
}

interface ArkTypeGap {
  readonly code: string;
  readonly base?: JsonSchema;
  readonly domain?: string;
  readonly proto?: unknown;
  readonly unit?: unknown;
  readonly elements?: readonly JsonSchema[];
}

/**
 * Asks a schema's library to describe the schema, with HTTP's spelling of the values that JSON lacks. Throws if the
 * library cannot.
 */
export function convert(schema: StandardSchema, side: Side): Conversion {
  const { vendor, jsonSchema } = schema['~standard'] as Describing;
  if (!jsonSchema) throw new Error('its schema does not follow Standard JSON Schema');
  const ask = (libraryOptions?: object): JsonSchema => jsonSchema[side]({ target: 'draft-2020-12', libraryOptions });
  if (vendor === 'zod') return convertZod(ask, side, (member) => convert(member, side));
  if (vendor === 'valibot') return convertValibot(ask, side);
  if (vendor === 'effect') return convertEffect(ask(), schema, side);
  if (vendor !== 'arktype') return { schema: ask() };
  // arktype describes both `unknown` and the output of a morph as any value.
  const hasMorphs =
    side === 'output' && JSON.stringify((schema as { json?: unknown }).json ?? {}).includes('"morphs":');
  return { schema: ask({ fallback: fillArkTypeGap, aliasDefs: true }), declaresEveryAny: !hasMorphs };
}

function fillArkTypeGap({ code, base, domain, proto, unit, elements = [] }: ArkTypeGap): JsonSchema | undefined {
  if (code === 'unit') return needsForm(unit) ? literals([unit]) : (formOfClass(unit?.constructor) ?? base);
  // JSON Schema cannot count from the end of an array.
  if (code === 'arrayPostfix') return { ...base, items: { anyOf: [base!.items, ...elements] } };
  return formNamed(domain ?? code) ?? formOfClass(proto) ?? base;
}
