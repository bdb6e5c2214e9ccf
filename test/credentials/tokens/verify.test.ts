import { generateKeyPairSync } from 'node:crypto';
import fc from 'fast-check';
import { CompactSign, exportJWK, generateKeyPair, SignJWT } from 'jose';
import { createTestIssuer, createTestPki } from 'securecall/testing';
import { describe, expect, it } from 'vitest';
import { signGrant } from '../../../src/credentials/grants/sign.js';
import { vendorIssuer, VENDORS } from '../../support/vendor-tokens.js';
import { base64url, failure, httpServer, manualClock, verifierFor } from './fixtures.js';

const issuer = await createTestIssuer();
const pki = await createTestPki();

async function refusal(token, jwt = issuer.jwt, context = {}) {
  const error = await failure(verifierFor(jwt, context).verify(token), ...(token?.length > 40 ? [token] : []));
  expect(error).toMatchObject({ code: 'UNAUTHENTICATED', outcome: 'not-run' });
  return error;
}

/** An issuer that signs whatever header and payload text it is given. */
async function rawIssuer() {
  const { privateKey, publicKey } = await generateKeyPair('ES256');
  const jwk = await exportJWK(publicKey);
  const claims = { iss: issuer.issuer, aud: 'test', sub: 'alice', exp: Math.floor(Date.now() / 1000) + 3600 };
  const sign = (header = {}, payload = JSON.stringify(claims)) =>
    new CompactSign(Buffer.from(payload))
      .setProtectedHeader({ alg: 'ES256', ...header })
      .sign(privateKey, { crit: { future: true } });
  return { jwk, claims, sign, jwt: { ...issuer.jwt, jwks: { keys: [jwk] } } };
}

describe('a good token', () => {
  it('proves its issuer and subject', async () => {
    const clock = manualClock();
    const token = await issuer.token('alice', { now: clock.now(), expiresInMs: 1500, claims: { jti: 'one' } });
    expect(await verifierFor(issuer.jwt, { clock }).verify(token)).toEqual({
      principal: 'jwt:https://issuer.test#alice',
      issuer: 'https://issuer.test',
      claims: expect.objectContaining({ sub: 'alice', aud: 'test' }),
      expiresAt: clock.now() + 1500,
      toleranceMs: 0,
      id: 'one',
      actors: [],
    });
  });

  it.each(['RS256', 'PS384', 'ES256', 'ES384', 'ES512', 'EdDSA', 'Ed25519'])(
    'may be signed with %s',
    async (algorithm) => {
      const other = await createTestIssuer({ algorithm });
      const verified = await verifierFor(other.jwt).verify(await other.token('alice'));
      expect(verified.principal).toBe(other.principal('alice'));
    },
  );

  it.each(VENDORS)('is accepted in the shape of %s, and only for its audience', async (name) => {
    const vendor = await vendorIssuer(name);
    expect((await verifierFor(vendor.jwt).verify(await vendor.token())).principal).toBe(vendor.principal);
    expect((await refusal(await vendor.token({ aud: 'account' }), vendor.jwt)).reason).toBe('token-audience');
  });

  it('needs only one of the audiences', async () => {
    const token = await issuer.token('alice', { audience: ['other', 'b'] });
    expect((await verifierFor({ ...issuer.jwt, audience: ['a', 'b'] }).verify(token)).claims.aud).toContain('b');
  });

  it('has claims that one call cannot change for the next', async () => {
    const token = await issuer.token('alice', { claims: { access: { roles: ['reader'] } } });
    const { claims } = await verifierFor(issuer.jwt).verify(token);
    expect(() => claims.access.roles.push('admin')).toThrow(TypeError);
    expect(() => (claims.sub = 'root')).toThrow(TypeError);
  });

  it('is tried against each fitting key when it names none', async () => {
    const [first, second] = [await rawIssuer(), await rawIssuer()];
    const jwt = { ...issuer.jwt, jwks: { keys: [first.jwk, second.jwk] } };
    expect((await verifierFor(jwt).verify(await second.sign())).principal).toBe(issuer.principal('alice'));
    expect((await refusal(await (await rawIssuer()).sign(), jwt)).reason).toBe('token-signature');
  });
});

