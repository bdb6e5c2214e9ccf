// Release 0.1 takes a certificate for all of its names, and gives up on a server that reports any other list.
import { ClientMinPrincipal, loadTrust } from 'securecall';
import { expect, it } from 'vitest';
import { altNames, ca, certificate, leaf, uri } from '../credentials/certificates/mint.js';
import { describeWithRelease, version } from '../support/release.js';
import { failureOf, mirror, pki, startServer } from '../support/world.js';

const CAROL = 'spiffe://partner.test/carol';
const [ours, partner] = [ca(undefined, 'Ours'), ca(undefined, 'Partner')];

const HOLDERS = [
  ['a bound root', leaf(partner, CAROL), [CAROL], 'x500:CN=carol'],
  ['a second URI', certificate(ours, 'x', [altNames(uri(CAROL), uri('urn:x'))]), ['x500:CN=x', 'uri:urn:x'], CAROL],
] as const;

async function serve(rules = {}) {
  const trust = await loadTrust([pki.caPem, ours.pem], { trustDomains: { 'partner.test': partner.pem } });
  return (await startServer({ trust })).exportObject(mirror(), { methods: { whoami: {} }, ...rules });
}

async function stubOf(which, { chain, key }, ref, constraints = {}) {
  const { library, startClient, refFrom } = await version(which);
  const client = await startClient(undefined, { identity: await library.loadIdentity({ cert: chain, key }) });
  return library.withConstraints(client.stub(refFrom(ref)), constraints);
}

describeWithRelease('a client, some of whose names prove nothing', () => {
  it.each(HOLDERS)('is served under the others alone, with %s, if it is of 0.1', async (_, holder, proved, dropped) => {
    const open = await stubOf('0.1', holder, await serve());
    expect((await open.whoami()).principals).toEqual(proved);
    const guarded = await stubOf('0.1', holder, await serve({ allow: [dropped] }));
    expect(await failureOf(guarded.whoami())).toMatchObject({ code: 'ACCESS_DENIED', outcome: 'not-run' });
  });

  it.each(HOLDERS)('cannot require one of them, with %s, if it is current', async (_, holder, _proved, dropped) => {
    const stub = await stubOf('current', holder, await serve(), { require: [new ClientMinPrincipal([dropped])] });
    expect(await failureOf(stub.whoami())).toMatchObject({ code: 'UNSUPPORTED_CONSTRAINT', outcome: 'not-run' });
  });
});
