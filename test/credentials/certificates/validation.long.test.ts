import fc from 'fast-check';
import { loadTrust } from 'securecall';
import { expect, it } from 'vitest';
import { describeWith } from '../../support/programs.js';
import { CA, DAY, hasOpenssl, peerFrom, reasonOf, workshop } from './workshop.js';

const { certify, revoke, opensslAccepts } = workshop();
const LEAF = ['basicConstraints=CA:FALSE'];
const rsa = (bits) => `RSA -pkeyopt rsa_keygen_bits:${bits}`;
const pathLength = (length) => ({ extensions: [`basicConstraints=critical,CA:TRUE,pathlen:${length}`] });
const leafWith = (...extensions) => ({ extensions: [...LEAF, ...extensions] });
const caWith = (...extensions) => ({ extensions: [...CA, ...extensions] });
const constrained = (constraint, names, subject = undefined) => [
  {},
  caWith(`nameConstraints=critical,${constraint}`, '[dev]', 'O=dev'),
  { ...leafWith(...(names ? [`subjectAltName=${names}`] : [])), subject },
];

/** Issues from the root down, and gives the chain from the leaf up. */
function chainOf(descriptions) {
  const chain = [];
  for (const [index, description] of descriptions.entries()) {
    const extensions = index === descriptions.length - 1 ? LEAF : CA;
    chain.unshift(certify({ extensions, issuer: chain[0], ...description }));
  }
  return chain;
}

async function judge(chain, { daysLater = 0, crls = [] } = {}) {
  const trust = await loadTrust(chain.at(-1).pem, { crl: crls });
  const peer = peerFrom(...chain.slice(0, Math.max(chain.length - 1, 1)).map(({ pem }) => pem));
  const at = Date.now() + daysLater * DAY;
  return {
    strict: reasonOf(trust.validate(peer, at)),
    standing: reasonOf(trust.standingOf(peer, at)),
    openssl: opensslAccepts(chain, at, crls),
  };
}

const ACCEPTED = {
  'a leaf under its root': [{}, {}],
  'RSA, Ed25519 and P-384 keys in one chain': [
    { key: rsa(2048) },
    { key: 'ED25519', args: ['-sigopt', 'rsa_padding_mode:pss'] },
    { key: 'EC -pkeyopt ec_paramgen_curve:P-384' },
  ],
  'a self-signed certificate that is itself trusted': [{}],
  'a root without extensions': [{ extensions: [] }, {}],
  'as many CAs as the path length allows': [pathLength(1), pathLength(0), {}],
  "a CA's new key under its old one, past the path length": [
    { ...pathLength(0), subject: '/CN=Root' },
    { subject: '/CN=Root' },
    {},
  ],
  'an unknown extension that is not critical': [{}, leafWith('1.2.3.4=ASN1:NULL')],
  'critical certificate policies': [{}, leafWith('certificatePolicies=critical,1.2.3')],
  'policy constraints': [{}, caWith('policyConstraints=inhibitPolicyMapping:0'), {}],
  'stated usages that fit': [
    {},
    caWith('extendedKeyUsage=clientAuth'),
    leafWith('keyUsage=critical,digitalSignature', 'extendedKeyUsage=critical,clientAuth', 'nsCertType=client'),
  ],
  'DNS names in a permitted domain': constrained('permitted;DNS:a.test', 'DNS:a.test,DNS:X.A.test,DNS:*.a.test'),
  'a name of a form that is not constrained': constrained('permitted;DNS:a.test', 'URI:spiffe://b.test/x'),
  'a permitted mailbox': constrained('permitted;email:al@a.test', 'email:al@A.test'),
  'a mailbox below a permitted domain': constrained('permitted;email:.a.test', 'email:al@x.a.test'),
  'a SPIFFE name in the permitted trust domain': constrained('permitted;URI:a.test', 'URI:spiffe://a.test/x'),
  'an address in a permitted network': constrained('permitted;IP:10.0.0.0/255.0.0.0', 'IP:10.1.2.3'),
  'a subject below a permitted name, in another case': constrained('permitted;dirName:dev', undefined, '/O=DEV/CN=x'),
};

