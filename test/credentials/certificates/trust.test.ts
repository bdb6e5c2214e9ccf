import { symlinkSync } from 'node:fs';
import { loadTrust } from 'securecall';
import { createTestPki } from 'securecall/testing';
import { describe, expect, it } from 'vitest';
import { describeWith } from '../../support/programs.js';
import { CA, DAY, failureOf, hasOpenssl, peerFrom, pemsIn, reasonOf, recordingLogger, workshop } from './workshop.js';

const { path, write, certify, revoke, openssl } = workshop();
const [pki, twin] = [await createTestPki(), await createTestPki()];
const branch = await pki.intermediate('Branch');
const [alice, bob, carol] = [await pki.identity('alice'), await pki.identity('bob'), await branch.identity('carol')];
const standing = (trust, identity, at = Date.now()) => reasonOf(trust.standingOf(identity.current, at));
const inDays = (days) => Math.floor(Date.now() / 1000) * 1000 + days * DAY;

const crlOf = (size) => `-----BEGIN X509 CRL-----\n${Buffer.alloc(size).toString('base64')}\n-----END X509 CRL-----`;

function withBrokenSignature(crl) {
  const der = Buffer.from(crl.replace(/-----.+/g, ''), 'base64');
  der[der.length - 1] ^= 1;
  return der;
}

describe('loadTrust', () => {
  it('trusts its roots and no other of the same name', async () => {
    const stranger = await twin.identity('alice');
    expect([alice, carol, stranger].map((who) => standing(pki.trust, who))).toEqual([
      'ok',
      'ok',
      'certificate-untrusted',
    ]);
    expect(standing(await loadTrust([pki.caPem, twin.caPem]), stranger)).toBe('ok');
  });

  it('names the missing issuer of a peer, and takes it from the trust if it is there', async () => {
    const leafAlone = peerFrom(pemsIn(carol.current.certPem)[0]);
    expect(pki.trust.standingOf(leafAlone, Date.now()).message).toContain('"CN=Branch,O=Dev"');
    expect(reasonOf((await loadTrust(branch.caPem)).standingOf(leafAlone, Date.now()))).toBe('ok');
  });

  it('reads the certificates and CRLs of a folder, and passes over keys, backups and dead links', async () => {
    write('folder/ca.crt', pki.caPem);
    write('folder/ca.crl', await pki.crl([bob]));
    write('folder/alice.crt', alice.current.certPem);
    write('folder/alice-key.pem', alice.current.keyPem);
    for (const name of ['old.crt.bak', 'old.crt~', '.old.crt', 'README', 'sub/old.crt'])
      write(`folder/${name}`, twin.caPem);
    symlinkSync(path('folder/ca.crt'), path('folder/0a1b2c3d.0'));
    symlinkSync(path('gone'), path('folder/gone.pem'));
    const trust = await loadTrust(path('folder'), { watch: false });
    expect(trust.current.caPems).toEqual([pki.caPem]);
    expect([standing(trust, alice), standing(trust, bob)]).toEqual(['ok', 'certificate-revoked']);
  });

  it.each([
    ['an intermediate alone', () => loadTrust(pemsIn(branch.caPem)[0]), 'root-missing', 'issued by "CN=Test CA,O=Dev"'],
    ['a key', () => loadTrust(alice.current.keyPem), 'certificate-missing', 'it holds a private key'],
    ['a bundle cut short', () => loadTrust(pki.caPem + twin.caPem.slice(0, 99)), 'file-damaged', 'block 2'],
    ['a folder of other things', () => loadTrust(write('none/a.txt', '').slice(0, -6)), 'certificate-missing', 'none'],
    [
      'an empty file in a folder',
      () => loadTrust(write('half/a.crl', '').slice(0, -6)),
      'certificate-missing',
      'a.crl',
    ],
    ['a certificate as a CRL', () => loadTrust(pki.caPem, { crl: pki.caPem }), 'crl-missing', 'holds a certificate'],
    ['a CRL over 16 MiB', () => loadTrust(pki.caPem, { crl: Buffer.alloc(2 ** 24 + 1) }), 'file-too-large', '16 MiB'],
    ['a damaged CRL', () => loadTrust(pki.caPem, { crl: crlOf(99) }), 'crl-malformed', 'damaged'],
    ['a CRL that is not there', () => loadTrust(pki.caPem, { crl: path('no.crl') }), 'file-unreadable', 'no.crl'],
  ])('refuses %s', async (_, load, reason, words) => {
    const error = await failureOf(load());
    expect(error).toMatchObject({ code: 'INVALID_CREDENTIAL', reason, message: expect.stringContaining(words) });
  });

  it('refuses no sources, and a misspelt option', async () => {
    await expect(loadTrust([])).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' });
    await expect(loadTrust(pki.caPem, { crls: [] })).rejects.toThrow('did you mean "crl"');
    await expect(loadTrust(pki.caPem, { crl: null })).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' });
  });
});

describe('a verdict', () => {
  it('lapses with the first certificate on the path, also once it is remembered', async () => {
    const until = inDays(2);
    const dave = await (await pki.intermediate('Brief', { notAfter: until })).identity('dave');
    expect(pki.trust.standingOf(dave.current, Date.now())).toEqual({ ok: true, until });
    expect([until - 1, until, inDays(-1), NaN].map((at) => standing(pki.trust, dave, at))).toEqual([
      'ok',
      'certificate-expired',
      'certificate-not-yet-valid',
      'certificate-expired',
    ]);
  });

  it('on a handshake is not taken for one on a signer', async () => {
    const server = await pki.identity('bank', { usage: 'server' });
    expect(standing(pki.trust, server)).toBe('ok');
    expect(reasonOf(pki.trust.validate(server.current, Date.now()))).toBe('key-usage');
  });
});

