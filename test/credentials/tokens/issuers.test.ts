import { generateKeyPairSync } from 'node:crypto';
import { clientCredentials } from 'securecall';
import { describe, expect, it } from 'vitest';
import { silentLogger } from '../../../src/support/logger.js';
import { id, issuer, startServer } from '../../support/world.js';
import { accepting, signingKey } from './callers.js';
import { failure, httpServer, manualClock, verifierFor } from './fixtures.js';

const key = await signingKey();
const carol = { iss: issuer.issuer, aud: 'test', sub: 'carol' };
const CAROL = issuer.principal('carol');
const TEMPLATE = 'https://issuer.test/{tenantid}';
const EXCHANGE = { clientId: 'gateway', clientSecret: 'made-up', audience: 'ledger' };
const status = (response, code, headers = {}) => void response.writeHead(code, headers).end();

it.each([
  [{ claims: {} }, 'jwt[0].claims must be'],
  [{ claims: null }, 'jwt[0].claims must be'],
  [{ audienceClaim: '' }, 'audienceClaim'],
  [{ actorClaim: 'azp' }, 'needs actorNames'],
  [{ actorClaim: 'act', actorNames: { a: id('a') } }, 'always read'],
  [{ earlierActors: true }, "'check' or 'ignore'"],
  [{ tenants: ['a'] }, 'needs {tenantid}'],
  [{ issuer: TEMPLATE }, 'needs tenants'],
  [{ issuer: TEMPLATE, tenants: [] }, 'not empty'],
  ...['*', 'Common', '../a', '$&'].map((tenant) => [{ issuer: TEMPLATE, tenants: [tenant] }, 'not the id of one']),
  [{ jwks: { keys: [{ kty: 'AKP', pub: 'AA' }] } }, 'holds no RSA, EC or OKP'],
  [{ jwks: { keys: [key.jwk, { kty: 'AKP', priv: 'AA' }] } }, 'public keys only'],
  [{ exchange: { ...EXCHANGE, actorToken: '' } }, 'actorToken must be'],
  [{ exchange: { ...EXCHANGE, actorTokenType: 'jwt' } }, 'needs actorToken'],
])('a server is not made with the entry %j', async (options, words) => {
  await expect(startServer({ jwt: [{ ...issuer.jwt, ...options }] })).rejects.toThrow(words);
});

it('a token that lacks a required claim is told its name, and not its value', async () => {
  const { verify } = verifierFor({ ...issuer.jwt, claims: { sub: 'carol', team: 'hush' } });
  expect((await failure(verify(await issuer.token('carol')), 'hush')).message).toContain('"team"');
});

it('a whole number as a subject is its decimal text, unless it could be that of another', async () => {
  const who = await accepting({ ...issuer.jwt, jwks: key.jwks });
  for (const sub of [0, 40721]) {
    expect(await who(key.sign({ ...carol, sub }), { numericSubject: true })).toBe(issuer.principal(String(sub)));
    expect(await who(key.sign({ ...carol, sub }))).toBe('token-malformed');
  }
  const { verify } = verifierFor({ ...issuer.jwt, jwks: key.jwks, actorNames: { 7: id('gateway') } });
  expect((await verify(await key.sign({ ...carol, act: { sub: 7 } }))).actors).toEqual([id('gateway')]);
  for (const sub of [2 ** 53, 1.5]) {
    expect((await failure(verify(await key.sign({ ...carol, sub })))).reason).toBe('token-claims');
  }
});