const REFUSED = {
  'a leaf used as a CA': ['issuer-not-ca', [{}, { extensions: LEAF }, {}]],
  'an intermediate without extensions': ['issuer-not-ca', [{}, { extensions: [] }, {}]],
  'a trusted certificate that is no CA, used as one': ['issuer-not-ca', [{ extensions: LEAF }, {}]],
  'more CAs than the root allows': ['path-too-long', [pathLength(0), {}, {}]],
  'more CAs than an intermediate allows': ['path-too-long', [{}, pathLength(1), {}, {}, {}]],
  'a CA whose key may not sign certificates': ['key-usage', [{}, { extensions: [CA[0], 'keyUsage=cRLSign'] }, {}]],
  'a key that may not sign': ['key-usage', [{}, leafWith('keyUsage=keyEncipherment')]],
  "a server's certificate": ['key-usage', [{}, leafWith('extendedKeyUsage=serverAuth')]],
  "a server's certificate by its Netscape type": ['key-usage', [{}, leafWith('nsCertType=server')]],
  'a CA for servers only': ['key-usage', [{}, caWith('extendedKeyUsage=serverAuth'), {}]],
  'an unknown critical extension': ['unknown-critical-extension', [{}, leafWith('1.2.3.4=critical,ASN1:NULL')]],
  'the same in the root': ['unknown-critical-extension', [caWith('1.2.3.4=critical,ASN1:NULL'), {}]],
  'addresses that the issuer does not hold': [
    'unknown-critical-extension',
    [caWith('sbgp-ipAddrBlock=IPv4:10.0.0.0/8'), leafWith('sbgp-ipAddrBlock=IPv4:11.0.0.0/8')],
  ],
  'an extension that OpenSSL cannot read': ['certificate-untrusted', [{}, leafWith('2.5.29.31=ASN1:NULL')]],
  'a short RSA key': ['weak-key', [{}, { key: rsa(1024) }]],
  'a short RSA key in the root': ['weak-key', [{ key: rsa(1024) }, {}]],
  'a curve given by its parameters': [
    'weak-key',
    [{}, { key: 'EC -pkeyopt ec_paramgen_curve:P-256 -pkeyopt ec_param_enc:explicit' }],
  ],
  'a SHA-1 signature': ['weak-signature', [{}, { args: ['-sha1'] }]],
};

const OUTSIDE_CONSTRAINTS = {
  'a DNS name that only ends like the domain': constrained('permitted;DNS:a.test', 'DNS:xa.test'),
  'one bad DNS name among good ones': constrained('permitted;DNS:a.test', 'DNS:a.test,DNS:b.test'),
  'an excluded DNS name': constrained('permitted;DNS:a.test,excluded;DNS:x.a.test', 'DNS:y.X.a.test'),
  'a host name in the common name': constrained('permitted;DNS:a.test', undefined, '/CN=b.test'),
  'another mailbox': constrained('permitted;email:al@a.test', 'email:Al@a.test'),
  'a mailbox on a subdomain': constrained('permitted;email:a.test', 'email:al@x.a.test'),
  'a mailbox in the subject': constrained('permitted;email:a.test', undefined, '/CN=x/emailAddress=al@b.test'),
  'an international mailbox': constrained('permitted;email:a.test', 'otherName:1.3.6.1.5.5.7.8.9;UTF8:al@b.test'),
  'another trust domain': constrained('permitted;URI:a.test', 'URI:spiffe://b.test/a.test'),
  'a subdomain of the trust domain': constrained('permitted;URI:a.test', 'URI:spiffe://x.a.test/x'),
  'a URI without a host': constrained('excluded;URI:a.test', 'URI:urn:x'),
  'an address in another network': constrained('permitted;IP:10.0.0.0/255.0.0.0', 'IP:11.0.0.1'),
  'an address outside a mask with gaps': constrained('permitted;IP:10.0.0.1/255.0.0.255', 'IP:10.0.0.2'),
  'an IPv6 address where only IPv4 is permitted': constrained('permitted;IP:0.0.0.0/0.0.0.0', 'IP:::1'),
  'a subject of another organization': constrained('permitted;dirName:dev', undefined, '/O=Devil/CN=x'),
  'an excluded subject': constrained('excluded;dirName:dev', undefined, '/O= Dev/CN=x'),
  'a constrained form that is not evaluated': constrained('permitted;RID:1.2.3', 'RID:1.2.3'),
  "an intermediate's name, under constraints in the root": [
    caWith('nameConstraints=permitted;DNS:a.test'),
    caWith('subjectAltName=DNS:b.test'),
    {},
  ],
};

