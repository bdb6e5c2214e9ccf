import { execFileSync } from 'node:child_process';
import { generateKeyPairSync } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { decodeProtectedHeader } from 'jose';
import { loadIdentity, loadTrust } from 'securecall';
import { createTestIssuer, createTestPki } from 'securecall/testing';
import { describe, expect, it, onTestFinished } from 'vitest';
import { namesDelegate } from '../../../src/credentials/grants/grant.js';
import { signGrant } from '../../../src/credentials/grants/sign.js';
import { verifyGrant } from '../../../src/credentials/grants/verify.js';
import { describeWith, works } from '../../support/programs.js';
import { base64url, failure } from '../tokens/fixtures.js';
import { alice, gateway, handMade, mallory, material, middle, MINUTE, now, pki, terms, verify } from './fixtures.js';

const DAY = 24 * 60 * MINUTE;

async function refusal(chain, ...rest) {
  const error = await failure(verify(chain, ...rest));
  expect(error).toMatchObject({ code: 'UNAUTHENTICATED', outcome: 'not-run' });
  return error;
}
const reasonFor = async (chain, ...rest) => (await refusal(chain, ...rest)).reason;

describe('a grant', () => {
  it.each([
    ['rsa', 'PS256'],
    ['ecdsa', 'ES256'],
    ['ed25519', 'EdDSA'],
  ])('signed with an %s key proves who gave what to whom', async (keyType, alg) => {
    const signer = await material('carol', keyType);
    const given = terms(gateway, { servers: ['spiffe://dev.test/ledger/*'], methods: ['post'], hops: 2 });
    const chain = await signGrant(signer, given);
    expect(decodeProtectedHeader(chain[0]).alg).toBe(alg);
    expect(await verify(chain, Date.now())).toEqual({
      ...given,
      chain,
      principals: signer.principals,
      signers: [expect.objectContaining({ thumbprint: signer.thumbprint })],
      ids: [expect.any(String)],
    });
  });

  it('can be made from the written format alone', async () => {
    const first = await handMade(alice, gateway, { claims: { hops: 1 } });
    const grant = await verify([first, await handMade(gateway, middle, { parent: first })]);
    expect(grant).toMatchObject({ principals: alice.principals, delegate: middle.principals, servers: undefined });
  });

  it('ends at the very millisecond, and may be verified before it begins', async () => {
    const chain = await signGrant(alice, terms(gateway, { notBefore: now + 0.2, notAfter: now + 1234.9 }));
    expect(await verify(chain)).toMatchObject({ notBefore: now + 1, notAfter: now + 1234 });
    await verify(chain, now + 1233);
    expect(await reasonFor(chain, now + 1234)).toBe('grant-expired');
    await verify(chain, now + 1733, 500);
    expect((await refusal(chain, now + 1734, 500)).message).toContain('ended 0.5 s ago');
  });

  it('names a delegate only by all of its names', () => {
    expect(namesDelegate(['dns:a', 'dns:b'], ['dns:b', 'dns:c', 'dns:a'])).toBe(true);
    expect(namesDelegate(['dns:a', 'dns:localhost'], ['dns:b', 'dns:localhost'])).toBe(false);
    expect(namesDelegate([], ['dns:a'])).toBe(false);
  });

  it.each([
    [{ notAfter: now + DAY + 1 }, '24 hours'],
    [{ notAfter: now }, 'end after it starts'],
    [{ notAfter: NaN }, 'window'],
    [{ hops: 8 }, 'hops'],
    [{ delegate: [] }, 'delegate'],
    [{ methods: [] }, 'methods'],
    [{ servers: ['ledger'] }, 'bad principal'],
    [{ methods: Array(100).fill('m'.repeat(2000)) }, 'characters long'],
  ])('is not signed on terms that no server would accept (%#)', async (change, words) => {
    expect(await failure(signGrant(alice, terms(gateway, change)))).toMatchObject({
      code: 'INVALID_ARGUMENT',
      message: expect.stringContaining(words),
    });
  });

  it('is not signed with a key that has no algorithm', async () => {
    const { privateKey } = generateKeyPairSync('ed448');
    expect((await failure(signGrant({ ...alice, privateKey }, terms(gateway)))).reason).toBe('grant-key-type');
  });
});

