import { loadTrust } from 'securecall';
import { describe, expect, it } from 'vitest';
import { failureOf, mirror, pki, startClient, startServer } from '../../support/world.js';
import * as mint from './mint.js';
import { ca, crl, deltaOf, HOLD, leaf, pointsTo, RELEASE, scope } from './mint.js';
import { DAY, peerFrom, reasonOf, recordingLogger, workshop } from './workshop.js';

const { write } = workshop();
const [OK, REVOKED, MISSING, STALE] = ['ok', 'certificate-revoked', 'crl-missing', 'crl-expired'];
const root = ca(undefined, 'Root');
const [alice, bob, carol] = ['alice', 'bob', 'carol'].map((name) => leaf(root, name));
const pems = (cas) => cas.map(({ pem }) => pem);

/** The verdict on each holder, which must be the same after a handshake and for the signer of a grant. */
async function verdicts(cas, options, holders, at = Date.now()) {
  const trust = await loadTrust(pems(cas), options);
  const peers = holders.map(({ chain }) => trust.named(peerFrom(chain)));
  const reasons = peers.map((peer) => reasonOf(trust.standingOf(peer, at)));
  expect(peers.map((peer) => reasonOf(trust.validate(peer, at)))).toEqual(reasons);
  return reasons;
}

describe('requireCrl', () => {
  const required = (...lists) => ({ crl: lists, requireCrl: true });

  it('needs a CRL for each certificate on the path but the root', async () => {
    const branch = ca(root, 'Branch');
    const holders = [alice, leaf(branch, 'dave')];
    expect(await verdicts([root], required(crl(root)), holders)).toEqual([OK, MISSING]);
    expect(await verdicts([root], required(crl(branch)), holders)).toEqual([MISSING, MISSING]);
    expect(await verdicts([root], required(crl(root), crl(branch)), holders)).toEqual([OK, OK]);
  });

  it('refuses a client and a server, and says so when no CRL is given at all', async () => {
    const logger = recordingLogger();
    const strict = await loadTrust(pki.caPem, { requireCrl: true, logger });
    expect(logger.lines).toMatchObject([{ level: 'warn', reason: MISSING }]);
    const call = async (server, client) => {
      const ref = (await startServer(server)).exportObject(mirror(), { methods: { whoami: {} } });
      return (await failureOf((await startClient('alice', client)).stub(ref).whoami())).reason;
    };
    expect([await call({ trust: strict }, {}), await call({}, { trust: strict })]).toEqual([
      MISSING,
      `server-${MISSING}`,
    ]);
  });

  it('takes a part for the certificates that point to it; without the option, a missing part is a warning', async () => {
    const [first, second] = [1, 2].map((part) => leaf(root, `member${part}`, [pointsTo(`http://ca.test/${part}`)]));
    const part = crl(root, [], { extensions: [scope({ url: 'http://ca.test/1' })] });
    expect(await verdicts([root], required(part), [first, second, alice])).toEqual([OK, MISSING, MISSING]);
    expect(await verdicts([root], required(crl(root)), [first, second])).toEqual([OK, OK]);

    const logger = recordingLogger();
    expect(await verdicts([root], { crl: part, logger }, [first])).toEqual([OK]);
    expect(logger.lines).toEqual([]);
    expect(await verdicts([root], { crl: part, logger }, [second, alice])).toEqual([OK, OK]);
    expect(logger.lines).toMatchObject([{ level: 'warn', reason: MISSING, message: /member2/ }]);
  });

  it('takes a list for leaves or for CAs only for those, and needs lists for all reasons', async () => {
    const branch = ca(root, 'Branch');
    const holders = [alice, leaf(branch, 'dave')];
    const under = (...scopes) =>
      verdicts(
        [root],
        required(crl(branch), ...scopes.map((each) => crl(root, [], { extensions: [scope(each)] }))),
        holders,
      );
    const [compromise, others] = [{ reasons: [0x60, 0] }, { reasons: [0x1f, 0x80] }];
    expect(await under({ only: 'leaves' })).toEqual([OK, MISSING]);
    expect(await under({ only: 'cas' })).toEqual([MISSING, OK]);
    expect(await under(compromise)).toEqual([MISSING, MISSING]);
    expect(await under(compromise, others)).toEqual([OK, OK]);
  });

  it('takes a part only for the reasons, and from the issuer, that the certificate names for it', async () => {
    const url = 'http://ca.test/1';
    const pointing = (field) => {
      const point = mint.sequence(mint.der(0xa0, mint.der(0xa0, mint.uri(url))), field);
      return leaf(root, 'member', [mint.extension('2.5.29.31', mint.sequence(point))]);
    };
    const [someReasons, otherIssuer] = [mint.der(0x81, [Buffer.of(5, 0x60)]), mint.der(0xa2, mint.dns('other.test'))];
    const part = crl(root, [], { extensions: [scope({ url })] });
    const holders = [[], someReasons, otherIssuer].map(pointing);
    expect(await verdicts([root], required(part), holders)).toEqual([OK, MISSING, MISSING]);
  });

  it('is not met by a list for attribute certificates', async () => {
    const extensions = [mint.extension('2.5.29.28', mint.sequence(mint.integer(0xff, 0x85)), true)];
    const loading = loadTrust(root.pem, required(crl(root, [], { extensions })));
    await expect(loading).rejects.toMatchObject({ reason: 'crl-unsupported' });
  });

  it('needs a current version of each part', async () => {
    const part = (only, days) => crl(root, [], { days, extensions: [scope({ only })] });
    expect(await verdicts([root], required(part('leaves', -1), part('cas', 7)), [alice])).toEqual([STALE]);
  });

  it('must be a boolean', async () => {
    await expect(loadTrust(root.pem, { requireCrl: 'yes' as never })).rejects.toThrow('requireCrl must be a boolean');
  });
});