describe('time', () => {
  it('ends a token at the very millisecond, after a tolerance of 5 s by default', async () => {
    const clock = manualClock();
    const jwt = { ...issuer.jwt, clockToleranceMs: undefined };
    const token = await issuer.token('alice', { now: clock.now(), expiresInMs: 1250 });
    clock.advance(6249);
    expect((await verifierFor(jwt, { clock }).verify(token)).toleranceMs).toBe(5000);
    clock.advance(1);
    expect((await refusal(token, jwt, { clock })).reason).toBe('token-expired');
  });

  it('is given in the error as the gap and the tolerance', async () => {
    const clock = manualClock();
    const jwt = { ...issuer.jwt, clockToleranceMs: 2000 };
    const old = await issuer.token('alice', { now: clock.now(), expiresInMs: -90_000 });
    expect((await refusal(old, jwt, { clock })).message).toMatch(/expired 90 s ago.*tolerance 2 s/);
    const early = await issuer.token('alice', { claims: { nbf: clock.now() / 1000 + 30 } });
    expect(await refusal(early, jwt, { clock })).toMatchObject({
      reason: 'token-not-yet-valid',
      message: expect.stringMatching(/valid in 30 s.*tolerance 2 s/),
    });
    clock.advance(28_000);
    await expect(verifierFor(jwt, { clock }).verify(early)).resolves.toBeDefined();
  });

  it('cannot be escaped with an exp that reads as Infinity', async () => {
    const raw = await rawIssuer();
    const token = await raw.sign({}, JSON.stringify({ ...raw.claims, exp: 0 }).replace('"exp":0', '"exp":1e999'));
    expect((await refusal(token, raw.jwt)).reason).toBe('token-claims');
  });
});

