import { connect } from 'node:net';
import {
  AuthenticationPermission,
  Confidentiality,
  createRegistry,
  Delegation,
  RemoteRef,
  ServerMinPrincipal,
  withConstraints,
} from 'securecall';
import { createTestPki } from 'securecall/testing';
import { describe, expect, it } from 'vitest';
import { expectCertificatesTokensAndStreams, exportBehind } from './callers.js';
import { describeWith } from '../../support/programs.js';
import { rawClient } from '../../support/raw-peer.js';
import { failureOf, id, identityOf, issuer, mirror, pki, startClient, startServer } from '../../support/world.js';
import { nginx, startNginx } from './nginx.js';

const WHOAMI = { methods: { whoami: {} } };
const proxy = { principals: [id('proxy')], certificateHeader: 'X-Client-Cert' };
const forged = { 'x-client-cert': encodeURIComponent((await pki.issue('alice')).cert) };

// As in docs/reference/proxies.md.
const UPGRADE = `
  proxy_http_version 1.1;
  proxy_set_header Upgrade $http_upgrade;
  proxy_set_header Connection upgrade;
  proxy_set_header X-Forwarded-Proto $scheme;`;
const EDGE = 'listen ADDRESS ssl; ssl_certificate edge.crt; ssl_certificate_key edge.key;';
const VERIFY_CALLERS = 'ssl_client_certificate ca.crt; ssl_verify_client optional;';
const upstream = ({ port }) => `
  proxy_pass https://127.0.0.1:${port};
  proxy_ssl_verify on;
  proxy_ssl_trusted_certificate ca.crt;
  proxy_ssl_name localhost;
  proxy_ssl_certificate proxy.crt;
  proxy_ssl_certificate_key proxy.key;
  proxy_set_header X-Client-Cert $ssl_client_escaped_cert;`;

async function behindNginx(options = {}, edge = EDGE + VERIFY_CALLERS) {
  const server = await startServer({ proxy, ...options });
  const location = options.tls === false ? `proxy_pass http://127.0.0.1:${server.port};` : upstream(server);
  const port = await startNginx('http', `${edge} location / { ${UPGRADE} ${location} }`);
  const url = `${edge.includes(' ssl;') ? 'wss' : 'ws'}://127.0.0.1:${port}/`;
  const exported = (options = {}, impl = mirror()) =>
    RemoteRef.fromJSON({ ...server.exportObject(impl, { ...WHOAMI, ...options }).toJSON(), endpoints: [url] });
  return { server, url, exported };
}

const serverIs = (name) => ({ require: [new ServerMinPrincipal([id(name)])] });

