import { loadTrust } from 'securecall';
import { describe, expect, it } from 'vitest';
import { ca, certificate, extension, leaf } from './mint.js';
import { failureOf, peerFrom, reasonOf } from './workshop.js';

const root = ca(undefined, 'Root');
const trust = await loadTrust(root.pem);
const basic = (hex) => extension('2.5.29.19', Buffer.from(hex, 'hex'), true);
const usage = (hex) => extension('2.5.29.15', Buffer.from(hex, 'hex'), true);
const IS_CA = basic('30030101ff');

/** The verdict on a grant's signer, whose issuer has these extensions. No handshake has judged such a chain. */
const verdictUnder = (...extensions) =>
  reasonOf(trust.validate(peerFrom(leaf(certificate(root, 'Issuer', extensions), 'alice').chain), Date.now()));

describe('the basic constraints and the key usage of an issuer', () => {
  it.each([
    ['cA with any value but zero', 'ok', [basic('3003010101')]],
    ['a path length of zero', 'ok', [basic('30060101ff020100')]],
    ['keyCertSign in the last bit that is used', 'ok', [IS_CA, usage('03020204')]],
    ['keyCertSign before a second byte', 'ok', [IS_CA, usage('0303070480')]],
    ['no cA', 'issuer-not-ca', [basic('3000')]],
    ['cA written out as false', 'issuer-not-ca', [basic('3003010100')]],
    ['a path length alone', 'issuer-not-ca', [basic('3003020101')]],
    ['keyCertSign among the unused bits', 'key-usage', [IS_CA, usage('03020384')]],
    ['its bit in the second byte', 'key-usage', [IS_CA, usage('0303008004')]],
    ['no usage', 'key-usage', [IS_CA, usage('030100')]],
    ['a cA of two bytes, which OpenSSL cannot read', 'certificate-untrusted', [basic('30040102ffff')]],
    ['a negative path length', 'certificate-untrusted', [basic('30060101ff0201ff')]],
  ])('with %s give %s', (_, reason, extensions) => expect(verdictUnder(...extensions)).toBe(reason));

  it.each([
    ['an empty value', 'zero length', [basic('')]],
    ['a bare boolean', 'expected a constructed value', [basic('0101ff')]],
    ['a set for the sequence', 'unknown fields', [basic('31030101ff')]],
    ['fields in the wrong order', 'unknown fields', [basic('30060201000101ff')]],
    ['a second cA', 'unknown fields', [basic('30060101000101ff')]],
    ['an empty cA', 'is empty', [basic('30020100')]],
    ['an empty path length', 'is empty', [basic('30050101ff0200')]],
    ['a length past the end', 'End of input', [basic('30060101ff')]],
    ['bytes after the value', 'bytes follow', [basic('300030030101ff')]],
    ['the extension twice', 'appears twice', [basic('3000'), IS_CA]],
    ['a usage that is an octet string', 'not a bit string', [IS_CA, usage('04020004')]],
    ['a usage in pieces', 'expected a primitive value', [IS_CA, usage('230403020004')]],
    ['eight unused bits', 'Unused bits', [IS_CA, usage('03020804')]],
  ])('with %s are refused, from a peer and from a file', async (_, cause, extensions) => {
    const malformed = { code: 'INVALID_CREDENTIAL', reason: 'certificate-malformed' };
    expect(() => verdictUnder(...extensions)).toThrow(expect.objectContaining(malformed));
    const error = await failureOf(loadTrust(certificate(undefined, 'Root', extensions).pem));
    expect(error).toMatchObject({ ...malformed, message: expect.stringContaining(cause) });
  });
});
