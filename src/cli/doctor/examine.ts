import { isIP } from 'node:net';
import { OWN_TERMS } from '../../access/outbound.js';
import { coreOf } from '../../api/create-client.js';
import { serviceTarget } from '../../client/service-target.js';
import { normalizePrincipal } from '../../constraints/principal.js';
import { messageOf, RemoteError } from '../../errors.js';
import { createClient, refOf, type Client } from '../../index.js';
import type { Reference } from '../../references/reference.js';
import { stubState } from '../../references/stub-state.js';
import { labelOf, type Endpoint } from '../../transport/endpoint.js';
import { serverRequirements, type ConnectionOptions } from '../client.js';
import { identityFrom, tokenFrom, trustFrom } from '../credentials.js';
import { Exit, exitCodeOf } from '../failure.js';
import { ClientSteps, type Credentials } from './client-steps.js';
import { failed, ok, skipped, STEPS, type Finding, type Result } from './finding.js';
import { serverSteps, type Expectations } from './server-steps.js';

const MAX_ENDPOINTS = 8;
const STALE = failed(
  'name',
  Exit.NOT_FOUND,
  'the server that answers here is not the one that exported the object',
  'If it has restarted, bind the name again; publish() does so by itself. Otherwise check its advertise option.',
);

interface Setup extends Credentials, Expectations {
  readonly client: Client;
  /** The host that the user named. */
  readonly host: string;
}

/** Checks an endpoint, then a name at it, then the servers that the name leads to. */
export async function* examine(
  { endpoint, nameUrl }: { endpoint: Endpoint; nameUrl?: string },
  options: ConnectionOptions,
): AsyncGenerator<Finding, void, void> {
  const setup = await setUp(options, endpoint.host);
  const at = (result: Result): Finding => ({ endpoint: endpoint.url, ...result });
  try {
    const serverId = yield* examineEndpoint(endpoint, setup);
    if (nameUrl === undefined) return;
    if (serverId === undefined) return yield at(skipped('name', 'not reached'));
    let replicas: readonly Reference[];
    try {
      replicas = refOf(await setup.client.naming.lookup<unknown>(nameUrl)).state.target.references();
    } catch (error) {
      return yield at(failed('name', exitCodeOf(error), messageOf(error), lookupRemedy(error)));
    }
    const elsewhere = replicas.filter(({ server }) => server !== serverId).flatMap(({ endpoints }) => endpoints);
    const place = elsewhere.length === 0 ? 'on this server' : `at ${elsewhere.map(({ url }) => url).join(', ')}`;
    yield at(ok('name', `bound to ${replicas[0]!.name}, ${place}`));
    const distinct = [...new Map(elsewhere.map((each) => [each.url, each])).values()];
    for (const other of distinct.slice(0, MAX_ENDPOINTS)) {
      const there = (result: Result): Finding => ({ endpoint: other.url, ...result });
      if (!other.tls) {
        yield there(skipped('TLS', 'it has none, so calls need --allow-plaintext'));
        continue;
      }
      const answered = other.url === endpoint.url ? serverId : yield* examineEndpoint(other, setup);
      if (answered !== undefined && !replicas.some(({ server }) => server === answered)) yield there(STALE);
    }
    const left = distinct.length - MAX_ENDPOINTS;
    if (left > 0) yield at(skipped('address', `${left} more were not checked; run doctor on each`));
  } finally {
    await setup.client.close();
  }
}

/** Checks each address of a host, and that the service is there. */
export async function* examineService(
  endpoint: Endpoint,
  name: string,
  options: ConnectionOptions,
): AsyncGenerator<Finding, void, void> {
  const setup = await setUp(options, endpoint.host);
  try {
    // This call checks the service's name, and makes the host count as named by the program.
    setup.client.service(endpoint.url, name);
    const { platform, logger } = coreOf(setup.client)!.settings;
    const resolver = platform.resolverFor?.([endpoint], logger);
    await resolver?.ready();
    const replicas = resolver?.endpoints() ?? [endpoint];
    const checked = replicas.slice(0, MAX_ENDPOINTS);
    yield* excuseUnservedFamily(checked, await Promise.all(checked.map((each) => examineReplica(each, name, setup))));
    const left = replicas.length - checked.length;
    if (left > 0) yield { endpoint: endpoint.url, ...skipped('address', `${left} more were not checked`) };
  } finally {
    await setup.client.close();
  }
}

