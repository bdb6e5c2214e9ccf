import { AuthenticationPermission, currentCall, loadIdentity, loadTrust, ServerMinPrincipal } from 'securecall';
import { describe, expect, it, onTestFinished } from 'vitest';
import { signGrant } from '../../../src/credentials/grants/sign.js';
import { verifyGrant } from '../../../src/credentials/grants/verify.js';
import { namesAccepted } from '../../../src/client/connections/certificate-names.js';
import { describeWith, works } from '../../support/programs.js';
import { rawClient } from '../../support/raw-peer.js';
import { failureOf, id, mirror, pki, startClient, startServer } from '../../support/world.js';
import {
  altNames,
  bundleKey,
  ca,
  certificate,
  der,
  dns,
  extension,
  jks,
  keyUsage,
  leaf,
  sequence,
  uri,
} from './mint.js';
import { peerFrom, reasonOf, workshop } from './workshop.js';

const { path, write, run } = workshop();
const [CAROL, SHOP] = ['spiffe://partner.test/carol', 'spiffe://partner.test/shop'];
const [ours, partner] = [ca(undefined, 'Ours'), ca(undefined, 'Partner')];
const trust = await loadTrust([pki.caPem, ours.pem], { trustDomains: { 'partner.test': partner.pem } });
const identityOf = ({ chain, key }) => loadIdentity({ cert: chain, key });
const WHOAMI = { methods: { whoami: {} } };

/** The names that a trust takes a holder for, or why it takes it for none. */
function provedBy(judge, { chain }) {
  const peer = judge.named(peerFrom(chain));
  const standing = judge.standingOf(peer, Date.now());
  return standing.ok ? peer.principals : standing.reason;
}

describe('trustDomains, at a server', () => {
  const callAs = async (holder) => {
    const ref = (await startServer({ trust })).exportObject(mirror(), WHOAMI);
    const client = await startClient(undefined, { identity: await identityOf(holder) });
    return client
      .stub(ref)
      .whoami()
      .then(
        ({ principals }) => principals,
        ({ reason }) => reason,
      );
  };

  it("lets a partner's root prove the ids of its domain and nothing else", async () => {
    expect(await callAs(leaf(ca(partner, 'Issuing'), CAROL))).toEqual([CAROL]);
    expect(await callAs(leaf(partner, 'alice'))).toBe('certificate-untrusted');
    expect(await callAs(leaf(partner, 'spiffe://partner.test.example/x'))).toBe('certificate-untrusted');
  });

  it('lets no other root prove those', async () => {
    expect(await callAs(leaf(ours, CAROL))).toEqual(['x500:CN=carol', 'dns:localhost']);
    expect(await callAs(leaf(ours, 'alice'))).toContain(id('alice'));
  });

  it('limits a certificate that a proxy forwards in the same way', async () => {
    const server = await startServer({ trust, proxy: { principals: [id('proxy')], certificateHeader: 'X-Cert' } });
    const headers = { 'x-cert': encodeURIComponent(leaf(partner, CAROL).chain) };
    const peer = await rawClient(server, { identity: 'proxy', headers });
    expect((await peer.call(server.exportObject(mirror(), WHOAMI), 'whoami')).result.principals).toEqual([CAROL]);
  });

  it("limits the signer of a grant, who can delegate under the partner's id", async () => {
    const ledger = (await startServer({ trust })).exportObject(mirror(), { ...WHOAMI, actors: [id('gateway')] });
    const books = (await startClient('gateway')).stub(ledger);
    const forward = () => currentCall().asCaller(books).whoami();
    const gateway = await startServer({ trust }, 'gateway');
    const front = gateway.exportObject({ forward }, { methods: { forward: {} }, require: ['Delegation.YES'] });
    const permissions = [AuthenticationPermission.delegate({ to: id('gateway') })];
    const client = await startClient(undefined, { identity: await identityOf(leaf(partner, CAROL)), permissions });
    expect((await client.stub(front).forward()).principals).toEqual([CAROL]);

    const terms = { delegate: [id('gateway')], notBefore: Date.now(), notAfter: Date.now() + 60_000, hops: 0 };
    const forged = await signGrant((await identityOf(leaf(partner, 'alice'))).current, terms);
    await expect(verifyGrant(forged, trust, Date.now(), 0)).rejects.toMatchObject({ reason: 'grant-untrusted' });
  });

  it('takes a name from an open connection when its root becomes bound', async () => {
    const file = write('partner.crt', partner.pem);
    const changing = await loadTrust([pki.caPem, ours.pem], { trustDomains: { 'partner.test': file }, watch: false });
    const ref = (await startServer({ trust: changing })).exportObject(mirror(), WHOAMI);
    const stub = (await startClient(undefined, { identity: await identityOf(leaf(ours, 'alice')) })).stub(ref);
    expect((await stub.whoami()).name).toBe(id('alice'));
    write('partner.crt', ours.pem);
    await changing.reload();
    expect((await failureOf(stub.whoami())).reason).toBe('certificate-untrusted');
  });
});