describe('a delta CRL', () => {
  const delta = (entries, number = 2, days = 1) => crl(root, entries, { number, days, extensions: [deltaOf(1)] });
  const under = (lists, at?) => verdicts([root], { crl: lists, requireCrl: true }, [alice, bob, carol], at);

  it('adds to its base', async () => {
    expect(await under([delta([carol]), crl(root, [bob])])).toEqual([OK, REVOKED, REVOKED]);
  });

  it('ends an earlier hold, and no revocation and no later hold', async () => {
    const base = crl(root, [
      { ...alice, reason: HOLD },
      { ...bob, reason: mint.COMPROMISE },
    ]);
    const released = delta([alice, bob, carol].map((each) => ({ ...each, reason: RELEASE })));
    expect(await under([base, released])).toEqual([OK, REVOKED, OK]);
    expect(await under([base, released, delta([{ ...alice, reason: HOLD }], 3)])).toEqual([REVOKED, REVOKED, OK]);
  });

  it('alone can end a hold, and only one in its own part', async () => {
    const [held, released] = [HOLD, RELEASE].map((reason) => [{ ...alice, reason }]);
    expect(await under([crl(root, held), crl(root, released, { number: 2 })])).toEqual([REVOKED, OK, OK]);
    const part = scope({ only: 'cas' });
    const elsewhere = crl(root, released, { number: 2, extensions: [part, deltaOf(1)] });
    expect(await under([crl(root, held), crl(root, [], { extensions: [part] }), elsewhere])).toEqual([REVOKED, OK, OK]);
  });

  it('revokes a certificate that it both lists and releases', async () => {
    const entries = [alice, { ...alice, reason: RELEASE }, { ...bob, reason: RELEASE }, bob];
    expect(await under([crl(root), delta(entries)])).toEqual([REVOKED, REVOKED, OK]);
  });

  it('covers nothing if another key has signed its base', async () => {
    const [branch, namesake] = [ca(root, 'Branch'), ca(undefined, 'Branch')];
    const base = crl({ ...namesake, keyId: undefined });
    const own = crl({ ...branch, keyId: undefined }, [], { number: 2, extensions: [deltaOf(1)] });
    const options = { crl: [crl(root), base, own], requireCrl: true };
    expect(await verdicts([root], options, [leaf(branch, 'dave')])).toEqual([MISSING]);
  });

  it('must be current, as must its base, until a complete list catches up with it', async () => {
    const later = Date.now() + 2 * DAY;
    expect(await under([crl(root), delta([])], later)).toEqual([STALE, STALE, STALE]);
    expect(await under([crl(root, [], { days: 1 }), delta([], 2, 7)], later)).toEqual([STALE, STALE, STALE]);
    expect(await under([crl(root, [], { number: 2 }), delta([])], later)).toEqual([OK, OK, OK]);
  });

  it('does not load beside a base that is too old, and is asked for when its base announces it', async () => {
    const tooOld = loadTrust(root.pem, { crl: [crl(root, [], { number: 0 }), delta([])] });
    await expect(tooOld).rejects.toMatchObject({
      reason: 'crl-unsupported',
      message: expect.stringContaining('number 1'),
    });
    const logger = recordingLogger();
    const base = crl(root, [], { extensions: [mint.extension('2.5.29.46', mint.sequence())] });
    await loadTrust(root.pem, { crl: [base, delta([])], logger });
    await loadTrust(root.pem, { crl: base, logger });
    expect(logger.lines).toMatchObject([{ level: 'warn', reason: MISSING }]);
  });
});

