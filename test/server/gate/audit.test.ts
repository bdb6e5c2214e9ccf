import { Writable } from 'node:stream';
import { inspect } from 'node:util';
import pino from 'pino';
import { clientCredentials } from 'securecall';
import { createTestPki } from 'securecall/testing';
import { describe, expect, it, onTestFinished } from 'vitest';
import { z } from 'zod';
import { mayDelegate, startGateway, startLedger, stubOf } from '../../credentials/grants/scene.js';
import { handMade } from '../../credentials/grants/fixtures.js';
import { fakeClock } from '../../support/fake-clock.js';
import { startProvider } from '../../support/oidc.js';
import { rawClient } from '../../support/raw-peer.js';
import { failureOf, id, identityOf, issuer } from '../../support/world.js';

const PEER = expect.stringMatching(/^127\.0\.0\.1:\d+$/);

function pinoInMemory() {
  const lines = [];
  const write = (chunk, _, done) => done(void lines.push(String(chunk)));
  return { lines, logger: pino({ level: 'debug' }, new Writable({ write })) };
}

describe('an audit event', () => {
  it('says when, from where, who, through whom, what, and with which result', async () => {
    const clock = fakeClock();
    const ledger = await startLedger({ clock, exported: { methods: { audit: { allow: [id('bob')] } } } });
    const stub = await stubOf('alice', await startGateway(ledger, { clock }), { clock, ...mayDelegate() });
    await stub.whoami();
    const { cause } = await failureOf(stub.audit());
    const facts = {
      time: new Date(clock.now()).toISOString(),
      peer: PEER,
      principals: (await identityOf('alice')).principals,
      actors: (await identityOf('gateway')).principals,
      tokenIds: [expect.any(String)],
      object: 'ledger',
    };
    const refusal = { code: 'ACCESS_DENIED', reason: 'not-allowed', message: expect.any(String) };
    expect(ledger.events).toStrictEqual([
      { ...facts, method: 'whoami', decision: 'allowed' },
      { ...facts, method: 'audit', decision: 'refused', ...refusal },
    ]);
    expect(cause.message).toContain(ledger.events[1].message);
  });

  it('comes for every kind of refusal, and for no admitted call unless asked for', async () => {
    const exported = { methods: { audit: { args: z.tuple([z.number()]) } } };
    const ledger = await startLedger({ exported, server: { auditCalls: false, limits: { maxLogins: 1 } } });
    await rawClient(ledger.server, { identity: await (await createTestPki()).identity('stranger') });
    await rawClient(ledger.server, { origin: 'https://elsewhere.test' });
    const peer = await rawClient(ledger.server, { identity: 'alice' });
    await peer.call(ledger.ref, 'whoami');
    await peer.call(ledger.ref, 'whoami', [], { login: 0 });
    await peer.call(ledger.ref, 'whoami', [], { login: 9 });
    await peer.call('guess', 'whoami');
    await peer.call(ledger.ref, 'constructor');
    await peer.call(ledger.ref, 'audit', ['one']);
    await peer.login({ token: 'nonsense' });
    await peer.login({ token: await issuer.token('alice') });
    await peer.login({ token: await issuer.token('bob') });
    await peer.call(ledger.ref, 'watch');
    ledger.server.revoke({ principal: id('alice') });
    peer.sendFrame(Buffer.from([1, 2, 3]));
    await peer.closed;
    expect(ledger.events.map(({ reason }) => reason)).toEqual([
      ...['certificate-untrusted', 'origin-not-allowed', 'anonymous', 'unknown-login', 'no-such-object'],
      ...['no-such-method', 'validation-failed', 'token-malformed', 'max-logins', 'principal-revoked'],
      'malformed-message',
    ]);
  });

  it('names a caller only on proof', async () => {
    const ledger = await startLedger();
    ledger.server.revoke({ principal: issuer.principal('bob') });
    await rawClient(ledger.server, { identity: await (await createTestPki()).identity('alice') });
    const peer = await rawClient(ledger.server);
    await peer.login({ token: `${await issuer.token('alice')}AA` });
    await peer.login({ token: await issuer.token('bob') });
    expect(ledger.events.map(({ principals }) => principals)).toEqual([[], [], [issuer.principal('bob')]]);
  });

  it("holds a peer's text so that it can neither forge a line nor drive a terminal", async () => {
    const hostile = 'x\r\n{"decision":"allowed"}\u001b[2J\u009b31m\u0007\u202e\u2028\u0000';
    const { lines, logger } = pinoInMemory();
    const ledger = await startLedger({ server: { logger }, exported: { methods: { audit: { allow: [id('bob')] } } } });
    await rawClient(ledger.server, { origin: 'https://a.test\u009b2J' });
    const peer = await rawClient(ledger.server, { identity: 'gateway' });
    await peer.call(ledger.ref, hostile);
    await peer.call(ledger.ref, hostile.repeat(1000));
    for (const claims of [{ iss: hostile }, { aud: hostile }, { act: { sub: hostile } }]) {
      await peer.login({ token: await issuer.token('alice', { claims }) });
    }
    const claims = { jti: hostile, act: { sub: id('gateway'), act: { sub: hostile } } };
    for (const token of [await issuer.token(hostile), await issuer.token('alice', { claims })]) {
      const { login } = await peer.login({ token });
      await peer.call(ledger.ref, 'audit', [], { login });
    }
    const [alice, gateway] = await Promise.all(
      ['alice', 'gateway'].map(async (name) => (await identityOf(name)).current),
    );
    for (const terms of [{ [hostile]: 1 }, { delegate: [hostile] }, { methods: [hostile] }, { servers: [hostile] }]) {
      const { login, error } = await peer.login({ actAs: [await handMade(alice, gateway, { claims: terms })] });
      if (!error) await peer.call(ledger.ref, 'whoami', [], { login });
    }

    expect([ledger.refusals().length, lines.length]).toEqual([12, 12]);
    for (const event of ledger.events) {
      const text = Object.values(event).flat().join(' ');
      expect(text).toMatch(/\\u\{(1b|9b)\}/);
      expect(text).toMatch(/^[ -~…]{1,3000}$/u);
    }
    expect(lines.map((line) => JSON.parse(line).audit)).toEqual(ledger.events);
  });
});

