import type { Command } from 'commander';
import { parseEndpoint } from '../../transport/endpoint.js';
import { addClientOptions, withClient, type ClientFlags } from '../client.js';
import { CREDENTIALS_HELP } from '../credentials.js';
import { print, printJson, remark } from '../output.js';
import { subcommand } from '../subcommand.js';

const HELP = `${CREDENTIALS_HELP}
Examples:
  securecall list //localhost --ca certs/ca.crt
  securecall list registry.example:1099 --json
  securecall list wss://bank.example/rpc
`;

export function addList(program: Command): void {
  const command = subcommand(program, 'list', 'list the names in a registry', HELP);
  addClientOptions(command)
    .argument('[url]', '//host:port, host:port or wss://host:port/path (default: //localhost:1099)')
    .action(list);
}

function list(given: string | undefined, options: ClientFlags): Promise<void> {
  const { url, registry = options.registry } = registryAt(given);
  return withClient({ ...options, registry }, async (client) => {
    const urls = await client.naming.list(url);
    if (options.json) return printJson(urls);
    if (urls.length === 0) remark(['No names are bound.']);
    print(urls);
  });
}

/**
 * A name's URL can hold neither a path nor an endpoint without TLS, so such a registry is reached as with `--registry`.
 */
function registryAt(given: string | undefined): { url?: string; registry?: string[] } {
  if (!given || given.startsWith('/')) return { url: given };
  if (!/^([a-z]+:\/\/|unix:\/)/i.test(given)) return { url: `//${given}` };
  const { url } = parseEndpoint(given);
  return /^wss:\/\/[^/]+\/$/.test(url) ? { url: url.slice('wss:'.length) } : { registry: [url] };
}
