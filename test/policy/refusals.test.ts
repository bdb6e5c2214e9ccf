// A rule that refuses looks at every name that a certificate carries, and says so when it can match nobody.
import {
  AuthenticationPermission,
  byReference,
  createServer,
  currentCall,
  loadIdentity,
  loadPolicy,
  loadTrust,
} from 'securecall';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { altNames, ca, certificate, der, dns, nameOf, uri } from '../credentials/certificates/mint.js';
import { httpCaller } from '../server/http/caller.js';
import { recordingLogger } from '../support/logs.js';
import { id, issuer, mirror, pki, startClient, startServer } from '../support/world.js';
import { policyWith, verdict } from './files.js';

const root = ca(undefined, 'Lenient CA');
const trust = await loadTrust([Buffer.from(root.pem), Buffer.from(pki.caPem)]);
const EVE = id('eve');
const SECOND_URI = [uri(EVE), uri('urn:employee:17')];

function holderOf(...names) {
  const { pem, key } = certificate(root, 'holder', [altNames(...names)]);
  return loadIdentity({ cert: Buffer.from(pem), key: Buffer.from(key) });
}

/** The verdicts on a certificate's call over a WebSocket and over HTTP. */
async function verdicts(names, exported, prepare = undefined, options = {}) {
  const server = await startServer({ trust, http: true, logger: recordingLogger().logger, ...options });
  const ref = server.exportObject(mirror(), { name: 'S', service: true, methods: { whoami: {} }, ...exported });
  prepare?.(server);
  const identity = await holderOf(...names);
  const { status, body } = await (await httpCaller(server, identity))('S/whoami');
  const overSocket = await verdict((await startClient(undefined, { identity })).stub(ref).whoami());
  return [overSocket, status === 200 ? 'ok' : body.reason];
}

describe.each([
  ['a second URI', EVE, SECOND_URI],
  ['two ids', EVE, [uri(id('alice')), uri(EVE)]],
  ['a domain in capitals', EVE, [uri('SPIFFE://Dev.Test/eve')]],
  ['a port, an escape and a query', EVE, [uri('spiffe://dev.test:443/%65ve/?x#y')]],
  ['dot segments', EVE, [uri(id('staff/..//eve'))]],
  ['an odd id', id('eve@corp'), [uri(id('eve@corp'))]],
  ['an id that the rule spells in capitals', 'spiffe://Dev.Test/eve', [uri(EVE)]],
  ['a host name with a final dot', 'dns:eve.test', [dns('Eve.test.')]],
  ['an address with its domain in capitals', 'email:eve@corp.test', [der(0x81, 'eve@Corp.Test')]],
  ['a directory name beside its subject', 'x500:CN=eve', [der(0xa4, nameOf('eve'))]],
])('a certificate with %s', (_, refused, names) => {
  it('is denied and revoked by that name, over both carriers', async () => {
    expect(await verdicts(names, { deny: [refused] })).toEqual(['denied', 'denied']);
    const revoke = (server) => server.revoke({ principal: refused });
    expect(await verdicts(names, {}, revoke)).toEqual(['principal-revoked', 'principal-revoked']);
  });
});

describe('a name that a certificate carries and does not prove', () => {
  it('is covered by a denied path, admits nobody, and refuses nobody else', async () => {
    expect(await verdicts([uri(id('temps/eve smith'))], { deny: [id('temps/*')] })).toEqual(['denied', 'denied']);
    expect(await verdicts(SECOND_URI, { allow: [EVE] })).toEqual(['not-allowed', 'not-allowed']);
    expect(await verdicts(SECOND_URI, { deny: [id('Eve'), id('eve/*'), id('evelyn')] })).toEqual(['ok', 'ok']);
  });

  it('does not turn a listed proxy into a caller whose identity all its clients get', async () => {
    const refusals = await verdicts(SECOND_URI, {}, undefined, { proxy: { principals: [EVE] } });
    expect(refusals).toEqual(['certificate-malformed', 'certificate-malformed']);
  });

  it('is denied when its holder acts with a token, or signs a grant', async () => {
    const bank = await startServer({ trust });
    const rules = { deny: [EVE], actors: [id('gateway')], methods: { whoami: {} } };
    const ref = bank.exportObject(mirror(), rules);
    const identity = await holderOf(...SECOND_URI);
    const token = await issuer.token('alice', { claims: { act: { sub: 'x500:CN=holder' } }, boundTo: identity });
    const acting = await startClient(undefined, { identity, token, require: [{ ClientMinPrincipalType: ['jwt'] }] });
    expect(await verdict(acting.stub(ref).whoami())).toBe('denied');

    const own = { identity, token: await issuer.token('alice', { boundTo: identity }) };
    const asAlice = await startClient(undefined, { ...own, require: [{ ClientMinPrincipalType: ['jwt'] }] });
    expect(await verdict(asAlice.stub(ref).whoami()), 'a token without an actor is another credential').toBe('ok');

    const onward = (await startClient('gateway')).stub(ref);
    const relay = () => verdict(currentCall().asCaller(onward).whoami());
    const gateway = await startServer({ trust }, 'gateway');
    const relaying = gateway.exportObject({ relay }, { require: ['Delegation.YES'], methods: { relay: {} } });
    const permissions = [AuthenticationPermission.delegate({ to: id('gateway') })];
    expect(await (await startClient(undefined, { identity, permissions })).stub(relaying).relay()).toBe('denied');
    expect(await (await startClient('alice', { permissions })).stub(relaying).relay()).toBe('ok');
  });

  it("is denied by a client's callback too", async () => {
    const server = await startServer({
      identity: await holderOf(...SECOND_URI, dns('localhost'), der(0x87, Buffer.of(127, 0, 0, 1))),
    });
    const ref = server.exportObject({ ring: (bell) => verdict(bell.ring()) }, { methods: { ring: {} } });
    const stub = (await startClient('alice', { trust })).stub(ref);
    const bell = (deny) => byReference({ ring() {} }, { deny, methods: { ring: {} } });
    expect([await stub.ring(bell([EVE])), await stub.ring(bell([id('bob')]))]).toEqual(['denied', 'ok']);
  });
});

