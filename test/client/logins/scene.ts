import { currentCall, withOptions } from 'securecall';
import { on, watch } from '../../credentials/grants/scene.js';
import { issuer, startClient, startServer } from '../../support/world.js';

export const MINUTE = 60_000;

/** The subject of the caller's token, or else the last part of its SPIFFE id. */
export function who() {
  const { claims, principals } = currentCall().caller;
  return (
    claims.sub ??
    principals
      .find((each) => each.startsWith('spiffe:'))
      ?.split('/')
      .pop() ??
    'anonymous'
  );
}

/** A service that admits anyone, so that a call under the wrong credential is served and seen, and a back end's stub. */
export async function startShop({ name = 'web', clock, server = {}, client = {}, exported = {}, impl = {} } = {}) {
  const events = [];
  const shop = await startServer({ ...on(clock), audit: (event) => events.push(event), ...server });
  const all = { who, watch, via: () => currentCall().caller.via, claims: () => currentCall().caller.claims, ...impl };
  const methods = Object.fromEntries(Object.keys(all).map((method) => [method, {}]));
  const ref = shop.exportObject(all, { name: 'shop', allow: 'anyone', methods, ...exported });
  const web = await startClient(name, { ...on(clock), ...client });
  const stub = web.stub(ref);
  const as = async (subject, options) => withOptions(stub, { token: await issuer.token(subject, options) });
  const refusals = () => events.filter(({ decision }) => decision === 'refused').map(({ reason }) => reason);
  return { shop, ref, web, stub, as, events, refusals };
}

export const times = (count, task) => Promise.all(Array.from({ length: count }, (_, index) => task(index)));
