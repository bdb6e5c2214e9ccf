import { createServer, currentCall, withOptions } from 'securecall';
import { runAs } from 'securecall/testing';
import { describe, expect, it } from 'vitest';
import { httpCaller } from '../http/caller.js';
import { failureOf, id, identityOf, issuer, pki, startClient } from '../../support/world.js';
import { startShop } from '../../client/logins/scene.js';

const onlyThroughWeb = { jwt: [{ ...issuer.jwt, via: [id('web')] }] };

describe('caller.via', () => {
  it('lists the certificate through which a token came, as the audit does', async () => {
    const { as, stub, events } = await startShop({ server: { auditCalls: true } });
    const names = (await identityOf('web')).current.principals;
    expect([await (await as('alice')).via(), await stub.via()]).toEqual([names, []]);
    expect(events.map(({ principals, via }) => [principals, via])).toEqual([
      [[issuer.principal('alice')], names],
      [names, undefined],
    ]);
  });

  it('can be given to runAs', () => {
    expect(runAs({ via: [id('web')] }, () => currentCall().caller.via)).toEqual([id('web')]);
  });

  it('admits nobody by itself', async () => {
    const { as } = await startShop({ exported: { allow: [id('web')] } });
    expect(await failureOf((await as('alice')).who())).toMatchObject({ code: 'ACCESS_DENIED' });
  });
});

describe("a jwt entry's via", () => {
  it('makes a stolen token useless outside the back ends, and does not say which they are', async () => {
    const { ref, stub } = await startShop({ server: onlyThroughWeb });
    const token = await issuer.token('alice');
    expect(await withOptions(stub, { token }).who()).toBe('alice');
    for (const thief of ['mallory', undefined]) {
      const error = await failureOf(withOptions((await startClient(thief)).stub(ref), { token }).who());
      expect(error).toMatchObject({ code: 'UNAUTHENTICATED', reason: 'token-via', outcome: 'not-run' });
      expect(error.message).not.toContain(id('web'));
    }
  });

  it('lets a client with several certificates find the one that is listed', async () => {
    const identity = [await identityOf('batch'), await identityOf('web')];
    const { as } = await startShop({ server: onlyThroughWeb, client: { identity } });
    expect(await (await as('alice')).via()).toContain(id('web'));
  });

  it('holds over HTTP, also for a token that a back end has just shown', async () => {
    const { shop } = await startShop({ server: { ...onlyThroughWeb, http: true }, exported: { service: true } });
    const headers = { authorization: `Bearer ${await issuer.token('alice')}` };
    const post = async (name) => (await httpCaller(shop, name))('shop/via', [], { headers });
    expect((await post('web')).body.result).toContain(id('web'));
    for (const thief of ['mallory', undefined]) {
      expect(await post(thief)).toMatchObject({ status: 401, body: { reason: 'token-via' } });
    }
  });

  it('needs a server that can see certificates', async () => {
    await expect(createServer({ identity: await identityOf('server'), ...onlyThroughWeb })).rejects.toThrow(/trust/);
  });

  it.each([[[]], ['spiffe://dev.test/web'], [null], [['web']]])('cannot be %j', async (via) => {
    const options = { identity: await identityOf('server'), trust: pki.trust, jwt: [{ ...issuer.jwt, via }] };
    await expect(createServer(options)).rejects.toThrow(/jwt\[0\]\.via/);
  });
});

describe('a token that lacks a claim', () => {
  async function refusalUnder(options) {
    const lines = [];
    const logger = { debug() {}, info: (fields) => lines.push(fields), warn() {}, error() {} };
    const { as } = await startShop({ ...options, server: { ...options.server, logger } });
    const error = await failureOf((await as('alice', { claims: { tenant: 'acme', scope: 'read' } })).who());
    return { told: JSON.stringify([error.message, { ...error }]), line: lines.find(({ audit }) => audit) };
  }

  it('has the claim named in the log, and the caller learns nothing of the rule', async () => {
    const allow = [{ issuer: issuer.issuer, claims: { tenant: 'acme', scope: 'orders:write', mfa: true } }];
    const { told, line } = await refusalUnder({ exported: { allow } });
    expect(line.lackingClaims).toEqual(['scope', 'mfa']);
    expect(told).not.toMatch(/scope|mfa|orders:write/);
  });

  it("has it named in the log for an issuer's `claims` too, whose value stays secret", async () => {
    const { told, line } = await refusalUnder({ server: { jwt: [{ ...issuer.jwt, claims: { org: 'ours' } }] } });
    expect(line.audit.message).toContain('"org"');
    expect(told).not.toContain('ours');
  });
});
