// The test stands in for the proxy, and writes each header as that proxy's documentation describes it.
import { createHash, X509Certificate } from 'node:crypto';
import { Confidentiality, ServerMinPrincipal } from 'securecall';
import { createTestPki } from 'securecall/testing';
import { describe, expect, it } from 'vitest';
import { rawClient } from '../../support/raw-peer.js';
import { id, mirror, pki, startServer } from '../../support/world.js';

const chainOf = (pem) => pem.match(/-----BEGIN[^]*?END CERTIFICATE-----/g).map((block) => new X509Certificate(block));
const [root] = chainOf(pki.caPem);
const [alice] = chainOf((await pki.issue('alice')).cert);
const [bob] = chainOf((await pki.issue('bob')).cert);
const [carol, intermediate] = chainOf((await (await pki.intermediate()).issue('carol')).cert);
// Its CA has the same name as ours.
const otherPki = await createTestPki();
const [stranger] = chainOf((await otherPki.issue('alice')).cert);
const [otherRoot] = chainOf(otherPki.caPem);

const base64 = (...chain) => chain.map(({ raw }) => raw.toString('base64')).join(',');
const pem = (...chain) => encodeURIComponent(chain.join(''));
const bytes = (...chain) => chain.map((each) => `:${base64(each)}:`).join(', ');
const hash = ({ raw }) => `Hash=${createHash('sha256').update(raw).digest('hex')}`;
const xfcc = (leaf) =>
  `By=${id('proxy')};${hash(leaf)};Cert="${pem(leaf)}";Subject="CN=a\\"b\\,c;d,O=Dev";URI=;DNS=a;DNS=b`;

async function forward(value, chain) {
  const server = await startServer({ proxy: { principals: [id('proxy')], certificateHeader: 'Client-Cert' } });
  const headers = { 'client-cert': value, ...(chain && { 'client-cert-chain': chain }) };
  return rawClient(server, { identity: 'proxy', headers });
}

