// A grant that one version signs is passed on and judged by the other.
import { expect, it } from 'vitest';
import { describeEachRelease, version } from '../support/release.js';
import { failureOf, id } from '../support/world.js';

const mixesOf = (versions) =>
  versions
    .flatMap((caller) => versions.flatMap((gateway) => versions.map((ledger) => ({ caller, gateway, ledger }))))
    .filter((mix) => new Set(Object.values(mix)).size > 1);
const methods = { post: {}, erase: {} };

async function startLedger(which, actors) {
  const { library, startServer } = await version(which);
  const post = () => ({
    principals: library.currentCall().caller.principals,
    actors: library.currentCall().caller.actors,
  });
  const server = await startServer({}, 'ledger');
  return server.exportObject({ post, erase() {} }, { allow: [id('alice')], actors, methods });
}

/** A server that passes each call on to `next` in its caller's name. */
async function startGateway(which, name, next, exported = {}, terms = undefined) {
  const { library, startServer, startClient, refFrom } = await version(which);
  const permissions = terms ? [library.AuthenticationPermission.delegate(terms)] : [];
  const stub = (await startClient(name, { permissions })).stub(refFrom(next));
  const forward = (method) => () => library.currentCall().asCaller(stub)[method]();
  const options = { require: [library.Delegation.YES], methods, ...exported };
  return (await startServer({}, name)).exportObject({ post: forward('post'), erase: forward('erase') }, options);
}

async function aliceCalling(which, gateway, terms) {
  const { library, startClient, refFrom } = await version(which);
  const permissions = [library.AuthenticationPermission.delegate({ to: id('gateway'), ...terms })];
  return (await startClient('alice', { permissions })).stub(refFrom(gateway));
}

describeEachRelease('a grant', (release) => {
  const versions = [release, 'current'];

  it.each(mixesOf(versions))(
    'of a $caller caller holds, within its terms, via a $gateway gateway at a $ledger ledger',
    async (mix) => {
      const gateway = await startGateway(mix.gateway, 'gateway', await startLedger(mix.ledger, [id('gateway')]));
      const stub = await aliceCalling(mix.caller, gateway, { servers: [id('ledger')], methods: ['post'] });
      expect(await stub.post()).toMatchObject({
        principals: expect.arrayContaining([id('alice')]),
        actors: expect.arrayContaining([id('gateway')]),
      });
      expect(await failureOf(stub.erase())).toMatchObject({ code: 'DOWNSTREAM_FAILED', reason: 'grant-out-of-scope' });
      const elsewhere = await aliceCalling(mix.caller, gateway, { servers: [id('archive')] });
      expect((await failureOf(elsewhere.post())).code).toBe('DOWNSTREAM_FAILED');
    },
  );

  it.each([versions, versions.toReversed()])('that a %s caller signs gains a hop at a %s gateway', async (a, b) => {
    const actors = [id('gateway'), id('billing')];
    const billing = await startGateway(a, 'billing', await startLedger(b, actors), { actors });
    const gateway = await startGateway(b, 'gateway', billing, {}, { to: id('billing') });
    const stub = await aliceCalling(a, gateway, { hops: 1, methods: ['post'] });
    expect((await stub.post()).actors).toEqual(expect.arrayContaining(actors));
    expect((await failureOf(stub.erase())).reason).toBe('grant-out-of-scope');
    expect((await failureOf((await aliceCalling(a, gateway, {})).post())).code).toBe('DOWNSTREAM_FAILED');
  });
});
