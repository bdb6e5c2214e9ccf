// This file makes the client that list, describe, call and explain share.
import type { Command } from 'commander';
import { coreOf } from '../api/create-client.js';
import {
  AuthenticationPermission,
  ConstraintAlternatives,
  createClient,
  loadPolicy,
  parseConstraint,
  refOf,
  ServerAuthentication,
  ServerMinPrincipal,
  withConstraints,
  type Client,
  type Constraint,
  type Stub,
} from '../index.js';
import type { Reference } from '../references/reference.js';
import { invalidArgument } from '../support/options.js';
import { quoted } from '../support/text.js';
import { addCredentialOptions, identityFrom, tokenFrom, trustFrom, type CredentialOptions } from './credentials.js';
import { parseJson } from './files.js';
import { collect, timeout, type JsonOption } from './subcommand.js';

export interface ConnectionOptions extends CredentialOptions, JsonOption {
  serverPrincipal?: string[];
  timeout?: number;
}

export interface ClientFlags extends ConnectionOptions {
  registry?: string[];
  allowPlaintext?: boolean;
  connectTo?: string[];
  policy?: string;
}

export interface CallFlags extends ClientFlags {
  require?: string[];
  prefer?: string[];
  delegateTo?: string[];
}

export function addConnectionOptions(command: Command, defaultTimeout: string): Command {
  return addCredentialOptions(command)
    .optionsGroup('Connection:')
    .option(
      '--server-principal <name>',
      'accept only a server with this principal, whatever its host; repeatable',
      collect,
    )
    .option('--timeout <time>', `how long to wait for an answer (default: ${defaultTimeout})`, timeout);
}

export function addClientOptions(command: Command): Command {
  return addConnectionOptions(command, '30s')
    .option('--registry <url>', 'where to look up a bare name, such as wss://host/rpc; repeatable', collect)
    .option('--allow-plaintext', 'permit ws:// and Unix sockets, though not for tokens')
    .option('--connect-to <pattern>', 'authenticate only to these servers, on any host; repeatable', collect)
    .option('--policy <file>', 'apply the client section of a policy file');
}

export function addCallOptions(command: Command): Command {
  return addClientOptions(command)
    .optionsGroup('Constraints:')
    .option(
      '--require <constraint>',
      'a constraint that the call must meet, such as Integrity.YES or JSON; repeatable',
      collect,
    )
    .option('--prefer <constraint>', 'a constraint to meet if possible; repeatable, the most important first', collect)
    .option('--delegate-to <pattern>', 'let these servers make calls on your behalf; repeatable', collect);
}

export async function withClient(options: CallFlags, use: (client: Client) => Promise<void>): Promise<void> {
  const { connectTo, delegateTo } = options;
  const client = createClient({
    numericSubject: true,
    trust: await trustFrom(options),
    identity: await identityFrom(options),
    token: await tokenFrom(options),
    policy: options.policy === undefined ? undefined : await loadPolicy(options.policy, { watch: false }),
    require: serverRequirements(options),
    permissions: [
      ...(connectTo ? [AuthenticationPermission.connect({ to: connectTo })] : []),
      ...(delegateTo ? [AuthenticationPermission.delegate({ to: delegateTo })] : []),
    ],
    registries: options.registry,
    allowPlaintext: options.allowPlaintext,
    timeoutMs: options.timeout,
  });
  try {
    await use(client);
  } finally {
    await client.close();
  }
}

export function serverRequirements({ serverPrincipal = [] }: ConnectionOptions): Constraint[] {
  const servers = serverPrincipal.map((name) => new ServerMinPrincipal([name]));
  if (servers.length === 0) return [];
  return [ServerAuthentication.YES, servers.length > 1 ? new ConstraintAlternatives(servers) : servers[0]!];
}

/** An object as the command line gives it: a name in a registry, or a server's URL and the name of a service. */
export interface ObjectAddress {
  readonly url: string;
  readonly service: string | undefined;
}

export const URL_HELP = "//host:port/name, or wss://host:port/path and then a service's name";

/** Takes a service's name from the words after the URL, if the URL needs a name, and gives the other words. */
export function objectIn(url: string, words: readonly (string | undefined)[]): [ObjectAddress, string[]] {
  const rest = words.filter((word) => word !== undefined);
  if (!/^wss?:\/\//i.test(url)) return [{ url, service: undefined }, rest];
  if (rest.length === 0) throw invalidArgument("give a service's name after this URL, or write //host:port/name");
  return [{ url, service: rest[0] }, rest.slice(1)];
}

export function methodIn([method]: readonly string[]): string {
  if (method === undefined) throw invalidArgument("after a wss:// URL come a service's name and then the method");
  return method;
}

export function checkNothingLeft([extra]: readonly string[]): void {
  if (extra !== undefined) throw invalidArgument(`too many arguments: ${quoted(extra)}`);
}

/** A service's references list its methods only after the service has been asked for its hints. */
export async function referencesOf(client: Client, stub: Stub): Promise<readonly Reference[]> {
  const { state } = refOf(stub);
  await coreOf(client)!.learnHints(state);
  return state.target.references();
}

/** `--require` and `--prefer` are about the object, and do not bind the lookup. */
export async function lookUp(client: Client, { url, service }: ObjectAddress, options: CallFlags): Promise<Stub> {
  // Without its slashes the URL would pass for a bare name, and be looked up in the wrong registry.
  if (/^[^/@]*:\d+\//.test(url)) throw invalidArgument(`a URL starts with two slashes; write ${quoted(`//${url}`)}`);
  const constraints = { require: options.require?.map(constraintFrom), prefer: options.prefer?.map(constraintFrom) };
  const stub = service === undefined ? await client.naming.lookup<unknown>(url) : client.service<unknown>(url, service);
  return withConstraints(stub, constraints);
}

function constraintFrom(text: string): Constraint {
  const problem = `a constraint is a word such as Integrity.YES, or JSON such as '{"ConnectionRelativeTime":2000}'`;
  return parseConstraint(/^\s*[{"]/.test(text) ? parseJson(text, problem) : text);
}