describe('a bad token is refused with its own reason', () => {
  const nested = (depth, key) => (depth === 0 ? undefined : { sub: 'gateway', [key]: nested(depth - 1, key) });

  it.each([
    ['no exp', { exp: undefined }, 'token-claims', '"exp" claim is missing'],
    ['an exp in quotes', { exp: '99999999999' }, 'token-claims', '"exp"'],
    ['an nbf in quotes', { nbf: '1' }, 'token-claims', '"nbf"'],
    ['no sub', { sub: undefined }, 'token-claims', '"sub" claim is missing'],
    ['an empty sub', { sub: '' }, 'token-claims', '"sub"'],
    ['a list as sub', { sub: ['alice'] }, 'token-claims', '"sub"'],
    ['a number as jti', { jti: 7 }, 'token-claims', '"jti"'],
    ['no iss', { iss: undefined }, 'token-issuer', 'names no issuer'],
    ['another iss', { iss: 'https://other.test' }, 'token-issuer', '"https://other.test"'],
    ['a slash after iss', { iss: 'https://issuer.test/' }, 'token-issuer', 'trailing slash'],
    ['no aud', { aud: undefined }, 'token-audience', 'names no audience'],
    ['another aud', { aud: 'shop' }, 'token-audience', 'is for "shop"; get one for the audience "test"'],
    ['a string as act', { act: 'gateway' }, 'token-claims', '"act"'],
    ['null as act', { act: null }, 'token-claims', '"act"'],
    ['an act without sub', { act: { client_id: 'gateway' } }, 'token-claims', '"act"'],
    ['nine actors', { act: nested(9, 'act') }, 'token-claims', 'more than 8 actors'],
    ['claims nested 40 deep', { deep: nested(40, 'deep') }, 'token-claims', 'nest'],
    ['40 KB of claims', { groups: 'x'.repeat(40_000) }, 'token-too-large', '32768'],
  ])('%s', async (_, claims, reason, words) => {
    const error = await refusal(await issuer.token('alice', { claims }));
    expect(error).toMatchObject({ reason, message: expect.stringContaining(words) });
  });

  it.each(['', 'opaque-token', 'a.b.c', 'a.b.c.d.e', `${base64url([])}.${base64url({})}.`, undefined, 7])(
    'the non-JWT %j',
    async (token) => expect((await refusal(token)).reason).toBe('token-malformed'),
  );

  it('changed claims, without telling the forger the audience', async () => {
    const [header, , signature] = (await issuer.token('alice')).split('.');
    const [, payload] = (await issuer.token('root', { audience: 'guess' })).split('.');
    const error = await refusal(`${header}.${payload}.${signature}`);
    expect(error.reason).toBe('token-signature');
    expect(error.message).not.toContain('"test"');
  });

  it("one issuer's key under another's name", async () => {
    const other = await createTestIssuer({ issuer: 'https://other.test' });
    const token = await other.token('alice', { claims: { iss: issuer.issuer } });
    expect((await refusal(token, [issuer.jwt, other.jwt])).reason).toBe('token-unknown-key');
  });

  it('no signature, a shared secret, or an algorithm left off the list', async () => {
    const { claims } = await rawIssuer();
    const publicKeyAsSecret = Buffer.from(JSON.stringify(issuer.jwks.keys[0]));
    const refusals = [
      await refusal(`${base64url({ alg: 'none' })}.${base64url(claims)}.`),
      await refusal(`${base64url({})}.${base64url(claims)}.`),
      await refusal(await new SignJWT(claims).setProtectedHeader({ alg: 'HS256' }).sign(publicKeyAsSecret)),
      await refusal(await issuer.token('alice'), { ...issuer.jwt, algorithms: ['RS256'] }),
    ];
    expect(refusals.map(({ reason }) => reason)).toEqual(Array(4).fill('token-algorithm'));
  });

  it('a key that the token itself offers, which is never fetched', async () => {
    const raw = await rawIssuer();
    const site = await httpServer(() => raw.jwt.jwks);
    const token = await raw.sign({ jwk: raw.jwk, jku: site.url, x5u: site.url });
    expect((await refusal(token)).reason).toBe('token-signature');
    expect(site.requests).toEqual([]);
  });

  it('a critical header that is not understood', async () => {
    const raw = await rawIssuer();
    expect((await refusal(await raw.sign({ crit: ['future'], future: 1 }), raw.jwt)).reason).toBe('token-malformed');
  });

  it.each(['logout+jwt', 'application/DPoP+JWT'])('a JWT of the type %s', async (typ) => {
    const raw = await rawIssuer();
    expect((await refusal(await raw.sign({ typ }), raw.jwt)).reason).toBe('token-claims');
  });

  it('a grant', async () => {
    const terms = { delegate: ['dns:gateway'], notBefore: Date.now(), notAfter: Date.now() + 60_000, hops: 0 };
    const [grant] = await signGrant((await pki.identity('alice')).current, terms);
    expect((await refusal(grant)).reason).toBe('grant-as-token');
  });

  it('and in one printable line, whatever it holds', async () => {
    const { verify } = verifierFor(issuer.jwt);
    const { claims } = await rawIssuer();
    const odd = fc.oneof(fc.jsonValue({ maxDepth: 2 }), fc.string({ unit: 'binary-ascii' }));
    const changes = (...names) => fc.dictionary(fc.constantFrom(...names), odd, { maxKeys: 2 });
    const forged = fc.tuple(changes('alg', 'kid', 'typ', 'crit', 'b64'), changes('iss', 'sub', 'exp'), fc.string());
    await fc.assert(
      fc.asyncProperty(forged, async ([header, payload, signature]) => {
        const parts = [base64url({ alg: 'ES256', ...header }), base64url({ ...claims, ...payload }), signature];
        const error = await failure(verify(parts.join('.')));
        expect(error.code).toBe('UNAUTHENTICATED');
        expect(error.message).not.toMatch(/\p{Cc}/u);
      }),
    );
  });
});

describe('a bound token', () => {
  it('serves only with its certificate', async () => {
    const [alice, bob] = [await pki.identity('alice'), await pki.identity('bob')];
    const token = await issuer.token('alice', { boundTo: alice });
    const { verify } = verifierFor(issuer.jwt);
    expect((await verify(token, alice.current.thumbprint)).principal).toBe(issuer.principal('alice'));
    expect((await failure(verify(token, bob.current.thumbprint))).reason).toBe('token-binding');
    expect((await failure(verify(token))).reason).toBe('token-binding');
  });

  it.each([{ jkt: 'abc' }, { 'x5t#S256': 'abc', jkt: 'abc' }, { 'x5t#S256': null }, {}, null, 'abc'])(
    'is never taken for a bearer token when cnf is %j',
    async (cnf) => {
      const token = await issuer.token('alice', { claims: { cnf } });
      const { verify } = verifierFor(issuer.jwt);
      expect((await failure(verify(token, 'abc'))).reason).toBe('token-binding');
      expect((await failure(verify(token))).reason).toBe('token-binding');
    },
  );
});

