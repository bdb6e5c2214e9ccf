import { readFileSync } from 'node:fs';
import forge from 'node-forge';
import { loadIdentity, loadTrust } from 'securecall';
import { createTestPki } from 'securecall/testing';
import { describe, expect, it } from 'vitest';
import { decodeText } from '../../../src/credentials/files/text.js';
import { describeWith, works } from '../../support/programs.js';
import { failureOf, hasOpenssl, pemsIn, reasonOf, workshop } from './workshop.js';

const { path, write, openssl, run, certify } = workshop();
const pki = await createTestPki();
const branch = await pki.intermediate();
const clean = {};
for (const keyType of ['ecdsa', 'rsa', 'ed25519']) {
  clean[keyType] = await branch.issue('alice', { keyType });
  write(`${keyType}.crt`, clean[keyType].cert);
  write(`${keyType}.key`, clean[keyType].key);
}
const alice = await loadIdentity(clean.ecdsa);
const crl = await branch.crl([alice]);
write('ca.crt', pki.caPem);
write('branch.crt', pemsIn(branch.caPem)[0]);
write('branch.crl', crl);

async function loaded(options) {
  const { certPem, keyPem } = (await loadIdentity({ watch: false, ...options })).current;
  return { cert: certPem, key: keyPem };
}

async function expectTrustAndRevocation(source, options = {}) {
  const trust = await loadTrust(source, { watch: false, ...options });
  expect(trust.current.caPems).toEqual([pki.caPem]);
  expect(reasonOf(trust.standingOf(alice.current, Date.now()))).toBe('certificate-revoked');
}

const utf16 = (text) => Buffer.from(text, 'utf16le');
const base64 = (content) => Buffer.from(content).toString('base64');
const SPELLINGS = {
  'CRLF line ends': (pem) => pem.replaceAll('\n', '\r\n'),
  'CR line ends': (pem) => pem.replaceAll('\n', '\r'),
  'a byte-order mark on each part': (pem) => pem.replaceAll('-----BEGIN', '\uFEFF-----BEGIN'),
  'UTF-16': (pem) => utf16(`\uFEFF${pem}`),
  'UTF-16 without a mark': utf16,
  'big-endian UTF-16': (pem) => utf16(pem).swap16(),
  'a UTF-16 file appended': (pem) => Buffer.concat([Buffer.from('# note\n'.repeat(99)), utf16(`\uFEFF${pem}`)]),
  'a UTF-8 file appended to UTF-16': (pem) => Buffer.concat([utf16('\uFEFF# note\n'), Buffer.from(pem)]),
  'a comment in Latin-1': (pem) => Buffer.from(`0 Müller\n${pem}`, 'latin1'),
  indentation: (pem) => pem.replace(/^/gm, ' \t\u00a0'),
  'no final line breaks': (pem) =>
    pemsIn(pem)
      .map((block) => block.trim())
      .join(''),
  'spaces for line breaks': (pem) => pem.replaceAll('\n', ' '),
  'literal \\n in quotes': (pem) => JSON.stringify(pem),
  'literal \\r\\n, escaped twice': (pem) => pem.replaceAll('\n', '\\\\r\\\\n').replaceAll('/', '\\/'),
  base64,
  'base64 in lines': (pem) => base64(pem).replace(/.{76}/g, '$&\n'),
  'base64 of UTF-16': (pem) => base64(utf16(pem)),
};

describe('PEM as people have it', () => {
  it.each(Object.entries(SPELLINGS))('with %s gives the same result, as a file or as content', async (_, spell) => {
    const [cert, key] = [spell(clean.ecdsa.cert), spell(clean.ecdsa.key)];
    expect(await loaded({ cert, key })).toEqual(clean.ecdsa);
    expect(await loaded({ cert: write('spelt.crt', cert), key: write('spelt.key', key) })).toEqual(clean.ecdsa);
    await expectTrustAndRevocation(spell(pki.caPem), { crl: spell(crl) });
  });

  it('decodes text in each encoding alike', () => {
    const text = 'allow: "Zoë 日本"\n';
    const forms = [text, `\uFEFF${text}`].flatMap((form) => [Buffer.from(form), utf16(form), utf16(form).swap16()]);
    expect(forms.map(decodeText)).toEqual(Array(6).fill(text));
    expect(decodeText(new Uint8Array())).toBe('');
  });
});

