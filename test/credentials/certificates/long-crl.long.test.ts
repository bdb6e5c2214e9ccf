import { loadIdentity, loadTrust } from 'securecall';
import { expect, it } from 'vitest';
import { failureOf, mirror, pki, startClient, startServer } from '../../support/world.js';
import * as mint from './mint.js';
import { ca, crl, leaf } from './mint.js';
import { workshop } from './workshop.js';

const { write } = workshop();
const root = ca(undefined, 'Root');
const [alice, bob] = ['alice', 'bob'].map((name) => leaf(root, name));

it('applies a CRL of 100,000 entries, and answers calls while it is read', async () => {
  const template = mint.entry({ serial: '41'.repeat(16), reason: mint.COMPROMISE });
  const others = Buffer.alloc(template.length * 99_999, template);
  for (let at = 0; at < others.length; at += template.length) others.writeUInt32BE(at, at + 8);
  const file = write('long.crl', crl(root));
  const trust = await loadTrust([pki.caPem, root.pem], { crl: file, watch: false });
  const ref = (await startServer({ trust })).exportObject(mirror(), { methods: { whoami: {} } });
  const stubOf = async ({ chain, key }) =>
    (await startClient(undefined, { identity: await loadIdentity({ cert: chain, key }) })).stub(ref);
  const [ofAlice, ofBob] = [await stubOf(alice), await stubOf(bob)];
  await Promise.all([ofAlice.whoami(), ofBob.whoami()]);

  write('long.crl', crl(root, [others, bob]));
  let isLoaded = false;
  const loading = trust.reload().finally(() => (isLoaded = true));
  while (!isLoaded) await ofAlice.whoami();
  await loading;
  expect((await failureOf(ofBob.whoami())).reason).toBe('certificate-revoked');

  // Bytes need no file, so only the decoder can give the event loop a turn.
  let turns = 0;
  const counter = setInterval(() => turns++, 1);
  await loadTrust(root.pem, { crl: crl(root, [others]) }).finally(() => clearInterval(counter));
  expect(turns).toBeGreaterThan(2);
});
