import { checkOptions, checkType, invalidArgument, isStringList } from '../../support/options.js';
import { whyNotOverHttp } from '../http/json.js';
import { Components, unusedName } from './components.js';
import { COMMON_RESPONSES, requestOf, responsesOf, type Operation } from './messages.js';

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

export interface DescribedMethod extends Operation {
  readonly takesAnonymous: boolean;
}

/** All that a document is made from. */
export interface Described {
  readonly methods: readonly DescribedMethod[];
  readonly servers: readonly string[];
  /** The names of the errors that the server declares for all its methods. */
  readonly errors: readonly string[];
  readonly takesCertificates: boolean;
  readonly takesTokens: boolean;
  warn(message: string): void;
}

const WHERE = 'openapi';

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
  const methods = described.methods.filter(({ signature }) => !whyNotOverHttp(signature));
  // Answers are described first, so that a schema which takes one thing and gives another has its plain name for what
  // it gives.
  const answers = methods.map((method) => responsesOf(method, described.errors, components));
  methods.forEach((method, index) => {
    const { service, name, signature, takesAnonymous } = method;
    const operationId = unusedName(`${service}_${name}`, (id) => operationIds.has(id));
    operationIds.add(operationId);
    const post = {
      operationId,
      summary: `${service}.${name}`,
      description: signature?.description,
      tags: [service],
      security: takesAnonymous ? [...credentials, {}] : credentials,
      ...requestOf(method, components),
      responses: answers[index],
    };
    paths[`/${encodeURIComponent(service)}/${encodeURIComponent(name)}`] = { post };
  });
  const document: OpenApiDocument = {
    openapi: '3.1.0',
    info: { title, version },
    servers: servers.map((url) => ({ url: url.replace(/(?<=.)\/$/, '') })),
    paths,
    components: { schemas: Object.fromEntries(components.schemas), responses: COMMON_RESPONSES, securitySchemes },
  };
  // The document is copied so that it shares nothing, since the caller may well edit it.
  return JSON.parse(JSON.stringify(document)) as OpenApiDocument;
}