it('reads PKCS#12 whose password is absent, which is not the same as empty', async () => {
  const issued = await (await createTestPki({ keyType: 'rsa' })).issue('alice');
  const [key, cert] = [forge.pki.privateKeyFromPem(issued.key), forge.pki.certificateFromPem(issued.cert)];
  const pkcs12 = Buffer.from(forge.asn1.toDer(forge.pkcs12.toPkcs12Asn1(key, cert, null)).getBytes(), 'latin1');
  expect(await loaded({ pkcs12 })).toEqual(issued);
});

describeWith('openssl', hasOpenssl, 'files made by openssl', () => {
  const pkcs12 = (keyType, passphrase, flags = '') =>
    openssl(
      `pkcs12 -export -in ${keyType}.crt -inkey ${keyType}.key -certfile ca.crt${flags} -passout`,
      `pass:${passphrase}`,
    );

  it.each([
    ['rsa', 'rsa -traditional'],
    ['rsa', 'rsa -traditional -outform DER'],
    ['rsa', 'rsa -traditional -aes128 -passout pass:pässword'],
    ['rsa', 'pkey -text'],
    ['ecdsa', 'ec'],
    ['ecdsa', 'ec -outform DER'],
    ['ecdsa', 'ec -des3 -passout pass:pässword'],
    ['ecdsa', 'pkcs8 -topk8 -nocrypt -outform DER'],
    ['ecdsa', 'pkcs8 -topk8 -outform DER -passout pass:pässword'],
    ['ecdsa', 'pkcs8 -topk8 -v1 PBE-SHA1-3DES -passout pass:pässword'],
    ['ecdsa', 'pkcs8 -topk8 -scrypt -passout pass:pässword'],
    ['ed25519', 'pkey -outform DER'],
    ['ed25519', 'pkey -aes256 -passout pass:pässword'],
  ])('reads an %s key from openssl %s', async (keyType, command) => {
    const bytes = openssl(`${command} -in ${keyType}.key`);
    for (const key of [bytes, base64(bytes)]) {
      expect(await loaded({ cert: clean[keyType].cert, key, passphrase: 'pässword' })).toEqual(clean[keyType]);
    }
  });

  it('reads an encrypted key that an environment variable has flattened, after its curve parameters', async () => {
    const pem = `${openssl('ecparam -name prime256v1')}${openssl('ec -aes256 -passout pass:word -in ecdsa.key')}`;
    for (const key of [pem.replaceAll('\n', '\\n'), pem.replaceAll('\n', ' ')]) {
      expect(await loaded({ cert: clean.ecdsa.cert, key, passphrase: 'word' })).toEqual(clean.ecdsa);
    }
  });

  it.each(['-text', '-outform DER', '-trustout'])('reads certificates from openssl x509 %s', async (flags) => {
    const convert = (name) => openssl(`x509 -in ${name}.crt ${flags}`);
    const cert = Buffer.concat([convert('branch'), convert('ecdsa')]);
    expect(await loaded({ cert, key: clean.ecdsa.key })).toEqual(clean.ecdsa);
    await expectTrustAndRevocation(convert('ca'), { crl: openssl('crl -in branch.crl -outform DER') });
  });

  it.each(['PEM', 'DER'])('reads PKCS#7 bundles in %s', async (form) => {
    for (const [keyType, expected] of Object.entries(clean)) {
      const cert = openssl(`crl2pkcs7 -nocrl -certfile ca.crt -certfile ${keyType}.crt -outform ${form}`);
      expect(await loaded({ cert, key: expected.key })).toEqual(expected);
    }
    await expectTrustAndRevocation(openssl(`crl2pkcs7 -in branch.crl -certfile ca.crt -outform ${form}`));
  });

  it('reads the output of openssl pkcs12, with its Bag Attributes', async () => {
    write('a.p12', pkcs12('rsa', 'word', ' -name alice'));
    const cert = openssl('pkcs12 -in a.p12 -passin pass:word -passout pass:other');
    expect(await loaded({ cert, passphrase: 'other' })).toEqual(clean.rsa);
  });

  it.each([
    '',
    ' -legacy',
    ' -legacy -keypbe AES-128-CBC -macalg sha512',
    ' -keypbe NONE -certpbe NONE',
    ' -nomac',
    ' -nomaciter -noiter',
  ])('reads PKCS#12 from openssl pkcs12 -export%s', async (flags) => {
    for (const [keyType, passphrase] of [
      ['rsa', 'word'],
      ['ecdsa', 'pä€語🔑'],
      ['ed25519', ''],
    ]) {
      const file = pkcs12(keyType, passphrase, flags);
      expect(await loaded({ pkcs12: file, passphrase })).toEqual(clean[keyType]);
      const error = await failureOf(loaded({ pkcs12: write('b.p12', file), passphrase: 'wrong' }));
      expect(error).toMatchObject({ reason: 'passphrase-wrong', message: expect.stringContaining('b.p12') });
    }
  });

  it.each(['RSA-PSS', 'ED448', 'EC -pkeyopt ec_paramgen_curve:P-521'])('reads a key of type %s', async (key) => {
    const { pem, keyFile } = certify({ key });
    expect((await loaded({ cert: pem, key: path(keyFile) })).cert).toBe(pem);
  });

  it('refuses a key that TLS cannot use', async () => {
    const { pem, keyFile } = certify({ key: 'RSA -pkeyopt rsa_keygen_bits:512' });
    await expect(loaded({ cert: pem, key: path(keyFile) })).rejects.toMatchObject({ reason: 'weak-key' });
  });

  it('needs no passphrase for an empty one, asks for any other, and takes PKCS#12 as base64 or as cert', async () => {
    expect(await loaded({ pkcs12: base64(pkcs12('ecdsa', '')) })).toEqual(clean.ecdsa);
    expect(await loaded({ cert: pkcs12('ecdsa', 'word'), passphrase: 'word' })).toEqual(clean.ecdsa);
    await expect(loaded({ pkcs12: pkcs12('ecdsa', 'word') })).rejects.toMatchObject({ reason: 'passphrase-missing' });
  });

  it.each([
    ['a request', () => openssl('req -new -key rsa.key -subj /CN=x'), 'certificate-missing', 'certificate request'],
    [
      'a request in DER',
      () => openssl('req -new -key rsa.key -subj /CN=x -outform DER'),
      'certificate-missing',
      'request',
    ],
    ['a public key', () => openssl('pkey -in rsa.key -pubout'), 'certificate-missing', 'a public key'],
    ['half a PKCS#12 file', () => pkcs12('rsa', '').subarray(0, 999), 'file-damaged', 'cut short'],
    ['a rare cipher', () => pkcs12('rsa', '', ' -certpbe CAMELLIA-128-CBC'), 'unsupported-format', 'openssl pkcs12'],
  ])('says what is wrong with %s', async (_, make, reason, words) => {
    const error = await failureOf(loaded({ cert: make(), key: clean.rsa.key }));
    expect(error).toMatchObject({ reason, message: expect.stringContaining(words) });
  });

  describeWith('keytool', works('keytool', '-help'), 'and by keytool', () => {
    const keytool = (words) => run('keytool', `-J-XX:TieredStopAtLevel=1 ${words} -noprompt`);
    const convert = (keyType, name, flags) => {
      write('from.p12', pkcs12(keyType, 'changeit'));
      keytool(
        `-importkeystore -srckeystore from.p12 -srcstorepass changeit -destkeystore ${name} -deststorepass changeit ${flags}`,
      );
      return { pkcs12: path(name), passphrase: 'changeit' };
    };

    it.each([
      ['rsa', '-deststoretype pkcs12'],
      ['ecdsa', '-deststoretype pkcs12 -J-Dkeystore.pkcs12.legacy'],
    ])('reads a key store with an %s key (%s)', async (keyType, flags) => {
      expect(await loaded(convert(keyType, `${keyType}-java.p12`, flags))).toEqual(clean[keyType]);
    });

    it('reads a trust store', async () => {
      keytool('-importcert -file ca.crt -keystore trust.p12 -storetype pkcs12 -storepass changeit');
      await expectTrustAndRevocation(readFileSync(path('trust.p12')), { crl, passphrase: 'changeit' });
    });

    it('says how to convert a JKS file', async () => {
      await expect(loaded(convert('ecdsa', 'old.jks', '-deststoretype jks'))).rejects.toThrow(
        'keytool -importkeystore',
      );
    });
  });
});
