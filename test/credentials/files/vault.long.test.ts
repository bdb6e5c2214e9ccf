// Runs the manual's commands for Vault against a real one on loopback, and follows the certificate guide's steps.
import { execFile, spawn } from 'node:child_process';
import { randomUUID, X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { mkdir, mkdtemp, readFile, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { createClient, loadIdentity, loadTrust } from 'securecall';
import { expect, it, onTestFinished } from 'vitest';
import { blocksOf } from '../../docs/markdown.js';
import { freePorts } from '../../support/etcd.js';
import { recordingLogger } from '../../support/logs.js';
import { describeWith, works } from '../../support/programs.js';
import { id, mirror, startServer } from '../../support/world.js';
import { steadyLoad } from './files.js';

const blocks = await blocksOf('docs/reference/certificates.md');
const SLOWLY = { timeout: 20_000, interval: 100 };

async function startVault() {
  const folder = await mkdtemp(join(tmpdir(), 'securecall-vault-'));
  onTestFinished(() => rm(folder, { recursive: true }));
  for (const name of ['tls', 'trust']) await mkdir(join(folder, name));
  const [[port], token] = [await freePorts(1), randomUUID()];
  const env = { PATH: process.env.PATH, HOME: folder, VAULT_ADDR: `http://127.0.0.1:${port}`, VAULT_TOKEN: token };
  const flags = ['-dev', '-dev-no-store-token', `-dev-listen-address=127.0.0.1:${port}`, `-dev-root-token-id=${token}`];
  const child = spawn('vault', ['server', ...flags], { env, stdio: ['ignore', 'pipe', 'ignore'] });
  const closed = once(child, 'close');
  onTestFinished(async () => void (child.kill('SIGKILL'), await closed));
  let log = '';
  child.stdout.on('data', (chunk) => (log += chunk));
  await expect.poll(() => log, SLOWLY).toContain('Root Token');

  const sh = async (script) => (await promisify(execFile)('sh', ['-ec', script], { env })).stdout;
  /** The manual's block that holds `piece`, with its paths in the folder. */
  function block(piece, changes = {}) {
    const found = blocks.filter(({ code }) => code.includes(piece));
    expect(found, piece).toHaveLength(1);
    let code = found[0]!.code.replace('bank.payments.svc', 'localhost');
    for (const [from, to] of Object.entries<string>(changes)) code = code.replaceAll(from, to);
    return code.replace(/(?<=[ '])\/(?=tls|trust)/g, `${folder}/`);
  }
  const type = (piece, changes?) => sh(block(piece, changes));
  const issue = (name) => type('pki/issue/', { bank: name });
  const publish = (cas) => type('crl/rotate', { 'in ca1': `in ${cas}` });

  async function load(name) {
    const code = `return (async () => { ${block("/tls/bank.pem'", { bank: name })}; return { identity, trust }; })();`;
    const loaded = await new Function('loadIdentity', 'loadTrust', 'logger', code)(
      loadIdentity,
      loadTrust,
      recordingLogger().logger,
    );
    onTestFinished(() => [loaded.identity, loaded.trust].forEach((each) => each.close()));
    return loaded;
  }
  async function certificateOf(name) {
    const text = await readFile(join(folder, 'tls', `${name}.pem`), 'utf8');
    return new X509Certificate(text.slice(text.indexOf('-----BEGIN CERTIFICATE')));
  }

  /** A bank and its callers, each with files from Vault. */
  async function deploy(...callers) {
    for (const name of ['bank', ...callers]) {
      await type('pki/roles', { bank: name });
      await issue(name);
    }
    await publish('ca1');
    const parties = await Promise.all(['bank', ...callers].map(load));
    const server = await startServer({ ...parties[0], jwt: undefined });
    server.exportObject({ who: () => mirror().whoami().name }, { name: 'Bank', service: true, methods: { who: {} } });
    function connect(party) {
      const client = createClient({ ...party, logger: recordingLogger().logger });
      onTestFinished(() => client.close());
      return client.service(`wss://localhost:${server.port}`, 'Bank');
    }
    const reloadAll = () => Promise.all(parties.flatMap(({ identity, trust }) => [identity.reload(), trust.reload()]));
    return { parties: parties.slice(1), connect, reloadAll };
  }

  await type('secrets enable');
  return { folder, sh, type, issue, publish, certificateOf, deploy };
}

const refusalOf = (stub) =>
  stub.who().then(
    () => undefined,
    ({ reason }) => reason,
  );

describeWith('Vault', works('vault', 'version'), 'certificates from Vault', () => {
  it('are issued, renewed, revoked and moved to a new CA, and only the revoked caller fails', async () => {
    const { folder, type, issue, publish, certificateOf, deploy } = await startVault();
    const { parties, connect, reloadAll } = await deploy('alice', 'eve');
    const [alice, eve] = parties.map(connect);
    expect([await alice.who(), await eve.who()]).toEqual([id('alice'), id('eve')]);
    const load = steadyLoad([() => alice.who(), () => alice.who()]);
    /** A step is finished everywhere once all have read their files, and open and new connections both work. */
    async function finishStep() {
      await reloadAll();
      await load.more();
      expect(await connect(parties[0]).who()).toBe(id('alice'));
    }

    const { notAfter } = parties[0].identity;
    const { serialNumber } = await certificateOf('alice');
    for (const name of ['bank', 'alice']) await issue(name);
    await finishStep();
    expect((await certificateOf('alice')).serialNumber).not.toBe(serialNumber);
    expect(parties[0].identity.notAfter).toBeGreaterThanOrEqual(notAfter);

    await type('pki/revoke', { $SERIAL: (await certificateOf('eve')).serialNumber.match(/../g).join(':') });
    await publish('ca1');
    await expect.poll(() => refusalOf(eve), SLOWLY).toBe('certificate-revoked');

    await type('root/rotate');
    await publish('ca1 ca2');
    await finishStep();
    await type('config/issuers');
    for (const name of ['bank', 'alice']) {
      await issue(name);
      await finishStep();
    }
    await publish('ca2');
    await rm(join(folder, 'trust/ca1.pem'));
    await finishStep();
    await load.stop();
    expect([(await certificateOf('alice')).issuer, load.failures]).toEqual(['CN=ca2', []]);
    expect(await refusalOf(connect(parties[1]))).toBeDefined();
  }, 120_000);

  it('need the job to have the CRL issued anew, with or without auto_rebuild', async () => {
    const { sh, type, publish, certificateOf, deploy } = await startVault();
    const { parties, connect, reloadAll } = await deploy('alice');
    const fetchOnly = () => type('crl/rotate', { 'vault read pki/crl/rotate': '' }).then(reloadAll);
    const refusal = () => refusalOf(connect(parties[0]));

    await sh('vault write pki/config/crl expiry=1s');
    await publish('ca1').then(reloadAll);
    await expect.poll(refusal, SLOWLY).toMatch(/crl/);
    await sh('vault write pki/config/crl expiry=72h');
    await fetchOnly();
    expect(await refusal()).toMatch(/crl/);
    await publish('ca1').then(reloadAll);
    expect(await refusal()).toBeUndefined();

    await sh('vault write pki/config/crl auto_rebuild=true');
    await type('pki/revoke', { $SERIAL: (await certificateOf('alice')).serialNumber.match(/../g).join(':') });
    await fetchOnly();
    expect(await refusal()).toBeUndefined();
    await publish('ca1').then(reloadAll);
    expect(await refusal()).toBe('certificate-revoked');
  }, 120_000);
});