describe('a further hop', () => {
  const scope = { servers: ['spiffe://dev.test/ledger/*', 'dns:Archive.test'], methods: ['post', 'read'] };
  const parentGrant = async (change = {}) =>
    verify(await signGrant(alice, terms(gateway, { ...scope, hops: 2, ...change })));

  it('is cut down to what its parent allows', async () => {
    const greedy = terms(middle, {
      notBefore: 0,
      notAfter: Infinity,
      servers: ['SPIFFE://dev.test/*', 'dns:ARCHIVE.test', 'dns:other.test'],
      methods: ['read', 'erase'],
      hops: Infinity,
    });
    const grant = await verify(await signGrant(gateway, greedy, await parentGrant()));
    expect(grant).toMatchObject({
      ...terms(middle, { servers: ['dns:archive.test', 'spiffe://dev.test/ledger/*'], methods: ['read'], hops: 1 }),
      principals: alice.principals,
      signers: [{ thumbprint: alice.thumbprint }, { thumbprint: gateway.thumbprint }],
    });
    expect(new Set(grant.ids).size).toBe(2);
  });

  it('can be taken seven times and no more', async () => {
    let grant = await parentGrant({ hops: 7 });
    for (let hop = 0; hop < 7; hop++)
      grant = await verify(await signGrant(gateway, terms(gateway, { hops: 7 }), grant));
    expect(grant).toMatchObject({ methods: scope.methods, hops: 0 });
    expect((await failure(signGrant(gateway, terms(middle), grant))).reason).toBe('grant-no-hops');
  });

  it.each([
    ['by another', mallory, {}, 'grant-wrong-delegate'],
    ['for a later time', gateway, { notBefore: now + 5 * MINUTE, notAfter: now + DAY }, 'grant-expired'],
    ['for other servers', gateway, { servers: ['dns:other.test'] }, 'grant-widened'],
    ['for other methods', gateway, { methods: ['erase'] }, 'grant-widened'],
  ])('is not signed %s', async (_, signer, change, reason) => {
    expect((await failure(signGrant(signer, terms(middle, change), await parentGrant()))).reason).toBe(reason);
  });

  it.each([
    [{ nbf: (now - 1) / 1000 }, 'starts earlier'],
    [{ exp: (now + 5 * MINUTE + 1) / 1000 }, 'ends later'],
    [{ servers: undefined }, 'more servers'],
    [{ servers: ['spiffe://dev.test/*'] }, 'more servers'],
    [{ servers: ['spiffe://dev.test/ledger2'] }, 'more servers'],
    [{ servers: ['spiffe://dev.test/ledger/../vault'] }, 'more servers'],
    [{ methods: undefined }, 'more methods'],
    [{ methods: ['post', 'erase'] }, 'more methods'],
    [{ hops: 2 }, 'hops'],
  ])('is refused if it widens its parent (%#)', async (change, words) => {
    const [parent] = (await parentGrant()).chain;
    const link = await handMade(gateway, middle, { parent, claims: { ...scope, ...change } });
    expect(await refusal([parent, link])).toMatchObject({
      reason: 'grant-widened',
      message: expect.stringContaining(words),
    });
  });

  it('is refused without leave, or from anyone but the delegate', async () => {
    const [last, open] = [await handMade(alice, gateway), await handMade(alice, gateway, { claims: { hops: 1 } })];
    expect(await reasonFor([last, await handMade(gateway, middle, { parent: last })])).toBe('grant-no-hops');
    expect(await reasonFor([open, await handMade(mallory, middle, { parent: open })])).toBe('grant-wrong-delegate');
  });

  it('holds only in its own place in its own chain', async () => {
    const [parent, link] = await signGrant(gateway, terms(middle), await parentGrant());
    const other = await handMade(mallory, gateway, { claims: { hops: 2 } });
    const ownGrant = await handMade(gateway, middle);
    for (const chain of [[link], [link, parent], [other, link], [parent, link, link], [other, ownGrant]]) {
      expect(await reasonFor(chain)).toBe('grant-altered');
    }
  });
});