describeWith('nginx', nginx, 'behind nginx', () => {
  describe('passing TCP through', () => {
    it('keeps both certificates, and a looked-up object is called through nginx too', async () => {
      const server = await startServer();
      const ref = server.exportObject(mirror(), { ...WHOAMI, require: [Confidentiality.YES] });
      await (await createRegistry(server)).bind('mirror', ref);
      const port = await startNginx('stream', `listen ADDRESS; proxy_pass 127.0.0.1:${server.port};`);
      const dialled = new Set();
      const createSocket = (address) => (dialled.add(address.port), connect(address.port, address.host));
      const stub = await (await startClient('alice', { createSocket })).naming.lookup(`//127.0.0.1:${port}/mirror`);

      expect((await withConstraints(stub, serverIs('server')).whoami()).name).toBe(id('alice'));
      expect([...dialled]).toEqual([port]);
    });
  });

  describe('ending TLS, with a plain connection onward', () => {
    const plain = () => behindNginx({ tls: false, proxy: undefined });

    it('admits a caller by token', async () => {
      const { exported } = await plain();
      const bob = await startClient(undefined, { token: await issuer.token('bob') });
      expect((await bob.stub(exported()).whoami()).name).toBe(issuer.principal('bob'));
    });

    it('does not pass for confidential at either end', async () => {
      const { exported } = await plain();
      const impl = mirror();
      const bob = await startClient(undefined, { token: await issuer.token('bob'), require: [Confidentiality.YES] });
      expect((await failureOf(bob.stub(exported({}, impl)).whoami())).code).toBe('UNSUPPORTED_CONSTRAINT');
      expect(impl.calls).toEqual([]);
      expect(() => exported({ require: [Confidentiality.YES] })).toThrow(/no endpoint of this server could serve/);
    });

    it('tells a caller that its certificate got no further than nginx, and believes no header', async () => {
      const { exported, url } = await plain();
      const error = await failureOf((await startClient('alice')).stub(exported()).whoami());
      expect(error).toMatchObject({ code: 'UNAUTHENTICATED', reason: 'certificate-not-seen' });
      expect((await rawClient(url, { headers: forged })).welcome.client).toEqual([]);
    });
  });

  describe('ending TLS, as an authenticated proxy', () => {
    it('admits callers by forwarded certificate and by token, confidentially, with streams', async () => {
      const { server, url } = await behindNginx();
      await expectCertificatesTokensAndStreams(exportBehind(server, url));
    });

    it("never lends a caller the proxy's own identity", async () => {
      const { exported, url } = await behindNginx();
      const peer = await rawClient(url);
      const ref = exported({ allow: [id('proxy')] });
      expect((await peer.call(ref, 'whoami', [], { login: 1 })).error.reason).toBe('unknown-login');
      expect((await peer.call(ref, 'whoami', [], { login: 0 })).error.reason).toBe('anonymous');
    });

    it('ignores a header that a caller sends, through nginx or around it', async () => {
      const { server, url } = await behindNginx();
      for (const address of [url, server.endpoints[0]]) {
        expect((await rawClient(address, { headers: forged })).welcome.client).toEqual([]);
        const mallory = await rawClient(address, { headers: forged, identity: 'mallory' });
        expect(mallory.welcome.client).toEqual((await identityOf('mallory')).principals);
      }
    });

    it('refuses a certificate that nginx lets pass and the server does not trust', async () => {
      const { url } = await behindNginx({}, `${EDGE} ssl_verify_client optional_no_ca;`);
      const peer = await rawClient(url, { identity: await (await createTestPki()).issue('alice') });
      expect((await peer.closed).why.reason).toBe('certificate-untrusted');
    });

    it('holds a bound token to the forwarded certificate', async () => {
      const { url } = await behindNginx();
      const token = await issuer.token('alice', { boundTo: await identityOf('alice') });
      expect(await (await rawClient(url, { identity: 'alice' })).login({ token })).toHaveProperty('validForMs');
      expect((await (await rawClient(url, { identity: 'bob' })).login({ token })).error.code).toBe('UNAUTHENTICATED');
    });

    it("judges ServerMinPrincipal by the certificate that callers see: nginx's", async () => {
      const { exported, url } = await behindNginx({ proxy: { ...proxy, serverPrincipals: [id('edge')] } });
      const alice = await startClient('alice');
      expect((await alice.stub(exported(serverIs('edge'))).whoami()).name).toBe(id('alice'));
      const error = await failureOf(withConstraints(alice.stub(exported()), serverIs('server')).whoami());
      expect(error.code).toBe('UNSUPPORTED_CONSTRAINT');
      const heedless = await rawClient(url, { identity: 'alice' });
      expect((await heedless.call(exported(serverIs('server')), 'whoami')).error.reason).toBe('requirement-unmet');
    });

    it('meets no ServerMinPrincipal while that certificate is not configured', async () => {
      const { exported, url } = await behindNginx();
      const peer = await rawClient(url, { identity: 'alice' });
      expect((await peer.call(exported(serverIs('edge')), 'whoami')).error.reason).toBe('requirement-unmet');
    });

    it("takes no grant to nginx's certificate while that is not configured", async () => {
      const { exported } = await behindNginx();
      const permissions = [AuthenticationPermission.delegate({ as: [id('alice')], to: [id('edge')] })];
      const alice = await startClient('alice', { permissions });
      const error = await failureOf(alice.stub(exported({ require: [Delegation.YES] })).whoami());
      expect(error.reason).toBe('grant-wrong-delegate');
    });

    it('does not pass for confidential when callers reach nginx without TLS', async () => {
      const { exported, url } = await behindNginx({}, 'listen ADDRESS;');
      const ref = exported({ allow: 'anyone', require: [Confidentiality.YES] });
      expect((await (await rawClient(url)).call(ref, 'whoami')).error.reason).toBe('requirement-unmet');
    });
  });
});
