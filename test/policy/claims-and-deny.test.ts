// Rules on claims, and deny: in code, in policy files and at a registry.
import { readFileSync } from 'node:fs';
import { Ajv } from 'ajv';
import { byReference, createRegistry } from 'securecall';
import { createTestIssuer } from 'securecall/testing';
import { describe, expect, it } from 'vitest';
import { mayBeCutOff } from '../../src/policy/cut-off.js';
import { parsePolicy } from '../../src/policy/parse.js';
import { follow, mayDelegate, startGateway, startLedger, stubOf, watch } from '../credentials/grants/scene.js';
import { recordingLogger } from '../support/logs.js';
import { failureOf, id, issuer, mirror, startClient, startServer } from '../support/world.js';
import { policyWith, verdict } from './files.js';

const partner = await createTestIssuer({ issuer: 'https://partner.test' });
const BOTH = { jwt: [issuer.jwt, partner.jwt] };
const WRITERS = { issuer: issuer.issuer, claims: { scope: 'payments:write' } };

const holderOf = async (claims, from = issuer, subject = 'alice') =>
  startClient(undefined, { token: await from.token(subject, { claims }) });

async function serve(exported, options = {}, impl = mirror()) {
  const server = await startServer(options);
  const ref = server.exportObject(impl, { name: 'Bank', methods: { whoami: {} }, ...exported });
  const verdicts = (...clients) => Promise.all(clients.map(async (each) => verdict((await each).stub(ref).whoami())));
  return { server, ref, verdicts };
}

describe.each([
  ['code', (rules, options) => serve(rules, options)],
  ['a policy file', async (Bank, options) => serve({}, { ...options, policy: (await policyWith({ Bank })).policy })],
])('in %s', (_, guarded) => {
  it("a rule on claims admits its issuer's tokens with those claims, beside the patterns", async () => {
    const { verdicts } = await guarded({ allow: [id('bob'), WRITERS] }, BOTH);
    const scope = 'openid payments:write';
    expect(await verdicts(holderOf({ scope }), startClient('bob'))).toEqual(['ok', 'ok']);
    const others = [holderOf({ scope }, partner), holderOf({ scope: 'payments:writer' }), startClient('alice')];
    expect(await verdicts(...others)).toEqual(['not-allowed', 'not-allowed', 'not-allowed']);
  });

  it('a rule without an issuer serves a server with one, and stops a server with two or none', async () => {
    const allow = [{ claims: { realm: { roles: ['teller', 'admin'] }, verified: true } }];
    const { verdicts } = await guarded({ allow });
    const realm = { roles: ['guest', 'admin'] };
    expect(await verdicts(holderOf({ realm, verified: true }), holderOf({ realm }))).toEqual(['ok', 'not-allowed']);
    await expect(guarded({ allow }, BOTH)).rejects.toThrow('needs its issuer, since this server accepts 2');
    await expect(guarded({ deny: allow }, { jwt: [] })).rejects.toThrow('needs its issuer');
  });

  it('an issuer with {tenantid} stands for each tenant, and for no other issuer', async () => {
    const names = ['https://login.test/a/v2', 'https://login.test/b/v2', 'https://login.test/a/b/v2'];
    const issuers = await Promise.all(names.map((name) => createTestIssuer({ issuer: name })));
    const allow = [{ issuer: 'https://login.test/{tenantid}/v2', claims: { roles: 'admin' } }];
    const { verdicts } = await guarded({ allow }, { jwt: issuers.map(({ jwt }) => jwt) });
    const callers = issuers.map((each) => holderOf({ roles: ['admin'] }, each));
    expect(await verdicts(...callers)).toEqual(['ok', 'ok', 'not-allowed']);
  });

  it('an issuer is met by no other that is spelt nearly so, or that names it in a subject', async () => {
    const similar = await createTestIssuer({ issuer: issuer.issuer.replace('.', '-') });
    const { verdicts } = await guarded({ allow: [WRITERS] }, { jwt: [issuer.jwt, similar.jwt] });
    const callers = ['alice', issuer.principal('alice')].map((subject) => holderOf(WRITERS.claims, similar, subject));
    expect(await verdicts(...callers)).toEqual(['not-allowed', 'not-allowed']);
  });

  it("deny wins over allow, and a method's adds to its object's", async () => {
    const { verdicts } = await guarded({
      deny: ['x500:CN=trainee,O=Dev'],
      methods: { whoami: { allow: [id('*'), WRITERS], deny: [id('eve'), { claims: { suspended: true } }] } },
    });
    const { scope } = WRITERS.claims;
    expect(await verdicts(startClient('alice'), holderOf({ scope, suspended: false }))).toEqual(['ok', 'ok']);
    const denied = [startClient('trainee'), startClient('eve'), holderOf({ scope, suspended: true })];
    expect(await verdicts(...denied)).toEqual(['denied', 'denied', 'denied']);
  });

  it('a denied subject does not get out from under a pattern with dots', async () => {
    const { verdicts } = await guarded({ deny: [issuer.principal('guests/*')] });
    expect(await verdicts(holderOf({}, issuer, 'guests/../eve'), holderOf({}))).toEqual(['denied', 'ok']);
  });

  it('a deny that misspells its issuer stops the export', async () => {
    const deny = [{ issuer: `${issuer.issuer}/`, claims: { suspended: true } }];
    await expect(guarded({ deny })).rejects.toThrow(`does not accept; did you mean "${issuer.issuer}"?`);
  });

  it('a denied name that misspells its issuer is warned of, once', async () => {
    const { logger, warnings } = recordingLogger();
    const misspelt = `jwt:${issuer.issuer}/#eve`;
    const deny = [misspelt, issuer.principal('eve'), issuer.principal('*'), issuer.principal('guests/*'), id('eve')];
    await serve({ deny, methods: { whoami: { deny: [misspelt] } } }, { logger });
    expect(warnings).toEqual([{ source: 'Bank.whoami', message: expect.stringContaining(misspelt) }]);
  });

  it.each([
    [{ deny: 'anyone' }, /deny must be a list/],
    [{ deny: null }, /deny must be a list/],
    [{ deny: ['eve'] }, /bad principal "eve"/],
    [{ deny: [7] }, /principal/],
    [{ allow: WRITERS }, /list of principal patterns and \{ issuer, claims \} rules/],
    [{ allow: [{ issuer: issuer.issuer }] }, /claims is missing/],
    [{ allow: [{ claims: {} }] }, /at least one claim/],
    [{ allow: [{ ...WRITERS, isuer: 'x' }] }, /did you mean "issuer"/],
    [{ deny: [{ ...WRITERS, issuer: '' }] }, /issuer must be the exact/],
    [{ deny: [{ ...WRITERS, issuer: 'https://*' }] }, /issuer must be the exact/],
    [{ actors: [WRITERS] }, /principal/],
  ])('%j is refused', async (rules, message) => {
    await expect(guarded(rules)).rejects.toThrow(message);
  });
});

