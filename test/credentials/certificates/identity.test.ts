import { createPrivateKey } from 'node:crypto';
import { pathToFileURL } from 'node:url';
import { inspect } from 'node:util';
import fc from 'fast-check';
import { loadIdentity, RemoteError } from 'securecall';
import { createTestPki } from 'securecall/testing';
import { describe, expect, it } from 'vitest';
import { DAY, failureOf, pemsIn, workshop } from './workshop.js';

const { path, write } = workshop();
const pki = await createTestPki();
const lower = await (await pki.intermediate('Upper')).intermediate('Lower');
const [alice, bob] = [await lower.issue('alice'), await pki.issue('bob')];
const [cert, key] = [write('alice.crt', alice.cert), write('alice.key', alice.key)];
const locked = createPrivateKey(alice.key).export({
  type: 'pkcs8',
  format: 'pem',
  cipher: 'aes-256-cbc',
  passphrase: 'sésame',
});
const secretLine = alice.key.split('\n')[2];
const secretOf = (pem) => createPrivateKey(pem).export({ format: 'jwk' }).d;
const load = (options) => loadIdentity({ watch: false, ...options });

describe('loadIdentity', () => {
  it.each([
    ['paths', { cert, key }],
    ['file URLs', { cert: pathToFileURL(cert), key: pathToFileURL(key).href }],
    ['text', alice],
    ['bytes', { cert: new TextEncoder().encode(alice.cert), key: Buffer.from(alice.key) }],
    ['one file with both', { cert: write('both.pem', alice.key + alice.cert) }],
    ['an encrypted key', { cert, key: locked, passphrase: 'sésame' }],
    ['a passphrase typed with a separate accent', { cert, key: locked, passphrase: 'se\u0301same' }],
  ])('takes %s', async (_, options) => {
    const identity = await load(options);
    expect(identity.principals).toEqual(['x500:CN=alice,O=Dev', 'spiffe://dev.test/alice', 'dns:localhost']);
    expect([identity.current.certPem, identity.current.keyPem]).toEqual([alice.cert, alice.key]);
  });

  it('finds the leaf and orders the chain, whatever the order and with repeats', async () => {
    const pems = [...pemsIn(alice.cert), ...pemsIn(lower.caPem), bob.cert];
    await fc.assert(
      fc.asyncProperty(fc.shuffledSubarray(pems, { minLength: pems.length }), async (shuffled) => {
        expect((await load({ cert: shuffled.join(''), key })).current.certPem).toBe(alice.cert);
      }),
      { numRuns: 20 },
    );
  });

  const [leaf, , upper] = pemsIn(alice.cert);
  const dated = async (options) => {
    const issued = await pki.issue('old', options);
    return { cert: write('dated.crt', issued.cert), key: issued.key };
  };
  it.each([
    [
      'certificate-expired',
      () => dated({ notAfter: 1e12 }),
      /dated.crt.*"CN=old,O=Dev" expired at 2001-09-09T01:46:40Z/,
    ],
    ['certificate-not-yet-valid', () => dated({ notBefore: Date.now() + DAY }), /dated.crt.*not valid until/],
    ['certificate-expired', async () => (await pki.intermediate('Past', { notAfter: 1e12 })).issue('x'), /CN=Past/],
    ['key-mismatch', () => ({ cert, key: write('bob.key', bob.key) }), /bob.key.*does not match.*alice.crt/],
    ['arguments-swapped', () => ({ cert: key, key: cert }), /alice.key" holds the key.*alice.crt" the certificate/],
    ['passphrase-missing', () => ({ cert, key: write('locked.key', locked) }), /locked.key" is encrypted/],
    ['passphrase-wrong', () => ({ cert, key: write('locked.key', locked), passphrase: 'x' }), /locked.key" is wrong$/],
    ['passphrase-wrong', () => ({ cert, key: locked, passphrase: 'sésame\n' }), /ends in a line break/],
    ['issuer-missing', () => ({ cert: leaf + upper, key }), /lacks the certificate of "CN=Lower,O=Dev"/],
    ['key-missing', () => ({ cert }), /no private key in .*alice.crt/],
    ['certificate-missing', () => ({ cert: write('empty.crt', ''), key }), /empty.crt": it is empty/],
    ['identity-ambiguous', () => ({ cert: alice.cert + bob.cert + alice.key + bob.key }), /CN=alice.*CN=bob/],
    ['file-damaged', () => ({ cert, key: alice.key.slice(0, 150) }), /the text given as key is cut short/],
    ['key-malformed', () => ({ cert, key: alice.key.replace(/\n.+/, '') }), /is damaged/],
    ['certificate-malformed', () => ({ cert: alice.cert.replace(/\n.+/, ''), key }), /certificate 1 in/],
    ['file-unreadable', () => ({ cert, key: path('absent.key') }), /absent.key" does not exist/],
    ['file-unreadable', () => ({ cert: path(''), key }), /is a folder/],
    ['file-too-large', () => ({ cert: bob.cert.repeat(1001), key }), /more than 1000 certificates/],
    ['file-too-large', () => ({ cert: write('huge.crt', Buffer.alloc(9 << 20)), key }), /huge.crt" is larger/],
  ])('says %s, and where', async (reason, options, message) => {
    const error = await failureOf(load(await options()));
    expect(error).toMatchObject({ code: 'INVALID_CREDENTIAL', reason, message: expect.stringMatching(message) });
    expect(inspect(error)).not.toContain(secretLine);
  });

  it.each([
    ['a passphrase', 'correct.horse'],
    ['a piece of a key', secretLine],
    ['a key as JSON', JSON.stringify(createPrivateKey(alice.key).export({ format: 'jwk' }))],
  ])('does not repeat %s that was given in place of a path', async (_, secret) => {
    const error = await failureOf(load({ cert, key: secret }));
    expect(error.code).toBe('INVALID_CREDENTIAL');
    expect(inspect(error)).not.toContain(secret.slice(-13));
  });

  it.each([
    [{}],
    [{ key }],
    [{ cert, pkcs12: cert }],
    [{ cert: '', key }],
    [{ cert: 7 }],
    [{ cert, key, password: 'x' }],
    [{ cert, key, passphrase: 7 }],
    [{ cert, key, watch: 'no' }],
    [{ cert, key, logger: {} }],
    [{ cert: new URL('https://localhost/alice.crt') }],
  ])('refuses bad options (%#)', async (options) => {
    await expect(load(options)).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' });
  });

  it('gives a typed error or the same key for any damage to a file', async () => {
    const whole = Buffer.from(bob.cert + bob.key);
    await fc.assert(
      fc.asyncProperty(fc.nat(whole.length - 1), fc.nat(255), fc.boolean(), async (at, byte, cut) => {
        const damaged = cut ? whole.subarray(0, at) : whole.with(at, byte);
        const result = await load({ cert: damaged }).catch((error) => error);
        if (result instanceof Error) expect(result).toBeInstanceOf(RemoteError);
        else expect(secretOf(result.current.keyPem)).toBe(secretOf(bob.key));
      }),
    );
  });

  it('never shows the key or passphrase when printed', async () => {
    const identity = await load({ cert, key: locked, passphrase: 'sésame' });
    const shown = [identity, identity.current].flatMap((value) => [
      inspect(value, { depth: 9 }),
      JSON.stringify(value),
    ]);
    for (const text of shown) {
      expect(text).toContain('spiffe://dev.test/alice');
      expect(text).not.toMatch(/PRIVATE|sésame/);
    }
  });
});