describe('the CRL of a re-keyed CA', () => {
  const [oldKey, newKey] = [ca(root, 'Issuing'), ca(root, 'Issuing')];
  const [kept, revoked] = ['01', '02'].map((serial) => leaf(oldKey, `holder${serial}`, [], { serial }));
  const under = (signer, ...lists) => verdicts([root, signer], { crl: lists, requireCrl: true }, [kept, revoked]);

  it("revokes and covers the old key's certificates, while it is current", async () => {
    expect(await under(newKey, crl(root), crl(newKey, [revoked]))).toEqual([OK, REVOKED]);
    expect(await under(newKey, crl(root), crl(newKey, [revoked], { days: -1 }))).toEqual([STALE, REVOKED]);
  });

  it("does not make up for the old key's own stale list", async () => {
    expect(await under(newKey, crl(root), crl(newKey), crl(oldKey, [], { days: -1 }))).toEqual([STALE, STALE]);
  });

  it('covers nothing once its key is revoked or expired', async () => {
    expect(await under(newKey, crl(root, [newKey]), crl(newKey, [revoked]))).toEqual([MISSING, REVOKED]);
    const expired = ca(root, 'Issuing', [], { days: -1 });
    expect(await under(expired, crl(root), crl(expired))).toEqual([MISSING, MISSING]);
  });

  it('may be signed by a key that only signs CRLs', async () => {
    const signer = (usage) => mint.certificate(root, 'Issuing', [mint.keyUsage(usage)]);
    const [entitled, other] = [signer(mint.SIGNS_CRLS), signer(0x80)];
    expect(await under(entitled, crl(root), crl(entitled, [revoked]))).toEqual([OK, REVOKED]);
    expect(await under(other, crl(root), crl(other, [revoked]))).toEqual([MISSING, MISSING]);
  });

  it('counts for nothing if its key may sign certificates only', async () => {
    const isCa = mint.extension('2.5.29.19', mint.sequence(mint.integer(0xff, 1)), true);
    const signer = mint.certificate(root, 'Issuing', [isCa, mint.keyUsage(0x04)]);
    expect(await under(signer, crl(root), crl(signer, [revoked]))).toEqual([MISSING, MISSING]);
    const own = { crl: [crl(root), crl(signer)], requireCrl: true };
    expect(await verdicts([root], own, [leaf(signer, 'dave')])).toEqual(['certificate-untrusted']);
  });

  it('changes nothing if it is an unrelated CA of the same name', async () => {
    const [otherRoot, department] = [ca(undefined, 'Other Root'), ca(root, 'Department')];
    const dave = leaf(oldKey, 'dave');
    for (const namesake of [ca(otherRoot, 'Issuing'), ca(department, 'Issuing'), ca(undefined, 'Issuing')]) {
      const cas = [root, otherRoot, department, namesake];
      const lists = [crl(root), crl(namesake, [dave, revoked], { days: -1 })];
      expect(await verdicts(cas, { crl: lists }, [dave, revoked])).toEqual([OK, OK]);
      const current = [crl(root), crl(otherRoot), crl(department), crl(namesake)];
      expect(await verdicts(cas, { crl: current, requireCrl: true }, [dave])).toEqual([MISSING]);
    }
  });
});