describe('trustDomains, at a client', () => {
  const reach = async (name, required?) => {
    const server = await startServer({ identity: await identityOf(leaf(partner, name)), host: 'localhost' });
    const require = required ? ['ServerAuthentication.YES', new ServerMinPrincipal([required])] : [];
    const stub = (await startClient('alice', { trust, require })).stub(server.exportObject(mirror(), WHOAMI));
    return stub.whoami().then(
      () => 'ok',
      ({ code, reason }) => (code === 'CONNECT_FAILED' ? reason : code),
    );
  };

  it("takes a partner's server for its id, and never for a host name or one of our ids", async () => {
    expect(await reach(SHOP, SHOP)).toBe('ok');
    expect(await reach(SHOP)).toBe('host-name-mismatch');
    expect(await reach(SHOP, 'dns:localhost')).toBe('UNSUPPORTED_CONSTRAINT');
    expect(await reach('bank', id('bank'))).toBe('server-certificate-untrusted');
  });

  it("keeps a partner's root from connections that are judged by host name alone, as to a token issuer", () => {
    expect(trust.current.caPems).toEqual([pki.caPem, ours.pem]);
  });

  it.each([
    ['all of its names', ['x500:CN=a', CAROL], ['x500:CN=a', CAROL], ['x500:CN=a', CAROL]],
    ['some of them', ['x500:CN=a', CAROL], [CAROL], [CAROL]],
    ['also ids that only an older server reads', ['x500:CN=a'], ['x500:CN=a', CAROL, SHOP], ['x500:CN=a']],
    ['no name', ['x500:CN=a'], [], undefined],
    ["a proxy's names", ['x500:CN=a', 'dns:localhost'], ['x500:CN=edge', 'dns:localhost'], undefined],
  ])('tells whether its certificate was seen when the server welcomes %s', (_, shown, welcomed, accepted) => {
    expect(namesAccepted(shown, welcomed)).toEqual(accepted);
  });
});

describe('a root', () => {
  it('stays bound when it is among the plain roots too, renewed, or cross-signed by one of them', async () => {
    const copies = [
      partner,
      ca(undefined, 'Partner', [], { keys: partner }),
      ca(ours, 'Partner', [], { keys: partner }),
    ];
    const both = await loadTrust(
      [ours, ...copies].map(({ pem }) => pem),
      { trustDomains: { 'partner.test': partner.pem } },
    );
    expect([provedBy(both, leaf(partner, CAROL)), provedBy(both, leaf(partner, 'alice'))]).toEqual([
      [CAROL],
      'certificate-untrusted',
    ]);
  });

  it('may serve several domains, in a trust without plain roots', async () => {
    const only = await loadTrust([], { trustDomains: { 'partner.test': partner.pem, 'dev.test': [partner.pem] } });
    expect([CAROL, 'alice'].map((name) => provedBy(only, leaf(partner, name)))).toEqual([[CAROL], [id('alice')]]);
  });

  it('that names its domain proves no id of another, and is not loaded for another', async () => {
    const spire = ca(undefined, 'SPIRE', [altNames(uri('spiffe://partner.test'))]);
    const plain = await loadTrust(spire.pem);
    expect(provedBy(plain, leaf(spire, CAROL))).toEqual(['x500:CN=carol', CAROL, 'dns:localhost']);
    expect(provedBy(plain, leaf(spire, 'alice'))).toEqual(['x500:CN=alice', 'dns:localhost']);
    expect(reasonOf(plain.standingOf(peerFrom(leaf(spire, 'alice').chain), Date.now()))).toBe('certificate-untrusted');
    const swapped = loadTrust(ours.pem, { trustDomains: { 'other.test': spire.pem } });
    await expect(swapped).rejects.toMatchObject({ reason: 'trust-domain-mismatch' });
  });

  it('is held to the domain that it names, however it spells that', async () => {
    const spire = ca(undefined, 'SPIRE', [altNames(uri('SPIFFE://Partner.test/'))]);
    expect(provedBy(await loadTrust(spire.pem), leaf(spire, 'alice'))).not.toContain(id('alice'));
  });

  it('that has become bound no longer proves the address of a server that has no other name to lose', () => {
    const names = altNames(uri(SHOP), der(0x87, Buffer.of(127, 0, 0, 1)));
    const seenBefore = peerFrom(certificate(partner, '', [names], { subject: sequence() }).chain);
    expect(reasonOf(trust.standingOf(seenBefore, Date.now()))).toBe('certificate-untrusted');
    expect(provedBy(trust, { chain: seenBefore.chain.join('') })).toEqual([SHOP]);
  });

  it('is followed in its file, even where two domains only trade their roots', async () => {
    const save = (...roots) => ['partner', 'dev'].map((name, at) => write(`${name}-root.crt`, roots[at].pem));
    const [first, second] = save(partner, ours);
    const followed = await loadTrust([], { trustDomains: { 'partner.test': first, 'dev.test': second } });
    onTestFinished(() => followed.close());
    const carol = leaf(ours, CAROL);
    expect(provedBy(followed, carol)).toBe('certificate-untrusted');
    save(ours, partner);
    await expect.poll(() => provedBy(followed, carol)).toEqual([CAROL]);
  });

  it.each([
    [{ 'spiffe://partner.test': partner.pem }],
    [{ 'Partner.test': partner.pem }],
    [{ 'partner.test': [] }],
    [{ 'partner.test': undefined }],
    [new Map([['partner.test', partner.pem]])],
    [null],
  ])('is never left unbound by a bad trustDomains (%#)', async (trustDomains) => {
    const loading = loadTrust(ours.pem, { trustDomains: trustDomains as never });
    await expect(loading).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' });
  });
});

