import { X509Certificate } from 'node:crypto';
import { loadTrust } from 'securecall';
import { expect, it } from 'vitest';
import { describeWith } from '../../support/programs.js';
import { rawClient } from '../../support/raw-peer.js';
import { failureOf, id, identityOf, pki, startClient, startServer } from '../../support/world.js';
import { expectCertificatesTokensAndStreams, exportBehind } from './callers.js';
import { PROXIES, startProxy } from './recipes.js';

for (const proxy of PROXIES) {
  const { name, command, certificateHeader } = proxy;

  async function behind(options = {}) {
    const server = await startServer({ proxy: { principals: [id('proxy')], certificateHeader }, ...options });
    const url = await startProxy(proxy, server);
    return { server, url, ref: exportBehind(server, url) };
  }

  describeWith(name, command, `behind ${name}, set up as the manual says`, () => {
    it('admits callers by forwarded certificate and by token, confidentially, with streams', async () => {
      await expectCertificatesTokensAndStreams((await behind()).ref);
    });

    it('never believes a header that a caller sends', async () => {
      const { url } = await behind();
      const forged = new X509Certificate((await pki.issue('alice')).cert).raw.toString('base64');
      const headers = { [certificateHeader]: forged };
      expect((await rawClient(url, { headers })).welcome.client).toEqual([]);
      const mallory = await rawClient(url, { headers, identity: 'mallory' });
      expect(mallory.welcome.client).toEqual((await identityOf('mallory')).principals);
    });

    it('admits a caller whose certificate comes from an intermediate', async () => {
      const intermediate = await pki.intermediate();
      const { ref } = await behind(name === 'Traefik' ? {} : { trust: await loadTrust(intermediate.caPem) });
      const carol = await startClient(undefined, { identity: await intermediate.identity('carol') });
      expect((await carol.stub(ref).whoami()).name).toBe(id('carol'));
    });

    it('reports a server that is down as an outage, and not as a wrong address', async () => {
      const { server, ref } = await behind();
      await server.close({ graceMs: 0 });
      const error = await failureOf((await startClient('alice')).stub(ref).whoami());
      expect(error).toMatchObject({ code: 'UNAVAILABLE', reason: 'server-unavailable', outcome: 'not-run' });
    });
  });
}
