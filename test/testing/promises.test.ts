import { execFile } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { build } from 'esbuild';
import { AuthenticationPermission, loadPolicy } from 'securecall';
import { assertClientPromise, assertServerPromise, BrokenPromiseError } from 'securecall/testing';
import { afterAll, describe, expect, it } from 'vitest';
import { thrownBy } from '../negotiation/fixtures.js';
import { connect, failureOf, id, identityOf, issuer, mirror, startClient } from '../support/world.js';

const folder = mkdtempSync(join(tmpdir(), 'securecall-'));
afterAll(() => rmSync(folder, { recursive: true }));

function policyOf(content) {
  writeFileSync(join(folder, 'policy.json'), JSON.stringify({ version: 1, ...content }));
  return loadPolicy(join(folder, 'policy.json'), { watch: false });
}

const isAuthenticated = ({ caller }) => caller.principals.length > 0;
const check = (transfer, holds, options = {}) =>
  assertServerPromise('it holds', { exported: { name: 'Bank', methods: { transfer } }, ...options }, holds);
const breachOf = (...args) => thrownBy(() => check(...args)).counterexample;

describe('a promise about a server', () => {
  it('finds a hole planted in a policy file, which a real server has too, and holds once that is mended', async () => {
    const exported = { name: 'Bank', allow: 'anyone', methods: { whoami: {} } };
    const state = (policy) => assertServerPromise('no anonymous caller gets in', { exported, policy }, isAuthenticated);
    const rules = { require: [{ ClientMinPrincipal: [id('alice')] }] };
    const policy = await policyOf({ objects: { Bank: rules } });
    const error = thrownBy(() => state(policy));
    expect(error).toBeInstanceOf(BrokenPromiseError);
    expect(error.message.split('\n')).toEqual([
      'Broken promise: no anonymous caller gets in',
      '  The server would let this call in:',
      '    method     Bank.whoami',
      '    caller     anonymous',
      '    over       TLS',
    ]);
    const { ref } = await connect(mirror(), { exported, server: { policy } });
    expect((await (await startClient()).stub(ref).whoami()).name).toBe('anonymous');
    state(await policyOf({ objects: { Bank: { ...rules, allow: 'authenticated' } } }));
  });

  it('finds one wrong name among hundreds', () => {
    const allow = Array.from({ length: 300 }, (_, at) => id(at === 217 ? 'interns/*' : `tellers/${at}`));
    const isTeller = ({ caller }) => caller.principals.some((name) => name.startsWith(id('tellers/')));
    expect(breachOf({ allow }, isTeller, { runs: 1 }).caller.principals).toEqual([id('interns/someone')]);
  });

  it('shrinks a hole that takes several names to just those', () => {
    const has = (caller, type) => caller.principals.some((name) => name.startsWith(type));
    const allow = (caller) => has(caller, 'dns:') && has(caller, 'email:');
    for (const seed of [1, 2, 3]) {
      const { caller, delegates } = breachOf({ allow }, () => false, { seed });
      expect([caller.principals.toSorted(), caller.actors, delegates]).toEqual([
        ['dns:stranger.test', 'email:someone@stranger.test'],
        [],
        false,
      ]);
    }
  });

  it('tries actors, plain connections, delegation and claims', () => {
    expect(breachOf({ actors: [id('*')] }, ({ caller }) => caller.actors.length === 0).caller.actors).toEqual([
      id('someone'),
    ]);
    expect(breachOf({}, ({ encrypted }) => encrypted).caller.principals[0]).toMatch(/^jwt:/);
    check({ require: ['Confidentiality.YES'] }, ({ encrypted }) => encrypted);
    const briefly = ['Delegation.YES', { DelegationRelativeTime: { maxStop: 20_000 } }];
    expect(breachOf({ require: briefly }, () => false).delegates).toBe(true);
    const byRole = { allow: ({ claims }) => claims.role !== undefined };
    const claims = [{ role: 'teller' }, { role: 'guest' }];
    expect(breachOf(byRole, ({ caller }) => caller.claims.role === 'teller', { claims }).caller.claims).toMatchObject(
      claims[1],
    );
  });

  it('does not pass for having tested nothing', async () => {
    expect(() => check({}, isAuthenticated, { methods: ['transfr'] })).toThrow('did you mean "transfer"');
    expect(() => check({}, () => undefined)).toThrow('must return true or false');
    expect(() => check({}, async () => false)).toThrow('must return true or false');
    expect(() => check({ allow: ({ claims }) => claims.role === 'x' }, () => false)).toThrow('nothing was tested');
    const policy = await policyOf({ objects: { Bnak: {} } });
    expect(() => check({}, isAuthenticated, { policy })).toThrow('did you mean "Bank"');
    expect(() => check({}, isAuthenticated, { policy, exported: { methods: { a: {} } } })).toThrow('needs the name');
  });
});

