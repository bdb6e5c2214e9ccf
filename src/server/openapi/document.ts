import type { Signature, ValueSpec } from '../../exports/contract.js';
import { checkOptions, checkType, invalidArgument, isStringList } from '../../support/options.js';
import { whyNotOverHttp } from '../http/json.js';
import { Components, PROBLEM_REFERENCE, takesUndefined, unusedName } from './components.js';
import type { JsonSchema } from './notation-schemas.js';

/** The options of `server.openapi()`. */
export interface OpenApiOptions {
  /** Default: the names of the services. */
  title?: string;
  /** The version of your API. Default: `'0.0.0'`. */
  version?: string;
  /** The URLs below which callers reach the services. Default: the server's endpoints, with `https:` for `wss:`. */
  servers?: readonly string[];
}

/** An OpenAPI 3.1 document, as plain data. */
export interface OpenApiDocument {
  /** The version of OpenAPI. */
  openapi: string;
  /** The title and version of the API. */
  info: { title: string; version: string };
  /** Where the services are. */
  servers: { url: string }[];
  /** An operation for each method that HTTP can carry, by `/<name>/<method>`. */
  paths: Record<string, { post: Record<string, unknown> }>;
  /** The `schemas`, `responses` and `securitySchemes` that the operations refer to. */
  components: Record<string, Record<string, unknown>>;
}

export interface DescribedMethod {
  readonly service: string;
  readonly name: string;
  /** Absent without a contract. */
  readonly signature: Signature | undefined;
  readonly takesAnonymous: boolean;
}

/** All that a document is made from. */
export interface Described {
  readonly methods: readonly DescribedMethod[];
  readonly servers: readonly string[];
  readonly takesCertificates: boolean;
  readonly takesTokens: boolean;
  warn(message: string): void;
}

const WHERE = 'openapi';
const FAILURES = [
  [400, 'BadRequest', 'The request or its arguments are not valid.'],
  [401, 'Unauthenticated', 'The credential is missing or was refused. The method did not run.'],
  [403, 'Forbidden', 'The caller may not do this, or the call does not meet a requirement.'],
  [404, 'NotFound', 'There is no such service or method.'],
  [413, 'TooLarge', 'The arguments are too large or too deep. The method did not run.'],
  [429, 'TooManyRequests', 'A limit has been reached. The method did not run.'],
  [500, 'Failed', 'The method failed or was cut short; see `outcome`.'],
  [503, 'Unavailable', 'The server cannot take the call now. The method did not run.'],
] as const;

export function openApiDocument(described: Described, options: OpenApiOptions): OpenApiDocument {
  checkOptions(options, ['title', 'version', 'servers'], WHERE);
  for (const name of ['title', 'version'] as const) checkType(options[name], 'string', `${WHERE}: ${name}`);
  const { servers = described.servers, version = '0.0.0' } = options;
  if (!isStringList(servers)) throw invalidArgument(`${WHERE}: servers must be a list of URLs`);
  const { title = [...new Set(described.methods.map(({ service }) => service))].join(', ') || 'Services' } = options;

  const securitySchemes = {
    ...(described.takesCertificates && { certificate: { type: 'mutualTLS' } }),
    ...(described.takesTokens && { token: { type: 'http', scheme: 'bearer', bearerFormat: 'JWT' } }),
  };
  const credentials = Object.keys(securitySchemes).map((scheme) => ({ [scheme]: [] }));
  const components = new Components((message) => described.warn(message));
  const operationIds = new Set<string>();
  const paths: OpenApiDocument['paths'] = {};
  for (const method of described.methods) {
    const { service, name, signature, takesAnonymous } = method;
    if (whyNotOverHttp(signature)) continue;
    const operationId = unusedName(`${service}_${name}`, (id) => operationIds.has(id));
    operationIds.add(operationId);
    const security = takesAnonymous ? [...credentials, {}] : credentials;
    const post = {
      operationId,
      summary: `${service}.${name}`,
      tags: [service],
      security,
      ...messagesOf(method, components),
    };
    paths[`/${encodeURIComponent(service)}/${encodeURIComponent(name)}`] = { post };
  }
  const responses = Object.fromEntries(FAILURES.map(([, name, description]) => [name, failure(description)]));
  const document: OpenApiDocument = {
    openapi: '3.1.0',
    info: { title, version },
    servers: servers.map((url) => ({ url: url.replace(/(?<=.)\/$/, '') })),
    paths,
    components: { schemas: Object.fromEntries(components.schemas), responses, securitySchemes },
  };
  // A copy that shares nothing, since the caller may well edit it.
  return JSON.parse(JSON.stringify(document)) as OpenApiDocument;
}

function messagesOf({ service, name, signature }: DescribedMethod, components: Components): object {
  const place = `${service}.${name}`;
  const schema = signature ? argumentsOf(signature, components, place) : { type: 'array', items: {} };
  const declared = [...(signature?.errors.keys() ?? [])].join(', ');
  return {
    requestBody: {
      description: 'The arguments, in order.',
      required: true,
      content: { 'application/json': { schema } },
    },
    responses: {
      200: signature
        ? successOf(signature.result, components, `${place}.result`)
        : resultOf(objectOf({ result: {} }, [])),
      ...(declared && { 422: failure(`The method threw a declared error. \`error.class\` is one of: ${declared}.`) }),
      ...Object.fromEntries(FAILURES.map(([status, id]) => [status, { $ref: `#/components/responses/${id}` }])),
    },
  };
}

function argumentsOf({ args }: Signature, components: Components, place: string): JsonSchema {
  const schemas = args.flatMap((spec) => (spec.kind === 'data' ? [spec.incoming] : []));
  if (schemas.length === 0) return { type: 'array', items: {}, maxItems: 0 };
  return {
    type: 'array',
    prefixItems: schemas.map((schema, index) => components.describe(schema, 'input', `${place}.args.${index}`)),
    minItems: schemas.findLastIndex((schema) => !takesUndefined(schema)) + 1,
    maxItems: schemas.length,
  };
}

function successOf(spec: ValueSpec | undefined, components: Components, place: string): object {
  const data = spec?.kind === 'stream' ? spec.item : spec;
  if (data?.kind !== 'data') return resultOf(objectOf({}));
  const schema = components.describe(data.incoming, 'output', place);
  if (data === spec) return resultOf(objectOf({ result: schema }, takesUndefined(data.incoming) ? [] : ['result']));
  const lines = [{ item: schema }, { done: { type: 'boolean', const: true } }, { problem: PROBLEM_REFERENCE }];
  return {
    description: 'A stream. The schema is that of each line, and the last has `done` or `problem`.',
    content: { 'application/x-ndjson': { schema: { oneOf: lines.map((line) => objectOf(line)) } } },
  };
}

function objectOf(properties: JsonSchema, required = Object.keys(properties)): JsonSchema {
  return { type: 'object', properties, ...(required.length > 0 && { required }) };
}

function resultOf(schema: JsonSchema): object {
  return { description: 'The result.', content: { 'application/json': { schema } } };
}

function failure(description: string): object {
  return { description, content: { 'application/problem+json': { schema: PROBLEM_REFERENCE } } };
}
