import { AuthenticationPermission, currentCall, Delegation, withConstraints, withOptions } from 'securecall';
import { describe, expect, it } from 'vitest';
import { follow } from '../../credentials/grants/scene.js';
import { fakeClock } from '../../support/fake-clock.js';
import { failureOf, id, issuer } from '../../support/world.js';
import { MINUTE, startShop } from './scene.js';

/** Streams that begin under one token of ten minutes, each with a source that later gives what its `next` gives. */
async function subscribers() {
  const clock = fakeClock();
  const { shop, stub, refusals } = await startShop({ clock });
  const sign = (minutes, claims = {}) =>
    issuer.token('alice', { now: clock.now(), expiresInMs: minutes * MINUTE, claims });
  const first = await sign(10);
  const subscribe = (next) =>
    follow(withOptions(stub, { token: () => (clock.elapsed() < MINUTE ? first : next()) }).watch());
  return { clock, shop, refusals, sign, subscribe };
}

describe('sources that gave one token, and then give different ones', () => {
  it.each([
    ['forged', async (sign) => (await sign(60)).replace(/[^.]+$/, 'AAAA')],
    ['revoked', (sign) => sign(60, { jti: 'stolen' })],
  ])("do not keep a stream going on a %s token beside another's good one", async (_, bad) => {
    const { clock, shop, sign, subscribe } = await subscribers();
    shop.revoke({ tokenId: 'stolen' });
    await subscribe(() => sign(10));
    const thief = await subscribe(() => bad(sign));
    await clock.advance(11 * MINUTE);
    await expect.poll(() => thief.error).toMatchObject({ reason: 'token-expired' });
  });

  it('keep their streams going while all the tokens are good', async () => {
    const { clock, sign, subscribe } = await subscribers();
    const streams = [await subscribe(() => sign(10)), await subscribe(() => sign(60))];
    await clock.advance(25 * MINUTE);
    expect(streams.map(({ error }) => error)).toEqual([undefined, undefined]);
  });

  it('end their streams with the earliest of those tokens', async () => {
    const { clock, sign, subscribe } = await subscribers();
    const last = await sign(15);
    await subscribe(() => sign(60));
    const ending = await subscribe(() => last);
    await clock.advance(16 * MINUTE);
    await expect.poll(() => ending.error).toMatchObject({ reason: 'token-expired' });
  });
});

it("does not renew a login with another subject's token", async () => {
  const { clock, refusals, subscribe } = await subscribers();
  const stream = await subscribe(() => issuer.token('bob', { now: clock.now() }));
  await clock.advance(11 * MINUTE);
  expect([(await stream.ended).reason, refusals()]).toEqual(['token-expired', ['token-expired']]);
});

it('does not let a call that delegates nothing use a login that delegates', async () => {
  const next = await startShop({ name: 'gateway' });
  const { as } = await startShop({
    server: { jwt: [{ ...issuer.jwt, exchange: await issuer.exchange({ actor: id('gateway') }) }] },
    client: { permissions: [AuthenticationPermission.delegate({ to: id('server') })] },
    impl: { act: () => void currentCall().asCaller(next.stub) },
  });
  const alice = await as('alice');
  await withConstraints(alice, { require: [Delegation.YES] }).act();
  expect(await failureOf(withConstraints(alice, { require: [Delegation.NO] }).act())).toMatchObject({
    reason: 'no-grant',
  });
});
