import type { Command } from 'commander';
import type { Sourced } from '../../constraints/sourced.js';
import { dormantRequirements } from '../../negotiation/requirements.js';
import { hintsOf, type Hints, type Reference } from '../../references/reference.js';
import { wrap } from '../../support/text.js';
import { labelOf } from '../../transport/endpoint.js';
import {
  addClientOptions,
  checkNothingLeft,
  lookUp,
  objectIn,
  referencesOf,
  URL_HELP,
  withClient,
  type ClientFlags,
} from '../client.js';
import { CREDENTIALS_HELP } from '../credentials.js';
import { print, printJson } from '../output.js';
import { subcommand } from '../subcommand.js';

const HELP = `
For a service, it asks the server. For a name, it shows the rules as they were
when the name was bound. It cannot show allow lists, which stay on the server.
${CREDENTIALS_HELP}
Examples:
  securecall describe wss://bank.internal:1099 Bank
  securecall describe //localhost/bank --ca certs/ca.crt
  securecall describe //localhost/bank --json
`;

export function addDescribe(program: Command): void {
  const command = subcommand(program, 'describe', "show an object's methods and their constraints", HELP);
  addClientOptions(command).argument('<url>', URL_HELP).argument('[service]', "the service's name").action(describe);
}

function describe(url: string, service: string | undefined, options: ClientFlags): Promise<void> {
  const [object, rest] = objectIn(url, [service]);
  checkNothingLeft(rest);
  return withClient(options, async (client) => {
    const found = await referencesOf(client, await lookUp(client, object, options));
    // One of a service's addresses has answered for them all.
    const replicas = service ? [{ ...found[0]!, endpoints: found.flatMap(({ endpoints }) => endpoints) }] : found;
    if (options.json) return printJson(replicas.map(toJSON));
    print(replicas.flatMap((reference, index) => [...(index > 0 ? [''] : []), ...toLines(reference)]));
  });
}

function listsOf({ require, prefer }: Hints): [string, readonly Sourced[]][] {
  return Object.entries({ require, prefer, dormant: dormantRequirements(require) });
}

function methodsOf(reference: Reference): [string, Hints][] {
  return [...reference.methods.keys()].map((method) => [method, hintsOf(reference, method)!]);
}

function toJSON(reference: Reference): object {
  const { name, endpoints } = reference;
  const describeMethod = ([method, hints]: [string, Hints]): object => ({
    name: method,
    ...Object.fromEntries(listsOf(hints).map(([title, list]) => [title, list.map(({ constraint }) => constraint)])),
    idempotent: hints.idempotent,
    ...(hints.once && { once: true }),
    signature: hints.signature,
    description: hints.description,
  });
  const addresses = endpoints.flatMap(({ address }) => address ?? []);
  const urls = [...new Set(endpoints.map(({ url }) => url))];
  return {
    name,
    endpoints: urls,
    ...(addresses.length > 0 && { addresses }),
    methods: methodsOf(reference).map(describeMethod),
  };
}

function toLines(reference: Reference): string[] {
  const { name, endpoints } = reference;
  return [
    ...wrap('Object  ', name),
    ...wrap('At      ', endpoints.map(labelOf).join(endpoints[0]?.address ? ', ' : ' ')),
    ...methodsOf(reference).flatMap(([method, hints]) => {
      const lines = listsOf(hints).flatMap(([title, list]) =>
        list.flatMap(({ constraint }) => wrap(`  ${title.padEnd(9)}`, constraint.toString())),
      );
      return [
        '',
        `${method}${hints.signature ?? '()'}${hints.idempotent ? ', idempotent' : ''}${hints.once ? ', once' : ''}`,
        ...(hints.description ? wrap('  ', hints.description.replace(/\s+/g, ' ')) : []),
        ...(lines.length > 0 ? lines : ['  no constraints']),
      ];
    }),
  ];
}