async function examineReplica(endpoint: Endpoint, name: string, setup: Setup): Promise<Finding[]> {
  const findings: Finding[] = [];
  for await (const finding of examineEndpoint(endpoint, setup)) findings.push(finding);
  const answered = findings.some(({ step, status }) => step === 'protocol' && ['ok', 'warning'].includes(status));
  const result = answered ? await serviceStep(endpoint, name, setup) : skipped('service', 'not reached');
  return [...findings, { endpoint: labelOf(endpoint), ...result }];
}

async function serviceStep(endpoint: Endpoint, name: string, { client }: Setup): Promise<Result> {
  const core = coreOf(client)!;
  const target = serviceTarget(core.settings, [endpoint], name);
  try {
    await core.learnHints(stubState(target, core, OWN_TERMS));
    const { size } = target.references()[0]!.methods;
    return ok('service', `${name} is exported here, with ${size} ${size === 1 ? 'method' : 'methods'}`);
  } catch (error) {
    return failed(
      'service',
      exitCodeOf(error),
      messageOf(error),
      'Check the name, and that this replica is up to date.',
    );
  }
}

/**
 * Turns the failures of an unserved IP version into warnings. A name such as localhost has addresses of both versions,
 * and many servers listen on only one.
 */
function excuseUnservedFamily(replicas: readonly Endpoint[], findings: readonly Finding[][]): Finding[] {
  const familyOf = (index: number): number => isIP(replicas[index]!.address ?? '');
  const served = new Set(findings.flatMap(([first], index) => (first!.status === 'ok' ? [familyOf(index)] : [])));
  return findings.flatMap((steps, index) => {
    if (served.size === 0 || served.has(familyOf(index))) return steps;
    const remedy = `No IPv${familyOf(index)} address answers, so calls go to the others.`;
    return [{ ...steps[0]!, status: 'warning', remedy, exitCode: undefined }];
  });
}

// A file that cannot be used fails its own step, and the other steps still run.
async function setUp(options: ConnectionOptions, host: string): Promise<Setup> {
  const caught = (error: Error): Error => error;
  const usable = <T>(value: T | Error): T | undefined => (value instanceof Error ? undefined : value);
  const { timeout: timeoutMs = 10_000, serverPrincipal = [] } = options;
  const serverPrincipals = serverPrincipal.map((name) => normalizePrincipal(name, '--server-principal'));
  const trust = await trustFrom(options).catch(caught);
  const identity = await identityFrom(options).catch(caught);
  const token = await tokenFrom(options)
    .then((source) => source?.())
    .catch(caught);
  const client = createClient({
    numericSubject: true,
    trust: usable(trust),
    identity: usable(identity),
    token: usable(token),
    require: serverRequirements(options),
    timeoutMs,
    connectTimeoutMs: timeoutMs,
  });
  return { trust, identity, token, client, host, serverPrincipals, timeoutMs };
}

/** Returns the id of the server, if it answered. */
async function* examineEndpoint(endpoint: Endpoint, setup: Setup): AsyncGenerator<Finding, string | undefined> {
  const results: Result[] = [];
  const ownSteps = new ClientSteps(coreOf(setup.client)!, endpoint, setup.serverPrincipals.length > 0, setup);
  async function* steps(): AsyncGenerator<Result> {
    yield* serverSteps(endpoint, setup);
    if (results.every(({ status }) => status !== 'failed')) yield* ownSteps.run(endpoint.host === setup.host);
    const left = STEPS.filter((step) => !results.some((result) => result.step === step));
    yield* left.map((step) => skipped(step, 'not reached'));
  }
  for await (const result of steps()) {
    results.push(result);
    yield { endpoint: labelOf(endpoint), ...result };
  }
  return ownSteps.serverId;
}

function lookupRemedy(error: unknown): string {
  if (error instanceof RemoteError && error.code === 'NOT_BOUND') {
    return 'Start the server that binds it. "securecall list" shows the names.';
  }
  if (exitCodeOf(error) === Exit.REFUSED) return "Use a credential that is among the registry's readers.";
  return 'Check that this server runs a registry, and that its store is up.';
}