describe('a key set', () => {
  it('serves beside keys of unknown types, curves and uses', async () => {
    const weak = generateKeyPairSync('rsa', { modulusLength: 1024 }).publicKey.export({ format: 'jwk' });
    const others = [
      { kty: 'AKP', alg: 'ML-DSA-44', pub: 'AA' },
      { kty: 'EC', crv: 'BP-256', x: 'AA', y: 'AA' },
      { ...weak, use: 'enc' },
    ];
    const who = await accepting({ ...issuer.jwt, jwks: { keys: [...others, key.jwk] } });
    expect(await who(key.sign(carol))).toBe(CAROL);
  });

  it('can come from a function, which is asked again only for a new key', async () => {
    let [current, asked] = [key, 0];
    const who = await accepting({ ...issuer.jwt, jwks: async () => (asked++, current.jwks) });
    expect([await who(key.sign(carol)), await who(key.sign(carol)), asked]).toEqual([CAROL, CAROL, 1]);
    current = await signingKey();
    expect([await who(current.sign(carol)), asked]).toEqual([CAROL, 2]);
  });

  it.each([
    ['throws', () => JSON.parse('{'), 'JSON'],
    ['gives text', async () => JSON.stringify(key.jwks), 'parsed key set'],
    ['never answers', (clock) => new Promise(() => clock.advance(5000)), 'no answer within 5000 ms'],
  ])('from a function that %s is an outage, whose cause is logged', async (_, fetchKeys, words) => {
    const [clock, warnings] = [manualClock(), []];
    const logger = { ...silentLogger, warn: ({ cause }) => warnings.push(cause) };
    const { verify } = verifierFor({ ...issuer.jwt, jwks: () => fetchKeys(clock) }, { clock, logger });
    expect((await failure(verify(await key.sign(carol)), words)).reason).toBe('issuer-unavailable');
    expect(warnings).toEqual([expect.stringContaining(words)]);
  });
});

describe('discovery', () => {
  it.each([
    ['', '/.well-known/oauth-authorization-server', 404],
    ['/bank/', '/.well-known/oauth-authorization-server/bank', 403],
    ['/bank', '/bank/.well-known/oauth-authorization-server', 200],
  ])('finds the issuer %j at %s, where other paths give %i', async (suffix, place, otherwise) => {
    const site = await httpServer(async ({ path }, response) => {
      if (path === place) return { issuer: iss, jwks_uri: `${site.url}/keys`, token_endpoint: `${site.url}/token` };
      if (path === '/token') return { access_token: await key.sign({ ...carol, iss }) };
      return path === '/keys' ? key.jwks : status(response, otherwise);
    });
    const iss = site.url + suffix;
    const who = await accepting({ issuer: iss, audience: 'test' });
    expect(await who(clientCredentials({ issuer: iss, clientId: 'a', clientSecret: 'b' }))).toBe(`jwt:${iss}#carol`);
  });

  it.each([
    [404, 2],
    [503, 1],
  ])('names what it tried, and after a %i has made %i requests', async (code, count) => {
    const site = await httpServer((_, response) => status(response, code));
    const { message } = await failure(clientCredentials({ issuer: site.url, clientId: 'a', clientSecret: 'b' })());
    expect(site.requests).toHaveLength(count);
    for (const { path } of site.requests) expect(message).toContain(path);
  });

  it("reads each tenant's own metadata, however the tenant's id was spelt", async () => {
    const tid = crypto.randomUUID();
    const site = await httpServer(({ path }) =>
      path === '/keys' ? key.jwks : { issuer: iss, jwks_uri: `${site.url}/keys` },
    );
    const iss = `${site.url}/${tid}/v2.0`;
    const who = await accepting({
      issuer: `${site.url}/{tenantId}/v2.0`,
      tenants: ['idle', tid.toUpperCase()],
      audience: 'test',
    });
    expect(await who(key.sign({ ...carol, iss, tid }))).toBe(`jwt:${iss}#carol`);
    expect(site.requests.map(({ path }) => path)).toEqual([`/${tid}/v2.0/.well-known/openid-configuration`, '/keys']);
  });
});

