// A Map, or a promise that was not awaited, has no keys. Read as an object, it would ask for no protection.
import { createClient, createRegistry, createServer, loadPolicy, loadTrust } from 'securecall';
import { expect, it } from 'vitest';
import { identityOf, issuer, pki, startServer } from '../support/world.js';

const identity = await identityOf('server');
const PLACES = {
  'the options of loadTrust': [{ requireCrl: true }, (given) => loadTrust(pki.caPem, given)],
  trustDomains: [{ 'dev.test': pki.caPem }, (trustDomains) => loadTrust(pki.caPem, { trustDomains })],
  'the options of createClient': [{ require: ['Confidentiality.YES'] }, async (given) => createClient(given).close()],
  headers: [{ 'X-Key': 'k' }, async (headers) => createClient({ headers }).close()],
  actorNames: [
    { gateway: 'dns:gateway.test' },
    async (actorNames) => (await createServer({ identity, jwt: [{ ...issuer.jwt, actorNames }] })).close(),
  ],
  'the options of createRegistry': [{ readers: [] }, async (given) => createRegistry(await startServer(), given)],
  writers: [{ 'a/': 'anyone' }, async (writers) => createRegistry(await startServer(), { writers })],
  'the options of loadPolicy': [{ watch: false }, (given) => loadPolicy('test/fixtures/policy-v1.yaml', given)],
};

it.each(Object.keys(PLACES))('a Map or a promise is refused as %s', async (place) => {
  const [plain, use] = PLACES[place];
  await use(plain);
  for (const given of [new Map(Object.entries(plain)), Promise.resolve(plain)]) {
    await expect(use(given)).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' });
  }
});
