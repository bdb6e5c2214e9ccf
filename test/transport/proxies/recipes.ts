// Runs real proxies with the configurations that docs/reference/proxies.md gives.
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { connect } from 'node:tls';
import { expect, onTestFinished } from 'vitest';
import { works } from '../../support/programs.js';
import { pki } from '../../support/world.js';

const manual = await readFile(new URL('../../../docs/reference/proxies.md', import.meta.url), 'utf8');
const [edge, proxy] = [await pki.issue('edge'), await pki.issue('proxy')];
const FILES = {
  'ca.crt': pki.caPem,
  'edge.crt': edge.cert,
  'edge.key': edge.key,
  'edge.pem': edge.cert + edge.key,
  'proxy.crt': proxy.cert,
  'proxy.key': proxy.key,
  'proxy.pem': proxy.cert + proxy.key,
};

/** `start` gives the program's arguments, and the text of its `recipe.yaml` if that differs from the manual's. */
export const PROXIES = [
  {
    name: 'HAProxy',
    // Debian puts it outside an ordinary user's PATH.
    command: ['haproxy', '/usr/sbin/haproxy'].find((command) => works(command, '-v')),
    certificateHeader: 'X-Client-Cert',
    start: (recipe, port) => ({
      args: ['-db', '-f', 'recipe.yaml'],
      text: recipe.replace(':443', `127.0.0.1:${port}`),
    }),
  },
  {
    name: 'Caddy',
    command: /^v?2\.([89]|\d\d)/.test(spawnSync('caddy', ['version'], { encoding: 'utf8' }).stdout) && 'caddy',
    certificateHeader: 'X-Client-Cert',
    start: (recipe, port) => ({
      args: ['run', '--adapter', 'caddyfile', '--config', 'recipe.yaml'],
      text: `{\n admin off\n auto_https off\n default_bind 127.0.0.1\n}\n${recipe.replace(':443', `:${port}`)}`,
    }),
  },
  {
    name: 'Traefik',
    command: works('traefik', 'version') && 'traefik',
    certificateHeader: 'X-Forwarded-Tls-Client-Cert',
    start: (_recipe, port) => ({
      args: [
        '--global.checkNewVersion=false',
        '--global.sendAnonymousUsage=false',
        `--entryPoints.edge.address=127.0.0.1:${port}`,
        '--providers.file.filename=recipe.yaml',
      ],
    }),
  },
];

async function freePort() {
  const probe = createServer();
  await once(probe.listen(0, '127.0.0.1'), 'listening');
  const { port } = probe.address();
  await once(probe.close(), 'close');
  return port;
}

/** Whether the proxy has loaded its recipe: some listen before that, with a certificate of their own making. */
async function isServing(port) {
  const socket = connect({ host: '127.0.0.1', port, servername: 'localhost', ca: pki.caPem });
  const secured = await once(socket, 'secureConnect').catch(() => false);
  socket.destroy();
  return secured !== false;
}

/** Starts the proxy in front of the server, until the test ends. Gives its URL. */
export async function startProxy({ name, command, start }, server) {
  const directory = await mkdtemp(join(tmpdir(), 'securecall-proxy-'));
  onTestFinished(() => rm(directory, { recursive: true }));
  const recipe = new RegExp(`### ${name}\n.*?\`\`\`\\w+\n(.*?)\`\`\`\n`, 's')
    .exec(manual)[1]
    .replace('10.0.0.5:1099', `127.0.0.1:${server.port}`)
    .replace(/bank\.(example|internal)/g, 'localhost');
  const port = await freePort();
  const { args, text = recipe } = start(recipe, port);
  for (const [file, content] of Object.entries({ ...FILES, 'recipe.yaml': text })) {
    await writeFile(join(directory, file), content);
  }
  const child = spawn(command, args, { cwd: directory, env: { PATH: process.env.PATH, HOME: directory } });
  let log = '';
  for (const output of [child.stdout, child.stderr]) output.on('data', (chunk) => (log += chunk));
  const closed = once(child, 'close');
  onTestFinished(async () => void (child.kill('SIGKILL'), await closed));
  await expect.poll(async () => child.exitCode !== null || isServing(port)).toBe(true);
  if (child.exitCode !== null) throw new Error(`${name} did not start: ${log}`);
  return `wss://localhost:${port}/`;
}
