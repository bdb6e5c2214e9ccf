import type { Command } from 'commander';
import { openApiDocument } from '../../server/openapi/document.js';
import { contractsIn } from '../contracts/module.js';
import { printJson, remark } from '../output.js';
import { collect, subcommand, type JsonOption } from '../subcommand.js';

interface OpenApiFlags extends JsonOption {
  server?: string[];
  title?: string;
  apiVersion?: string;
}

const HELP = `
It runs the module, and describes each contract that it exports as a service.
A contract holds no rules, so every method is shown as taking either a client
certificate or a token.

Examples:
  securecall openapi dist/contracts.js > openapi.json
  securecall openapi dist/contracts.js --server https://bank.internal:1099
`;

export function addOpenApi(program: Command): void {
  subcommand(program, 'openapi', 'print the OpenAPI document of a module of contracts', HELP)
    .argument('<module>', 'the path of a module that exports contracts')
    .option('--server <url>', 'where the services are; may be repeated', collect)
    .option('--title <text>', "the document's title (default: the contracts' names)")
    .option('--api-version <text>', 'the version of your API (default: 0.0.0)')
    .action(printDocument);
}

async function printDocument(path: string, { server = [], title, apiVersion, json }: OpenApiFlags): Promise<void> {
  const methods = (await contractsIn(path)).flatMap(({ name: service, methods: signatures }) =>
    Array.from(signatures, ([name, signature]) => ({ service, name, signature, takesAnonymous: false })),
  );
  const warn = (message: string): void => remark([`warning: ${message}`]);
  const described = { methods, servers: server, errors: [], takesCertificates: true, takesTokens: true, warn };
  await printJson(openApiDocument(described, { title, version: apiVersion }), json ? 0 : 2);
}
