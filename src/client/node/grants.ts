import {
  delegationPermissions,
  parentGrant,
  type ClientPolicy,
  type Credential,
  type Outbound,
} from '../../access/outbound.js';
import { grantAlgorithm } from '../../credentials/grants/algorithm.js';
import { namesDelegate } from '../../credentials/grants/grant.js';
import { commonScope, normalizeServers } from '../../credentials/grants/scope.js';
import { signGrant } from '../../credentials/grants/sign.js';
import { RemoteError } from '../../errors.js';
import { chooseGrantWindow } from '../../negotiation/grant-window.js';
import type { GrantWindow, Offer } from '../../negotiation/offer.js';
import type { AuthenticationPermission } from '../../negotiation/permission.js';
import { dependsOnTime } from '../../negotiation/requirements.js';
import type { Clock } from '../../support/clock.js';
import { errorOf } from '../../wire/failure.js';
import type { LoginRequest } from '../logins/login.js';
import type { Grants } from '../platform.js';

const DAY_MS = 24 * 60 * 60_000;
const BACKDATING_MS = 60_000;
const DEFAULT_GRANT_LIFETIME_MS = 5 * 60_000;

const numbers = new WeakMap<object, number>();
let lastNumber = 0;

function numberOf(value: object): number {
  if (!numbers.has(value)) numbers.set(value, ++lastNumber);
  return numbers.get(value)!;
}

export function signedGrants(clock: Clock): Grants {
  return {
    isDelegate: (grant, identity) => namesDelegate(grant.delegate, identity.principals),
    widest,
    loginSource(call, credential, actual, check) {
      const actingFor = credential.kind === 'delegated' && credential.caller;
      if (!actingFor && !actual.delegation) return undefined;
      // Calls share a grant only if they would ask for the same grant.
      const terms = actual.delegation && [
        delegationPermissions(call.policy, actual).flat().map(numberOf),
        dependsOnTime(call.constraints) && call.constraints,
        actual.delegationScopes,
      ];
      const scopes = actual.delegationScopes ?? parentGrant(credential)?.scopes;
      return {
        // Logins are grouped by caller, so that a caller who makes a scope for each call displaces nobody else at a
        // gateway.
        group: scopes?.length ? credential.principals.join('\n') : undefined,
        key: JSON.stringify([actingFor && numberOf(actingFor), call.terms.audience, terms]),
        actsFor: actingFor || undefined,
        refused: () => actingFor && actingFor.proof.leave?.exchangedToken?.(call.terms.audience).refused(),
        async prepare() {
          check();
          return grantRequest(call, credential, actual, clock.now());
        },
      };
    },
  };
}

/** Only a permission can make a grant last longer. A constraint cannot, since it may come from the delegate itself. */
function grantLifetimeMs(policy: ClientPolicy, offer: Offer): number {
  const longest = (possible: AuthenticationPermission[]): number =>
    Math.max(...possible.map(({ lifetimeMs = DEFAULT_GRANT_LIFETIME_MS }) => lifetimeMs));
  return Math.min(DAY_MS - BACKDATING_MS, ...delegationPermissions(policy, offer).map(longest));
}

function widest(policy: ClientPolicy, credential: Credential, offer: Offer, now: number): GrantWindow | undefined {
  const { identity } = credential;
  if (!identity || grantAlgorithm(identity.privateKey) === undefined) return undefined;
  const parent = parentGrant(credential);
  if (credential.kind === 'delegated' && !parent?.hops) return undefined;
  return {
    notBefore: Math.max(now - BACKDATING_MS, parent?.notBefore ?? 0),
    notAfter: Math.min(now + grantLifetimeMs(policy, offer), identity.notAfter, parent?.notAfter ?? Infinity),
  };
}

async function grantRequest(
  { policy, constraints, terms: { audience } }: Outbound,
  credential: Credential,
  actual: Offer,
  now: number,
): Promise<LoginRequest> {
  const proof = credential.kind === 'delegated' ? credential.caller.proof : undefined;
  const lapse = proof?.lapse(now);
  if (lapse) throw errorOf(lapse);
  const parent = parentGrant(credential);
  if (proof && !parent) return { fields: { token: await proof.leave!.exchangedToken!(audience).get() } };
  const fields = parent ? { actAs: parent.chain } : {};
  if (!actual.delegation) return { fields };

  const most = widest(policy, credential, actual, now);
  const window = most && chooseGrantWindow(constraints, most, now, grantLifetimeMs(policy, actual));
  if (!window) {
    const message = "no grant can meet the delegation time constraints; check the permission's lifetimeMs";
    throw new RemoteError('UNSUPPORTED_CONSTRAINT', message);
  }
  // The grant keeps within each of the permissions.
  const permissions = delegationPermissions(policy, actual).flat();
  const allowed = permissions.map(({ servers, methods }) => ({
    servers: servers && normalizeServers(servers),
    methods,
  }));
  const common = allowed.reduce<Parameters<typeof commonScope>[0]>(commonScope, {});
  const hops = Math.min(...permissions.map((permission) => permission.hops));
  const terms = {
    delegate: actual.server as string[],
    ...window,
    ...common,
    scopes: actual.delegationScopes ?? [],
    hops,
  };
  return { fields: { ...fields, grant: await signGrant(credential.identity!, terms, parent) }, window };
}
