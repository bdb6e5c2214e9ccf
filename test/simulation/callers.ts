// The programs that make calls. Each has a host of its own, and its own way to prove who is calling.
import { Agent, ClientRequest, type IncomingMessage } from 'node:http';
import { json } from 'node:stream/consumers';
import type { Client, ClientOptions, Identity } from 'securecall';
import { issuer, Reloadable, spiffeId, type Holder } from './credentials.js';
import type { Ending, Receipt, Script } from './history.js';
import type { Issuer } from './issuer.js';
import type { Host } from './machine/loop.js';
import { makeCall } from './make-call.js';
import { BANK_URL, GATEWAY_URL } from './services.js';
import { CLIENT_TIMES, PORT, type World } from './world.js';

export interface Caller {
  readonly host: Host;
  readonly methods: readonly string[];
  /** As whom it calls. */
  readonly principals: readonly string[];
  readonly identity?: Reloadable<Identity>;
  readonly client?: Client;
  /** Resolves when the call has ended, in whatever way. */
  call(script: Script): Promise<unknown>;
  close(): unknown;
}

export const HTTP_CALLER = 'curl';
const METHODS = ['pay', 'balance', 'approve', 'statement', 'upload', 'notify', 'withdraw', 'relay'];

export function startCallers(world: World, tokens: Issuer): Caller[] {
  const makers = [
    () => certificateHolder(world, 'alice'),
    () => certificateHolder(world, 'bob'),
    () => tokenHolder(world, 'carol', tokens),
    () => httpCaller(world, ['dave', 'erin'], tokens),
  ];
  return world.random.some(makers).map((make) => make());
}

function certificateHolder(world: World, name: Holder): Caller {
  const identity = new Reloadable(world.current.credentials.identities[name]);
  if (!world.calm && world.random.chance(0.3)) {
    identity.change(world.random.between(2, 3));
    world.history.troubled.add(spiffeId(name));
  }
  const grant = { lifetimeMs: world.calm ? 60_000 : world.random.pick([1000, 3000, 60_000]) };
  return { ...clientProgram(world, name, spiffeId(name), { identity: identity.value }, grant), identity };
}

function tokenHolder(world: World, name: string, tokens: Issuer): Caller {
  return clientProgram(world, name, issuer.principal(name), { token: () => tokens.token(name) }, {});
}

function clientProgram(world: World, name: string, principal: string, options: ClientOptions, grant: object): Caller {
  const { library, contracts, credentials } = world.current;
  const client = library.createClient({
    ...CLIENT_TIMES,
    ...options,
    trust: credentials.trusts[0],
    permissions: [library.AuthenticationPermission.delegate({ to: spiffeId('gateway'), ...grant })],
    idleTimeoutMs: world.random.pick([700, 60_000, 60_000]),
    logger: world.logger,
  });
  const bank = client.service(BANK_URL, contracts.Bank);
  const gateway = client.service(GATEWAY_URL, contracts.Gateway);
  return {
    host: world.newHost(name),
    methods: METHODS,
    principals: [principal],
    client,
    call: (script) => callThrough(world, script, principal, script.method === 'relay' ? gateway : bank),
    close: () => client.close(),
  };
}

/** `withdraw` is a method of an object that the bank first has to return. */
async function callThrough(world: World, script: Script, principal: string, service): Promise<unknown> {
  const { library } = world.current;
  const call = (stub) => makeCall(world, library, world.history.begin(script, principal), stub);
  if (script.method !== 'withdraw') return call(service);
  const account = await library
    .withOptions(service, { timeoutMs: 2000 })
    .account()
    .catch(() => undefined);
  return account && call(account).finally(() => account[Symbol.dispose]());
}

/** A program in another language. Its users' requests share its connections, and it never sends one again. */
function httpCaller(world: World, users: readonly string[], tokens: Issuer): Caller {
  const { network, history, random } = world;
  const agent = Object.assign(new Agent({ keepAlive: true }), {
    createConnection: ({ host }) => network.connect(host, PORT),
  });
  const held = new Map<string, { token: string; until: number }>();
  async function tokenOf(user: string): Promise<string> {
    const known = held.get(user);
    // While the faults go on, it now and then shows a token that has expired.
    if (known && world.faulty && (Date.now() < known.until || random.chance(0.5))) return known.token;
    const fresh = { until: Date.now() + tokens.lifetimeMs / 2, token: await tokens.token(user) };
    return held.set(user, fresh).get(user)!.token;
  }
  async function call(script: Script): Promise<void> {
    const user = random.pick(users);
    // Nothing but a failed request would tell it that an idle connection is dead.
    if (!world.faulty) for (const idle of Object.values(agent.freeSockets).flat()) idle!.destroy();
    const token = await tokenOf(user).catch(() => undefined);
    if (!token) return;
    const call = history.begin(script, issuer.principal(user));
    const headers = {
      authorization: `Bearer ${token}`,
      'content-type': 'application/json',
      'securecall-timeout-ms': script.timeoutMs,
      'securecall-metadata-call': call.id,
    };
    const host = random.pick(network.records.get('bank.test')!);
    const request = new ClientRequest({ agent, host, method: 'POST', path: `/Bank/${script.method}`, headers });
    history.end(
      call,
      await answerTo(request.end(`[${call.id}]`), Math.min(script.cancelAfterMs ?? Infinity, script.timeoutMs)),
    );
  }
  return {
    host: world.newHost(HTTP_CALLER),
    methods: ['pay', 'balance', 'approve'],
    principals: users.map(issuer.principal),
    call,
    close: () => agent.destroy(),
  };
}

async function answerTo(request: ClientRequest, patienceMs: number): Promise<Ending> {
  let timer: NodeJS.Timeout | undefined;
  try {
    return await new Promise((resolve, reject) => {
      timer = setTimeout(() => reject(new Error('no answer')), patienceMs);
      request.on('error', reject).on('response', (response) => endingIn(response).then(resolve, reject));
    });
  } catch (error) {
    request.destroy();
    return { failure: { code: 'CONNECTION_LOST', outcome: 'unknown', message: (error as Error).message } };
  } finally {
    clearTimeout(timer);
  }
}

async function endingIn(response: IncomingMessage): Promise<Ending> {
  const body = (await json(response)) as Record<string, string> & { result: Receipt; error?: { fields: Ending } };
  if (response.statusCode === 200) return { receipt: body.result };
  if (response.statusCode === 422) return { ...body.error!.fields, thrown: true };
  // A proxy sends a request again after these, whatever the body says.
  const outcome = [401, 429, 503].includes(response.statusCode!) ? 'not-run' : body.outcome!;
  return { failure: { code: body.code!, reason: body.reason, outcome, message: body.detail! } };
}
