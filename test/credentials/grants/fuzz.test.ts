import fc from 'fast-check';
import { decodeProtectedHeader } from 'jose';
import { RemoteError } from 'securecall';
import { afterEach, describe, expect, it } from 'vitest';
import { principalMatcher } from '../../../src/constraints/principal.js';
import { signGrant } from '../../../src/credentials/grants/sign.js';
import { base64url } from '../tokens/fixtures.js';
import { alice, gateway, handMade, middle, now, terms, verify } from './fixtures.js';

const CLAIMS = ['v', 'jti', 'nbf', 'exp', 'delegate', 'servers', 'methods', 'hops', 'parent', '__proto__', 'other'];
const odd = fc.oneof(
  fc.jsonValue({ maxDepth: 2 }),
  fc.array(fc.string({ unit: 'binary' })),
  fc.integer({ min: -1, max: 9 }),
);
const first = await verify(await signGrant(alice, terms(gateway, { hops: 1 })));
const chain = await signGrant(gateway, terms(middle), first);

/** The grant, or nothing if it was refused in good order. */
async function outcome(input) {
  try {
    return await verify(input);
  } catch (error) {
    expect(error).toBeInstanceOf(RemoteError);
    expect(error).toMatchObject({ code: 'UNAUTHENTICATED', reason: expect.stringMatching(/^grant-/) });
    expect(error.message).toMatch(/^\P{Cc}{1,3000}$/u);
    return undefined;
  }
}
const refusesAll = (inputs) =>
  fc.assert(fc.asyncProperty(inputs, async (input) => void expect(await outcome(input)).toBeUndefined()));

const prototypeNames = Object.getOwnPropertyNames(Object.prototype);
afterEach(() => expect(Object.getOwnPropertyNames(Object.prototype)).toEqual(prototypeNames));

describe('the grant parser', () => {
  it('refuses any value that is no grant', async () => {
    const dotted = fc.tuple(odd, odd, odd).map((parts) => parts.map(base64url).join('.'));
    await refusesAll(fc.oneof(fc.anything(), fc.array(fc.oneof(fc.string(), dotted))));
  });

  it('refuses a grant with any character changed', async () => {
    const text = chain.join(' ');
    // The last character of a signature has bits that mean nothing.
    const place = fc.nat(text.length - 2);
    const changed = fc.tuple(place, fc.constantFrom(...'Az09-_.= é', '')).map(([at, character]) => {
      return text.slice(0, at) + character + text.slice(at + 1);
    });
    await refusesAll(changed.filter((other) => other !== text).map((other) => other.split(' ')));
  });

  it('refuses any other header, and a certificate with any byte changed', async () => {
    const header = decodeProtectedHeader(chain[0]);
    const leaf = alice.chain[0].raw;
    const damaged = fc.tuple(fc.nat(leaf.length - 1), fc.integer({ min: 1, max: 255 })).map(([at, bits]) => {
      return { x5c: [Buffer.from(leaf.with(at, leaf[at] ^ bits)).toString('base64'), ...header.x5c.slice(1)] };
    });
    const replaced = fc.dictionary(fc.constantFrom('alg', 'typ', 'x5c', 'crit', 'b64'), odd, { minKeys: 1 });
    const headers = fc.oneof(damaged, replaced).map((change) => base64url({ ...header, ...change }));
    await refusesAll(headers.map((text) => [chain[0].replace(/^[^.]+/, text)]));
  });

  it('gives well-formed terms or none, whatever a trusted signer writes', async () => {
    await fc.assert(
      fc.asyncProperty(fc.constantFrom(...CLAIMS), odd, async (name, value) => {
        const grant = await outcome([await handMade(alice, gateway, { claims: { [name]: value } })]);
        if (!grant) return;
        expect(['parent', '__proto__', 'other']).not.toContain(name);
        expect(grant.principals).toEqual(alice.principals);
        expect(grant.notAfter - grant.notBefore).toBeLessThanOrEqual(86_400_000);
        expect([0, 1, 2, 3, 4, 5, 6, 7]).toContain(grant.hops);
        for (const list of [grant.delegate, grant.servers ?? ['any'], grant.methods ?? ['any']]) {
          expect(new Set(list.map((entry) => typeof entry))).toEqual(new Set(['string']));
        }
      }),
    );
  });

  it('refuses a payload nested as deep as its size allows', async () => {
    const payload = '['.repeat(40_000) + ']'.repeat(40_000);
    expect(await outcome([await handMade(alice, gateway, { payload })])).toBeUndefined();
  });
});

describe('whatever two links say', () => {
  const spiffe = (path) => `spiffe://dev.test/${path}`;
  const PATTERNS = ['*', 'a', 'a/*', 'a/b', 'a/b/*', 'ab', 'c/*'].map(spiffe);
  const SERVERS = ['a', 'a/b', 'a/x', 'a/b/x', 'ab', 'c/x', 'x'].map(spiffe);
  const some = (values) => fc.option(fc.subarray(values, { minLength: 1 }), { nil: undefined, freq: 3 });
  const limits = fc.record({
    notBefore: fc.integer({ min: now, max: now + 1 }),
    notAfter: fc.integer({ min: now + 2, max: now + 3 }),
    servers: some(PATTERNS),
    methods: some(['post', 'read']),
  });

  /** Every use that the limits allow, out of a small world. */
  function uses({ notBefore, notAfter, servers, methods }) {
    const times = [0, 1, 2, 3].filter((time) => now + time >= notBefore && now + time < notAfter);
    const places = SERVERS.filter((server) => !servers || principalMatcher(servers, 'servers')([server]));
    return times.flatMap((time) =>
      places.flatMap((place) => (methods ?? ['post', 'read', 'erase']).map((method) => `${time} ${place} ${method}`)),
    );
  }

  it('a signed hop allows just what both allow, and a hand-made one verifies just if it adds nothing', async () => {
    await fc.assert(
      fc.asyncProperty(limits, limits, async (outer, inner) => {
        const parent = await verify(await signGrant(alice, terms(gateway, { ...outer, hops: 1 })));
        const both = uses(inner).filter((use) => uses(outer).includes(use));
        const signed = await signGrant(gateway, terms(middle, inner), parent).catch(() => undefined);
        expect(signed ? uses(await verify(signed)).sort() : []).toEqual(both.sort());

        const { notBefore, notAfter, ...scope } = inner;
        const claims = { ...scope, nbf: notBefore / 1000, exp: notAfter / 1000 };
        const link = await handMade(gateway, middle, { parent: parent.chain[0], claims });
        const staysInside = both.length === uses(inner).length && !(outer.servers && !inner.servers);
        expect((await outcome([parent.chain[0], link])) !== undefined).toBe(staysInside);
      }),
    );
  });
});
