import { AuthenticationPermission, currentCall, Delegation, withConstraints, withOptions } from 'securecall';
import { describe, expect, it, vi } from 'vitest';
import { failureOf, gate, id, issuer, startClient } from '../../support/world.js';
import { startShop, times } from './scene.js';

/** Two services with an audience each, behind a gateway that runs `task` for its caller. */
async function startChain(task) {
  const service = (audience) =>
    startShop({
      name: 'gateway',
      server: { jwt: [{ ...issuer.jwt, audience }] },
      exported: { allow: 'authenticated', actors: [id('gateway')] },
    });
  const [stock, billing] = [await service('stock'), await service('billing')];
  const exchange = await issuer.exchange({ actor: id('gateway'), audience: 'stock' });
  const permissions = [AuthenticationPermission.delegate({ to: id('server') })];
  const front = await startShop({
    server: { jwt: [{ ...issuer.jwt, exchange }] },
    client: { permissions },
    exported: { allow: 'authenticated', require: [Delegation.YES] },
    impl: { run: (...args) => task({ ...currentCall(), stock: stock.stub, billing: billing.stub }, ...args) },
  });
  return { stock, billing, front };
}

describe("a stub's token at a gateway", () => {
  it('is exchanged for each audience, in the name of each user', async () => {
    const { front, stock, billing } = await startChain(async ({ asCaller, stock, billing }) => {
      const options = { timeoutMs: 5000 };
      const stubs = [asCaller(withOptions(stock, options)), asCaller(billing, { audience: 'billing' })];
      return (await Promise.all(stubs.map((each) => each.claims()))).map(({ sub, aud }) => `${sub} ${aud}`);
    });
    const users = await times(3, (n) => front.as(`user${n}`));
    const seen = await times(12, (n) => users[n % 3].run());
    expect(seen).toEqual(seen.map((_, n) => [`user${n % 3} stock`, `user${n % 3} billing`]));
    expect([stock.shop.stats().logins, billing.shop.stats().logins]).toEqual([3, 3]);
  });

  it('gets no login that was made for another audience', async () => {
    const { front } = await startChain(({ asCaller, stock }, audience) => asCaller(stock, { audience }).who());
    const alice = await front.as('alice');
    expect(await alice.run('stock')).toBe('alice');
    expect((await failureOf(alice.run('billing'))).message).toContain('is for "billing"');
    expect((await failureOf(alice.run(''))).message).toContain('audience must be');
  });

  it('is not delegated without a permission', async () => {
    const { front } = await startChain(() => 'ran');
    const stub = (await startClient('web')).stub(front.ref);
    const error = await failureOf(withOptions(stub, { token: await issuer.token('alice') }).run());
    expect(error).toMatchObject({ outcome: 'not-run', message: expect.stringContaining('delegate') });
  });

  it('cannot be combined with asCaller, in either order', async () => {
    const token = await issuer.token('bob');
    const { front } = await startChain(({ asCaller, stock }) => {
      expect(() => asCaller(withOptions(stock, { token }))).toThrow(/has a `token`/);
      expect(() => withOptions(withConstraints(asCaller(stock), {}), { token })).toThrow(/takes no `token`/);
      return 'both refused';
    });
    expect(await (await front.as('alice')).run()).toBe('both refused');
  });

  it('is exchanged again when the next server has refused the first result', async () => {
    const { front, stock } = await startChain(({ asCaller, stock }) => asCaller(stock).claims());
    const alice = await front.as('alice');
    const { jti } = await alice.run();
    stock.shop.revoke({ tokenId: jti });
    expect((await alice.run()).jti).not.toBe(jti);
  });

  it('is logged out downstream when the user leaves, and work in her name can still finish', async () => {
    const later = gate();
    const { front, stock } = await startChain(({ asCaller, stock }) => {
      later.open([asCaller(stock)]);
      return asCaller(stock).who();
    });
    await (await front.as('alice')).run();
    expect(stock.shop.stats().logins).toBe(1);
    await front.web.close();
    await vi.waitFor(() => expect(stock.shop.stats().logins).toBe(0), { interval: 5 });
    expect(await (await later.opened)[0].who()).toBe('alice');
  });
});
