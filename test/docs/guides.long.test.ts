// Runs the code of the guides, and checks what their text says of it. Servers take free ports on loopback, the
// issuer is a local OpenID provider, and files are in a temporary folder.
import assert from 'node:assert/strict';
import { AsyncLocalStorage } from 'node:async_hooks';
import { execFile } from 'node:child_process';
import { EventEmitter } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { gzipSync } from 'node:zlib';
import { transform } from 'esbuild';
import fc from 'fast-check';
import pg from 'pg';
import postgres from 'postgres';
import * as securecall from 'securecall';
import { createPostgresStore } from 'securecall/postgres';
import * as testing from 'securecall/testing';
import { afterAll, describe, expect, it, onTestFinished } from 'vitest';
import { parse } from 'yaml';
import { z } from 'zod';
import { bundledCommand } from '../support/built.js';
import { recordingLogger } from '../support/logs.js';
import { startProvider } from '../support/oidc.js';
import { hasPostgres, startPostgres } from '../support/postgres.js';
import { describeWith } from '../support/programs.js';
import { gate, id, identityOf, issuer, mirror, pki, startClient, startServer } from '../support/world.js';
import { blocksOf } from './markdown.js';

const { AuthenticationPermission, clientCredentials, defineContract, loadPolicy } = securecall;
const folder = mkdtempSync(join(tmpdir(), 'securecall-guides-'));
const provider = await startProvider({ clients: ['alice', 'gateway', 'reports'] });
afterAll(async () => {
  await provider.close();
  rmSync(folder, { recursive: true });
});

const Bank = defineContract('Bank', {
  rates: { result: z.string() },
  balance: { args: [z.string()], result: z.string() },
  transfer: { args: [z.string(), z.bigint()], result: z.object({ id: z.string() }) },
});

/** Each method answers with the name of its caller. */
class BankService {
  rates = () => mirror().whoami().name;
  balance = this.rates;
  transfer = () => ({ id: this.rates() });
}

const urlOf = (server) => `wss://localhost:${server.port}`;
const bankAt = async (server, name?, options?) => (await startClient(name, options)).service(urlOf(server), Bank);
const tokenOf = (name, options = {}) =>
  clientCredentials({ issuer: provider.issuer, ...provider.client(name), ...options });