describe('a forwarded certificate', () => {
  it.each([
    ['base64, as from HAProxy and Caddy', base64],
    ['URL-encoded base64, as from an older Traefik', (leaf) => encodeURIComponent(base64(leaf))],
    ['a byte sequence of RFC 9440', bytes],
    ["Envoy's XFCC", xfcc],
    ['XFCC with keys in another case', (leaf) => `CERT=${pem(leaf)}`],
    ['PEM with "+" for spaces', (leaf) => pem(leaf).replaceAll('%20', '+')],
    ['PEM with "+", "/" and "=" unescaped', (leaf) => encodeURI(String(leaf))],
    ['PEM with spaces for line breaks', (leaf) => String(leaf).replaceAll('\n', ' ')],
  ])('is read as %s, and verified', async (_form, write) => {
    expect((await forward(write(alice))).welcome.client).toContain(id('alice'));
    expect((await (await forward(write(stranger))).closed).why.reason).toBe('certificate-untrusted');
  });

  it.each([
    ["Traefik's list", base64(carol, intermediate)],
    ['a list in the order that the caller chose', base64(carol, root, intermediate)],
    ["an older Traefik's list", encodeURIComponent(base64(carol, intermediate))],
    ['PEM', pem(carol, intermediate)],
    ["XFCC's Chain", `${hash(carol)};Chain="${pem(carol, intermediate)}"`],
    ["XFCC's Cert and Chain", `${xfcc(carol)};Chain="${pem(carol, intermediate)}"`],
    ['Client-Cert-Chain', bytes(carol), bytes(intermediate, root)],
    ['Client-Cert-Chain on two lines', bytes(carol), [bytes(intermediate), bytes(root)]],
  ])('brings its intermediates in %s', async (_form, value, chain) => {
    expect((await forward(value, chain)).welcome.client).toContain(id('carol'));
  });

  it('gains nothing by bringing a root of its own', async () => {
    expect((await (await forward(base64(stranger, otherRoot))).closed).why.reason).toBe('certificate-untrusted');
  });

  it.each(['', '::', '{http.request.tls.client.certificate_der_base64}'])('is absent if it is "%s"', async (value) => {
    expect((await forward(value, bytes(alice))).welcome.client).toEqual([]);
  });

  it.each([
    ['two header lines', [base64(alice), base64(bob)], /came twice/],
    ["a caller's line and the proxy's empty one", [base64(alice), ''], /came twice/],
    ['two callers in a list', base64(alice, bob), /not one chain/],
    ['a whole chain and then another caller', base64(alice, root, bob), /not one chain/],
    ["a caller and then a CA with its issuer's name", base64(alice, otherRoot), /not one chain/],
    ['two callers in PEM', pem(alice, bob), /not one chain/],
    ['two byte sequences', bytes(alice, root), /allows it one certificate/],
    ['two XFCC elements', `${xfcc(alice)},${xfcc(bob)}`, /several elements.*SANITIZE_SET/],
    ['an XFCC element and then one without a certificate', `${xfcc(alice)},${hash(bob)}`, /several elements/],
    ['two Certs in XFCC', `${xfcc(bob)};cert="${pem(alice)}"`, /more than one cert/],
    ['a Cert inside a URI', `${hash(bob)};URI=spiffe://dev.test/bob;Cert=${pem(alice)}`, /hash is not/],
    ['a Cert and a Chain of two callers', `${xfcc(alice)};Chain="${pem(bob)}"`, /not one chain/],
    ['XFCC with names alone', `${hash(alice)};URI=${id('alice')}`, /set_current_client_cert_details/],
    ['XFCC with an open quote', `Cert="${pem(alice)}";Subject=",${xfcc(bob)}`, /not well-formed/],
    ['a list with an empty item', `${base64(alice)},`, /is not a certificate/],
    ['base64 that goes on after its end', `${base64(alice)}=${base64(bob)}`, /is not a certificate/],
    ['two forms together', `${pem(alice)},${base64(bob)}`, /other text/],
    ['two certificates in one DER', Buffer.concat([alice.raw, bob.raw]).toString('base64'), /cannot be read/],
    ['a chain that is too long', base64(alice, ...Array(10).fill(root)), /10 certificates/],
  ])('is refused if it is %s', async (_name, value, message) => {
    expect((await (await forward(value)).closed).why).toMatchObject({
      code: 'UNAUTHENTICATED',
      reason: 'certificate-malformed',
      message: expect.stringMatching(message),
    });
  });
});

describe('a proxy that the server does not list', () => {
  it.each([
    [{ 'x-forwarded-proto': 'http' }],
    [{ 'x-forwarded-proto': ['https', 'ws'] }],
    [{ forwarded: 'for=192.0.2.1;proto=https, for="[2001:db8::1]";Proto="http"' }],
  ])('is believed when it says %j', async (headers) => {
    const server = await startServer();
    const peer = await rawClient(server, { headers });
    expect(peer.welcome.secure).toBe(false);
    for (const constraint of [Confidentiality.YES, new ServerMinPrincipal([id('server')])]) {
      const ref = server.exportObject(mirror(), { methods: { whoami: {} }, allow: 'anyone', require: [constraint] });
      expect((await peer.call(ref, 'whoami')).error.reason).toBe('requirement-unmet');
    }
  });

  it.each([
    [{ 'x-forwarded-proto': 'HTTPS, wss' }],
    [{ forwarded: 'for=192.0.2.1;proto="https"' }],
    [{ forwarded: 'by=a' }],
  ])('changes nothing by saying %j, with TLS or without', async (headers) => {
    expect((await rawClient(await startServer(), { headers })).welcome.secure).toBe(true);
    expect((await rawClient(await startServer({ tls: false }), { headers })).welcome.secure).toBe(false);
  });

  it('is still the caller that its certificate names, but not confidentially', async () => {
    const peer = await rawClient(await startServer(), { identity: 'proxy', headers: { 'x-forwarded-proto': 'http' } });
    expect(peer.welcome).toMatchObject({ secure: false, client: expect.arrayContaining([id('proxy')]) });
  });
});
