import { generateKeyPairSync, sign } from 'node:crypto';
import { createTestIssuer, createTestPki } from 'securecall/testing';
import { describe, expect, it } from 'vitest';
import { silentLogger } from '../../../src/support/logger.js';
import { base64url, failure, httpServer, manualClock, verifierFor } from './fixtures.js';

const MINUTE = 60_000;
const UNAVAILABLE = { code: 'UNAVAILABLE', reason: 'issuer-unavailable' };
const down = (request, response) => void response.writeHead(503).end();
const many = (count, task) => Promise.all(Array.from({ length: count }, task));

async function newKey(issuer = undefined) {
  const signer = await createTestIssuer({ issuer });
  return { ...signer, token: await signer.token('alice', { expiresInMs: 1000 * MINUTE }) };
}
const [first, second, third] = await many(3, () => newKey());

async function setUp(options = {}, site = undefined) {
  site ??= await httpServer(() => first.jwks);
  const clock = manualClock();
  const warnings = [];
  const logger = { ...silentLogger, warn: (fields) => warnings.push(fields) };
  const jwt = { ...first.jwt, jwks: `${site.url}/keys`, ...options };
  return { site, clock, warnings, ...verifierFor(jwt, { clock, logger }) };
}

describe('keys from a URL', () => {
  it('are fetched once, when the first tokens arrive', async () => {
    const { site, clock, verify } = await setUp();
    expect(clock.pending()).toEqual([]);
    await many(50, () => verify(first.token));
    await verify(first.token);
    expect(site.requests).toHaveLength(1);
  });

  it('follow one rotation after another at once, with one fetch each', async () => {
    const { site, verify } = await setUp();
    await verify(first.token);
    for (const key of [second, third]) {
      site.answer = () => key.jwks;
      await many(50, () => verify(key.token));
    }
    expect(site.requests).toHaveLength(3);
  });

  it('are fetched once in 10 s for key ids that the issuer does not have', async () => {
    const { site, clock, verify } = await setUp();
    await verify(first.token);
    for (const key of [second, third, second]) {
      expect((await failure(verify(key.token))).reason).toBe('token-unknown-key');
      clock.advance(3000);
    }
    expect(site.requests).toHaveLength(2);
    site.answer = () => second.jwks;
    clock.advance(1000);
    await expect(verify(second.token)).resolves.toBeDefined();
  });

  it('are refreshed in the background, which delays no one and drops a withdrawn key', async () => {
    const { site, clock, verify } = await setUp();
    await verify(first.token);
    let release;
    site.answer = () => new Promise((resolve) => (release = resolve));
    clock.advance(5 * MINUTE);
    await expect.poll(() => site.requests.length).toBe(2);
    await verify(first.token);
    site.answer = () => second.jwks;
    release(second.jwks);
    await verify(second.token);
    expect((await failure(verify(first.token))).reason).toBe('token-unknown-key');
  });

  it('serve although the set also holds keys that cannot be used', async () => {
    const { site, verify } = await setUp();
    site.answer = () => ({ keys: [{ kty: 'future' }, { ...second.jwks.keys[0], x: 'AA' }, ...first.jwks.keys] });
    await expect(verify(first.token)).resolves.toBeDefined();
    expect((await failure(verify(second.token))).reason).toBe('token-unknown-key');
  });

  it('are refused if they are too short', async () => {
    const { site, verify } = await setUp();
    const { privateKey, publicKey } = generateKeyPairSync('rsa', { modulusLength: 1024 });
    site.answer = () => ({ keys: [publicKey.export({ format: 'jwk' })] });
    const text = `${base64url({ alg: 'RS256' })}.${first.token.split('.')[1]}`;
    const token = `${text}.${sign('sha256', Buffer.from(text), privateKey).toString('base64url')}`;
    expect((await failure(verify(token))).reason).toBe('token-algorithm');
  });

  it('stop being fetched on close, even in mid-request', async () => {
    const idle = await setUp();
    await idle.verify(first.token);
    idle.verifier.close();
    expect(idle.clock.pending()).toEqual([]);

    const busy = await setUp({}, await httpServer(() => undefined));
    const waiting = failure(busy.verify(first.token));
    await expect.poll(() => busy.site.requests.length).toBe(1);
    busy.verifier.close();
    expect(await waiting).toMatchObject(UNAVAILABLE);
    expect(busy.clock.pending()).toEqual([]);
  });
});