describe('a promise about a client', () => {
  const { connect: mayConnect, delegate } = AuthenticationPermission;
  const onlyGateway = ({ delegates, server }) => !delegates || server.includes(id('gateway'));
  const state = (client, holds) => assertClientPromise('it holds', { client, runs: 100 }, holds);

  it('finds a permission that is too wide, and holds once a policy file narrows it', async () => {
    const client = {
      identity: await identityOf('alice'),
      permissions: [delegate({ to: [id('gateway'), id('tools/*')] })],
    };
    expect((await failureOf(state(client, onlyGateway))).message.split('\n').slice(1)).toEqual([
      '  The client would attempt this call:',
      `    server     ${id('tools/someone')}`,
      `    client     ${id('alice')}, by certificate`,
      '    delegates  yes',
    ]);
    const policy = await policyOf({ client: { permissions: [{ delegate: { to: id('gateway') } }] } });
    await state({ ...client, policy }, onlyGateway);
  });

  it('knows where a token may go', async () => {
    const token = await issuer.token('alice');
    const staysHome = ({ credential, hostNamed, encrypted }) => credential !== 'token' || (hostNamed && encrypted);
    await state({ token, allowPlaintext: true }, staysHome);
    const breach = async (options) => (await failureOf(state({ token, ...options }, staysHome))).counterexample;
    expect(await breach({ permissions: [mayConnect()] })).toMatchObject({ hostNamed: false });
    expect(await breach({ allowPlaintext: 'with-tokens' })).toMatchObject({ encrypted: false });
  });

  it('does not pass for having tested nothing', async () => {
    await expect(state({}, onlyGateway)).rejects.toThrow('give the client an identity');
    const require = ['Integrity.YES', 'Integrity.NO'];
    await expect(state({ identity: await identityOf('alice'), require }, onlyGateway)).rejects.toThrow(
      'nothing was tested',
    );
  });
});

it('the kit works without fast-check, and says so where it needs it', async () => {
  const contents = `
    import { assertServerPromise, createTestPair } from 'securecall/testing';
    const pair = await createTestPair({ ping: () => 'pong' }, { methods: { ping: {} } });
    console.log(await pair.stub.ping());
    await pair.close();
    try { assertServerPromise('', { exported: { methods: {} } }, () => true); } catch (error) { console.log(error.reason); }`;
  // No node_modules lies above the bundle.
  const outfile = join(folder, 'kit.mjs');
  await build({
    stdin: { contents, resolveDir: import.meta.dirname },
    alias: { 'securecall/testing': join(import.meta.dirname, '../../src/testing/index.ts') },
    external: ['fast-check'],
    banner: {
      js: "import { createRequire as requireFrom } from 'module'; const require = requireFrom(import.meta.url);",
    },
    ...{ outfile, bundle: true, platform: 'node', format: 'esm' },
  });
  const { stdout } = await promisify(execFile)(process.execPath, [outfile], { env: { ...process.env, NODE_PATH: '' } });
  expect(stdout).toBe('pong\nfast-check-missing\n');
});