const ONLY_IN_HANDSHAKES = {
  'a required policy that is missing': [
    'certificate-policy',
    [{}, caWith('policyConstraints=requireExplicitPolicy:0'), {}],
  ],
  'a root without basic constraints': ['issuer-not-ca', [{ extensions: ['keyUsage=keyCertSign'] }, {}]],
  'a key for key agreement': ['key-usage', [{}, leafWith('keyUsage=keyAgreement')]],
  'a rare curve': ['weak-key', [{}, { key: 'EC -pkeyopt ec_paramgen_curve:secp256k1' }]],
  'a DNS name with a final dot': ['name-constraint', constrained('excluded;DNS:a.test', 'DNS:a.test.')],
};

describeWith('openssl', hasOpenssl, 'path validation, beside openssl verify', () => {
  it.each(Object.entries(ACCEPTED))('accepts %s', async (_, descriptions) => {
    expect(await judge(chainOf(descriptions))).toEqual({ strict: 'ok', standing: 'ok', openssl: true });
  });

  it.each(Object.entries(REFUSED))('refuses %s', async (_, [reason, descriptions]) => {
    expect(await judge(chainOf(descriptions))).toMatchObject({ strict: reason, openssl: false });
  });

  it.each(Object.entries(OUTSIDE_CONSTRAINTS))('under name constraints, refuses %s', async (_, descriptions) => {
    expect(await judge(chainOf(descriptions))).toMatchObject({ strict: 'name-constraint', openssl: false });
  });

  it.each(Object.entries(ONLY_IN_HANDSHAKES))('leaves %s to OpenSSL', async (_, [reason, descriptions]) => {
    expect(await judge(chainOf(descriptions))).toEqual({ strict: reason, standing: 'ok', openssl: true });
  });

  it.each([0, 1, 2])('refuses a chain once certificate %i from the root has expired', async (index) => {
    const chain = chainOf([{}, {}, {}].with(index, { days: 1 }));
    const refused = (reason) => ({ strict: reason, standing: reason, openssl: false });
    expect(await judge(chain, { daysLater: 2 })).toEqual(refused('certificate-expired'));
    expect(await judge(chain, { daysLater: -1 })).toEqual(refused('certificate-not-yet-valid'));
  });

  it.each([
    ['ECDSA', {}, []],
    ['Ed25519', { key: 'ED25519' }, []],
    ['RSA', { key: rsa(2048) }, []],
    ['RSA-PSS', { key: rsa(2048) }, ['-sigopt', 'rsa_padding_mode:pss']],
  ])('refuses what a CRL signed with %s revokes, and all under a stale one', async (_, ca, args) => {
    const chain = chainOf([{}, ca, {}]);
    const [leaf, intermediate, root] = chain;
    const crls = (byIntermediate, byRoot) => [revoke(intermediate, byIntermediate, { args }), revoke(root, byRoot)];
    const verdict = (reason) => ({ strict: reason, standing: reason, openssl: reason === 'ok' });
    // A serial number means nothing in the list of another CA.
    expect(await judge(chain, { crls: crls([intermediate], [leaf]) })).toEqual(verdict('ok'));
    expect(await judge(chain, { crls: crls([leaf], []) })).toEqual(verdict('certificate-revoked'));
    expect(await judge(chain, { crls: crls([], [intermediate]) })).toEqual(verdict('certificate-revoked'));
    expect(await judge(chain, { crls: crls([], []), daysLater: 8 })).toEqual(verdict('crl-expired'));
  });

  it('refuses a certificate that bears the names of the CA and was signed by another key', async () => {
    const extensions = [...CA, 'subjectKeyIdentifier=0102'];
    const [real, impostor] = [1, 2].map(() => certify({ subject: '/CN=Root', extensions }));
    expect(await judge([certify({ issuer: impostor, extensions: LEAF }), real])).toEqual({
      strict: 'certificate-untrusted',
      standing: 'certificate-untrusted',
      openssl: false,
    });
  });

  it('is never laxer than openssl on generated chains, nor stricter after a handshake', async () => {
    const sometimes = (...values) => fc.constantFrom(...values, ...values.map(() => []), []);
    const subtree = fc.constantFrom('DNS:a.test', 'DNS:.a.test', 'URI:a.test', 'URI:.test', 'email:a.test');
    const constraint = fc.tuple(fc.constantFrom('permitted', 'excluded'), subtree).map((parts) => parts.join(';'));
    const name = fc.constantFrom('DNS:a.test', 'DNS:x.a.test', 'DNS:b.test', 'URI:spiffe://a.test/x', 'email:x@a.test');
    const ca = fc.tuple(
      fc.constantFrom('', '', ',pathlen:0', ',pathlen:1').map((limit) => `basicConstraints=CA:TRUE${limit}`),
      sometimes('extendedKeyUsage=clientAuth', 'keyUsage=keyCertSign'),
      fc.array(constraint, { maxLength: 2 }).map((list) => (list.length > 0 ? `nameConstraints=${list}` : [])),
    );
    const leaf = fc.tuple(
      fc.array(name, { minLength: 1, maxLength: 2 }).map((names) => `subjectAltName=${names}`),
      sometimes('keyUsage=digitalSignature', 'extendedKeyUsage=serverAuth'),
    );
    const seen = new Set();
    await fc.assert(
      fc.asyncProperty(fc.array(ca, { minLength: 1, maxLength: 3 }), leaf, async (cas, last) => {
        const chain = chainOf([...cas, last].map((lines) => ({ extensions: lines.flat() })));
        const { strict, standing, openssl } = await judge(chain);
        seen.add(openssl);
        expect(strict === 'ok').toBe(openssl);
        if (openssl) expect(standing).toBe('ok');
      }),
      { numRuns: Math.ceil(fc.readConfigureGlobal().numRuns / 12) },
    );
    expect(seen.size).toBe(2);
  });
});

