import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import type { Command } from 'commander';
import { messageOf } from '../../errors.js';
import { Contract } from '../../exports/contract.js';
import { openApiDocument } from '../../server/openapi/document.js';
import { invalidArgument, isRecord } from '../../support/options.js';
import { quoted } from '../../support/text.js';
import { printJson, remark } from '../output.js';
import { collect, subcommand, type JsonOption } from '../subcommand.js';

interface Options extends JsonOption {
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

async function printDocument(path: string, { server = [], title, apiVersion, json }: Options): Promise<void> {
  const methods = (await contractsIn(path)).flatMap(({ name: service, methods: signatures }) =>
    Array.from(signatures, ([name, signature]) => ({ service, name, signature, takesAnonymous: false })),
  );
  const warn = (message: string): void => remark([`warning: ${message}`]);
  const described = { methods, servers: server, errors: [], takesCertificates: true, takesTokens: true, warn };
  await printJson(openApiDocument(described, { title, version: apiVersion }), json ? 0 : 2);
}

async function contractsIn(path: string): Promise<Contract[]> {
  let exported: Record<string, unknown>;
  try {
    exported = (await import(pathToFileURL(resolve(path)).href)) as Record<string, unknown>;
  } catch (error) {
    const remedy = /\.[cm]?ts$/.test(path) ? '; compile it first, or set NODE_OPTIONS="--import tsx"' : '';
    throw invalidArgument(`cannot load ${quoted(path)}: ${messageOf(error)}${remedy}`);
  }
  // What a CommonJS module exports is in `default`.
  const values = [exported, exported.default].flatMap((each) => (isRecord(each) ? Object.values(each) : []));
  const contracts = [...new Set(values.filter((value) => value instanceof Contract))];
  if (contracts.length === 0) throw invalidArgument(`${quoted(path)} exports nothing that defineContract(…) made`);
  const twin = contracts.find(({ name }, index) => contracts.findIndex((other) => other.name === name) < index);
  if (twin) throw invalidArgument(`${quoted(path)} exports two contracts named ${quoted(twin.name)}`);
  return contracts;
}