describe('a leaf', () => {
  it.each([
    ['two ids', certificate(ours, 'x', [altNames(uri(CAROL), uri(SHOP))])],
    ['another URI beside its id', certificate(ours, 'x', [altNames(uri(CAROL), uri('urn:x:1'))])],
    ['an id without a path', certificate(ours, 'x', [altNames(uri('spiffe://partner.test'), dns('a.test'))])],
    ['the mark of a CA', ca(ours, 'x', [altNames(uri(CAROL))])],
    ['the mark of a CA and no key usage', leaf(ours, 'x', [extension('2.5.29.19', sequence(der(1, Buffer.of(0xff))))])],
    ['the right to sign certificates', leaf(ours, 'x', [keyUsage(0x84)])],
    ['the right to sign CRLs', leaf(ours, 'x', [keyUsage(0x82)])],
  ])('with %s proves no SPIFFE id, and keeps its other names', (_, { chain }) => {
    const { principals } = peerFrom(chain);
    expect(principals.filter((name) => name.includes('spiffe'))).toEqual([]);
    expect(principals).toContain('x500:CN=x');
  });
});

describe('a trust from a SPIFFE bundle or a JKS file', () => {
  const other = ca(undefined, 'Other');
  const bundle = JSON.stringify({ keys: [bundleKey(ours), bundleKey(other, 'jwt-svid'), bundleKey(partner)] }, null, 2);
  const store = jks([ours, partner], 'gehäim');
  const rootsIn = async (source, options?) => (await loadTrust(source, options)).current.caPems;

  it.each([
    ['a bundle in a file', () => write('bundle.json', bundle)],
    ['a bundle as text', () => bundle],
    ['a bundle in UTF-16', () => Buffer.from(`\ufeff${bundle}`, 'utf16le')],
    ['a bundle in base64', () => Buffer.from(bundle).toString('base64')],
    ['a store', () => store],
    ['a store in base64', () => store.toString('base64')],
  ])('has just the X.509 roots of %s', async (_, source) => {
    expect(await rootsIn(source(), { watch: false })).toEqual([ours.pem, partner.pem]);
    expect(await rootsIn(source(), { watch: false, passphrase: 'gehäim' })).toEqual([ours.pem, partner.pem]);
  });

  it.each([
    ['half a bundle', bundle.slice(0, 300), 'file-damaged'],
    ['a bundle for tokens only', JSON.stringify({ keys: [bundleKey(other, 'jwt-svid')] }), 'certificate-missing'],
    ['a key without its certificate', JSON.stringify({ keys: [{ use: 'x509-svid' }] }), 'certificate-malformed'],
    ['the bundles of several domains', `{ "trust_domains": { "dev.test": ${bundle} } }`, 'unsupported-format'],
    ['half a store', store.subarray(0, 500), 'file-damaged'],
    ['a store of a later version', jks([], 'gehäim').with(7, 3), 'file-damaged'],
    ['a store with more entries than it counts', store.with(11, 1), 'file-damaged'],
    ['a store of over 1,000 certificates', jks(Array(1001).fill(ours), 'gehäim'), 'file-too-large'],
    ['a store with another password', jks([ours], 'other'), 'passphrase-wrong'],
  ])('refuses %s', async (_, source, reason) => {
    await expect(loadTrust(source, { passphrase: 'gehäim' })).rejects.toMatchObject({
      code: 'INVALID_CREDENTIAL',
      reason,
    });
  });

  describeWith('keytool', works('keytool', '-help'), 'as keytool writes it', () => {
    it('has the trusted certificates, and not those of its keys', async () => {
      const flags = '-J-XX:TieredStopAtLevel=1 -keystore java.jks -storetype jks -storepass changeit -noprompt';
      write('ours.crt', ours.pem);
      run('keytool', `-genkeypair -alias own -keyalg EC -dname CN=own -keypass changeit ${flags}`);
      run('keytool', `-importcert -alias ca -file ours.crt ${flags}`);
      expect(await rootsIn(path('java.jks'), { passphrase: 'changeit', watch: false })).toEqual([ours.pem]);
    });
  });
});
