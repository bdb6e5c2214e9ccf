// The test stands in for the proxy here, to send headers that a well-configured nginx never would.
import { Confidentiality, loadTrust } from 'securecall';
import { createTestPki } from 'securecall/testing';
import { describe, expect, it } from 'vitest';
import { rawClient } from '../../support/raw-peer.js';
import { id, mirror, pki, startServer } from '../../support/world.js';

const proxy = { principals: [id('proxy')], certificateHeader: 'X-Client-Cert' };
const WHOAMI = { methods: { whoami: {} } };
const alice = (await pki.issue('alice')).cert;
const bob = (await pki.issue('bob')).cert;
const forward = (server, header, headers = {}) =>
  rawClient(server, { identity: 'proxy', headers: { 'x-client-cert': header, ...headers } });

describe('a forwarded certificate', () => {
  it.each([
    ['text that is no certificate', 'alice'],
    ['a broken escape', '%E0%A4%A'],
    ['two header lines', [alice, bob].map(encodeURIComponent)],
    ["the caller's own, with the real one appended", [alice, bob].map(encodeURIComponent).join(',')],
  ])('is refused if it is %s', async (_name, header) => {
    const peer = await forward(await startServer({ proxy }), header);
    expect((await peer.closed).why).toMatchObject({ code: 'UNAUTHENTICATED', reason: 'certificate-malformed' });
  });

  it('is read with either kind of line ending', async () => {
    const peer = await forward(await startServer({ proxy }), encodeURIComponent(alice.replaceAll('\n', '\r\n')));
    expect(peer.welcome.client).toContain(id('alice'));
  });

  it.each([
    ['certificate-untrusted', async () => (await createTestPki()).issue('alice')],
    ['certificate-expired', () => pki.issue('alice', { notAfter: Date.now() - 60_000 })],
    ['key-usage', () => pki.issue('alice', { usage: 'server' })],
  ])('is verified again, whatever the proxy thought of it: %s', async (reason, issue) => {
    const peer = await forward(await startServer({ proxy }), encodeURIComponent((await issue()).cert));
    expect((await peer.closed).why).toMatchObject({ code: 'UNAUTHENTICATED', reason });
  });

  it('may come from an intermediate that `trust` holds', async () => {
    const intermediate = await pki.intermediate();
    const [leaf] = (await intermediate.issue('carol')).cert.split(/(?<=END CERTIFICATE-----\r?\n)/);
    const server = await startServer({ proxy, trust: await loadTrust(intermediate.caPem) });
    expect((await forward(server, encodeURIComponent(leaf))).welcome.client).toContain(id('carol'));
  });

  it('is ignored unless `certificateHeader` names its header', async () => {
    const server = await startServer({ proxy: { principals: proxy.principals } });
    expect((await forward(server, encodeURIComponent(alice))).welcome.client).toEqual([]);
  });

  it("is not believed from a certificate that only has the proxy's name", async () => {
    const identity = await (await createTestPki()).issue('proxy');
    const headers = { 'x-client-cert': encodeURIComponent(alice) };
    const peer = await rawClient(await startServer({ proxy }), { identity, headers });
    expect((await peer.closed).why.reason).toBe('certificate-untrusted');
  });

  it('stops counting when the proxy is revoked', async () => {
    const server = await startServer({ proxy });
    const ref = server.exportObject(mirror(), WHOAMI);
    const peer = await forward(server, encodeURIComponent(alice));
    expect((await peer.call(ref, 'whoami')).result.name).toBe(id('alice'));
    server.revoke({ principal: id('proxy') });
    expect((await peer.call(ref, 'whoami')).error.code).toBe('UNAUTHENTICATED');
  });

  it('counts for nothing if the proxy says that the caller came without TLS', async () => {
    const server = await startServer({ proxy });
    const ref = server.exportObject(mirror(), { ...WHOAMI, allow: 'anyone', require: [Confidentiality.YES] });
    const peer = await forward(server, encodeURIComponent(alice), { 'x-forwarded-proto': 'https, http' });
    expect(peer.welcome).toMatchObject({ secure: false, client: [] });
    expect((await peer.call(ref, 'whoami', [], { login: 0 })).error.reason).toBe('requirement-unmet');
  });
});