describe('a server refuses a grant', () => {
  it('whose terms or signer were swapped', async () => {
    const parts = async (...args) => (await handMade(...args)).split('.');
    const [real, forged] = [await parts(alice, gateway), await parts(mallory, mallory)];
    expect(await reasonFor([[real[0], forged[1], real[2]].join('.')])).toBe('grant-altered');
    expect(await reasonFor([[real[0], forged[1], forged[2]].join('.')])).toBe('grant-altered');
    expect(await reasonFor([[real[0], real[1], ''].join('.')])).toBe('grant-altered');
  });

  it('from under another root, also at a further hop, and also if another server took it', async () => {
    const foreign = await createTestPki();
    const stranger = (await foreign.identity('gateway')).current;
    const chain = await signGrant(stranger, terms(middle));
    const at = Date.now();
    await verifyGrant(chain, foreign.trust, at, 0);
    expect(await reasonFor(chain, at)).toBe('grant-untrusted');
    const parent = await handMade(alice, stranger, { claims: { hops: 1 } });
    expect(await reasonFor([parent, await handMade(stranger, middle, { parent })], at)).toBe('grant-untrusted');
  });

  it('once its signer under an intermediate is revoked', async () => {
    const root = await createTestPki();
    const branch = await root.intermediate();
    const carol = await branch.identity('carol');
    const chain = await signGrant(carol.current, terms(gateway));
    expect(decodeProtectedHeader(chain[0]).x5c).toHaveLength(2);
    expect((await verifyGrant(chain, root.trust, Date.now(), 0)).principals).toEqual(carol.principals);
    const trust = await loadTrust(root.caPem, { crl: await branch.crl([carol]) });
    expect(await failure(verifyGrant(chain, trust, Date.now(), 0))).toMatchObject({
      reason: 'grant-untrusted',
      message: expect.stringContaining('revoked'),
    });
  });

  it('signed with a certificate that is only for servers', async () => {
    const { current } = await pki.identity('site', { usage: 'server' });
    expect(await reasonFor(await signGrant(current, terms(gateway)), Date.now())).toBe('grant-untrusted');
  });

  it('that has outlived its certificate', async () => {
    const window = { notBefore: alice.notAfter - MINUTE, notAfter: alice.notAfter + MINUTE };
    expect(await refusal(await signGrant(alice, terms(gateway, window)), alice.notAfter + 1)).toMatchObject({
      reason: 'grant-untrusted',
      message: expect.stringContaining('expired'),
    });
  });

  it.each([
    [{ claims: { v: 2 } }, 'version'],
    [{ claims: { v: undefined } }, 'version'],
    [{ claims: { maxAmount: 10 } }, '"maxAmount"'],
    [{ claims: { sub: 'root' } }, '"sub"'],
    [{ claims: { exp: undefined } }, 'exp'],
    [{ claims: { exp: (now + DAY + 1) / 1000 } }, '24 hours'],
    [{ claims: { jti: '' } }, 'jti'],
    [{ claims: { hops: 0.5 } }, 'hops'],
    [{ claims: { delegate: [] } }, 'delegate'],
    [{ claims: { servers: null } }, 'servers'],
    [{ claims: { servers: ['*'] } }, 'bad principal'],
    [{ claims: { methods: 'post' } }, 'methods'],
    [{ claims: { methods: Array(257).fill('post') } }, '256'],
    [{ payload: '{"v":1,"__proto__":{"hops":7}}' }, '"__proto__"'],
    [{ payload: '[]' }, 'JSON object'],
    [{ payload: Buffer.from('{"delegate":["dns:ü"]}', 'latin1') }, 'JSON object'],
    [{ header: { typ: 'JWT' } }, 'type'],
    [{ header: { kid: 'one' } }, '"kid"'],
    [{ header: { x5c: undefined } }, 'x5c'],
    [{ header: { x5c: [] } }, 'x5c'],
    [{ header: { x5c: ['AAAA'] } }, 'x5c'],
  ])('that it does not wholly understand (%#)', async (options, words) => {
    expect(await refusal([await handMade(alice, gateway, options)])).toMatchObject({
      reason: 'grant-malformed',
      message: expect.stringContaining(words),
    });
  });

  it.each(['none', 'HS256', 'ES384'])('that chooses the algorithm %s', async (alg) => {
    const link = await handMade(alice, gateway);
    const header = base64url({ ...decodeProtectedHeader(link), alg });
    expect(await reasonFor([link.replace(/^[^.]+/, header)])).toBe('grant-malformed');
  });

  it('that is a token, no list, or past the limits', async () => {
    const link = await handMade(alice, gateway);
    const token = await (await createTestIssuer()).token('alice');
    for (const chain of [[token], link, [], [7], Array(1), Array(9).fill(link), Array(2 ** 32 - 1)]) {
      expect(await reasonFor(chain)).toBe('grant-malformed');
    }
    expect((await refusal([link + 'A'.repeat(128 * 1024)])).message).toContain('131072');
  });
});

describeWith('openssl', works('openssl', 'version'), 'with certificates from openssl', () => {
  it.each([
    ['P-384', 'ES384'],
    ['P-521', 'ES512'],
  ])('a %s key signs with %s', async (curve, alg) => {
    const cwd = mkdtempSync(join(tmpdir(), 'grants-'));
    onTestFinished(() => rmSync(cwd, { recursive: true }));
    function issue(name, more) {
      const key = `-newkey ec -pkeyopt ec_paramgen_curve:${curve} -nodes -keyout ${name}.key`;
      const command = `req -x509 ${key} -subj /CN=${name} -out ${name}.crt -addext ${more}`;
      execFileSync('openssl', command.split(' '), { cwd, stdio: 'ignore' });
    }
    issue('ca', 'keyUsage=keyCertSign');
    issue('carol', 'basicConstraints=CA:FALSE -CA ca.crt -CAkey ca.key');
    const carol = await loadIdentity({ cert: join(cwd, 'carol.crt'), key: join(cwd, 'carol.key'), watch: false });
    const trust = await loadTrust(join(cwd, 'ca.crt'), { watch: false });
    const chain = await signGrant(carol.current, terms(gateway));
    expect(decodeProtectedHeader(chain[0]).alg).toBe(alg);
    expect((await verifyGrant(chain, trust, Date.now(), 0)).principals).toEqual(['x500:CN=carol']);
  });
});
