import { Confidentiality, Delegation, loadTrust, ServerMinPrincipal } from 'securecall';
import { createTestPki } from 'securecall/testing';
import { describe, expect, it } from 'vitest';
import { ca, leaf } from '../../credentials/certificates/mint.js';
import { send } from '../connections/http.js';
import { fakeClock } from '../../support/fake-clock.js';
import { rawClient } from '../../support/raw-peer.js';
import { id, identityOf, issuer, mirror, pki, startClient } from '../../support/world.js';
import { bearer, exchange, httpCaller, problem, requestFor, serveHttp, sharedPort, urlOf } from './caller.js';

const nameIn = async (answer) => (await answer).body.result?.name;

describe('the caller of an HTTP request', () => {
  it('is its token, or else its certificate, and never that of an earlier request', async () => {
    const { server, post } = await serveHttp(mirror());
    const token = bearer(await issuer.token('bob'));
    expect(await nameIn(post('S/whoami', [], token))).toBe(issuer.principal('bob'));
    expect(await nameIn(post('S/whoami'))).toBe(id('alice'));
    const stranger = await httpCaller(server);
    expect(await nameIn(stranger('S/whoami', [], token))).toBe(issuer.principal('bob'));
    expect(await stranger('S/whoami')).toMatchObject({
      ...problem(401, 'anonymous'),
      headers: { 'www-authenticate': expect.stringMatching(/^Bearer realm="securecall"/) },
    });
  });

  it('is refused for a bad credential, even where anyone may call', async () => {
    const impl = mirror();
    const { server, post, audited } = await serveHttp(impl, { allow: 'anyone' });
    const basic = { headers: { authorization: 'Basic YTpi' } };
    expect(await post('S/whoami', [], basic)).toMatchObject(problem(401, 'token-malformed'));
    const foreign = bearer(await issuer.token('bob', { audience: 'other' }));
    expect(await post('S/whoami', [], foreign)).toMatchObject(problem(401, 'token-audience'));
    const untrusted = await (await createTestPki()).issue('alice');
    const options = { method: 'POST', headers: { 'content-type': 'application/json' }, body: '[]', ...untrusted };
    expect((await send(`${urlOf(server)}/S/whoami`, options)).status).toBe(401);
    expect(audited.map(({ reason }) => reason)).toEqual(['token-malformed', 'token-audience', 'certificate-untrusted']);
    expect(impl.calls).toEqual([]);
  });

  it('loses a token that was verified once, when it expires or is revoked', async () => {
    const clock = fakeClock();
    const { server, post } = await serveHttp(mirror(), {}, { clock });
    const brief = bearer(await issuer.token('bob', { expiresInMs: 5000, now: clock.now() }));
    const revoked = bearer(await issuer.token('carol', { claims: { jti: 'c' } }));
    for (const token of [brief, revoked, brief]) expect((await post('S/whoami', [], token)).status).toBe(200);
    expect(server.stats().logins).toBe(2);
    server.revoke({ tokenId: 'c' });
    expect(await post('S/whoami', [], revoked)).toMatchObject(problem(401, 'token-revoked'));
    await clock.advance(6000);
    expect(await post('S/whoami', [], brief)).toMatchObject(problem(401, 'token-expired'));
    server.revoke({ principal: id('alice') });
    expect(await post('S/whoami')).toMatchObject(problem(401, 'principal-revoked'));
  });

  it('gains nothing from a token that was verified on a better connection', async () => {
    const { server, post } = await serveHttp(mirror(), { require: [Confidentiality.YES] });
    const bound = bearer(await issuer.token('bob', { boundTo: await identityOf('alice') }));
    expect((await post('S/whoami', [], bound)).status).toBe(200);
    expect(await (await httpCaller(server, 'bob'))('S/whoami', [], bound)).toMatchObject(problem(401, 'token-binding'));
    const plainLeg = { headers: { ...bound.headers, 'x-forwarded-proto': 'http' } };
    expect(await post('S/whoami', [], plainLeg)).toMatchObject(problem(403, 'requirement-unmet'));
  });

  it('gains nothing from a token that was verified through another proxy, leg or endpoint', async () => {
    const token = bearer(await issuer.token('bob'));
    const plainLeg = { headers: { ...token.headers, 'x-forwarded-proto': 'http' } };
    const proxy = { principals: [id('east'), id('west')], serverPrincipals: [] };
    const { server } = await serveHttp(mirror(), { require: [Confidentiality.YES] }, { proxy });
    const [east, west] = [await httpCaller(server, 'east'), await httpCaller(server, 'west')];
    expect((await east('S/whoami', [], token)).status).toBe(200);
    server.revoke({ principal: id('east') });
    expect((await west('S/whoami', [], token)).status).toBe(200);
    expect(await west('S/whoami', [], plainLeg)).toMatchObject(problem(403, 'requirement-unmet'));

    const options = {
      endpoints: [{}, { server: await sharedPort(() => undefined) }],
      identity: await identityOf('bank'),
    };
    const bank = await serveHttp(mirror(), { require: [new ServerMinPrincipal([id('bank')])] }, options);
    expect((await bank.post('S/whoami', [], token)).status).toBe(200);
    const atOtherPort = await httpCaller({ endpoints: bank.server.endpoints.slice(1) }, 'alice');
    expect(await atOtherPort('S/whoami', [], token)).toMatchObject(problem(403, 'requirement-unmet'));
  });

  it('learns nothing of the services once its credential has lapsed, and is not named by a bad certificate', async () => {
    const { server, post, audited } = await serveHttp(mirror());
    server.revoke({ principal: issuer.principal('bob') });
    const revoked = bearer(await issuer.token('bob'));
    expect(await post('Missing/whoami', [], revoked)).toMatchObject(problem(401, 'principal-revoked'));
    const later = await serveHttp(mirror(), {}, { clock: fakeClock((await identityOf('alice')).current.notAfter + 1) });
    expect(await later.post('Missing/whoami')).toMatchObject(problem(401, 'certificate-expired'));
    expect([...audited, ...later.audited].map(({ principals }) => principals)).toEqual([[issuer.principal('bob')], []]);
  });

  it('is not named in the audit by a forged certificate that a proxy forwards', async () => {
    const root = ca(undefined, 'Root');
    const forged = leaf(leaf(root, 'mallory'), 'admin');
    const trust = await loadTrust([pki.caPem, root.pem]);
    const proxy = { principals: [id('proxy')], certificateHeader: 'X-Client-Cert' };
    const { server, audited } = await serveHttp(mirror(), {}, { proxy, trust });
    const headers = { 'x-client-cert': encodeURIComponent(forged.chain) };
    expect(await (await httpCaller(server, 'proxy', headers))('S/whoami')).toMatchObject(problem(401, 'issuer-not-ca'));
    await (
      await rawClient(server, { identity: 'proxy', headers })
    ).closed;
    server.revoke({ principal: id('alice') });
    await (
      await httpCaller(server, 'alice')
    )('S/whoami');
    expect(audited.map(({ principals }) => principals.includes(id('alice')) || principals)).toEqual([[], [], true]);
  });

  it("cannot crowd out a proxy's header with many of its own", async () => {
    const impl = mirror();
    const proxy = { principals: [id('proxy')], certificateHeader: 'X-Client-Cert' };
    const { server } = await serveHttp(impl, {}, { proxy });
    const as = async (name) => `X-Client-Cert: ${encodeURIComponent((await identityOf(name)).current.certPem)}`;
    const headers = ['Connection: close', await as('alice'), ...new Array(1100).fill('a: b'), await as('bob')];
    expect(await exchange(server, requestFor('S/whoami', headers), await pki.issue('proxy'))).toMatch(/^HTTP\/1.1 4/);
    expect(impl.calls).toEqual([]);
  });

  it('cannot meet a requirement to delegate', async () => {
    const { post } = await serveHttp(mirror(), { require: [Delegation.YES] });
    expect(await post('S/whoami')).toMatchObject(problem(403, 'requirement-unmet'));
  });

  it('is read anew from each request of a listed proxy, and from no other', async () => {
    const proxy = { principals: [id('proxy')], certificateHeader: 'X-Client-Cert' };
    const { server, post } = await serveHttp(mirror(), {}, { proxy });
    const as = async (name) => ({
      headers: { 'x-client-cert': encodeURIComponent((await identityOf(name)).current.certPem) },
    });
    const viaProxy = await httpCaller(server, 'proxy');
    for (const name of ['alice', 'bob']) expect(await nameIn(viaProxy('S/whoami', [], await as(name)))).toBe(id(name));
    expect(await viaProxy('S/whoami')).toMatchObject(problem(401, 'anonymous'));
    expect(server.stats().connections).toBe(1);
    expect(await nameIn(post('S/whoami', [], await as('bob')))).toBe(id('alice'));
  });
});

