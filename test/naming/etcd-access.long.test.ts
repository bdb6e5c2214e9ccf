import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { Etcd3 } from 'etcd3';
import { loadTrust } from 'securecall';
import { createEtcdStore } from 'securecall/etcd';
import { createTestPki } from 'securecall/testing';
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { freePorts, hasEtcd, startEtcd } from '../support/etcd.js';
import { describeWith } from '../support/programs.js';
import { failureOf } from '../support/world.js';
import { namesIn, openTable } from './tables.js';

const pki = await createTestPki();
const { trust } = pki;

describe('createEtcdStore', () => {
  const plain = 'http://127.0.0.1:1';
  it.each([
    [{}, 'hosts must name the members'],
    [{ hosts: [] }, 'hosts must name the members'],
    [{ hosts: '127.0.0.1:1' }, 'not of the form'],
    [{ hosts: 'https://root:hunter2@127.0.0.1:1' }, /^(?!.*hunter2).*not of the form/],
    [{ hosts: 'https://127.0.0.1:1' }, 'need trust'],
    [{ hosts: [plain, 'https://127.0.0.1:1'], trust }, 'all https:// or all http://'],
    [{ hosts: plain, trust }, 'need https://'],
    [{ hosts: plain, username: 'a', password: 'b' }, 'need https://'],
    [{ hosts: plain, password: 'b' }, 'together'],
    [{ hosts: plain, timeoutMs: 0 }, 'timeoutMs'],
    [{ hosts: plain, prefx: 'a' }, 'did you mean "prefix"'],
  ])('refuses bad options, number %#', async (options, remedy) => {
    await expect(createEtcdStore(options as never)).rejects.toThrow(remedy);
  });

  it('names the hosts that it cannot reach', async () => {
    const hosts = `http://127.0.0.1:${(await freePorts(1))[0]}`;
    await expect(createEtcdStore({ hosts, timeoutMs: 300 })).rejects.toMatchObject({
      code: 'UNAVAILABLE',
      message: expect.stringContaining(hosts),
    });
  });

  it.each([
    ['throws', () => JSON.parse('{')],
    ['rejects', () => Promise.reject(new Error('the disk is full'))],
  ])('reports an outage as such with a logger that %s', async (_, fail) => {
    const hosts = `http://127.0.0.1:${(await freePorts(1))[0]}`;
    let lines = 0;
    const log = () => (lines++, fail());
    const logger = { debug: log, info: log, warn: log, error: log };
    await expect(createEtcdStore({ hosts, timeoutMs: 300, logger })).rejects.toMatchObject({
      code: 'UNAVAILABLE',
      message: expect.not.stringContaining('JSON'),
    });
    expect(lines).toBe(1);
  });

  it('says what to install when etcd3 is missing', async () => {
    vi.doMock('etcd3', () => Promise.reject(new Error('Cannot find package')));
    onTestFinished(() => void vi.doUnmock('etcd3'));
    const { createEtcdStore } = await import('../../src/naming/etcd/index.ts');
    await expect(createEtcdStore({ hosts: plain })).rejects.toThrow('npm install etcd3');
  });

  it('refuses a version of etcd3 to which it cannot apply CRLs', async () => {
    vi.doMock('etcd3', () => ({ Etcd3: class {} }));
    onTestFinished(() => void vi.doUnmock('etcd3'));
    const { createEtcdStore } = await import('../../src/naming/etcd/index.ts');
    const { loadTrust } = await import('../../src/credentials/certificates/trust.ts');
    const trust = await loadTrust(pki.caPem, { crlsApplyTo: 'all' });
    await expect(createEtcdStore({ hosts: 'https://127.0.0.1:1', trust, timeoutMs: 100 })).rejects.toThrow(
      'CRLs cannot be applied',
    );
  });
});

