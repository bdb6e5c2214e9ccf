import { createTestIssuer } from 'securecall/testing';
import { describe, expect, it, onTestFinished } from 'vitest';
import { mayDelegate, startGateway, startLedger, stubOf } from '../credentials/grants/scene.js';
import { connect, failureOf, id, issuer, mirror } from '../support/world.js';

it('a test pair with a token calls as its subject, and fails with a bad one', async () => {
  const good = await connect(mirror(), { client: { token: await issuer.token('alice') } });
  expect((await good.stub.whoami()).principals).toEqual([issuer.principal('alice')]);
  const late = await connect(mirror(), { client: { token: await issuer.token('alice', { expiresInMs: -1000 }) } });
  await expect(late.stub.whoami()).rejects.toMatchObject({ reason: 'token-expired' });
});

describe('the test issuer', () => {
  async function setUp(changes = {}) {
    const own = await createTestIssuer();
    onTestFinished(own.close);
    const exchange = { ...(await own.exchange({ actor: id('gateway'), audience: 'ledger' })), ...changes };
    const ledger = await startLedger({ server: { jwt: [{ ...own.jwt, audience: 'ledger' }] } });
    const gateway = await startGateway(ledger, { server: { jwt: [{ ...own.jwt, exchange }] } });
    const as = async (claims = {}) =>
      stubOf(undefined, gateway, { token: await own.token('alice', { claims }), ...mayDelegate() });
    return { own, exchange, as };
  }

  it("exchanges a token for one with the user's claims and the gateway as actor, until it is closed", async () => {
    const { own, as } = await setUp();
    const expected = { sub: 'alice', aud: 'ledger', team: 'pay', act: { sub: id('gateway') } };
    expect(await (await as({ team: 'pay' })).claims()).toMatchObject(expected);
    await own.close();
    expect((await failureOf((await as()).claims())).reason).toBe('issuer-unavailable');
  });

  it("refuses a wrong secret, and another issuer's token", async () => {
    const wrong = await setUp({ clientSecret: 'wrong' });
    expect((await failureOf((await wrong.as()).claims())).reason).toBe('exchange-refused');
    const { tokenEndpoint, clientId, clientSecret } = (await setUp()).exchange;
    const form = {
      client_id: clientId,
      client_secret: clientSecret,
      audience: 'a',
      subject_token: await issuer.token('a'),
    };
    expect((await fetch(tokenEndpoint, { method: 'POST', body: new URLSearchParams(form) })).status).toBe(400);
  });

  it('a gateway that cannot exchange a token names its issuer, and gives no advice about certificates', async () => {
    const { own, as } = await setUp();
    const { code, message } = await failureOf((await as({ iss: `${own.issuer}/` })).whoami());
    expect([code, message]).toEqual(['UNSUPPORTED_CONSTRAINT', expect.stringContaining(`"${own.issuer}/"`)]);
    expect(message).not.toContain('certificate');
  });
});
