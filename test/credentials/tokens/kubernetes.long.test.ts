import { spawn } from 'node:child_process';
import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { request } from 'node:https';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { tokenFile } from 'securecall';
import { expect, it, onTestFinished } from 'vitest';
import { freePorts, hasEtcd, startEtcd } from '../../support/etcd.js';
import { describeWith, works } from '../../support/programs.js';
import { pki } from '../../support/world.js';
import { accepting } from './callers.js';
import { recipe } from './recipes.js';

const ISSUER = 'https://kubernetes.default.svc.cluster.local';

/** An API server on loopback with nothing behind it but etcd. `write` saves a file where a pod would have it. */
async function startApiServer() {
  const folder = mkdtempSync(join(tmpdir(), 'securecall-kubernetes-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  const write = (name, content) => (writeFileSync(join(folder, name), content), join(folder, name));
  const etcd = await startEtcd();
  onTestFinished(etcd.stop);
  const [[port], tls, secret] = [await freePorts(1), await pki.issue('kubernetes'), crypto.randomUUID()];
  const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
  const signingKey = write('signing.key', privateKey.export({ type: 'pkcs1', format: 'pem' }));
  write('ca.crt', pki.caPem);
  const flags = {
    'etcd-servers': etcd.hosts[0],
    'bind-address': '127.0.0.1',
    'advertise-address': '127.0.0.1',
    'endpoint-reconciler-type': 'none',
    'secure-port': port,
    'tls-cert-file': write('tls.crt', tls.cert),
    'tls-private-key-file': write('tls.key', tls.key),
    'authorization-mode': 'RBAC',
    'token-auth-file': write('users.csv', `${secret},admin,1,system:masters\n`),
    'service-account-issuer': ISSUER,
    'service-account-key-file': signingKey,
    'service-account-signing-key-file': signingKey,
  };
  const child = spawn(
    'kube-apiserver',
    Object.entries(flags).map(([flag, value]) => `--${flag}=${value}`),
    { stdio: 'ignore' },
  );
  onTestFinished(async () => void (child.kill('SIGKILL') && (await once(child, 'exit'))));

  const url = `https://127.0.0.1:${port}`;
  async function ask(path, body = undefined, headers = { authorization: `Bearer ${secret}` }) {
    const options = {
      method: body ? 'POST' : 'GET',
      ca: pki.caPem,
      headers: { ...headers, 'content-type': 'application/json' },
    };
    const [response] = await once(request(url + path, options).end(JSON.stringify(body)), 'response');
    return { status: response.statusCode, body: await json(response).catch(() => undefined) };
  }
  await expect.poll(async () => (await ask('/readyz')).status, { timeout: 150_000, interval: 500 }).toBe(200);
  return { url, folder, write, ask };
}

describeWith(
  'kube-apiserver or etcd',
  hasEtcd && works('kube-apiserver', '--version'),
  'the recipe for Kubernetes',
  () => {
    it("fetches the cluster's guarded keys, and admits one namespace's accounts", { timeout: 180_000 }, async () => {
      const { url, folder, write, ask } = await startApiServer();
      async function tokenOf(namespace, name, audiences = undefined) {
        await ask('/api/v1/namespaces', { metadata: { name: namespace } });
        const accounts = `/api/v1/namespaces/${namespace}/serviceaccounts`;
        await ask(accounts, { metadata: { name } });
        return (await ask(`${accounts}/${name}/token`, { spec: { audiences } })).body.status.token;
      }
      expect((await ask('/openid/v1/jwks', undefined, {})).status).toBe(403);

      write('token', await tokenOf('books', 'ledger'));
      const standIns = {
        'https://kubernetes.default.svc/': `${url}/`,
        '/var/run/secrets/kubernetes.io/serviceaccount': folder,
      };
      const who = await accepting(recipe('Kubernetes', standIns).jwt[0]);
      const projected = tokenFile(write('projected', await tokenOf('payments', 'shop', ['ledger'])));
      expect(await who(projected)).toBe(`jwt:${ISSUER}#system:serviceaccount:payments:shop`);
      expect(await who(tokenOf('games', 'shop', ['ledger']))).toBe('token-claims');
      expect(await who(tokenOf('payments', 'shop'))).toBe('token-audience');
    });
  },
);
