// This file describes the request and the answers of one operation.
import { validate } from '../../contracts/validate.js';
import type { Signature, ValueSpec } from '../../exports/contract.js';
import type { StandardSchema } from '../../exports/standard-schema.js';
import { dropPromise, isThenable } from '../../support/maybe-async.js';
import { DECLARED_ERROR_STATUS } from '../http/problem.js';
import { PROBLEM_REFERENCE, type Components, type ValueSchemas } from './components.js';
import { tupleOf, type JsonSchema } from './notation-schemas.js';

export interface Operation {
  readonly service: string;
  readonly name: string;
  /** Absent without a contract. */
  readonly signature: Signature | undefined;
}

interface Argument extends ValueSchemas {
  readonly isOptional: boolean;
}

const FAILURES = [
  [400, 'BadRequest', 'The request or its arguments are not valid.'],
  [401, 'Unauthenticated', 'The credential is missing or was refused.'],
  [403, 'Forbidden', 'The caller may not do this, or the call does not meet a requirement.'],
  [404, 'NotFound', 'There is no such service or method.'],
  [413, 'TooLarge', 'The arguments are too large or too deep.'],
  [429, 'TooManyRequests', 'A limit has been reached. Retry only if `outcome` is `not-run`.'],
  [500, 'Failed', 'The method failed or was cut short; see `outcome`.'],
  [
    503,
    'Unavailable',
    'The call cannot be taken now. A proxy may also answer so: retry only if `outcome` is `not-run`.',
  ],
] as const;

export const COMMON_RESPONSES = Object.fromEntries(FAILURES.map(([, id, description]) => [id, failure(description)]));

const IDEMPOTENCY_KEY = {
  name: 'Idempotency-Key',
  in: 'header',
  description: 'A request with the key of an earlier one gets its answer, and the method does not run again.',
  schema: { type: 'string', minLength: 1, maxLength: 255 },
};
/** `const` makes generators give the empty list a type of its own, and not the type of any array. */
const NO_ARGUMENTS = { type: 'array', items: {}, maxItems: 0, const: [] };

export function requestOf({ service, name, signature }: Operation, components: Components): object {
  if (!signature) {
    components.warnOfAny(`each argument and result of ${service}`, 'it was exported without a contract');
    return bodyOf('in order', { type: 'array', items: {} });
  }
  const { params, once } = signature;
  const args = signature.args.flatMap((spec, index): Argument[] => {
    if (spec.kind !== 'data') return [];
    const described = components.describe(
      spec.incoming,
      'input',
      `${service}.${name}.args.${params?.[index] ?? index}`,
    );
    return [{ ...described, isOptional: takesUndefined(spec.incoming) ?? described.mayBeUndefined }];
  });
  const body = params ? bodyOf('by name', byName(args, params)) : bodyOf('in order', inOrder(args));
  return { ...(once && { parameters: [IDEMPOTENCY_KEY] }), ...body };
}

function bodyOf(how: string, schema: JsonSchema): object {
  const content = { 'application/json': { schema } };
  return { requestBody: { description: `The arguments, ${how}.`, required: true, content } };
}

function byName(args: readonly Argument[], params: readonly string[]): JsonSchema {
  const properties = Object.fromEntries(params.map((param, index) => [param, args[index]!.asField]));
  const required = params.filter((_, index) => !args[index]!.isOptional);
  return { ...objectOf(properties, required), additionalProperties: false };
}

/** Generators make every one of `prefixItems` required, whatever `minItems` says, so each length is a schema. */
function inOrder(args: readonly Argument[]): JsonSchema {
  if (args.length === 0) return { type: 'array', items: {}, maxItems: 0 };
  const lists: JsonSchema[] = [];
  for (let length = args.findLastIndex(({ isOptional }) => !isOptional) + 1; length <= args.length; length++) {
    const items = args.slice(0, length).map(({ asField, asItem }, index) => (index < length - 1 ? asItem : asField));
    lists.push(length === 0 ? NO_ARGUMENTS : tupleOf(items));
  }
  return lists.length === 1 ? lists[0]! : { oneOf: lists };
}

/** Gives nothing for an asynchronous schema. */
function takesUndefined(schema: StandardSchema): boolean | undefined {
  try {
    const verdict = dropPromise(validate(schema, undefined));
    return isThenable(verdict) ? undefined : !verdict.issues;
  } catch {
    // A schema that throws has refused the value.
    return false;
  }
}

/** `serverErrors` holds the names of the errors that any method may throw. */
export function responsesOf(operation: Operation, serverErrors: readonly string[], components: Components): object {
  const { service, name, signature } = operation;
  const place = `${service}.${name}`;
  const responses: Record<number, object> = {
    200: signature ? successOf(signature.result, components, `${place}.result`) : resultOf({ result: {} }, []),
    ...Object.fromEntries(FAILURES.map(([status, id]) => [status, { $ref: `#/components/responses/${id}` }])),
  };
  const byStatus = new Map<number, Map<string, JsonSchema>>();
  for (const error of new Set([...(signature?.errors.keys() ?? []), ...serverErrors])) {
    const { status = DECLARED_ERROR_STATUS, fields } = signature?.errorDetails?.get(error) ?? {};
    const described = fields && components.describe(fields.incoming, 'output', `${place}.errors.${error}`);
    const properties = { class: { type: 'string', const: error }, ...(described && { fields: described.asField }) };
    byStatus.set(
      status,
      (byStatus.get(status) ?? new Map<string, JsonSchema>()).set(error, objectOf(properties, ['class'])),
    );
  }
  for (const [status, errors] of byStatus) {
    const common = FAILURES.find(([each]) => each === status)?.[2];
    const opening = common ? `${common} Or the` : 'The';
    const description = `${opening} method threw a declared error. \`error.class\` is one of: ${[...errors.keys()].join(', ')}.`;
    const [first, ...others] = errors.values();
    const error = others.length > 0 ? { oneOf: [first, ...others] } : first;
    responses[status] = failure(description, { allOf: [PROBLEM_REFERENCE, objectOf({ error }, [])] });
  }
  return responses;
}

function successOf(spec: ValueSpec | undefined, components: Components, place: string): object {
  const data = spec?.kind === 'stream' ? spec.item : spec;
  if (data?.kind !== 'data') return resultOf({}, []);
  const { asField, asItem, mayBeUndefined } = components.describe(data.incoming, 'output', place);
  if (data === spec) return resultOf({ result: asField }, mayBeUndefined ? [] : ['result']);
  const lines = [{ item: asItem }, { done: { type: 'boolean', const: true } }, { problem: PROBLEM_REFERENCE }];
  return {
    description: 'A stream. The schema is that of each line, and the last has `done` or `problem`.',
    content: { 'application/x-ndjson': { schema: { oneOf: lines.map((line) => objectOf(line)) } } },
  };
}

function objectOf(properties: JsonSchema, required: readonly string[] = Object.keys(properties)): JsonSchema {
  return { type: 'object', properties, ...(required.length > 0 && { required }) };
}

function resultOf(properties: JsonSchema, required: string[]): object {
  return { description: 'The result.', content: { 'application/json': { schema: objectOf(properties, required) } } };
}

function failure(description: string, schema: JsonSchema = PROBLEM_REFERENCE): object {
  return { description, content: { 'application/problem+json': { schema } } };
}
