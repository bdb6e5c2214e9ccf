import { execFile, execFileSync, spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import pg from 'pg';
import { freePorts } from './etcd.js';
import { works } from './programs.js';

// Debian keeps the server's programs off the PATH, in one folder for each major version.
const DEBIAN = '/usr/lib/postgresql';
const newest = existsSync(DEBIAN) ? readdirSync(DEBIAN).sort((a, b) => Number(b) - Number(a))[0] : undefined;
const program = (name: string) => (newest ? join(DEBIAN, newest, 'bin', name) : name);

export const hasPostgres = works(program('postgres'), '--version');

/** PostgreSQL refuses to run as root. */
function unprivilegedUser(): { uid: number; gid: number } | undefined {
  if (process.getuid?.() !== 0) return undefined;
  const id = (flag: string) => Number(execFileSync('id', [flag, 'nobody'], { encoding: 'utf8' }));
  return { uid: id('-u'), gid: id('-g') };
}

/**
 * Starts a new PostgreSQL cluster on loopback, and resolves once it takes connections. `settings` are the server's. It
 * does not wait for the disk unless they say so, which loses nothing when only its processes are killed.
 */
export async function startPostgres(settings: Record<string, string | number> = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'securecall-postgres-'));
  const user = unprivilegedUser();
  if (user) chownSync(folder, user.uid, user.gid);
  const asUser = { ...user, cwd: folder };
  const [port] = await freePorts(1);
  const urlOf = (database: string) => `postgres://postgres@127.0.0.1:${port}/${database}`;
  const all = { port, listen_addresses: '127.0.0.1', unix_socket_directories: '', fsync: 'off', ...settings };
  let child: ChildProcess | undefined;
  let databases = 0;
  const running = () => child?.exitCode === null && child.signalCode === null;

  /** Runs one statement on a connection of its own, and gives the rows. */
  async function query(text: string, values?: unknown[], url = urlOf('postgres')) {
    const client = new pg.Client(url);
    client.on('error', () => undefined);
    await client.connect();
    try {
      return (await client.query(text, values)).rows;
    } finally {
      await client.end();
    }
  }

  async function start() {
    if (running()) return;
    const flags = Object.entries(all).flatMap(([name, value]) => ['-c', `${name}=${value}`]);
    child = spawn(program('postgres'), ['-D', folder, ...flags], { ...asUser, stdio: 'ignore' });
    for (let tries = 0; tries < 1200 && running(); tries++, await sleep(25)) {
      if (await query('SELECT 1').catch(() => undefined)) return;
    }
    throw new Error('PostgreSQL did not start');
  }

  /** Ends the server with no shutdown, so that it recovers from its log at the next `start`. */
  async function crash() {
    if (running() && child!.kill('SIGQUIT')) await once(child!, 'exit');
  }

  async function stop() {
    await crash();
    rmSync(folder, { recursive: true, force: true });
  }

  /** Makes an empty database, and gives its URL. */
  async function newDatabase() {
    const name = `test${++databases}`;
    await query(`CREATE DATABASE ${name}`);
    return urlOf(name);
  }

  try {
    const flags = ['--username=postgres', '--auth=trust', '--encoding=UTF8', '--locale=C', '--no-sync'];
    await promisify(execFile)(program('initdb'), ['-D', folder, ...flags], asUser);
    await start();
  } catch (error) {
    await stop();
    throw error;
  }
  return { url: urlOf('postgres'), port: port!, query, newDatabase, start, crash, stop };
}