describe('deny', () => {
  it('refuses a caller who comes through a denied actor, and a denied caller through any', async () => {
    const through = async (deny, caller) => {
      const ledger = await startLedger({ exported: { deny } });
      await verdict((await stubOf(caller, await startGateway(ledger), mayDelegate())).whoami());
      return ledger.events.map(({ reason = 'ok' }) => reason)[0];
    };
    expect(await through([id('bob')], 'alice')).toBe('ok');
    expect(await through([id('bob')], 'bob')).toBe('denied');
    expect(await through(['x500:CN=gateway,O=Dev'], 'alice')).toBe('denied');
  });

  it('adds up over code and file, and reaches a returned object that has an allow of its own', async () => {
    const { policy, change } = await policyWith({ Bank: {} });
    const open = () => byReference(mirror(), { name: 'Account', allow: 'anyone', deny: [], methods: { whoami: {} } });
    const { ref } = await serve({ deny: [id('eve')], methods: { open: {} } }, { policy }, { open });
    const account = await (await startClient('alice')).stub(ref).open();
    const stubs = [account, await stubOf('bob', { ref: account }), await stubOf('eve', { ref: account })];
    const verdicts = () => Promise.all(stubs.map(async (stub) => (await stub.whoami()).name));
    // A refused client tries again with no credential, which this object lets in.
    expect(await verdicts()).toEqual([id('alice'), id('bob'), 'anonymous']);
    await change({ Bank: { deny: [id('bob')], methods: { open: { deny: [] } } } });
    expect(await verdicts()).toEqual([id('alice'), 'anonymous', 'anonymous']);
  });

  it('ends the streams of those whom a reloaded file denies, and no others', async () => {
    const { policy, change } = await policyWith({ Bank: {} });
    const { ref } = await serve({ methods: { watch: {} } }, { policy }, { watch });
    const clients = await Promise.all([startClient('alice'), startClient('bob'), holderOf({ team: 'red' })]);
    const [alice, ...others] = await Promise.all(clients.map(async (each) => follow(await each.stub(ref).watch())));
    await change({ Bank: { deny: [id('bob'), { claims: { team: 'red' } }] } });
    for (const { ended } of others) expect(await ended).toMatchObject({ code: 'ACCESS_DENIED', reason: 'denied' });
    expect(alice.error).toBeUndefined();
  });
});