describeWith('openssl', hasOpenssl, 'a peer that chooses which certificates to show', () => {
  const standing = (trust, ...shown) =>
    reasonOf(trust.standingOf(peerFrom(...shown.map(({ pem }) => pem)), Date.now()));
  const copyOf = (ca, issuer) => certify({ issuer, key: ca, subject: ca.subject, extensions: CA });

  it('cannot get round a revoked intermediate by leaving it out, or by adding another path', async () => {
    const [leaf, intermediate, root] = chainOf([{}, {}, {}]);
    const other = certify({ issuer: root, extensions: CA });
    const trust = await loadTrust(root.pem, { crl: revoke(root, [intermediate]) });
    expect(standing(trust, leaf)).toBe('certificate-untrusted');
    expect(standing(trust, leaf, root)).toBe('certificate-untrusted');
    expect(standing(trust, leaf, copyOf(intermediate, other), other, intermediate)).toBe('certificate-revoked');
  });

  it.each([
    ['a leaf', { extensions: LEAF }, 'certificate-untrusted'],
    ['a CA that may have none below it', pathLength(0), 'certificate-untrusted'],
    ['a CA for other names', caWith('nameConstraints=permitted;DNS:b.test'), 'certificate-untrusted'],
    ['a CA for another usage', caWith('extendedKeyUsage=codeSigning'), 'certificate-untrusted'],
    ['a CA without limits', {}, 'ok'],
  ])('outlives the removal of its root only by a path that holds: %s', async (_, description, expected) => {
    const [leaf, removed] = chainOf([{}, leafWith('subjectAltName=DNS:a.test')]);
    const [own, root] = chainOf([{}, { extensions: CA, ...description }]);
    expect(standing(await loadTrust(root.pem), leaf, removed, copyOf(removed, own), own)).toBe(expected);
  });

  it('is not harmed by an expired cross-signature beside a good path', async () => {
    const [leaf, root] = chainOf([{}, {}]);
    const oldRoot = certify({ extensions: CA, days: 1 });
    const trust = await loadTrust([root.pem, oldRoot.pem]);
    const peer = peerFrom(leaf.pem, copyOf(root, oldRoot).pem);
    expect(reasonOf(trust.validate(peer, Date.now() + 2 * DAY))).toBe('ok');
  });

  it('is refused without a long search when its certificates all name each other', async () => {
    const first = certify({ subject: '/CN=Loop', extensions: CA });
    const loop = Array.from({ length: 9 }, () => copyOf(first, first).pem);
    const trust = await loadTrust(certify({ extensions: CA }).pem);
    expect(trust.validate(peerFrom(first.pem, ...loop), Date.now()).message).toMatch(/too many possible paths/);
  });
});