describe('a page', () => {
  const origin = 'https://app.example';

  it('of another origin cannot make a browser post with its certificate', async () => {
    const impl = mirror();
    const { post } = await serveHttp(impl, {}, { origins: [origin] });
    for (const foreign of ['https://other.example', 'null']) {
      for (const method of ['OPTIONS', 'POST']) {
        const answer = await post('S/whoami', method === 'POST' ? [] : '', { method, headers: { origin: foreign } });
        expect(answer).toMatchObject(problem(403, 'origin-not-allowed'));
        expect(answer.headers).not.toHaveProperty('access-control-allow-origin');
      }
    }
    for (const type of ['text/plain', 'text/plain; application/json', 'application/x-www-form-urlencoded', ''])
      expect(await post('S/whoami', [], { headers: { 'content-type': type } })).toMatchObject(
        problem(415, 'json-only'),
      );
    const compressed = { headers: { 'content-encoding': 'gzip' } };
    expect(await post('S/whoami', [], compressed)).toMatchObject(problem(415, 'json-only'));
    for (const method of ['GET', 'OPTIONS'])
      expect(await post('S/whoami', '', { method })).toMatchObject(problem(405, 'post-only'));
    expect(impl.calls).toEqual([]);
  });

  it('of a listed origin may post, and read results and refusals', async () => {
    const { server } = await serveHttp(mirror(), {}, { origins: [origin] });
    const page = await httpCaller(server, undefined, { origin });
    const readable = { 'access-control-allow-origin': origin, vary: 'Origin' };
    const asking = { method: 'OPTIONS', headers: { 'access-control-request-headers': 'authorization,content-type' } };
    expect(await page('S/whoami', '', asking)).toMatchObject({
      status: 200,
      headers: { ...readable, 'access-control-allow-headers': 'authorization,content-type' },
    });
    expect(await page('S/whoami')).toMatchObject({ status: 401, headers: readable });
    expect(await page('S/whoami', [], bearer(await issuer.token('bob')))).toMatchObject({
      status: 200,
      headers: readable,
    });
  });
});

it('leaves the application every request on a shared port that names no service', async () => {
  const https = await sharedPort((request, response) => response.end(`app ${request.url}`));
  const { server, post, ref } = await serveHttp(mirror(), { name: 'a/b c' }, { server: https, path: '/rpc' });
  const path = 'a%2Fb%20c/whoami';
  expect(await nameIn(post(`${path}?query`))).toBe(id('alice'));
  expect((await (await startClient('bob')).stub(ref).whoami()).name).toBe(id('bob'));
  for (const other of ['users/1', `${path}/more`, '%/x']) expect((await post(other)).text).toBe(`app /rpc/${other}`);
  expect((await post(`../app/${path}`)).text).toBe(`app /app/${path}`);
  await server.close();
  expect((await post(path)).text).toBe(`app /rpc/${path}`);
});