async function warningsFor(entry) {
  const { logger, warnings } = recordingLogger();
  const text = `objects:\n  Bank:\n    methods:\n      pay:\n        deny:\n          - ${entry}\nversion: 1\n`;
  await policyWith(text, (file, options) => loadPolicy(file, { ...options, logger }));
  return warnings.map(({ source, message }) => `${source.split(':').at(-1)} ${message}`);
}

describe('a deny that seems to match nobody', () => {
  it.each([
    ['spiffe://Dev.Test/eve', 'is no SPIFFE id'],
    ['spiffe://dev.test/temps/', 'is no SPIFFE id'],
    ['spiffe://dev.test', 'end it with /*'],
    ['dns:*.partner.example', 'covers no hosts below'],
    ['email:@partner.example', 'is not one address'],
    ["'x500:C=US,O=Dev,CN=eve'", 'back to front'],
    ["'jwt:https://i#${USER}'", 'placeholder'],
    ["'jwt:https://i# eve'", 'has a space'],
    ["claims: { email: '*@partner.example' }", 'no wildcards'],
    ["claims: { email: '@partner.example' }", 'the whole claim'],
    ['claims: { realm_access.roles: trainee }', 'not a path'],
    ['claims: { access: { api.roles: trainee } }', 'not a path'],
    ['claims: { suspended: yes }', 'write true'],
    ['claims: { active: [Off] }', 'write false'],
    ['claims: { sub: 12345 }', 'put it in quotes'],
    ["claims: { role: 'temp, trainee' }", 'write a list'],
    ['claims: { groups: [CN=Temps,OU=Groups,DC=corp] }', 'split at its commas'],
  ])('is warned of at its line: %s', async (entry, remedy) => {
    const warnings = await warningsFor(entry);
    expect(warnings).toEqual([expect.stringMatching(/^6 deny has /)]);
    expect(warnings[0]).toContain(remedy);
  });

  it.each([
    'spiffe://dev.test/*',
    'uri:spiffe://dev.test/eve@corp',
    "'x500:CN=eve,O=Dev,C=US'",
    "'jwt:https://i#auth0|17'",
    "claims: { groups: ['CN=Temps,OU=Groups,DC=corp', 'CN=Guests,DC=corp'] }",
    "claims: { suspended: ['yes', true], level: 3, sub: [17, '17'] }",
    "claims: { 'https://a.example/roles': temp, kubernetes.io: { namespace: test } }",
  ])('is not suspected in %s', async (entry) => {
    expect(await warningsFor(entry)).toEqual([]);
  });

  it('is warned of once in code, through the process if there is no logger', async () => {
    const emitWarning = vi.spyOn(process, 'emitWarning').mockImplementation(() => undefined);
    onTestFinished(() => emitWarning.mockRestore());
    const { logger, warnings } = recordingLogger();
    for (const options of [{ logger }, {}, {}]) {
      const server = await createServer({ tls: false, ...options });
      onTestFinished(() => server.close());
      const rules = { name: 'Till', allow: 'anyone', deny: ['dns:*.once.test'], methods: { whoami: {} } };
      for (const impl of [mirror(), mirror()]) server.exportObject(impl, rules);
      if (options.logger) expect(emitWarning).not.toHaveBeenCalled();
    }
    expect(warnings).toMatchObject([{ source: 'Till' }]);
    expect(emitWarning.mock.calls).toEqual([[expect.stringContaining('dns:*.once.test'), 'SecurecallWarning']]);
  });
});