describe('an audit function that throws', () => {
  const broken = () => {
    throw new Error('the disk is full');
  };

  it('keeps a call that it should have recorded from running', async () => {
    const { lines, logger } = pinoInMemory();
    const ledger = await startLedger({ server: { audit: broken, logger } });
    const error = await failureOf((await stubOf('alice', ledger)).whoami());
    expect(error).toMatchObject({ code: 'UNAVAILABLE', reason: 'audit-failed', outcome: 'not-run' });
    expect([ledger.calls, lines.join()]).toEqual([[], expect.stringContaining('the disk is full')]);
  });

  it.each([broken, async () => broken()])('changes no refusal, and stops no server (%#)', async (audit) => {
    const ledger = await startLedger({ server: { audit, auditCalls: false } });
    const peer = await rawClient(ledger.server, { identity: 'alice' });
    expect((await peer.call(ledger.ref, 'missing')).error.reason).toBe('no-such-method');
    expect((await peer.call(ledger.ref, 'whoami')).result.name).toBe(id('alice'));
  });
});

it('no token, grant, secret or key appears in an error, a log or an audit event', async () => {
  const { lines, logger } = pinoInMemory();
  const provider = await startProvider({ audience: 'gateway', algorithm: 'ES256' });
  onTestFinished(provider.close);
  const ledger = await startLedger({ server: { logger }, exported: { methods: { audit: { actors: [] } } } });
  const wrongSecret = 'not-the-secret-of-this-client';
  const through = (clientSecret) => {
    const jwt = [issuer.jwt, { ...provider.jwt, exchange: { clientId: 'gateway', clientSecret, audience: 'ledger' } }];
    return startGateway(ledger, { server: { jwt, logger }, client: { logger } });
  };
  const [gateway, misconfigured] = await Promise.all(
    [provider.client('gateway').clientSecret, wrongSecret].map(through),
  );
  const source = (more) => clientCredentials({ issuer: provider.issuer, ...provider.client('alice'), ...more });
  const good = await issuer.token('alice');
  const attempts = [
    [ledger, { token: await issuer.token('alice', { expiresInMs: -1000 }) }],
    [ledger, { token: await issuer.token('alice', { audience: 'other' }) }],
    [ledger, { token: await issuer.token('alice', { boundTo: await identityOf('bob') }) }],
    [ledger, { token: `${good}AA` }],
    [ledger, { token: `{"access_token":"${good}"}` }],
    [ledger, { token: async () => ({ access_token: good }) }],
    [ledger, { token: source({ clientSecret: wrongSecret }) }],
    [gateway, { token: source() }],
    [misconfigured, { token: source() }],
    [gateway, { identity: await identityOf('alice') }],
  ];
  const errors = [];
  for (const [server, options] of attempts) {
    errors.push(await failureOf((await stubOf(undefined, server, { logger, ...mayDelegate(), ...options })).audit()));
  }
  const peer = await rawClient(ledger.server, { identity: 'gateway' });
  const { current: alice } = await identityOf('alice');
  const link = await handMade(alice, alice);
  for (const fields of [
    { token: link },
    { actAs: [link] },
    { actAs: [good] },
    { actAs: link },
    { token: [good] },
    { token: alice.keyPem },
  ]) {
    errors.push((await peer.login(fields)).error);
  }

  expect(new Set(errors.map(({ reason }) => reason)).size).toBeGreaterThanOrEqual(12);
  const events = [ledger, gateway, misconfigured].flatMap((each) => each.events);
  const everything = inspect([errors, events, lines], {
    depth: Infinity,
    showHidden: true,
    maxStringLength: null,
    maxArrayLength: null,
  });
  const secrets = ['alice', 'gateway'].map((name) => provider.client(name).clientSecret.slice(0, 36));
  for (const secret of [
    'eyJ',
    'PRIVATE KEY',
    alice.keyPem.split('\n')[2],
    good.split('.')[2],
    wrongSecret,
    ...secrets,
  ]) {
    expect(everything).not.toContain(secret);
  }
});
