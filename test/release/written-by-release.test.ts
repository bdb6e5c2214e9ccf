// What the release itself writes, today's code reads. Its etcd records are in etcd.long.test.ts.
import { execFile } from 'node:child_process';
import { readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { loadIdentity, loadTrust, RemoteRef } from 'securecall';
import { expect, it } from 'vitest';
import { folder, securecall } from '../cli/command.js';
import { startRecorder } from '../credentials/grants/scene.js';
import { rawClient } from '../support/raw-peer.js';
import { describeEachRelease, version } from '../support/release.js';
import { id, issuer, mirror, startClient, startServer } from '../support/world.js';

const CONSTRAINTS = [
  ...['ClientAuthentication', 'ServerAuthentication', 'Integrity', 'Confidentiality', 'Delegation'].flatMap((type) => [
    `${type}.YES`,
    `${type}.NO`,
  ]),
  { ClientMinPrincipal: [id('alice')] },
  { ClientMaxPrincipal: [id('alice'), 'x500:CN=alice,O=Dev'] },
  { ClientMinPrincipalType: ['x500'] },
  { ClientMaxPrincipalType: ['jwt'] },
  { ServerMinPrincipal: [id('server')] },
  { DelegationRelativeTime: { maxStop: 60_000 } },
  { DelegationAbsoluteTime: { minStart: 0 } },
  { ConstraintAlternatives: [{ ClientMinPrincipal: [id('alice')] }, { ClientMinPrincipal: [id('bob')] }] },
];

describeEachRelease('written by the release', (release) => {
  it('the fixtures are as they were', async () => {
    const released = join((await version(release)).folder, 'test/fixtures');
    const names = readdirSync(released);
    expect(names).toContain('reference-v1.json');
    for (const name of names) {
      const today = readFileSync(new URL(`../fixtures/${name}`, import.meta.url), 'utf8');
      expect(today, name).toBe(readFileSync(join(released, name), 'utf8'));
    }
  });

  it('a reference with every kind of constraint loses nothing, and leads to its object', async () => {
    const server = await (await version(release)).startServer({ endpoints: [{}, { tls: false }] });
    const methods = { work: { require: ['Integrity.YES'], prefer: CONSTRAINTS, idempotent: true } };
    const stored = JSON.stringify(server.exportObject({ work: () => 'done' }, { name: 'Bänk', methods }));
    const ref = RemoteRef.fromJSON(JSON.parse(stored));
    expect(ref.toJSON()).toEqual(JSON.parse(stored));
    expect(await (await startClient('alice')).stub(ref).work()).toBe('done');
  });

  it.each([
    ['test/fixtures/policy-v1.yaml', 'Bank', ['transfer', 'close', 'rates']],
    ['examples/policy.yaml', 'Catalog', ['search', 'order']],
  ])('%s decides as it did, at a server and at a client', async (file, name, methodNames) => {
    const path = join((await version(release)).folder, file);
    const token = await issuer.token('alice');
    async function decisionsOf(which) {
      const { library, startServer, startClient } = await version(which);
      const policy = await library.loadPolicy(path, { watch: false });
      const each = (value) => Object.fromEntries(methodNames.map((method) => [method, value]));
      const impl = each(() => library.currentCall().caller.principals.join());
      const ref = (await startServer({ policy })).exportObject(impl, { name, allow: 'anyone', methods: each({}) });
      const decisions = [];
      for (const [caller, options] of [
        ['alice'],
        ['bob'],
        [],
        [undefined, { token }],
        ['alice', { token, policy }],
        ['bob', { policy }],
      ]) {
        const stub = (await startClient(caller, options)).stub(ref);
        for (const method of methodNames) decisions.push(await stub[method]().catch(({ code }) => code));
      }
      return decisions;
    }
    const released = await decisionsOf(release);
    expect(released).toEqual(expect.arrayContaining(['UNSUPPORTED_CONSTRAINT', expect.stringContaining(id('alice'))]));
    expect(await decisionsOf('current')).toEqual(released);
  });

  it('a grant that its delegate kept is accepted within its terms', async () => {
    const { library, startClient, refFrom } = await version(release);
    const recorder = await startRecorder();
    const permissions = [library.AuthenticationPermission.delegate({ to: id('gateway'), methods: ['whoami'] })];
    await (await startClient('alice', { permissions })).stub(refFrom(recorder.ref)).ask();

    const server = await startServer();
    const options = { allow: [id('alice')], actors: [id('gateway')], methods: { whoami: {}, other: {} } };
    const ref = server.exportObject({ ...mirror(), other() {} }, options);
    const gateway = await rawClient(server, { identity: 'gateway' });
    const { login } = await gateway.login({ actAs: recorder.logins[0].grant });
    expect((await gateway.call(ref, 'whoami', [], { login })).result.name).toBe(id('alice'));
    expect((await gateway.call(ref, 'other', [], { login })).error.reason).toBe('grant-out-of-scope');
  });

  it('a development PKI goes on issuing under the same CA and token key', async () => {
    const { command } = await version(release);
    const released = (...args) => promisify(execFile)(process.execPath, [command, ...args], { cwd: folder });
    const path = (name) => join(folder, 'certs', name);
    const contents = (names) => names.map((name) => readFileSync(path(name), 'utf8'));
    rmSync(path('.'), { recursive: true, force: true });
    await released('certs', 'bank', 'alice');
    const tokens = [(await released('token', 'carol')).stdout];
    const names = readdirSync(path('.'));
    const before = contents(names);

    expect((await securecall('certs', 'bob')).code).toBe(0);
    tokens.push((await securecall('token', 'carol')).stdout);
    expect(contents(names)).toEqual(before);

    const trust = await loadTrust(path('ca.crt'), { watch: false });
    const identityOf = (name) => loadIdentity({ cert: path(`${name}.crt`), key: path(`${name}.key`), watch: false });
    const jwt = [{ issuer: 'https://issuer.dev.test', audience: 'dev', jwks: JSON.parse(contents(['jwks.json'])[0]) }];
    const server = await startServer({ identity: await identityOf('bank'), trust, jwt });
    const ref = server.exportObject(mirror(), { methods: { whoami: {} } });
    const nameWith = async (options) =>
      (await (await startClient(undefined, { trust, ...options })).stub(ref).whoami()).name;
    for (const name of ['alice', 'bob']) expect(await nameWith({ identity: await identityOf(name) })).toBe(id(name));
    for (const token of tokens)
      expect(await nameWith({ token: token.trim() })).toBe('jwt:https://issuer.dev.test#carol');
  });
});
