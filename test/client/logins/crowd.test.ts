import { byReference, withOptions } from 'securecall';
import { describe, expect, it } from 'vitest';
import { follow } from '../../credentials/grants/scene.js';
import { fakeClock } from '../../support/fake-clock.js';
import { describeEachRelease, version } from '../../support/release.js';
import { gate, issuer, startClient } from '../../support/world.js';
import { MINUTE, startShop, times, who } from './scene.js';

const outcomeOf = (call) => call.catch(({ reason }) => reason);

/** Every twelfth user has a good token, so the bad ones come more than ten in a row. */
async function mixedCrowd(stub, count) {
  const isGood = (n) => n % 12 === 11;
  const tokens = await times(count, (n) => issuer.token(`user${n}`, isGood(n) ? {} : { audience: 'other' }));
  const seen = await times(count, (n) => outcomeOf(withOptions(stub, { token: tokens[n] }).who()));
  expect(seen).toEqual(seen.map((_, n) => (isGood(n) ? `user${n}` : 'token-audience')));
}

describe("one user's bad tokens", () => {
  it.each([
    ['with a certificate', 'web', 10],
    ['without one', null, 10],
    ['without one, under a low limit', null, 2],
  ])("disturb no other's calls on a client %s", async (_, name, maxFailedLogins) => {
    const held = gate();
    const impl = { slow: () => held.opened, cart: () => byReference({ who }, { methods: { who: {} } }) };
    const { stub, as, refusals } = await startShop({ name, impl, server: { limits: { maxFailedLogins } } });
    const alice = await as('alice');
    const running = alice.slow();
    const cart = await alice.cart();
    const stream = await follow(alice.watch());
    await mixedCrowd(stub, maxFailedLogins === 2 ? 12 : 48);
    held.open('done');
    expect([await running, stream.error, await cart.who()]).toEqual(['done', undefined, 'alice']);
    expect(new Set(refusals())).toEqual(new Set(['token-audience']));
  });

  it("leave room for the renewal of another's stream", async () => {
    const clock = fakeClock();
    const { stub, as } = await startShop({ name: null, clock });
    const token = () => issuer.token('alice', { now: clock.now(), expiresInMs: 10 * MINUTE });
    const stream = await follow(withOptions(stub, { token }).watch());
    await times(12, async (n) => outcomeOf((await as(`user${n}`, { audience: 'other' })).who()));
    await clock.advance(15 * MINUTE);
    expect(stream.error).toBeUndefined();
  });
});

it.each([['web'], [null]])('serves more users at once than the server has logins for (%s)', async (name) => {
  const { shop, stub } = await startShop({ name, server: { limits: { maxLogins: 4 } } });
  const tokens = await times(40, (n) => issuer.token(`user${n}`));
  const seen = await times(120, (n) => withOptions(stub, { token: tokens[n % 40] }).who());
  expect(seen).toEqual(seen.map((_, n) => `user${n % 40}`));
  expect(shop.stats().logins).toBeLessThanOrEqual(4);
});

describeEachRelease("stubs' tokens at a released server", (release) => {
  it.each([['web'], [null]])('outnumber its logins and its patience, and disturb nobody (%s)', async (name) => {
    const { startServer, library } = await version(release);
    const server = await startServer({ limits: { maxLogins: 16 } });
    async function* watch() {
      yield 'first';
      await gate().opened;
    }
    const impl = { who: () => library.currentCall().caller.claims.sub, watch };
    const ref = server.exportObject(impl, { methods: { who: {}, watch: {} } });
    const stub = (await startClient(name)).stub((await version('current')).refFrom(ref));
    const stream = await follow(withOptions(stub, { token: await issuer.token('alice') }).watch());
    await mixedCrowd(stub, 36);
    const seen = await times(40, async (n) => withOptions(stub, { token: await issuer.token(`more${n}`) }).who());
    expect([seen, stream.error]).toEqual([seen.map((_, n) => `more${n}`), undefined]);
  });
});