describe('actors', () => {
  const jwt = { ...issuer.jwt, actorNames: { gateway: 'DNS:Gateway.example' } };

  it.each([
    [{ sub: 'gateway' }, ['dns:gateway.example']],
    [{ sub: 'gateway', iss: 'https://issuer.test' }, ['dns:gateway.example']],
    [{ sub: 'gateway', iss: 'https://other.test' }, ['jwt:https://other.test#gateway']],
    [{ sub: 'spiffe://dev.test/edge' }, ['spiffe://dev.test/edge']],
    [{ sub: 'spiffe://dev.test/*' }, ['jwt:https://issuer.test#spiffe://dev.test/*']],
    [{ sub: 'constructor' }, ['jwt:https://issuer.test#constructor']],
    [{ sub: 'last', act: { sub: 'gateway' } }, ['jwt:https://issuer.test#last', 'dns:gateway.example']],
  ])('%j are %j', async (act, actors) => {
    expect((await verifierFor(jwt).verify(await issuer.token('alice', { claims: { act } }))).actors).toEqual(actors);
  });
});

describe('a mistake in the options is found at once', () => {
  const jwk = (type, options, part) => generateKeyPairSync(type, options)[part].export({ format: 'jwk' });
  const exchange = { clientId: 'gateway', clientSecret: 'secret', audience: 'ledger' };

  it.each([
    [{ audiance: 'x' }, 'did you mean "audience"'],
    [{ audience: undefined }, 'jwt[0].audience'],
    [{ audience: [] }, 'jwt[0].audience'],
    [{ issuer: '' }, 'jwt[0].issuer'],
    [{ algorithms: ['HS256'] }, 'private key'],
    [{ algorithms: ['rs256'] }, 'did you mean "RS256"'],
    [{ algorithms: [] }, 'algorithms'],
    [{ clockToleranceMs: Infinity }, 'clockToleranceMs'],
    [{ maxStaleMs: '1h' }, 'maxStaleMs'],
    [{ trust: 'ca.crt' }, 'loadTrust'],
    [{ jwks: 'keys.json' }, 'parsed key set'],
    [{ jwks: 'http://issuer.test/keys' }, 'https'],
    [{ jwks: 'http://127.0.0.1.issuer.test/keys' }, 'https'],
    [{ jwks: 'https://user:password@issuer.test/keys' }, 'password'],
    [{ jwks: undefined, issuer: 'http://issuer.test' }, 'https'],
    [{ jwks: undefined, issuer: 'https://issuer.test/.well-known/openid-configuration' }, '"iss"'],
    [{ jwks: null }, 'key set'],
    [{ jwks: { keys: [] } }, 'at least one key'],
    [{ jwks: { keys: [{ kty: 'EC' }] } }, 'key 0 is not'],
    [{ jwks: { keys: [{ kty: 'oct', k: 'c2VjcmV0' }] } }, 'public keys only'],
    [{ jwks: { keys: [jwk('ed25519', {}, 'privateKey')] } }, 'public keys only'],
    [{ jwks: { keys: [jwk('rsa', { modulusLength: 1024 }, 'publicKey')] } }, '2048'],
    [{ actorNames: { gateway: 'gateway' } }, 'actorNames["gateway"]'],
    [{ actorNames: new Map() }, 'plain object'],
    [{ exchange: { ...exchange, clientSecret: undefined } }, 'exchange.clientSecret'],
    [{ exchange: { ...exchange, scopes: 'x' } }, 'did you mean "scope"'],
    [{ exchange: { ...exchange, tokenEndpoint: 'http://issuer.test/token' } }, 'https'],
  ])('case %#', (change, words) => {
    expect(() => verifierFor({ ...issuer.jwt, ...change })).toThrow(
      expect.objectContaining({ code: 'INVALID_ARGUMENT', message: expect.stringContaining(words) }),
    );
  });

  it('an issuer listed twice', () => {
    expect(() => verifierFor([issuer.jwt, { ...issuer.jwt, audience: 'other' }])).toThrow('twice');
  });
});