describe.each([
  ['seconds', { 'retry-after': '90' }, 90_000],
  ['a date', { 'retry-after': 'Mon, 01 Jan 2001 00:02:00 GMT', date: 'Mon, 01 Jan 2001 00:00:00 GMT' }, 120_000],
  ['more than 5 minutes', { 'retry-after': '86400' }, 300_000],
])('Retry-After with %s', (_, headers, pauseMs) => {
  async function expectPause(setUp, answer) {
    const clock = manualClock();
    const site = await httpServer((_, response) => status(response, 429, headers));
    const attempt = await setUp(site.url, clock);
    expect((await failure(attempt())).reason).toBe('issuer-unavailable');
    site.answer = () => answer;
    clock.advance(pauseMs - 1);
    expect([(await failure(attempt())).reason, site.requests.length]).toEqual(['issuer-unavailable', 1]);
    clock.advance(1);
    await expect(attempt()).resolves.toBeDefined();
  }

  it('holds back the fetching of keys', () =>
    expectPause((jwks, clock) => {
      const { verify } = verifierFor({ ...issuer.jwt, jwks }, { clock });
      return async () => verify(await key.sign(carol));
    }, key.jwks));

  it('holds back requests for tokens', async () =>
    expectPause(
      async (tokenEndpoint, clock) => {
        const { verifier, verify } = verifierFor(
          { ...issuer.jwt, exchange: { ...EXCHANGE, tokenEndpoint } },
          { clock },
        );
        const token = await issuer.token('carol');
        return async () => verifier.exchange(token, await verify(token));
      },
      { access_token: await key.sign({ ...carol, act: { sub: 'gateway' } }) },
    ));
});

describe('actorClaim', () => {
  const entry = { ...issuer.jwt, actorClaim: 'azp', actorNames: { gateway: id('gateway'), edge: id('edge') } };
  const verifyWith = async (claims) => verifierFor(entry).verify(await issuer.token('carol', { claims }));

  it.each([
    [{}, []],
    [{ azp: 'constructor' }, []],
    [{ azp: id('unlisted') }, [id('unlisted')]],
    [{ azp: 'storefront', act: { sub: 'gateway' } }, [id('gateway')]],
    [{ azp: 'gateway', act: { sub: 'gateway' } }, [id('gateway')]],
    [{ azp: 'gateway', act: { sub: 'edge' } }, [id('gateway'), id('edge')]],
  ])('finds in %j the actors %j', async (claims, actors) => {
    expect((await verifyWith(claims)).actors).toEqual(actors);
  });

  it.each([[['gateway']], [null]])('refuses %j, in place of taking it for no actor', async (azp) => {
    expect((await failure(verifyWith({ azp }))).reason).toBe('token-claims');
  });
});

describe('actorToken', () => {
  async function exchangeWith(options, clock?) {
    const site = await httpServer(async () => ({
      access_token: await key.sign({ ...carol, act: { sub: 'gateway' } }),
    }));
    const { verifier, verify } = verifierFor(
      {
        ...issuer.jwt,
        exchange: { ...EXCHANGE, tokenEndpoint: site.url, ...options },
      },
      { clock },
    );
    const token = await issuer.token('carol');
    return { site, exchange: async () => verifier.exchange(token, await verify(token)) };
  }

  it.each([
    [{}, undefined, undefined],
    [{ actorToken: async () => 'opaque\n' }, 'opaque', 'urn:ietf:params:oauth:token-type:access_token'],
    [{ actorToken: 'a.b.c', actorTokenType: 'urn:other' }, 'a.b.c', 'urn:other'],
  ])('is sent with its type, or neither is, number %#', async (options, token, type) => {
    const { site, exchange } = await exchangeWith(options);
    await exchange();
    const { form } = site.requests[0];
    expect([form.actor_token, form.actor_token_type]).toEqual([token, type]);
  });

  it('stops the exchange if its source never answers', async () => {
    const clock = manualClock();
    const { exchange } = await exchangeWith({ actorToken: () => new Promise(() => clock.advance(5000)) }, clock);
    expect((await failure(exchange())).reason).toBe('token-source');
  });

  it.each([() => Promise.reject(new Error('hunter2')), async () => undefined])(
    'stops the exchange if its source fails, number %#',
    async (actorToken) => {
      const { site, exchange } = await exchangeWith({ actorToken });
      expect(await failure(exchange())).toMatchObject({
        reason: 'token-source',
        message: expect.not.stringContaining('hunter2'),
      });
      expect(site.requests).toEqual([]);
    },
  );
});
