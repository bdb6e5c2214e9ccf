import { createTestPki } from 'securecall/testing';
import { describe, expect, it } from 'vitest';
import { follow, mayDelegate, startGateway, startLedger, stubOf } from '../grants/scene.js';
import { id, issuer, pki } from '../../support/world.js';
import { credentialFolder, steadyLoad } from './files.js';

const NAMES = ['alice', 'gateway', 'ledger'];

/** alice, a gateway and a ledger, each with its own files. */
async function deployment(options) {
  const folders = await Promise.all(
    NAMES.map(async (name) => credentialFolder({ ...(await pki.issue(name)), roots: pki.caPem }, options)),
  );
  const [ofAlice, ofGateway, ofLedger] = folders.map(({ identity, trust }) => ({ identity, trust }));
  const ledger = await startLedger({ server: ofLedger });
  const gateway = await startGateway(ledger, { server: ofGateway, client: ofGateway });
  const delegated = await stubOf(undefined, gateway, { ...ofAlice, ...mayDelegate() });
  const direct = await stubOf(undefined, ledger, ofAlice);
  const byToken = await stubOf(undefined, ledger, { trust: ofAlice.trust, token: await issuer.token('bob') });
  const as = (stub, name) => async () => expect((await stub.whoami()).name).toBe(name);
  const tasks = [as(delegated, id('alice')), as(direct, id('alice')), as(byToken, issuer.principal('bob'))];
  return { folders, ledger, gateway, delegated, load: steadyLoad([...tasks, ...tasks]) };
}

const reloads = (folders, what) => folders.map(({ log }) => log.filter((line) => line === `${what} reloaded`).length);

describe.each([
  ['overwritten', { swap: false }],
  ['swapped behind a symlink', { swap: true }],
])('with files that are %s', (_, options) => {
  it('every certificate and the root itself are replaced under load, and no call fails', async () => {
    const { folders, ledger, gateway, load } = await deployment(options);
    const next = await createTestPki({ name: 'Next CA' });
    async function change(what, times, contents) {
      await Promise.all(folders.map(async ({ write }, index) => write(await contents(NAMES[index]))));
      await expect.poll(() => reloads(folders, what)).toEqual([times, times, times]);
      await load.more();
    }
    await load.more();
    await change('identity', 1, (name) => pki.issue(name));
    await change('trust', 1, () => ({ roots: pki.caPem + next.caPem }));
    await change('identity', 2, (name) => next.issue(name));
    await change('trust', 2, () => ({ roots: next.caPem }));
    await load.stop();
    expect([load.failures, gateway.refusals(), ledger.refusals()]).toEqual([[], [], []]);
    await expect.poll(() => [gateway, ledger].map(({ server }) => server.stats().connections)).toEqual([1, 3]);
  });
});

it('certificates that change one after another, again and again, fail no call', async () => {
  const { folders, load } = await deployment({ swap: true });
  for (let round = 0; round < 12; round++) {
    const { write, identity } = folders[round % 3];
    await write(await pki.issue(NAMES[round % 3]));
    await identity.reload();
    await load.more(round % 2);
  }
  await load.more();
  expect(load.failures).toEqual([]);
});

it('a new certificate beside the old key leaves the old pair in force', async () => {
  const { folders, load } = await deployment({ swap: false });
  const { write, log } = folders[2];
  const { cert, key } = await pki.issue('ledger');
  await write({ cert });
  await expect.poll(() => log.join()).toContain('the previous one stays in force');
  await load.more();
  await write({ key });
  await expect.poll(() => log).toContain('identity reloaded');
  await load.more();
  expect(load.failures).toEqual([]);
});

it('a stream goes on over the old connections, while new calls take the new ones', async () => {
  const { folders, ledger, delegated, load } = await deployment({ swap: true });
  const stream = await follow(delegated.watch());
  const { peer } = ledger.events.find(({ method }) => method === 'watch');
  for (const [index, { write, identity }] of folders.entries()) {
    await write(await pki.issue(NAMES[index]));
    await identity.reload();
  }
  await load.more();
  await load.stop();
  await delegated.whoami();
  expect(ledger.events.at(-1).peer).not.toBe(peer);
  expect([stream.error, load.failures, ledger.server.stats().streams]).toEqual([undefined, [], 1]);
});
