import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { works } from '../../support/programs.js';
import { pki } from '../../support/world.js';

// Debian puts it outside an ordinary user's PATH.
export const nginx = ['nginx', '/usr/sbin/nginx'].find((command) => works(command, '-v'));
const streamModule = ['/usr/lib/nginx/modules', '/usr/lib64/nginx/modules']
  .map((directory) => join(directory, 'ngx_stream_module.so'))
  .find((file) => existsSync(file));

/** `edge` is the certificate that nginx shows to callers, and `proxy` the one that it shows upstream. */
const [edge, proxy] = [await pki.issue('edge'), await pki.issue('proxy')];
const FILES = {
  'ca.crt': pki.caPem,
  'edge.crt': edge.cert,
  'edge.key': edge.key,
  'proxy.crt': proxy.cert,
  'proxy.key': proxy.key,
};

async function freePort(): Promise<number> {
  const probe = createServer();
  await once(probe.listen(0, '127.0.0.1'), 'listening');
  const { port } = probe.address();
  await once(probe.close(), 'close');
  return port;
}

/** Runs nginx with one `server` block, in which ADDRESS stands for where to listen. Gives the port. */
export async function startNginx(context: 'http' | 'stream', block: string): Promise<number> {
  const directory = await mkdtemp(join(tmpdir(), 'securecall-nginx-'));
  onTestFinished(() => rm(directory, { recursive: true }));
  for (const [name, text] of Object.entries(FILES)) await writeFile(join(directory, name), text);
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((name) => `${name}_temp_path .;`);

  // Another process may take the port between our probe and nginx's start.
  for (let tries = 1; ; tries++) {
    const port = await freePort();
    const configuration = `
      ${context === 'stream' && streamModule ? `load_module ${streamModule};` : ''}
      daemon off; master_process off; pid nginx.pid; error_log stderr;
      events {}
      ${context} {
        ${context === 'http' ? `access_log off; ${temporary.join(' ')}` : ''}
        server { ${block.replace('ADDRESS', `127.0.0.1:${port}`)} }
      }`;
    await writeFile(join(directory, 'nginx.conf'), configuration);
    const child = spawn(nginx, ['-p', directory, '-c', 'nginx.conf'], { stdio: ['ignore', 'ignore', 'pipe'] });
    let log = '';
    child.stderr.on('data', (chunk) => (log += chunk));
    const closed = once(child, 'close');
    onTestFinished(async () => void (child.kill('SIGKILL'), await closed));
    // It writes that file once it is listening.
    await expect.poll(() => child.exitCode !== null || existsSync(join(directory, 'nginx.pid'))).toBe(true);
    if (child.exitCode === null) return port;
    await closed;
    if (tries === 3 || !log.includes('Address already in use')) throw new Error(`nginx did not start: ${log}`);
  }
}
