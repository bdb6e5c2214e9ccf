// A web back end: one client, many users, and a new stub for each request. Its stubs share plans, logins and
// connections, so each request is a chance to call under the wrong credential.
import * as library from 'securecall';
import { principalOf, spiffeId } from '../credentials.js';
import type { Script } from '../history.js';
import { current } from './release.js';
import { appContext, type World } from '../world.js';
import type { Caller } from './caller.js';
import { identityOf, run, type Guise } from './clients.js';
import type { Issuer } from './issuer.js';

const { ClientAuthentication, ClientMaxPrincipalType, ServerAuthentication, ServerMinPrincipal } = library;

type Dress = NonNullable<Guise['dress']>;
const requiring =
  (...require: library.Constraint[]): Dress =>
  (stub) =>
    library.withConstraints(stub, { require });
const onlyBy = (...types: string[]) => requiring(ClientAuthentication.YES, new ClientMaxPrincipalType(types));
const onlyTo = (name: string) => requiring(ServerAuthentication.YES, new ServerMinPrincipal([spiffeId(name)]));

/** The shop has the certificate that its members' tokens must come through. The kiosk has another, or none. */
export function backEnd(world: World, name: 'shop' | 'kiosk', tokens: Issuer): Caller {
  const { random } = world;
  const identity = name === 'shop' || random.chance(0.4) ? identityOf(world, current, name) : undefined;
  const via = identity && spiffeId(name);
  const account = random.chance(0.5) ? `${name}-account` : undefined;
  const users = [1, 2, 3, 4].map((number) => `${name === 'shop' ? 'member' : 'visitor'}-${number}`);
  const sources = new Map(users.map((user) => [user, () => tokens.token(user)]));

  const withToken = (user: string, token: string | (() => Promise<string>), doomed?: string): Guise => ({
    principal: principalOf(user),
    via,
    doomed,
    dress: (stub) => library.withOptions(stub, { token }),
  });
  // One function serves every user, and finds out whose token is wanted from the async context of the web request.
  const sharedSource = () => tokens.token(appContext.getStore()!);
  const withSharedSource = (user: string): Guise => {
    const guise = withToken(user, sharedSource);
    return { ...guise, sharesSource: true, dress: (stub) => appContext.run(user, guise.dress!, stub) };
  };
  const and = (guise: Guise, dress: Dress, doomed?: string): Guise => {
    const [inner, outer] = random.shuffled([guise.dress ?? ((stub: object) => stub), dress]);
    return { ...guise, doomed: guise.doomed ?? doomed, dress: (stub) => outer!(inner!(stub)) };
  };

  async function honest(user: string): Promise<Guise> {
    const way = random.between(0, 8);
    // A client with two credentials may fall back from one to the other, unless a constraint forbids that.
    if (way === 0 && via && account) return { principal: via, fallback: principalOf(account) };
    if (way === 1 && via) return { principal: via, dress: account ? onlyBy('x500', 'spiffe', 'dns') : undefined };
    if (way === 2 && account) return { principal: principalOf(account), dress: onlyBy('jwt') };
    if (way === 4) return withSharedSource(user);
    return withToken(user, way % 3 === 0 ? sources.get(user)! : await tokens.session(user));
  }

  async function doomed(user: string): Promise<Guise> {
    const way = random.between(1, 6);
    if (way === 1) return and(await honest(user), onlyTo('nobody'), 'it requires another server');
    if (way === 2) return and(withToken(user, await tokens.session(user)), onlyBy('x500'), 'it rules out its token');
    if (way === 3) return withToken(user, () => Promise.reject(new Error('logged out')), 'its token source fails');
    // Release 0.2 cannot tie an issuer to a certificate.
    if (way === 4 && name === 'kiosk' && !world.mixed) {
      return withToken('member-1', await tokens.session('member-1'), 'its token came through the wrong back end');
    }
    const [header, claims] = (await tokens.session(user)).split('.');
    const signature = (await tokens.token('mallory')).split('.')[2];
    return withToken(user, [header, claims, signature].join('.'), 'its token is forged');
  }

  const doomedShare = random.pick([0, 0.2, 0.5]);
  async function guise({ method }: Script): Promise<Guise> {
    const chosen = await (random.chance(doomedShare) ? doomed : honest)(random.pick(users));
    return random.chance(0.3) ? and(chosen, onlyTo(method === 'relay' ? 'gateway' : 'bank')) : chosen;
  }

  const options = { identity: identity?.value, ...(account && { token: () => tokens.token(account) }) };
  const principals = [...[...users, account ?? []].flat().map(principalOf), via ?? []].flat();
  // No request is made while the issuer cannot give its user a session.
  const program = {
    name,
    release: current,
    options,
    principals,
    guise: (script) => guise(script).catch(() => undefined),
  };
  return { ...run(world, program), identity };
}
