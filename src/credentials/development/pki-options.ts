import { isIP } from 'node:net';
import { invalidArgument, isStringList } from '../../support/options.js';
import { quoted } from '../../support/text.js';
import { isTrustDomain } from '../certificates/x509/principals.js';

export const KEY_TYPES = ['ecdsa', 'rsa', 'ed25519'] as const;
/** ECDSA on P-256, RSA of 2048 bits, or Ed25519. */
export type KeyType = (typeof KEY_TYPES)[number];

export const USAGES = ['both', 'client', 'server'] as const;
/** Which end of a TLS connection a certificate may serve. */
export type CertificateUsage = (typeof USAGES)[number];

export const DEFAULT_TRUST_DOMAIN = 'dev.test';
export const LOOPBACK_HOSTS: readonly string[] = ['localhost', '127.0.0.1', '::1'];
export const DAY_MS = 86_400_000;
/** How far back validity starts, so that a peer whose clock is behind accepts a new certificate. */
export const BACKDATE_MS = 5 * 60_000;

const LAST_MOMENT = Date.UTC(9999, 11, 31);

export function checkChoice(value: unknown, choices: readonly string[], where: string): void {
  if (typeof value === 'string' && choices.includes(value)) return;
  throw invalidArgument(`${where} must be one of ${choices.join(', ')}`);
}

export function checkTrustDomain(value: unknown, where: string): void {
  if (typeof value === 'string' && isTrustDomain(value)) return;
  throw invalidArgument(`${where} must be a name such as dev.test: lower-case letters, digits, ".", "-" and "_"`);
}

export function checkHosts(hosts: unknown, where: string): void {
  if (!isStringList(hosts)) throw invalidArgument(`${where} must be a list of host names and IP addresses`);
  const bad = hosts.find((host) => host.includes('%') || !(isIP(host) || /^(\*\.)?[\w-]+(\.[\w-]+)*$/.test(host)));
  if (bad !== undefined) throw invalidArgument(`${where}: ${quoted(bad)} is neither a host name nor an IP address`);
}

export function checkMoment(value: unknown, where: string): void {
  if (value === undefined || (typeof value === 'number' && value >= 0 && value <= LAST_MOMENT)) return;
  throw invalidArgument(`${where} must be in milliseconds since the epoch, from 1970 to 9999`);
}

/**
 * Checks names that become file names, so that no name can leave the folder or take the place of another name's files.
 */
export function checkFileNames(names: unknown, where: string): void {
  if (!isStringList(names)) throw invalidArgument(`${where} must be a list of names`);
  // Some file systems ignore case.
  const taken = new Set(['ca']);
  for (const name of names) {
    if (!/^[a-z\d][\w.-]{0,63}$/i.test(name)) {
      const rule = 'a letter or digit, then up to 63 letters, digits, ".", "-" or "_"';
      throw invalidArgument(`${where}: ${quoted(name)} is not a valid name, which is ${rule}`);
    }
    if (taken.has(name.toLowerCase())) throw invalidArgument(`${where}: ${quoted(name)} is the CA's, or given twice`);
    taken.add(name.toLowerCase());
  }
}
