import { chmodSync, existsSync, readdirSync, rmSync, statSync, symlinkSync } from 'node:fs';
import { loadIdentity, loadTrust } from 'securecall';
import { createTestPki } from 'securecall/testing';
import { describe, expect, it } from 'vitest';
import { readPkiDescription, writeDevelopmentPki } from '../../../src/credentials/development/pki.js';
import { describeWith } from '../../support/programs.js';
import { CA, hasOpenssl, reasonOf, workshop } from './workshop.js';

const { path, read, write, openssl, certify } = workshop();

async function verdictOn(folder, name) {
  const files = { cert: path(`${folder}/${name}.crt`), key: path(`${folder}/${name}.key`), watch: false };
  const trust = await loadTrust(path(`${folder}/ca.crt`), { watch: false });
  return reasonOf(trust.validate((await loadIdentity(files)).current, Date.now()));
}

describe('the development PKI', () => {
  it('is issued as certs/pki.json describes it, with private keys that only their owner can read', async () => {
    const description = await readPkiDescription(new URL('../../../certs/pki.json', import.meta.url));
    const { ca, identities, written } = await writeDevelopmentPki(path('demo'), description);
    expect(identities.map(({ name }) => name)).toEqual(['bank', 'gateway', 'ledger', 'alice', 'bob']);
    expect(written.toSorted()).toEqual(readdirSync(path('demo')).map((name) => path(`demo/${name}`)));
    expect([ca, ...identities].map(({ key }) => statSync(key).mode & 0o777)).toEqual(Array(6).fill(0o600));
    const bank = await loadIdentity({ cert: identities[0].cert, key: identities[0].key, watch: false });
    expect(bank.principals).toEqual(['x500:CN=bank,O=Dev', 'spiffe://dev.test/bank', 'dns:localhost']);
    expect(bank.notAfter).toBe(identities[0].notAfter);
    expect(['127.0.0.1', '::1'].map((address) => bank.current.chain[0].checkIP(address))).toEqual(['127.0.0.1', '::1']);
  });

  it("adds names under the folder's CA, and overwrites only with force", async () => {
    await writeDevelopmentPki(path('more'), { names: ['alice'] });
    const before = ['ca.crt', 'alice.key'].map((name) => read(`more/${name}`));
    const again = writeDevelopmentPki(path('more'), { names: ['bob', 'alice'] });
    await expect(again).rejects.toMatchObject({ reason: 'file-exists', message: expect.stringContaining('alice.crt') });
    expect([existsSync(path('more/bob.crt')), read('more/alice.key')]).toEqual([false, before[1]]);

    chmodSync(path('more/alice.key'), 0o644);
    symlinkSync(write('elsewhere', 'untouched'), path('more/bob.key'));
    const { ca } = await writeDevelopmentPki(path('more'), {
      names: ['bob', 'alice'],
      keyType: 'ed25519',
      force: true,
    });
    expect([ca.created, read('more/ca.crt'), read('elsewhere')]).toEqual([false, before[0], 'untouched']);
    expect(read('more/alice.key')).not.toBe(before[1]);
    expect(statSync(path('more/alice.key')).mode & 0o777).toBe(0o600);
    expect(await verdictOn('more', 'bob')).toBe('ok');
  });

  it('replaces a CA that has lost its key only with force', async () => {
    await writeDevelopmentPki(path('lost'), { names: [] });
    rmSync(path('lost/ca.key'));
    await expect(writeDevelopmentPki(path('lost'), { names: ['bob'] })).rejects.toThrow('ca.key" does not exist');
    expect((await writeDevelopmentPki(path('lost'), { names: ['bob'], force: true })).ca.created).toBe(true);
    expect(await verdictOn('lost', 'bob')).toBe('ok');
  });

  it.each([
    ...['../out', 'a/b', 'a\\b', '..', '', 'CA', 'a b'].map((name) => ({ names: [name] })),
    { names: ['bob', 'Bob'] },
    { names: 'bob' },
    { names: [], trustDomain: 'Dev/test' },
    { names: [], keyType: 'dsa' },
    { names: [], days: 0 },
    { names: [], day: 1 },
  ])('refuses %j and writes nothing', async (options) => {
    await expect(writeDevelopmentPki(path('bad'), options)).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' });
    expect(existsSync(path('bad'))).toBe(false);
  });

  it.each([
    ['{"version": 2, "names": []}', 'only "version": 1'],
    ['{"version": 1, "name": []}', 'did you mean "names"'],
    ['names: []', 'is not JSON'],
  ])('refuses the description %s', async (text, words) => {
    await expect(readPkiDescription(write('pki.json', text))).rejects.toThrow(words);
  });
});

describe('the test PKI', () => {
  it('issues for the hosts, times and trust domain asked for', async () => {
    const pki = await createTestPki({ trustDomain: 'a.test' });
    const notAfter = Date.UTC(new Date().getUTCFullYear() + 40, 0);
    const bare = await pki.identity('team/alice', { hosts: [], notAfter });
    expect([bare.principals, bare.notAfter]).toEqual([
      ['x500:CN=team/alice,O=Dev', 'spiffe://a.test/team/alice'],
      notAfter,
    ]);
    const [certificate] = (await pki.identity('bank', { hosts: ['*.bank.test', '::ffff:10.0.0.1'] })).current.chain;
    expect([certificate.checkHost('x.bank.test'), certificate.checkIP('::ffff:a00:1')]).not.toContain(undefined);
  });

  it('refuses what it cannot issue or revoke', async () => {
    const pki = await createTestPki();
    const foreign = await (await pki.intermediate()).identity('alice');
    const attempts = [
      () => pki.issue('a b'),
      () => pki.issue('a', { host: [] }),
      () => pki.issue('a', { hosts: ['a b'] }),
      () => pki.issue('a', { usage: 'any' }),
      () => pki.issue('a', { notAfter: new Date() }),
      () => pki.crl([foreign]),
      () => createTestPki({ keyType: 'dsa' }),
    ];
    for (const attempt of attempts) await expect(attempt()).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' });
  });
});

describeWith('openssl', hasOpenssl, 'development certificates and openssl', () => {
  it.each(['ecdsa', 'rsa', 'ed25519'])('pass its strict checks with %s keys, CRLs included', async (keyType) => {
    const pki = await createTestPki({ keyType });
    const branch = await pki.intermediate();
    const [alice, bob] = [await branch.issue('alice'), await branch.issue('bob')];
    write('trusted.pem', branch.caPem + (await pki.crl([])) + (await branch.crl([bob.cert])));
    const verify = ({ cert }) =>
      String(
        openssl('verify -x509_strict -crl_check_all -purpose sslserver -CAfile trusted.pem', write('leaf.pem', cert)),
      );
    expect(verify(alice)).toContain(': OK');
    expect(() => verify(bob)).toThrow('certificate revoked');
  });

  it('can be issued under a CA that it made', async () => {
    const ca = certify({ subject: '/C=DE/CN=Eigene Prüfstelle', extensions: CA });
    write('own/ca.crt', ca.pem);
    write('own/ca.key', read(ca.keyFile));
    await writeDevelopmentPki(path('own'), { names: ['alice'] });
    expect(String(openssl('verify -CAfile own/ca.crt own/alice.crt'))).toContain(': OK');
  });
});