describe('while the issuer is down', () => {
  it('the last good keys serve for maxStaleMs, then callers hear UNAVAILABLE until it is back', async () => {
    const { site, clock, warnings, verify } = await setUp({ maxStaleMs: 10 * MINUTE });
    await verify(first.token);
    site.answer = down;
    clock.advance(15 * MINUTE - 1);
    await expect.poll(() => warnings).toMatchObject([{ usingOldKeys: true, cause: expect.stringContaining('503') }]);
    await verify(first.token);
    clock.advance(1);
    expect(await failure(verify(first.token))).toMatchObject(UNAVAILABLE);
    site.answer = () => first.jwks;
    clock.advance(1000);
    await expect(verify(first.token)).resolves.toBeDefined();
  });

  it('a token with a new key is not blamed', async () => {
    const { site, verify } = await setUp();
    await verify(first.token);
    site.answer = down;
    expect(await failure(verify(second.token))).toMatchObject(UNAVAILABLE);
    expect(await failure(verify(second.token))).toMatchObject(UNAVAILABLE);
    await expect(verify(first.token)).resolves.toBeDefined();
  });

  it('fetches back off up to 30 s, however many callers come', async () => {
    const { site, clock, warnings, verify } = await setUp({}, await httpServer(down));
    for (const [index, ceiling] of [1000, 2000, 4000, 8000, 16_000, 30_000, 30_000].entries()) {
      await many(5, () => failure(verify(first.token)));
      await failure(verify(first.token));
      expect(site.requests).toHaveLength(index + 1);
      expect(warnings[index].retryInMs).toBeGreaterThanOrEqual(ceiling / 2);
      expect(warnings[index].retryInMs).toBeLessThanOrEqual(ceiling);
      clock.advance(warnings[index].retryInMs);
    }
  });

  it('a request that gets no answer is given up after 5 s', async () => {
    const { site, clock, warnings, verify } = await setUp({}, await httpServer(() => undefined));
    const waiting = failure(verify(first.token));
    await expect.poll(() => site.requests.length).toBe(1);
    clock.advance(5000);
    expect(await waiting).toMatchObject(UNAVAILABLE);
    expect(warnings[0].cause).toContain('no answer within 5000 ms');
  });

  it.each([
    ['a redirect', (_, response) => void response.writeHead(302, { location: '/moved' }).end(), 'redirects'],
    ['a web page', (_, response) => void response.end('<html>'), 'JSON object'],
    ['other JSON', () => ({ keys: 'none' }), 'key set'],
    ['over 1 MiB', (_, response) => void response.write(' '.repeat(2 ** 20 + 1)), 'larger than'],
    ['half an answer', (_, response) => void response.write('{', () => response.destroy()), 'failed'],
  ])('%s is explained in the log and not to the caller', async (_, answer, words) => {
    const { site, warnings, verify } = await setUp({}, await httpServer(answer));
    expect(await failure(verify(first.token), site.url)).toMatchObject(UNAVAILABLE);
    expect(warnings[0].cause).toContain(words);
    expect(site.requests).toHaveLength(1);
  });
});

describe('discovery', () => {
  async function discovering(path, metadata = () => ({})) {
    const site = await httpServer(({ path }) =>
      path === '/keys' ? key.jwks : { issuer: key.issuer, jwks_uri: `${site.url}/keys`, ...metadata(site) },
    );
    const key = await newKey(site.url + path);
    return { key, ...(await setUp({ issuer: key.issuer, jwks: undefined }, site)) };
  }

  it.each([
    ['', ''],
    ['/', ''],
    ['/realms/bank', '/realms/bank'],
  ])('finds the keys of an issuer whose path is %j', async (path, prefix) => {
    const { key, site, verify } = await discovering(path);
    await verify(key.token);
    expect(site.requests.map(({ path }) => path)).toEqual([`${prefix}/.well-known/openid-configuration`, '/keys']);
  });

  it.each([
    ['names another issuer', ({ url }) => ({ issuer: `${url}/` }), 'must match exactly'],
    ['names no keys', () => ({ jwks_uri: undefined }), 'jwks_uri'],
    ['names keys at another kind of URL', ({ url }) => ({ jwks_uri: url.replace('http', 'ftp') }), 'jwks_uri'],
  ])('refuses metadata that %s', async (_, metadata, words) => {
    const { key, site, warnings, verify } = await discovering('', metadata);
    expect(await failure(verify(key.token))).toMatchObject(UNAVAILABLE);
    expect(warnings[0].cause).toContain(words);
    expect(site.requests).toHaveLength(1);
  });

  it('does not let an HTTPS issuer name a plain endpoint', async () => {
    const pki = await createTestPki();
    const plain = await httpServer(() => key.jwks);
    const secure = await httpServer(() => ({ issuer: secure.url, jwks_uri: plain.url }), await pki.identity('issuer'));
    const key = await newKey(secure.url);
    const { warnings, verify } = await setUp({ issuer: secure.url, jwks: undefined, trust: pki.trust }, secure);
    expect(await failure(verify(key.token))).toMatchObject(UNAVAILABLE);
    expect(warnings[0].cause).toContain('no https URL');
    expect(plain.requests).toEqual([]);
  });

  it('is done again when the keys have moved', async () => {
    let moved = false;
    const { key, clock, verify } = await discovering('', ({ url }) => (moved ? {} : { jwks_uri: `${url}/old` }));
    await failure(verify(key.token));
    moved = true;
    clock.advance(1000);
    await expect(verify(key.token)).resolves.toBeDefined();
  });
});
