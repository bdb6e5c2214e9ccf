// `npm start`: issues a development PKI, starts three services, and runs their callers, each in its own process.
// Another folder with a pki.json may be given as the argument.
import { execFile, fork, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { relative } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { createTestIssuer } from 'securecall/testing';
import type { Settings } from './settings.js';

const pathTo = (file: string): string => fileURLToPath(new URL(file, import.meta.url));
const certs = process.argv[2] ?? pathTo('../../certs');
const children: ChildProcess[] = [];

function start(file: string, settings: Settings): ChildProcess {
  const child = fork(pathTo(file), { env: { ...process.env, DEMO_SETTINGS: JSON.stringify(settings) } });
  children.push(child);
  return child;
}

/** Gives the port on which the service listens. */
function serve(file: string, settings: Settings): Promise<number> {
  return new Promise((resolve, reject) => {
    start(file, settings)
      .once('message', resolve)
      .once('exit', () => reject(new Error(`${file} did not start`)));
  });
}

try {
  // Like `securecall certs --force`, this issues new identities each time. It keeps the folder's CA until that expires.
  const command = [pathTo('../../src/cli/main.ts'), 'certs', '--dir', certs, '--force'];
  await promisify(execFile)(process.execPath, [...process.execArgv, ...command]);
  console.log(`Issued a development PKI into ${relative('.', certs) || '.'}`);

  // Stands in for an OpenID provider.
  const issuer = await createTestIssuer({ issuer: 'https://login.example', audience: 'bank' });
  const [bank, ledger] = await Promise.all([
    serve('bank.ts', { certs, jwt: issuer.jwt }),
    serve('ledger.ts', { certs }),
  ]);
  const gateway = await serve('gateway.ts', { certs, ports: { ledger } });
  const callers = start('callers.ts', { certs, ports: { bank, gateway }, token: await issuer.token('carol') });
  const [code] = (await once(callers, 'exit')) as [number | null];
  process.exitCode = code ?? 1;
} catch (error) {
  console.error((error as { stderr?: string }).stderr ?? (error as Error).message);
  process.exitCode = 1;
} finally {
  for (const child of children) if (child.connected) child.disconnect();
}
