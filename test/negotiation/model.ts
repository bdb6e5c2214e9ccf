// Negotiation as docs/reference/constraints.md states it, by brute force over JSON forms. It shares no code with src.
import { isDeepStrictEqual } from 'node:util';

const MINUTE = 60_000;
const CLIENT = 'ClientAuthentication.YES';

const ways = (json) => json.ConstraintAlternatives ?? [json];
const split = (json) => (typeof json === 'string' ? json.split('.') : Object.entries(json)[0]);
export const typeOf = (json) => split(ways(json)[0])[0];
const isTime = (json) => /^Delegation.+Time$/.test(typeOf(json));
const subset = (some, all) => some.every((name) => all.includes(name));

export function needs(json) {
  if (isTime(json) || typeOf(json) === 'DelegationScope') return [CLIENT, 'Delegation.YES'];
  if (/^(ClientM|Delegation$)/.test(typeOf(json))) return [CLIENT];
  return typeOf(json) === 'ServerMinPrincipal' ? ['ServerAuthentication.YES'] : [];
}

/** Whether a call that is made by `offer`, with `grant` if it delegates, meets a constraint. */
export function satisfies(json, offer, grant, now) {
  if (!needs(json).every((need) => satisfies(need, offer, grant, now))) return true;
  const clientTypes = offer.client.map((name) => name.split(':')[0]);
  const inBounds = ({ minStart, maxStart, minStop, maxStop }, base) => {
    const [start, stop] = [grant.notBefore - base, grant.notAfter - base];
    return !(start < minStart || start > maxStart || stop < minStop || stop > maxStop);
  };
  return ways(json).some((way) => {
    const [type, value] = split(way);
    const is = (fact) => fact === (value === 'YES');
    return {
      ClientAuthentication: () => is(offer.client.length !== 0),
      ServerAuthentication: () => is(offer.server.length !== 0),
      Integrity: () => is(offer.integrity),
      Confidentiality: () => is(offer.confidentiality),
      PostQuantum: () => is(offer.postQuantum ?? false),
      Delegation: () => is(grant !== undefined),
      ClientMinPrincipal: () => subset(value, offer.client),
      ClientMaxPrincipal: () => subset(offer.client, value),
      ClientMinPrincipalType: () => subset(value, clientTypes),
      ClientMaxPrincipalType: () => subset(clientTypes, value),
      ServerMinPrincipal: () => offer.server === 'any' || subset(value, offer.server),
      DelegationAbsoluteTime: () => inBounds(value, 0),
      DelegationRelativeTime: () => inBounds(value, now),
      DelegationScope: () => offer.delegationScopes?.some((scope) => isDeepStrictEqual(scope, value)) ?? true,
      ConnectionAbsoluteTime: () => true,
      ConnectionRelativeTime: () => true,
    }[type]();
  });
}

/** Every grant that an offer could carry. All generated times are whole minutes from now. */
export function grantsOf({ delegation }, now) {
  if (!delegation) return [undefined];
  const grants = [];
  for (let notBefore = delegation.notBefore; notBefore <= delegation.notAfter; notBefore += MINUTE) {
    for (let notAfter = notBefore + MINUTE; notAfter <= delegation.notAfter; notAfter += MINUTE) {
      if (notAfter > now) grants.push({ notBefore, notAfter });
    }
  }
  return grants;
}

export const canMeet = (all, offer, now) =>
  grantsOf(offer, now).some((grant) => all.every((json) => satisfies(json, offer, grant, now)));

export function permitted(offer, permissions) {
  if (permissions === undefined || offer.client.length === 0) return true;
  const fits = (patterns, names) =>
    patterns === undefined ||
    names === 'any' ||
    patterns.some((p) => names.some((name) => (p.endsWith('/*') ? name.startsWith(p.slice(0, -1)) : name === p)));
  const listed = (wanted) => permissions.filter(({ action }) => action === wanted);
  const allows = (action) => listed(action).some(({ as, to }) => fits(as, offer.client) && fits(to, offer.server));
  return (listed('connect').length === 0 || allows('connect')) && (!offer.delegation || allows('delegate'));
}

export const demands = (list, need) => list.some((json) => ways(json).every((way) => way === need));

function sameMeaning(a, b) {
  const same = (x, y) => {
    const [[type, value], [otherType, other]] = [split(x), split(y)];
    if (type !== otherType) return false;
    if (Array.isArray(value)) return subset(value, other) && subset(other, value);
    return JSON.stringify(value) === JSON.stringify(other);
  };
  const covered = (from, to) => ways(from).every((x) => ways(to).some((y) => same(x, y)));
  return covered(a, b) && covered(b, a);
}

function counting(require, prefer, offer, now) {
  const counted = [];
  // What a preference depends on has fewer dependencies, so it is settled in an earlier round.
  for (const round of [0, 1, 2]) {
    for (const json of prefer.filter((each) => needs(each).length === round)) {
      const necessary = needs(json).every((need) => demands([...require, ...counted], need));
      if (necessary && canMeet([...require, ...counted, json], offer, now)) counted.push(json);
    }
  }
  return prefer.filter((json) => counted.includes(json));
}

/** The attempts in order, with min and max; undefined if there is none. */
export function model({ require, prefer: listed, endpoints, order, permissions, now }) {
  const prefer = listed.filter((json, at) => listed.findIndex((other) => sameMeaning(json, other)) === at);
  const keyed = [];
  endpoints.forEach((offers, endpoint) =>
    offers.forEach((offer, place) => {
      if (!permitted(offer, permissions) || !canMeet(require, offer, now)) return;
      const preferences = counting(require, prefer, offer, now);
      const preferenceTypes = new Set(preferences.map(typeOf)).size;
      const key = [
        50 - preferenceTypes,
        50 - preferences.length,
        ...prefer.map((json) => (preferences.includes(json) ? 0 : 1)),
        offer.confidentiality ? 0 : 1,
        offer.delegation ? 1 : 0,
        endpoint,
        place,
      ].join();
      keyed.push([key, { offer, endpoint, preferenceTypes, preferences }]);
    }),
  );
  if (keyed.length === 0) return undefined;
  const attempts = keyed.sort(([a], [b]) => (a < b ? -1 : 1)).map(([, attempt]) => attempt);
  const types = (some) => some.map(({ preferenceTypes }) => preferenceTypes);
  const bests = attempts.map(({ endpoint }) => Math.max(...types(attempts.filter((a) => a.endpoint === endpoint))));
  const max = order === 'any' ? Math.min(...bests) : attempts[0].preferenceTypes;
  return { attempts, min: Math.min(...types(attempts)), max };
}
