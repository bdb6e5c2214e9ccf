import { createRegistry } from 'securecall';
import { createTestPki } from 'securecall/testing';
import { expect, it } from 'vitest';
import { startServer } from '../support/world.js';
import { CA, securecall, start, write } from './command.js';

async function registryAt(options = {}) {
  const server = await startServer(options);
  await createRegistry(server);
  return `//127.0.0.1:${server.port}`;
}

it('refuses a server that no CRL covers, if a flag or a variable requires one', async () => {
  const url = await registryAt();
  const withVariable = (value) => start(['list', url, CA], { env: { SECURECALL_REQUIRE_CRL: value } }).ended;
  const runs = await Promise.all([securecall('list', url, CA, '--require-crl'), ...['true', 'ja'].map(withVariable)]);
  expect(runs.map(({ text }) => /no CRL of|must be true or false/.exec(text)?.[0])).toEqual([
    'no CRL of',
    'no CRL of',
    'must be true or false',
  ]);
});

it("takes a partner's server for its SPIFFE id alone", async () => {
  const partner = await createTestPki({ name: 'Partner', trustDomain: 'partner.test' });
  const url = await registryAt({ identity: await partner.identity('shop') });
  const binding = `partner.test=${write('partner.crt', partner.caPem)}`;
  const [byId, byHost] = await Promise.all([
    securecall('doctor', url, '--trust-domain', binding, '--server-principal', 'spiffe://partner.test/shop'),
    start(['list', url], { env: { SECURECALL_TRUST_DOMAINS: binding } }).ended,
  ]);
  expect(byId.code).toBe(0);
  expect(byHost.text).toContain('not for host names');
});

it('never drops --require-crl for want of roots', async () => {
  const refused = await securecall('list', await registryAt(), '--require-crl');
  expect(refused).toMatchObject({ code: 2, text: expect.stringContaining('--require-crl needs --ca') });
});
