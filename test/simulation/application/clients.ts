// The programs that call through the library's client.
import type { ClientOptions } from 'securecall';
import { principalOf, Reloadable, spiffeId, type Holder } from '../credentials.js';
import type { Call, Script } from '../history.js';
import type { Release } from './release.js';
import { CLIENT_TIMES, type World } from '../world.js';
import type { Caller } from './caller.js';
import { METHODS } from './contracts.js';
import type { Issuer } from './issuer.js';
import { makeCall } from './make-call.js';
import { BANK_URL, GATEWAY_URL, REPLICA_URLS } from './services.js';

/** As whom one call goes, and how a stub is made to call so. */
export interface Guise extends Pick<Call, 'principal' | 'fallback' | 'via' | 'doomed' | 'sharesSource'> {
  dress?(stub: object): object;
}

interface Program {
  readonly name: string;
  readonly release: Release;
  readonly options: ClientOptions;
  readonly principals: readonly string[];
  guise(script: Script): Guise | Promise<Guise | undefined>;
}

export function certificateHolder(world: World, name: Holder): Caller {
  const release = world.someRelease();
  const identity = identityOf(world, release, name);
  const principal = spiffeId(name);
  const options = { identity: identity.value };
  const program = { name, release, options, principals: [principal], guise: () => ({ principal }) };
  return { ...run(world, program), identity };
}

export function tokenHolder(world: World, name: string, tokens: Issuer): Caller {
  const principal = principalOf(name);
  const options = { token: () => tokens.token(name) };
  return run(world, {
    name,
    release: world.someRelease(),
    options,
    principals: [principal],
    guise: () => ({ principal }),
  });
}

export function identityOf({ calm, random, history }: World, release: Release, name: Holder) {
  const isBrief = !calm && random.chance(0.25);
  if (isBrief) history.troubled.add(spiffeId(name));
  return new Reloadable(release.credentials.identities[name], isBrief ? random.between(2, 3) : 0);
}

export function run(world: World, { name, release, options, principals, guise }: Program): Caller {
  const { library, contracts, credentials } = release;
  const { random, history } = world;
  // A caller with a token cannot limit what it delegates.
  const limits = principals.some((name) => name.startsWith('jwt:'))
    ? {}
    : { lifetimeMs: world.calm ? 60_000 : random.pick([1000, 3000, 60_000]) };
  const client = library.createClient({
    ...CLIENT_TIMES,
    ...options,
    trust: credentials.trusts[0],
    permissions: [library.AuthenticationPermission.delegate({ to: spiffeId('gateway'), ...limits })],
    idleTimeoutMs: random.pick([700, 60_000, 60_000]),
    logger: world.logger,
  });
  const bank = client.service(!release.isOld && random.chance(0.25) ? REPLICA_URLS : BANK_URL, contracts.Bank);
  const gateway = client.service(GATEWAY_URL, contracts.Gateway);

  async function call(script: Script): Promise<unknown> {
    const chosen = await guise(script);
    if (!chosen) return;
    const { dress = (stub) => stub, ...who } = chosen;
    const callOn = (stub: object) =>
      makeCall(
        world,
        history.begin(release.isOld ? { ...script, keyed: undefined } : script, { ...who, release }),
        stub,
      );
    const service = dress(script.method === 'relay' ? gateway : bank);
    if (script.method !== 'withdraw') return callOn(service);
    // This is a method of an object that the bank first has to return.
    const opening = library.withOptions(service as typeof bank, { timeoutMs: 2000 }).account();
    const account = await opening.catch(() => undefined);
    return account && callOn(account).finally(() => account[Symbol.dispose]());
  }
  return { host: world.newHost(name), methods: METHODS, principals, client, call, close: () => client.close() };
}
