import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';
import { freePorts, hasEtcd, startEtcd } from '../support/etcd.js';
import { describeWith } from '../support/programs.js';
import { failureOf, gate, id, issuer, mirror, pki, startClient, startServer } from '../support/world.js';
import { CA, flagsFor, folder, securecall, start, write } from './command.js';

const REGISTRY = ['registry', ...CA, ...(await flagsFor('registry'))];

async function startRegistry(...args) {
  const running = start([REGISTRY, '--port', '0', '--json', ...args]);
  await Promise.race([once(running.child.stdout, 'data'), running.ended]);
  expect(running.output.stdout || running.output.stderr).toContain('"url"');
  return { ...running, ...JSON.parse(running.output.stdout) };
}

const exported = async () => (await startServer()).exportObject(mirror(), { methods: { whoami: {} } });

it('lets its writers bind their names and anyone look them up, logs refusals, and exits with 0 on SIGTERM', async () => {
  const writers = ['--writer', `bank/=${id('bank')}`, '--writer', 'x500:CN=ops,O=Dev'];
  const { url, child, ended } = await startRegistry(writers);
  const [bank, ops, ref] = [await startClient('bank'), await startClient('ops'), await exported()];
  await bank.naming.bind(`${url}/bank/eu`, ref);
  await ops.naming.bind(`${url}/other`, ref);
  expect((await failureOf(bank.naming.bind(`${url}/mine`, ref))).code).toBe('ACCESS_DENIED');
  expect((await failureOf((await startClient('eve')).naming.bind(`${url}/mine`, ref))).code).toBe('ACCESS_DENIED');
  expect((await securecall('list', url, CA)).stdout).toBe(`${url}/bank/eu\n${url}/other\n`);
  child.kill('SIGTERM');
  const { code, stderr } = await ended;
  expect(code).toBe(0);
  const log = stderr
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line).message);
  expect([...new Set(log)]).toEqual(['changed a name', 'refused', 'draining', 'stopped']);
});

it('takes tokens, and a policy file', async () => {
  const policy = write('policy.yaml', `objects: { registry: { methods: { list: { allow: [] } } } }\nversion: 1\n`);
  const jwt = ['--jwt-issuer', issuer.issuer, '--jwt-audience', issuer.audience];
  const keys = ['--jwks', write('jwks.json', `\uFEFF${JSON.stringify(issuer.jwks)}`)];
  const { url } = await startRegistry(jwt, keys, '--writer', `jwt:${issuer.issuer}#*`, '--policy', policy);
  const { naming } = await startClient(undefined, { token: await issuer.token('bank') });
  await naming.bind(`${url}/bank`, await exported());
  expect((await failureOf(naming.list(url))).code).toBe('ACCESS_DENIED');
});

it('takes rules on claims, and deny', async () => {
  const jwt = ['--jwt-issuer', issuer.issuer, '--jwt-audience', issuer.audience];
  const rules = ['--writer', 'bank/={"claims":{"scope":"a=b"}}', '--deny', issuer.principal('eve')];
  const { url } = await startRegistry(jwt, '--jwks', write('jwks.json', JSON.stringify(issuer.jwks)), rules);
  const bind = async (subject, scope) => {
    const { naming } = await startClient(undefined, { token: await issuer.token(subject, { claims: { scope } }) });
    return naming.bind(`${url}/bank/${subject}`, await exported());
  };
  await bind('alice', 'a=b');
  expect((await failureOf(bind('bob', 'a'))).reason).toBe('not-allowed');
  expect((await failureOf(bind('eve', 'a=b'))).reason).toBe('denied');
});

it('says why it cannot start', async () => {
  const { port } = await startServer();
  expect(await securecall('registry')).toMatchObject({ code: 2, text: expect.stringContaining('needs --cert') });
  expect(await securecall(REGISTRY, '--port', `${port}`)).toMatchObject({
    code: 3,
    text: expect.stringContaining(`${port}`),
  });
  const badWriter = await securecall(REGISTRY, '--port', '0', '--writer', 'alice');
  expect(badWriter).toMatchObject({ code: 2, text: expect.stringContaining('bad principal "alice"') });
  const crlAlone = await securecall(REGISTRY, '--etcd', 'http://127.0.0.1:1', '--etcd-crl', 'etcd.crl');
  expect(crlAlone).toMatchObject({ code: 2, text: expect.stringContaining('--etcd-crl needs --etcd-ca') });
});

describeWith('etcd', hasEtcd, 'with etcd', () => {
  it('finishes a call that is under way at SIGTERM, and the next registry has its name', async () => {
    const etcd = await startEtcd();
    onTestFinished(() => etcd.stop());
    // Holds back the write of one name on its way to etcd.
    const [held, released] = [gate(), gate()];
    const relay = createServer((inbound) => {
      const outbound = connect(Number(new URL(etcd.hosts[0]).port), '127.0.0.1');
      let ready = Promise.resolve();
      inbound.on('data', (chunk) => {
        if (chunk.includes('slow-name')) ready = (held.open(), released.opened);
        void ready.then(() => outbound.write(chunk));
      });
      outbound.on('error', () => inbound.destroy()).pipe(inbound);
      inbound.on('error', () => undefined).on('close', () => outbound.destroy());
    });
    const [port] = await freePorts(1);
    await once(relay.listen(port, '127.0.0.1'), 'listening');
    onTestFinished(() => void relay.close());

    const first = await startRegistry('--etcd', `http://127.0.0.1:${port}`, '--writer', id('bank'));
    const binding = (await startClient('bank')).naming.bind(`${first.url}/slow-name`, await exported());
    await held.opened;
    first.child.kill('SIGTERM');
    await expect.poll(() => first.output.stderr).toContain('draining');
    released.open();
    await binding;
    expect([first.store, (await first.ended).code]).toEqual(['etcd', 0]);

    const second = await startRegistry('--etcd', etcd.hosts[0], '--writer', id('bank'));
    expect((await securecall('list', second.url, CA)).stdout).toBe(`${second.url}/slow-name\n`);
  });

  it('reaches etcd over mutual TLS, under its own prefix', async () => {
    const [cert, key, ca] = ['registry.crt', 'registry.key', 'ca.crt'].map((name) => join(folder, name));
    const etcd = await startEtcd({ tls: { cert, key, ca } });
    onTestFinished(() => etcd.stop());
    const store = ['--etcd', etcd.hosts[0], '--etcd-ca', ca, '--etcd-cert', cert, '--etcd-key', key];
    const one = await startRegistry(store, '--writer', 'authenticated');
    const other = await startRegistry(store, '--etcd-prefix', 'other/');
    const { naming } = await startClient('bank');
    await naming.bind(`${one.url}/bank`, await exported());
    expect([await naming.list(one.url), await naming.list(other.url)]).toEqual([[`${one.url}/bank`], []]);

    await startRegistry(store, '--etcd-crl', write('empty.crl', await pki.crl([])));
    const listed = ['--etcd-crl', write('etcd.crl', await pki.crl([readFileSync(cert, 'utf8')]))];
    expect(await securecall(REGISTRY, store, listed)).toMatchObject({
      code: 3,
      text: expect.stringContaining('Cannot use etcd'),
    });
  });
});
