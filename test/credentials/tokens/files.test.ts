import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { inspect } from 'node:util';
import { tokenFile } from 'securecall';
import { createTestIssuer } from 'securecall/testing';
import { afterAll, describe, expect, it } from 'vitest';
import { DevelopmentIssuer } from '../../../src/credentials/development/issuer.js';
import { readToken } from '../../../src/credentials/tokens/token-text.js';
import { failure, verifierFor } from './fixtures.js';

const issuer = await createTestIssuer();
const token = await issuer.token('alice');
const folder = await mkdtemp(join(tmpdir(), 'tokens-'));
afterAll(() => rm(folder, { recursive: true }));

async function saved(content) {
  const path = join(folder, 'token');
  await writeFile(path, content);
  return path;
}

describe('tokenFile', () => {
  it.each([
    ['nothing else', token],
    ['a final newline', `${token}\n`],
    ['CRLF and blanks', `\r\n  ${token} \r\n\r\n`],
    ['a Bearer prefix', `Bearer ${token}\n`],
    ['a bearer prefix', `bearer\t${token}`],
    ['a byte order mark', `\uFEFF${token}`],
    ['UTF-16LE', Buffer.from(`\uFEFFBearer ${token}\r\n`, 'utf16le')],
    ['UTF-16BE', Buffer.from(`\uFEFF${token}\r\n`, 'utf16le').swap16()],
    ['UTF-16 without a mark', Buffer.from(token, 'utf16le')],
    ['lines wrapped by a tool', token.replace(/.{76}/g, '$&\r\n')],
    ['the quotes of jq without -r', `"${token}"\n`],
  ])('reads a token with %s', async (_, content) => {
    expect(await tokenFile(await saved(content))()).toBe(token);
  });

  it('follows the file', async () => {
    const next = tokenFile(pathToFileURL(await saved(token)));
    expect(await next()).toBe(token);
    const renewed = await issuer.token('alice');
    await saved(renewed);
    expect(await next()).toBe(renewed);
  });

  it.each([
    ['is missing', () => join(folder, 'missing'), 'token-file-unreadable', 'does not exist'],
    ['is a folder', () => folder, 'token-file-unreadable', 'is a folder'],
    ['is empty', () => saved(''), 'token-malformed', 'is empty'],
    ['holds no JWT', () => saved('opaque-secret'), 'token-malformed', 'not a signed JWT'],
    ['holds two', () => saved(`${token}\n${token}\n`), 'token-malformed', 'one JWT'],
    ['holds a JSON answer', () => saved(JSON.stringify({ access_token: token })), 'token-malformed', 'one JWT'],
    ['is huge', () => saved(token.repeat(10_000)), 'token-too-large', 'larger than'],
  ])('names a file that %s, and shows nothing of it', async (_, make, reason, words) => {
    const path = await make();
    const error = await failure(tokenFile(path)(), token, 'opaque-secret');
    expect(error).toMatchObject({ code: 'INVALID_CREDENTIAL', reason, message: expect.stringContaining(words) });
    expect(error.message).toContain(path);
  });

  it('does not take a token for a path', async () => {
    expect((await failure((async () => tokenFile(token))(), token)).code).toBe('INVALID_ARGUMENT');
  });
});

describe("a client's own token", () => {
  it('tells whom it names, when it ends and what it is bound to', async () => {
    const bound = await issuer.token('alice', { now: 1000, expiresInMs: 1, claims: { cnf: { 'x5t#S256': 'abc' } } });
    expect(readToken(` Bearer ${bound}\n`)).toEqual({
      token: bound,
      principal: issuer.principal('alice'),
      issuer: issuer.issuer,
      expiresAt: 1001,
      thumbprint: 'abc',
    });
    expect(readToken(await issuer.token('alice', { claims: { exp: undefined } })).expiresAt).toBe(Infinity);
  });

  it('must be a JWT with iss and sub', async () => {
    const lacking = await Promise.all([{ iss: undefined }, { sub: 7 }].map((claims) => issuer.token('a', { claims })));
    for (const text of ['', 'opaque', undefined, { access_token: token }, ...lacking]) {
      expect(() => readToken(text)).toThrow(
        expect.objectContaining({ code: 'UNAUTHENTICATED', reason: 'token-malformed' }),
      );
    }
  });
});

describe('a development issuer', () => {
  const terms = { issuer: 'https://dev.test', audience: 'bank', subject: 'alice' };

  it.each(['ES256', 'RS256', 'EdDSA'])('signs with its %s key after that is saved and loaded', async (algorithm) => {
    const original = await DevelopmentIssuer.generate(algorithm);
    const loaded = await DevelopmentIssuer.load(Buffer.from(`\uFEFF${original.exportPrivateKey()}`, 'utf16le'));
    const jwks = JSON.parse(JSON.stringify(original.jwks));
    const { verify } = verifierFor({ issuer: terms.issuer, audience: 'bank', jwks });
    expect((await verify(await loaded.sign(terms))).principal).toBe('jwt:https://dev.test#alice');
  });

  it('shows its private key only when asked', async () => {
    const signer = await DevelopmentIssuer.generate();
    const text = signer.exportPrivateKey();
    const { d } = JSON.parse(text);
    expect(inspect(signer, { depth: null, showHidden: true }) + JSON.stringify(signer)).not.toContain(d);
    for (const bad of [text.slice(0, -5), text.replace('ES256', 'RS256'), JSON.stringify(signer.jwks), 'null']) {
      expect(await failure(DevelopmentIssuer.load(bad, 'issuer.key'), d)).toMatchObject({
        code: 'INVALID_CREDENTIAL',
        message: expect.stringContaining('issuer.key'),
      });
    }
  });

  it('refuses options that it would otherwise ignore', async () => {
    await expect(createTestIssuer({ algorithm: 'HS256' })).rejects.toThrow('private key');
    await expect(issuer.token('alice', { expiresIn: 5 })).rejects.toThrow('did you mean "expiresInMs"');
    await expect(issuer.token('alice', { boundTo: 'alice.crt' })).rejects.toThrow('boundTo');
  });
});
