import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { mayDelegate, startGateway, startLedger, stubOf } from '../../credentials/grants/scene.js';
import { failureOf, gate, id, issuer, pki, startClient } from '../../support/world.js';
import { credentialFolder, steadyLoad } from '../../credentials/files/files.js';

describe('a call whose grant is still being signed', () => {
  async function whileSigning(options) {
    const [ofAlice, ofGateway] = await Promise.all(
      ['alice', 'gateway'].map(async (name) => credentialFolder(await pki.issue(name), { swap: true })),
    );
    const ledger = await startLedger({ exported: { allow: [id('alice')] } });
    const gateway = await startGateway(ledger, { server: { identity: ofGateway.identity } });
    const client = await startClient(undefined, { identity: ofAlice.identity, ...mayDelegate(), ...options });
    const [signing, signed] = [gate(), gate()];
    const sign = crypto.subtle.sign.bind(crypto.subtle);
    const slowSign = vi.spyOn(crypto.subtle, 'sign').mockImplementationOnce(async (...args) => {
      signing.open();
      await signed.opened;
      return sign(...args);
    });
    onTestFinished(() => slowSign.mockRestore());
    const call = client.stub(gateway.ref).whoami();
    await signing.opened;
    return { folders: { alice: ofAlice, gateway: ofGateway }, ledger, client, call, finishSigning: signed.open };
  }

  it.each(['alice', 'gateway'])('takes a new connection when the certificate of %s changes', async (name) => {
    const { folders, client, call, finishSigning } = await whileSigning();
    await folders[name].write(await pki.issue(name));
    await folders[name].identity.reload();
    await expect.poll(() => client.stats().connections).toBe(0);
    finishSigning();
    expect((await call).name).toBe(id('alice'));
  });

  it('takes a new connection when its own is closed to make room', async () => {
    const { ledger, client, call, finishSigning } = await whileSigning({ limits: { maxConnections: 1 } });
    await client.stub(ledger.ref).whoami();
    finishSigning();
    expect((await call).name).toBe(id('alice'));
  });

  it('is cancelled when the client closes', async () => {
    const { client, call, finishSigning } = await whileSigning();
    const failure = failureOf(call);
    await client.close();
    finishSigning();
    expect(await failure).toMatchObject({ code: 'CANCELLED', reason: 'client-closed', outcome: 'not-run' });
  });
});

it('a token that is bound to the certificate is fetched again when that changes', async () => {
  const { identity, write } = await credentialFolder(await pki.issue('laptop'), { swap: true });
  const ledger = await startLedger({ exported: { allow: [issuer.principal('alice')] } });
  const stub = await stubOf(undefined, ledger, { identity, token: () => issuer.token('alice', { boundTo: identity }) });
  const load = steadyLoad([stub.whoami, stub.whoami, stub.whoami]);
  for (let round = 0; round < 4; round++) {
    await load.more();
    await write(await pki.issue('laptop'));
    await identity.reload();
  }
  await load.more();
  expect(load.failures).toEqual([]);
  expect(ledger.refusals()).not.toContain('token-binding');
});
