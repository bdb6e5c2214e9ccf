import { Identity } from '../../credentials/certificates/identity.js';
import { Trust } from '../../credentials/certificates/trust.js';
import type { Logger } from '../../support/logger.js';
import { checkType, copyOptions, invalidArgument, isStringList } from '../../support/options.js';
import type { NameStore } from '../store/store.js';

/** Names in etcd, which any number of registries can share. */
export interface EtcdStore extends NameStore {
  /** Ends the connections. The names stay in etcd. */
  close(): Promise<void>;
}

/** Options of `createEtcdStore`. */
export interface EtcdStoreOptions {
  /** The cluster's members, as `https://host:port`. Without TLS, write `http://host:port`. */
  hosts: string | readonly string[];
  /** The authorities that vouch for the members. Required with `https://`. */
  trust?: Trust;
  /** The certificate to show to etcd. Default: none. */
  identity?: Identity;
  /** An etcd user, with `password`; only over TLS. Default: none. */
  username?: string;
  /** Default: none. */
  password?: string;
  /** What every key starts with. Registries with the same prefix serve the same names. Default: `'securecall/'`. */
  prefix?: string;
  /** How long one request is tried, over all members, before `UNAVAILABLE`. Default: 5,000. */
  timeoutMs?: number;
  /** Default: none. */
  logger?: Logger;
}

export interface EtcdSettings extends EtcdStoreOptions {
  hosts: string[];
  prefix: string;
  timeoutMs: number;
}

const OPTIONS = ['hosts', 'trust', 'identity', 'username', 'password', 'prefix', 'timeoutMs', 'logger'];
const HOST = /^(https?):\/\/(\[[\da-f:.]+\]|[\w.-]+)(?::(\d{1,5}))?\/?$/i;
const MAX_TIMEOUT_MS = 60_000;

export function settingsOf(options: EtcdStoreOptions): EtcdSettings {
  options = copyOptions(options, OPTIONS, 'createEtcdStore');
  const { trust, identity, username, password, prefix = 'securecall/', timeoutMs = 5000 } = options;
  const hosts = hostsOf(options.hosts);
  const secure = hosts.filter((host) => host.startsWith('https:')).length;
  if (secure > 0 && secure < hosts.length) throw bad('hosts must be all https:// or all http://');
  if (secure > 0 && !(trust instanceof Trust)) throw bad('https:// hosts need trust, from loadTrust()');
  if (identity !== undefined && !(identity instanceof Identity)) throw bad('identity must come from loadIdentity()');
  if (secure === 0 && (trust ?? identity ?? username) !== undefined) {
    throw bad('trust, identity and username need https:// hosts');
  }
  checkType(username, 'string', 'createEtcdStore: username');
  checkType(password, 'string', 'createEtcdStore: password');
  if ((username === undefined) !== (password === undefined)) throw bad('give username and password together');
  if (typeof prefix !== 'string' || !prefix.isWellFormed()) throw bad('prefix must be a string');
  if (typeof timeoutMs !== 'number' || !(timeoutMs > 0 && timeoutMs <= MAX_TIMEOUT_MS)) {
    throw bad(`timeoutMs must be a number above zero and at most ${MAX_TIMEOUT_MS}`);
  }
  return { ...options, hosts, prefix, timeoutMs };
}

function hostsOf(option: unknown): string[] {
  const hosts = typeof option === 'string' ? option.split(',') : option;
  if (!isStringList(hosts) || hosts.length === 0) throw bad('hosts must name the members, as "https://host:2379"');
  return hosts.map((text, index) => {
    const [, scheme, host, port = '2379'] = HOST.exec(text.trim()) ?? [];
    // The text is not shown, since it may hold a password.
    if (!scheme || Number(port) < 1 || Number(port) > 65535) {
      throw bad(`host number ${index + 1} is not of the form "https://host:port" or "http://host:port"`);
    }
    return `${scheme.toLowerCase()}://${host}:${port}`;
  });
}

function bad(problem: string): Error {
  return invalidArgument(`createEtcdStore: ${problem}`);
}