const save = (name, content) => writeFileSync(join(folder, name), content);
const inFolder = (code) => code.replace(/'(?:certs|\/tls|\/trust|\/var\/run\/secrets\/tokens)\//g, `'${folder}/`);

async function saveCertificate(name, file = name) {
  const { cert, key } = await pki.issue(name);
  save(`${file}.crt`, cert);
  save(`${file}.key`, key);
  save('ca.crt', pki.caPem);
}

/** A reader of one guide, who finds a block by a piece of its text. */
function reader(guide) {
  const printed: string[] = [];
  const servers: securecall.Server[] = [];
  const common = {
    ...securecall,
    ...testing,
    fc,
    z,
    Bank,
    BankService,
    trust: pki.trust,
    logger: recordingLogger().logger,
    console: { log: (...values) => printed.push(values.join(' ')) },
    async createServer(options) {
      servers.push(await startServer({ trust: undefined, jwt: undefined, ...options, host: '127.0.0.1', port: 0 }));
      return servers.at(-1);
    },
    createClient(options) {
      const client = securecall.createClient(options);
      onTestFinished(() => client.close());
      return client;
    },
  };

  async function text(piece, changes = {}) {
    const found = (await blocksOf(`docs/guides/${guide}.md`)).filter(({ code }) => code.includes(piece));
    expect(found, piece).toHaveLength(1);
    let code = found[0]!.code.replaceAll('https://login.example', provider.issuer);
    for (const [from, to] of Object.entries<string>(changes)) {
      expect(code).toContain(from);
      code = code.replace(from, to);
    }
    return code;
  }

  /** Runs a block with these further names, and gives the constants and functions that it declares. */
  async function run(piece, names = {}, changes = {}) {
    const source = inFolder(await text(piece, changes)).replace(/^import .*/gm, '');
    const declared = [...source.matchAll(/^(?:const|async function\*?) (\w+)/gm)].map((match) => match[1]);
    const { code } = await transform(source, { loader: 'ts' });
    const scope = { ...common, ...names };
    const body = `return (async () => { ${code}; return { ${declared.join()} }; })();`;
    return new Function(...Object.keys(scope), body)(...Object.values(scope));
  }

  async function type(piece, changes = {}) {
    const command = `"${process.execPath}" "${await bundledCommand()}"`;
    const line = await text(piece, { 'node_modules/.bin/securecall': command, ...changes });
    return (await promisify(execFile)('sh', ['-c', line], { cwd: folder })).stdout;
  }

  return { text, run, type, printed, servers };
}

describe('the guide to authentication', () => {
  it('admits and refuses the callers that it names', async () => {
    const { run, type } = reader('authentication');
    await Promise.all([saveCertificate('bank'), saveCertificate('alice')]);
    const { server } = await run('createServer');
    await run('deny:', { server }, { 'accounts:read': 'read' });

    const teller = await bankAt(server, 'tellers/tom');
    expect(await teller.transfer('bob', 1n)).toEqual({ id: id('tellers/tom') });
    await expect(teller.balance('a')).rejects.toMatchObject({ code: 'ACCESS_DENIED' });
    const trainee = await bankAt(server, 'tellers/trainee');
    await expect(trainee.transfer('bob', 1n)).rejects.toMatchObject({ reason: 'denied' });
    const stranger = await bankAt(server);
    expect(await stranger.rates()).toBe('anonymous');
    await expect(stranger.balance('a')).rejects.toMatchObject({ code: 'UNSUPPORTED_CONSTRAINT' });
    const user = await bankAt(server, undefined, { token: tokenOf('alice', { scope: 'read' }) });
    expect(await user.balance('a')).toBe(provider.principal('alice'));

    const files = '--ca certs/ca.crt --cert certs/alice.crt --key certs/alice.key';
    const changes = { 1099: server.port, [files]: files.replaceAll('certs/', '') };
    expect(await type('doctor', changes)).toContain('client certificate');
  });

  it('lets only the owner see an account, and only at the right server', async () => {
    const { run } = reader('authentication');
    const [server, other] = [await startServer({}, 'bank'), await startServer()];
    for (const each of [server, other]) await run('authorize:', { server: each });
    const { client } = await run('ServerMinPrincipal', { identity: await identityOf('alice') });

    expect(await client.service(urlOf(server), Bank).balance('savings')).toBe(id('alice'));
    await expect(client.service(urlOf(server), Bank).balance('other')).rejects.toMatchObject({
      reason: 'not-authorized',
    });
    await expect(client.service(urlOf(other), Bank).balance('savings')).rejects.toMatchObject({ outcome: 'not-run' });
  });
});

describe('the guide to preferences', () => {
  it('gives the counts that it states', async () => {
    const { run, printed } = reader('preferences');
    const server = await startServer();
    server.exportObject(new BankService(), { contract: Bank, service: true, allow: 'anyone' });
    save('alice.jwt', await issuer.token('alice'));
    const changes = { 1099: server.port, 'alice.jwt': join(folder, 'alice.jwt') };
    const { bank, byToken } = await run('createClient', { identity: await identityOf('alice') }, changes);
    await run('callContext', { byToken });

    expect([await bank.rates(), await byToken.rates()]).toEqual([id('alice'), issuer.principal('alice')]);
    expect(printed.at(-1)).toBe('0 2');
  });

  it('prefers the token by a rule of the server, or by a policy file', async () => {
    const { run, text } = reader('preferences');
    const [asking, silent] = [await startServer(), await startServer()];
    await run('exportObject', { server: asking });
    silent.exportObject(new BankService(), { contract: Bank, service: true });
    save('client.yaml', await text('version: 1'));
    const policy = await loadPolicy(join(folder, 'client.yaml'), { watch: false });
    const token = await issuer.token('alice');

    expect(await (await bankAt(asking, 'alice', { token })).rates()).toBe(issuer.principal('alice'));
    expect(await (await bankAt(asking)).rates()).toBe('anonymous');
    expect(await (await bankAt(silent, 'alice', { token, policy })).rates()).toBe(issuer.principal('alice'));
  });
});

describe('the guide to property tests', () => {
  const { run } = reader('property-tests');

  it('finds the anonymous caller, until the rule is changed', async () => {
    await expect(run('assertServerPromise')).rejects.toMatchObject({ counterexample: { caller: { principals: [] } } });
    await run('assertServerPromise', {}, { 'require: [new ClientMinPrincipal([ALICE])]': 'allow: [ALICE]' });
  });

  it('passes the client, until its permission is widened', async () => {
    await run('assertClientPromise');
    const widened = run('assertClientPromise', {}, { 'to: GATEWAY': "to: 'spiffe://dev.test/*'" });
    await expect(widened).rejects.toBeInstanceOf(testing.BrokenPromiseError);
  });

  it('passes the requirement, and fails the preference', async () => {
    await run('fc.assert');
    const changes = { 'require: [Confidentiality.YES], prefer,': 'prefer: [Confidentiality.YES, ...prefer],' };
    await expect(run('fc.assert', {}, changes)).rejects.toThrow('Counterexample');
  });
});

it('loads certificates and revokes callers as the guide to certificates says', async () => {
  const { run, type, printed } = reader('certificates');
  await type('certs bank alice');
  await saveCertificate('bank', 'tls');
  const { identity } = await run('loadIdentity');
  expect(printed[0]).toContain(id('bank'));
  save('partner-ca.crt', (await testing.createTestPki({ trustDomain: 'partner.test', name: 'Partner' })).caPem);
  await run('trustDomains');

  save('ca.crl', await pki.crl([await identityOf('bob')]));
  const { trust } = await run('requireCrl', {}, { await: 'const trust = await' });
  const server = await startServer({ identity, trust });
  server.exportObject(new BankService(), { contract: Bank, service: true });
  await expect((await bankAt(server, 'bob')).rates()).rejects.toMatchObject({ reason: 'certificate-revoked' });
  const alice = await bankAt(server, 'alice');
  expect(await alice.rates()).toBe(id('alice'));
  await run('server.revoke', { server });
  await expect(alice.rates()).rejects.toMatchObject({ reason: 'principal-revoked' });
});

it('accepts and sends tokens as the guide to tokens says', async () => {
  const { run } = reader('tokens');
  const { server } = await run('createServer', { identity: await identityOf('bank') });
  await run('exportObject', { server });
  save('bank', await tokenOf('alice')());
  const changes = { 'createClient({ trust, token: tokenFile': 'const byFile = createClient({ trust, token: tokenFile' };
  const { client, byFile } = await run('clientCredentials', provider.client('reports'), changes);

  expect(await byFile.service(urlOf(server), Bank).transfer('bob', 1n)).toEqual({ id: provider.principal('alice') });
  await expect(client.service(urlOf(server), Bank).balance('a')).rejects.toMatchObject({ reason: 'not-allowed' });
  const misdirected = await bankAt(server, undefined, { token: tokenOf('alice', { audience: 'shop' }) });
  await expect(misdirected.rates()).rejects.toMatchObject({ code: 'UNAUTHENTICATED', reason: 'token-audience' });
});

describe('the guide to delegation', () => {
  const { run, servers } = reader('delegation');
  const startGateway = async (server, bank) =>
    run('asCaller', { server, identity: await identityOf('gateway') }, { 'wss://bank.internal:1099': urlOf(bank) });

  it('delegates with a grant, and keeps the gateway within a scope', async () => {
    const [bank, server] = [await startServer({}, 'bank'), await startServer({}, 'gateway')];
    await run('actors:', { server: bank });
    const { Gateway } = await startGateway(server, bank);
    const names = { Gateway, identity: await identityOf('alice') };
    const { gateway } = await run('lifetimeMs', names, { 'wss://gateway.internal:1099': urlOf(server) });

    expect(await gateway.pay('carol', 500n)).toEqual({ id: id('alice') });
    await run('DelegationScope', { gateway });
    await expect(run('DelegationScope', { gateway }, { "pay('bob', 100n)": "pay('bob', 101n)" })).rejects.toMatchObject(
      {
        code: 'DOWNSTREAM_FAILED',
        reason: 'grant-out-of-scope',
      },
    );
  });

  it('delegates by token exchange', async () => {
    await run('exchange', { ...provider.client('gateway'), identity: await identityOf('gateway') });
    await run('actorNames', { identity: await identityOf('bank') });
    const [server, bank] = servers.slice(-2);
    await run('actors:', { server: bank }, { [id('alice')]: provider.principal('alice') });
    const { Gateway } = await startGateway(server, bank);
    const client = await startClient(undefined, {
      token: tokenOf('alice', { audience: 'gateway' }),
      permissions: [AuthenticationPermission.delegate({ to: id('gateway') })],
    });

    expect(await client.service(urlOf(server), Gateway).pay('bob', 1n)).toEqual({ id: provider.principal('alice') });
  });
});

describeWith('PostgreSQL', hasPostgres, 'the guide to a web back end', () => {
  it('places an order as the user, and undoes the reservation of one whose commit fails', async () => {
    const { run } = reader('web-back-end');
    const cluster = await startPostgres();
    onTestFinished(cluster.stop);
    await cluster.query('CREATE TABLE orders (id uuid, tenant text, item text UNIQUE DEFERRABLE INITIALLY DEFERRED)');
    const contracts = await run('defineContract');
    const seen: string[] = [];
    function note() {
      const { method, caller, metadata } = securecall.currentCall();
      seen.push(`${method} ${caller.claims.sub} ${metadata['request-id']}`);
    }
    const stock = await startServer({ jwt: [{ ...issuer.jwt, audience: 'stock' }] }, 'stock');
    const rules = { contract: contracts.Stock, service: true, actors: [id('orders')] };
    stock.exportObject({ reserve: note, release: note }, rules);

    const registration = await issuer.exchange({ actor: id('orders') });
    const { server } = await run(
      'via:',
      { identity: await identityOf('orders'), registration, jwks: issuer.jwks },
      { [provider.issuer]: issuer.issuer, "clientId: 'orders', clientSecret": '...registration', 'via:': 'jwks, via:' },
    );
    const unit = await run(
      'database.begin',
      { postgres, AsyncLocalStorage },
      { 'postgres://localhost/shop': cluster.url },
    );
    onTestFinished(() => unit.database.end());
    const names = { ...contracts, ...unit, server, client: await startClient('orders') };
    await run('detached', names, { 'wss://stock.internal:1099': urlOf(stock) });

    const token = await issuer.token('alice', { audience: 'orders', claims: { tenant: 'acme' } });
    async function placeThrough(name, requestId) {
      const names = { ...contracts, identity: await identityOf(name) };
      const { ordersFor } = await run('ordersFor', names, { 'wss://orders.internal:1099': urlOf(server) });
      return ordersFor(token, requestId, new EventEmitter()).place('tea');
    }
    const placed = await placeThrough('web', 'first');
    await expect(placeThrough('web', 'second')).rejects.toMatchObject({ code: 'INTERNAL' });
    await expect(placeThrough('alice', 'third')).rejects.toMatchObject({ code: 'UNAUTHENTICATED' });

    expect(seen).toEqual(['reserve alice first', 'reserve alice second', 'release alice second']);
    expect(await cluster.query('SELECT * FROM orders')).toEqual([{ id: placed, tenant: 'acme', item: 'tea' }]);
    await run('mockStub', { ...contracts, assert });
  });
});

it('locks a service down in the steps of that guide', async () => {
  const { run, type, text, printed, servers } = reader('locking-down');
  const identity = await identityOf('bank');
  const transferAs = async (name) => (await bankAt(servers.at(-1), name)).transfer('carol', 1n);
  async function restart(piece, names, changes?) {
    const declared = await run(piece, { identity, ...names }, changes);
    servers.at(-1)!.exportObject(new BankService(), { contract: Bank, service: true });
    return declared;
  }
  const policyPath = { 'policy.yaml': join(folder, 'policy.yaml') };

  const { audit } = await restart('auditCalls', {});
  await transferAs('alice');
  save('bank.log', `${printed.join('\n')}\n`);
  save('bank.log.1.gz', gzipSync('starting\n'));
  await type('policy learn');
  const learned = readFileSync(join(folder, 'policy.yaml'), 'utf8');
  expect(parse(learned)).toEqual(parse(await text('version: 1')));

  await restart('shadowPolicy', { audit }, policyPath);
  await transferAs('bob');
  expect(JSON.parse(printed.at(-1)!)).toMatchObject({ decision: 'would-refuse', method: 'transfer' });

  await restart(' policy: await', { audit }, policyPath);
  await transferAs('alice');
  await expect(transferAs('bob')).rejects.toMatchObject({ code: 'ACCESS_DENIED' });

  save('proposed.yaml', learned.replace(id('alice'), id('*')));
  await expect(type('policy diff')).rejects.toMatchObject({ code: 1, stdout: expect.stringContaining('gains') });
});

it('serves and shuts down as the guide to deployment says', async () => {
  const { run } = reader('deployment');
  await saveCertificate('bank', 'tls');
  const handlers = {};
  const readyInPause: boolean[] = [];
  const { server } = await run('createServer', {
    process: { once: (signal, handler) => (handlers[signal] = handler) },
    sleep: () => readyInPause.push(server.ready),
  });
  const changes = { 'wss://bank.payments.svc:1099': urlOf(server) };
  const { bank } = await run('createClient', { identity: await identityOf('tellers/tom') }, changes);

  expect(await bank.rates()).toBe(id('tellers/tom'));
  await handlers.SIGTERM();
  expect(readyInPause).toEqual([false]);
  await expect(bank.rates()).rejects.toMatchObject({ outcome: 'not-run' });
});

describe('the guide to failures and overload', () => {
  it('tells a transfer that may have run from one that has not', async () => {
    const { run } = reader('failures-and-overload');
    const server = await startServer();
    const transfer = () => new Promise(() => void server.close({ graceMs: 0 }));
    server.exportObject({ ...new BankService(), transfer }, { contract: Bank, service: true });
    const bank = await bankAt(server, 'alice');

    expect(await run('const status', { bank })).toEqual({ status: 'check the statement' });
    await expect(run('const status', { bank })).rejects.toMatchObject({ outcome: 'not-run' });
  });

  describeWith('PostgreSQL', hasPostgres, 'with two replicas', () => {
    async function startLedger(serverChanges = {}) {
      const { run, servers } = reader('failures-and-overload');
      const cluster = await startPostgres();
      onTestFinished(cluster.stop);
      await cluster.query('CREATE TABLE entries (seq serial PRIMARY KEY, cents integer)');
      const { Ledger } = await run('defineContract');
      async function startReplica() {
        const database = { 'postgres://localhost/ledger': cluster.url };
        const store = await run('new pg.Pool', { pg, createPostgresStore }, database);
        onTestFinished(() => store.pool.end());
        const names = { Ledger, ...store, ...(await run('function* entries', store)) };
        await run('maxQueueMs', { ...names, identity: await identityOf('ledger') }, serverChanges);
      }
      await startReplica();
      await startReplica();
      const urls = Object.fromEntries(servers.map((each, at) => [`wss://ledger-${at + 1}.internal:1099`, urlOf(each)]));
      const startCaller = async () => run('waitForReady', { Ledger, client: await startClient('alice') }, urls);
      return { run, servers, cluster, startCaller };
    }

    it('posts an invoice once, although its caller restarts and a replica goes', async () => {
      const { run, servers, startCaller } = await startLedger();
      expect(await run('idempotencyKey', await startCaller())).toEqual({ seq: 1 });
      await servers[0]!.close();
      const restarted = await startCaller();

      expect(await run('idempotencyKey', restarted)).toEqual({ seq: 1 });
      expect(await restarted.ledger.balance()).toBe(500);
    });

    it('reads each entry once, although the replica that sends them closes', async () => {
      const { run, servers, cluster, startCaller } = await startLedger();
      await cluster.query('INSERT INTO entries (cents) SELECT 1 FROM generate_series(1, 10000)');
      const read: number[] = [];
      let closing;
      function log(seq) {
        if (read.push(seq) === 1) closing = servers.find((each) => each.stats().streams > 0)!.close({ graceMs: 0 });
      }
      await run('for await', { ...(await startCaller()), console: { log } });
      await closing;

      expect(read).toEqual(Array.from({ length: 10_000 }, (_, index) => index + 1));
    });

    it('refuses a call that finds no free slot in time', async () => {
      const changes = { 'maxQueueMs: 500': 'maxQueueMs: 20', 'concurrency: 10': 'concurrency: 1' };
      const { servers, cluster, startCaller } = await startLedger(changes);
      const locker = new pg.Client(cluster.url);
      await locker.connect();
      await locker.query('BEGIN; LOCK TABLE entries');
      const { replicas } = await startCaller();
      const refused = gate();
      const calls = [1, 2, 3].map(() => replicas.balance().catch(refused.open));

      expect(await refused.opened).toMatchObject({ reason: 'overloaded', outcome: 'not-run' });
      expect(servers.some((each) => each.stats().shedCalls)).toBe(true);
      await locker.end();
      expect(await Promise.all(calls)).toContain(0);
    });
  });
});