describe('a policy file with these rules', () => {
  const YAML = `version: 1
objects:
  Bank:
    allow:
      - claims:
          scope: write
          role: [teller, admin]
        issuer: https://issuer.test
    deny:
      - spiffe://dev.test/eve
      - spiffe://dev.test/mallory
`;

  it("is not reloaded if it does not fit the server's issuers, unless the entry is another server's", async () => {
    const { policy, change } = await policyWith({ Bank: { allow: [WRITERS] } });
    const { verdicts, server } = await serve({}, { ...BOTH, policy });
    const loose = { allow: [{ claims: WRITERS.claims }] };
    expect(await failureOf(change({ Bank: loose }))).toMatchObject({ reason: 'policy-mismatch' });
    expect(await verdicts(holderOf(WRITERS.claims, partner))).toEqual(['not-allowed']);
    await change({ Bank: {}, Elsewhere: loose });
    await server.close();
    await change({ Bank: loose });
  });

  it('is suspected of being cut off wherever that would loosen it', async () => {
    const { current } = (await policyWith(YAML)).policy;
    const without = (line) => YAML.replace(line, '');
    expect(mayBeCutOff(YAML, current)).toBe(false);
    for (const line of [/.*mallory\n/, /.*role.*\n/, /.*issuer.*\n/]) {
      expect(mayBeCutOff(without(line), current)).toBe(true);
    }
  });

  it('names the line of a bad rule', async () => {
    await expect(policyWith(YAML.replace('write', 'read write'))).rejects.toThrow(/:5: .*one scope/);
    await expect(policyWith(YAML.replace('issuer:', 'isuer:'))).rejects.toThrow(/:8: unknown key "isuer"/);
  });

  it('is judged by the JSON Schema as by the parser', async () => {
    const schema = JSON.parse(readFileSync(new URL('../../schema/policy.schema.json', import.meta.url), 'utf8'));
    const validate = new Ajv({ strictTypes: true }).compile(schema);
    const values = ['a', '', 1, 2 ** 53, true, null, [], ['a', 1], [['a']], [{}], {}, { b: 'c' }, { b: {} }];
    const entries = [
      ...values.flatMap((value) => [value, { claims: value }, { claims: { a: value } }]),
      ...[...values, ' a', 'a*'].map((value) => ({ issuer: value, claims: { a: 1 } })),
      ...[id('a'), { issuer: 'a' }, { ...WRITERS, extra: 1 }],
    ];
    let valid = 0;
    for (const entry of entries) {
      for (const B of [{ allow: [entry] }, { deny: [entry] }, { methods: { m: { deny: [entry] } } }, { deny: entry }]) {
        const parse = async () => parsePolicy(JSON.stringify({ version: 1, objects: { B } }), 'policy');
        const loads = (await verdict(parse())) === 'ok';
        expect(validate({ version: 1, objects: { B } }), JSON.stringify(B)).toBe(loads);
        valid += Number(loads);
      }
    }
    expect(valid).toBeGreaterThan(20);
  });
});

describe('a registry', () => {
  it('takes rules on claims for its writers, and deny for every call', async () => {
    const server = await startServer(BOTH);
    const ref = server.exportObject(mirror(), { methods: { whoami: {} } });
    const rules = { writers: { 'bank/': [WRITERS] }, readers: 'authenticated', deny: [issuer.principal('eve')] };
    await createRegistry(server, rules);
    const url = `//127.0.0.1:${server.port}`;
    const bind = async (client, name) => verdict((await client).naming.bind(`${url}/${name}`, ref));
    expect(await bind(holderOf(WRITERS.claims), 'bank/a')).toBe('ok');
    expect(await bind(holderOf(WRITERS.claims), 'other')).toBe('not-writer');
    expect(await bind(holderOf(WRITERS.claims, partner), 'bank/b')).toBe('not-allowed');
    const eve = await holderOf(WRITERS.claims, issuer, 'eve');
    expect([await bind(eve, 'bank/c'), await verdict(eve.naming.list(url))]).toEqual(['denied', 'denied']);
  });

  it.each(['writers', 'replicas', 'administrators', 'readers', 'deny'])(
    'does not start with two issuers and %s that name neither',
    async (option) => {
      const starting = createRegistry(await startServer(BOTH), { [option]: [{ claims: { role: 'admin' } }] });
      await expect(starting).rejects.toThrow('needs its issuer');
    },
  );
});