describeWith('etcd', hasEtcd, 'an etcd that wants TLS, a certificate and a password', () => {
  let folder, etcd, options;
  beforeAll(async () => {
    folder = mkdtempSync(join(tmpdir(), 'securecall-etcd-tls-'));
    const pems = { ...(await pki.issue('etcd')), ca: pki.caPem };
    for (const [name, pem] of Object.entries(pems)) writeFileSync(join(folder, name), pem);
    etcd = await startEtcd({ tls: { cert: join(folder, 'cert'), key: join(folder, 'key'), ca: join(folder, 'ca') } });
    const hosts = etcd.hosts[0].replace('127.0.0.1', 'localhost');
    const [rootCertificate, certChain, privateKey] = [pems.ca, pems.cert, pems.key].map((pem) => Buffer.from(pem));
    const root = new Etcd3({ hosts, credentials: { rootCertificate: rootCertificate!, certChain, privateKey } });
    await (await root.user('root').create(crypto.randomUUID())).addRole(await root.role('root').create());
    const role = await root.role('registry').create();
    await role.grant({ permission: 'Readwrite', range: root.range({ prefix: 'securecall/' }) });
    const password = crypto.randomUUID();
    await (await root.user('names').create(password)).addRole(role);
    await root.auth.authEnable();
    root.close();
    options = { hosts, trust, identity: await pki.identity('registry'), username: 'names', password };
  });
  afterAll(async () => {
    await etcd?.stop();
    rmSync(folder, { recursive: true });
  });

  it('serves a user with rights to the prefix alone, also after etcd has forgotten the login', async () => {
    const store = await createEtcdStore({ ...options, timeoutMs: 20_000 });
    onTestFinished(() => store.close());
    const table = await openTable(store);
    await table.publish('host', 'a', 1, { id: 'p', leaseMs: 60_000 });
    await etcd.members[0].kill();
    etcd.members[0].start();
    await etcd.leader();
    await table.bind('host', 'b', 1);
    expect([await table.renew('host', 'a', 'p'), await namesIn(table)]).toEqual([true, ['a', 'b']]);
    expect(inspect(store, { depth: 9, showHidden: true }) + JSON.stringify(store)).not.toContain(options.password);
  });

  it('gets the credentials of options that only inherit them, as those of a class do', async () => {
    const store = await createEtcdStore(Object.create({ ...options, prefix: 'securecall/inherited/' }));
    onTestFinished(() => store.close());
    expect(await namesIn(await openTable(store))).toEqual([]);
  });

  it('is reached by its IP address, for the login too', async () => {
    const store = await createEtcdStore({ ...options, hosts: etcd.hosts, prefix: 'securecall/by-address/' });
    onTestFinished(() => store.close());
    const table = await openTable(store);
    await table.bind('host', 'c', 1);
    expect([etcd.hosts[0].startsWith('https://127.0.0.1:'), await namesIn(table)]).toEqual([true, ['c']]);
    await table.unbind('host', 'c');
  });

  it('is not reached by an address that its certificate lacks', async () => {
    const { cert, key } = await pki.issue('etcd', { hosts: ['localhost'] });
    for (const [name, pem] of Object.entries({ cert, key })) writeFileSync(join(folder, `named-${name}`), pem);
    const tls = { cert: join(folder, 'named-cert'), key: join(folder, 'named-key'), ca: join(folder, 'ca') };
    const named = await startEtcd({ tls });
    onTestFinished(named.stop);
    const { identity } = options;
    await (await createEtcdStore({ hosts: named.hosts[0].replace('127.0.0.1', 'localhost'), trust, identity })).close();
    const attempt = () => createEtcdStore({ hosts: named.hosts, trust, identity, timeoutMs: 1000 });
    // The message is that of the last try, which a busy machine may cut short.
    let message = '';
    for (let tries = 0; tries < 30 && !message.includes('cert'); tries++) ({ message } = await failureOf(attempt()));
    expect(message).toMatch(/Cannot use etcd.*127\.0\.0\.1 is not in the cert/s);
  });

  it("is left once a CRL lists its certificate, under crlsApplyTo: 'all'", async () => {
    const crl = join(folder, 'ca.crl');
    writeFileSync(crl, await pki.crl([]));
    const strict = await loadTrust(pki.caPem, { crl, crlsApplyTo: 'all', watch: false });
    const store = await createEtcdStore({ ...options, trust: strict, prefix: 'securecall/revoked/' });
    onTestFinished(() => store.close());
    const table = await openTable(store);
    writeFileSync(crl, await pki.crl([readFileSync(join(folder, 'cert'), 'utf8')]));
    await strict.reload();
    expect((await failureOf(table.bind('host', 'd', 1))).reason).toBe('store-unavailable');
    const lax = await loadTrust(pki.caPem, { crl, crlsApplyTo: 'peers', watch: false });
    const other = await createEtcdStore({ ...options, trust: lax, prefix: 'securecall/revoked/' });
    onTestFinished(() => other.close());
    expect(await namesIn(await openTable(other))).toEqual([]);
  });

  it('says so when the password is wrong or the prefix is not its own', async () => {
    const error = await createEtcdStore({ ...options, password: 'hunter2' }).catch((error) => error);
    expect(error).toMatchObject({ reason: 'store-denied', message: expect.stringContaining('authentication failed') });
    expect(inspect(error)).not.toContain('hunter2');
    await expect(createEtcdStore({ ...options, prefix: 'other/' })).rejects.toThrow('permission denied');
  });

  it('connects neither to a server that it does not trust, nor without a certificate', async () => {
    const foreign = await createTestPki({ name: 'Foreign CA' });
    await Promise.all([
      expect(createEtcdStore({ ...options, trust: foreign.trust, timeoutMs: 1500 })).rejects.toThrow('Cannot use etcd'),
      expect(createEtcdStore({ ...options, identity: undefined, timeoutMs: 1500 })).rejects.toThrow('Cannot use etcd'),
    ]);
  });
});