describe('the CRL of a second root of the same name', () => {
  const second = ca(undefined, 'Root');
  const counted = leaf(root, 'counted', [], { serial: '1001' });
  const list = crl(second, [bob, counted]);
  const holders = [alice, bob, counted];

  it('revokes a serial number that it cannot list by chance, warns of any other, and covers nothing', async () => {
    const logger = recordingLogger();
    expect(await verdicts([root, second], { crl: [list, crl(root)], logger }, holders)).toEqual([OK, REVOKED, OK]);
    expect(logger.lines).toMatchObject([{ level: 'warn', reason: 'crl-ambiguous' }]);
    expect(await verdicts([root, second], { crl: list, requireCrl: true }, holders)).toEqual([
      MISSING,
      REVOKED,
      MISSING,
    ]);
  });

  it('counts in full once the new key has certified the old', async () => {
    const link = ca(second, 'Root', [], { keys: root });
    expect(await verdicts([root, second, link], { crl: list, requireCrl: true }, holders)).toEqual([
      OK,
      REVOKED,
      REVOKED,
    ]);
  });

  it("changes nothing if that root is not trusted, or is a partner's", async () => {
    expect(await verdicts([root], { crl: list }, holders)).toEqual([OK, OK, OK]);
    const trustDomains = { 'partner.test': second.pem };
    expect(await verdicts([root], { crl: list, trustDomains }, holders)).toEqual([OK, OK, OK]);
  });
});

describe('the entries of a CRL', () => {
  it('have signed serial numbers, however they are padded', async () => {
    const holders = ['00ff', 'ff'].map((serial) => leaf(root, 'holder', [], { serial }));
    const listing = (serial) => verdicts([root], { crl: crl(root, [{ serial }]) }, holders);
    expect([await listing('ff'), await listing('ffff')]).toEqual([
      [OK, REVOKED],
      [OK, REVOKED],
    ]);
    expect([await listing('00ff'), await listing('0000ff')]).toEqual([
      [REVOKED, OK],
      [REVOKED, OK],
    ]);
  });

  it('may have no critical extension', async () => {
    const extensions = mint.sequence(mint.extension('1.2.3.4', mint.sequence(), true));
    const entry = mint.sequence(mint.integer(1), mint.der(0x17, '240101000000Z'), extensions);
    await expect(loadTrust(root.pem, { crl: crl(root, [entry]) })).rejects.toMatchObject({ reason: 'crl-unsupported' });
  });

  it('are all read from DER files that were joined', async () => {
    const joined = Buffer.concat([crl(root, [bob]), crl(root, [carol]), Buffer.from('\n')]);
    expect(await verdicts([root], { crl: joined }, [alice, bob, carol])).toEqual([OK, REVOKED, REVOKED]);
  });

  it('are never passed over in a folder because a download left an error in their place', async () => {
    write('crls/a.crl', crl(root));
    const folder = write('crls/b.crl', '{ "error": "not found" }').slice(0, -6);
    await expect(loadTrust(root.pem, { crl: folder })).rejects.toMatchObject({ reason: MISSING });
  });
});

describe('a CRL that is not well formed', () => {
  // Its issuer is not in the trust, so no check of its signature can be what refuses it.
  const stranger = ca(undefined, 'Stranger');
  const [serial, date] = [mint.integer(1), mint.der(0x17, '240101000000Z')];
  const listing = (...fields) => crl(stranger, [mint.sequence(...fields)]);
  const withValue = (hex) =>
    listing(serial, date, mint.sequence(mint.sequence(mint.oid('1.2.3.4'), Buffer.from(hex, 'hex'))));
  const load = (der) => loadTrust(root.pem, { crl: mint.pem('X509 CRL', der) });

  it.each([
    ['a tag of several bytes', withValue('1f0100')],
    ['a reserved length', withValue('04ff')],
    ['an indefinite length', withValue('0480050000')],
    ['a length past the end', withValue('040500')],
    ['an entry that is a set', crl(stranger, [mint.der(0x31, serial, date)])],
    ['an entry without a date', listing(serial)],
    ['an entry with a fourth field', listing(serial, date, mint.sequence(), serial)],
    ['a name of over 64 KiB', crl({ ...stranger, subject: mint.nameOf('x'.repeat(66_000)) })],
    ['another value after it', Buffer.concat([crl(stranger), crl(root, [alice])])],
  ])('is refused for %s', async (_, der) => {
    await load(withValue('040100'));
    await expect(load(der)).rejects.toMatchObject({ reason: 'crl-malformed' });
  });
});