describe('CRLs', () => {
  it('revoke what they list, and need not exist for every CA', async () => {
    const trust = await loadTrust(pki.caPem, { crl: await pki.crl([bob]) });
    expect([alice, bob, carol].map((who) => standing(trust, who))).toEqual(['ok', 'certificate-revoked', 'ok']);
  });

  it('revoke all below an intermediate', async () => {
    const trust = await loadTrust(branch.caPem, { crl: await pki.crl([branch.caPem]) });
    expect([standing(trust, alice), standing(trust, carol)]).toEqual(['ok', 'certificate-revoked']);
  });

  it("refuse all of their CA's certificates once stale, until a current one joins them", async () => {
    const [nextUpdate, logger] = [inDays(-1), recordingLogger()];
    const stale = await branch.crl([], { nextUpdate });
    const trust = await loadTrust(pki.caPem, { crl: stale, logger });
    expect([standing(trust, alice), standing(trust, carol)]).toEqual(['ok', 'crl-expired']);
    expect(logger.lines).toMatchObject([{ level: 'warn', reason: 'crl-expired' }]);
    const until = inDays(1);
    const renewed = await loadTrust(pki.caPem, { crl: [await branch.crl([], { nextUpdate: until }), stale] });
    expect(renewed.standingOf(carol.current, Date.now())).toEqual({ ok: true, until });
  });

  it('of another CA with the same name change nothing', async () => {
    const crl = await twin.crl([], { nextUpdate: inDays(-1) });
    expect(standing(await loadTrust([pki.caPem, twin.caPem], { crl }), alice)).toBe('ok');
  });

  it('with a bad signature are refused at once, or else when their issuer is first seen', async () => {
    const ofRoot = loadTrust(pki.caPem, { crl: withBrokenSignature(await pki.crl([])) });
    await expect(ofRoot).rejects.toMatchObject({ reason: 'crl-signature' });
    const trust = await loadTrust(pki.caPem, { crl: withBrokenSignature(await branch.crl([])) });
    expect([standing(trust, alice), standing(trust, carol)]).toEqual(['ok', 'certificate-untrusted']);
  });
});

describeWith('openssl', hasOpenssl, 'CRLs and roots made by openssl', () => {
  const point = (...lines) => ({ extensions: ['issuingDistributionPoint=critical,@point', '[point]', ...lines] });

  it.each([
    ['a delta CRL', { extensions: ['2.5.29.27=critical,ASN1:INTEGER:1'] }],
    ['an indirect CRL', point('indirectCRL=TRUE')],
    ['the critical extension 1.2.3.4', { extensions: ['1.2.3.4=critical,ASN1:NULL'] }],
  ])('refuses to load %s', async (words, options) => {
    const root = certify({ extensions: CA });
    const error = await failureOf(loadTrust(root.pem, { crl: revoke(root, [], options) }));
    expect(error).toMatchObject({ reason: 'crl-unsupported', message: expect.stringContaining(words) });
  });

  it('needs every part of a divided CRL to be current', async () => {
    const root = certify({ extensions: CA });
    const [good, bad] = [certify({ issuer: root }), certify({ issuer: root })];
    const crl = [
      revoke(root, [], { ...point('fullname=URI:http://ca.test/1.crl'), days: 1 }),
      revoke(root, [bad], point('fullname=URI:http://ca.test/2.crl', 'onlyuser=TRUE')),
    ];
    const trust = await loadTrust(root.pem, { crl });
    const verdict = ({ pem }, days) => reasonOf(trust.validate(peerFrom(pem), Date.now() + days * DAY));
    expect([verdict(good, 0), verdict(bad, 0), verdict(good, 2)]).toEqual(['ok', 'certificate-revoked', 'crl-expired']);
  });

  it('tells CRLs without a key identifier apart by their signatures, and refuses where it cannot', async () => {
    const [root, namesake] = [1, 2].map(() => certify({ subject: '/CN=Root', extensions: CA }));
    const intermediate = certify({ issuer: root, extensions: CA });
    const peer = peerFrom(certify({ issuer: intermediate }).pem, intermediate.pem);
    const verdict = async (crl) =>
      reasonOf((await loadTrust([root.pem, namesake.pem], { crl })).validate(peer, Date.now()));
    const plain = { extensions: ['authorityKeyIdentifier=issuer:always'] };
    expect(await verdict(revoke(namesake, [intermediate], plain))).toBe('ok');
    expect(await verdict(withBrokenSignature(revoke(intermediate, [], plain)))).toBe('certificate-untrusted');
  });

  it('does not trust a root that is marked as rejected', async () => {
    const marked = openssl(`x509 -in ${certify({ extensions: CA }).file} -addreject clientAuth`);
    await expect(loadTrust(marked)).rejects.toMatchObject({ reason: 'unsupported-format' });
  });

  it('says that the only root has expired', async () => {
    const { file } = certify({ extensions: CA, days: 0 });
    const error = await failureOf(loadTrust(path(file)));
    expect(error).toMatchObject({ reason: 'certificate-expired', message: expect.stringContaining(file) });
  });
});
