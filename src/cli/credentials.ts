// Credentials come from flags, which name files, or from the environment, which may also hold the content.
import { existsSync, statSync } from 'node:fs';
import type { Command } from 'commander';
import { sourceOf } from '../credentials/certificates/formats/source.js';
import { bareToken, readToken } from '../credentials/tokens/token-text.js';
import { messageOf } from '../errors.js';
import { loadIdentity, loadTrust, tokenFile, type Identity, type Logger, type Trust } from '../index.js';
import { invalidArgument } from '../support/options.js';
import { readText } from './files.js';
import { collect } from './subcommand.js';

export interface CredentialOptions {
  ca?: string[];
  crl?: string[];
  requireCrl?: boolean;
  trustDomain?: string[];
  caPassphraseFile?: string;
  cert?: string;
  key?: string;
  pkcs12?: string;
  passphraseFile?: string;
  tokenFile?: string;
}

export const CREDENTIALS_HELP = `
Each credential can also come from the environment: SECURECALL_CA, _CRL, _CERT,
_KEY and _PKCS12 (a path or the content), _TOKEN_FILE, _TOKEN, _PASSPHRASE,
_CA_PASSPHRASE, _REQUIRE_CRL (true or false) and _TRUST_DOMAINS (name=path,...).
A flag overrides its variable.
`;

export function addCertificateOptions(command: Command): Command {
  return command
    .optionsGroup('Credentials:')
    .option('--ca <path>', 'roots to trust: a file or folder; repeatable', collect)
    .option('--crl <path>', 'revocation lists; repeatable', collect)
    .option('--require-crl', 'refuse a certificate that no current CRL covers')
    .option('--trust-domain <name=path>', 'roots for one SPIFFE trust domain alone; repeatable', collect)
    .option('--cert <file>', 'certificate, with its chain')
    .option('--key <file>', 'private key, unless it is in --cert')
    .option('--pkcs12 <file>', 'certificate and key as PKCS#12')
    .option('--passphrase-file <file>', 'a file with the passphrase of --key or --pkcs12')
    .option('--ca-passphrase-file <file>', 'a file with the passphrase of a PKCS#12 or JKS --ca');
}

export function addCredentialOptions(command: Command): Command {
  return addCertificateOptions(command).option('--token-file <file>', 'a file that holds a JWT');
}

/** An empty variable counts as unset. */
export function environment(name: string): string | undefined {
  return process.env[`SECURECALL_${name}`] || undefined;
}

/** With a logger, the files are followed for as long as the command runs. */
export async function trustFrom(options: CredentialOptions, logger?: Logger): Promise<Trust | undefined> {
  const listed = (name: string): string[] => [environment(name) ?? []].flat();
  const { ca = listed('CA'), crl = listed('CRL') } = options;
  const trustDomains = domainsFrom(options.trustDomain ?? environment('TRUST_DOMAINS')?.split(',') ?? []);
  const requireCrl = options.requireCrl ?? switchFrom('REQUIRE_CRL');
  if (ca.length + Object.keys(trustDomains).length === 0) {
    if (crl.length > 0 || requireCrl) throw invalidArgument(`${crl.length > 0 ? '--crl' : '--require-crl'} needs --ca`);
    return undefined;
  }
  const passphrase = await secretFrom(options.caPassphraseFile, '--ca-passphrase-file', 'CA_PASSPHRASE');
  return loadTrust(ca, { crl, requireCrl, trustDomains, passphrase, logger, watch: logger !== undefined });
}

function domainsFrom(pairs: readonly string[]): Record<string, string[]> {
  const domains = new Map<string, string[]>();
  for (const pair of pairs) {
    const [, domain, path] = /^([^=]+)=(.+)$/s.exec(pair.trim()) ?? [];
    if (!domain || !path)
      throw invalidArgument('--trust-domain takes a name and a path, as in partner.test=partner.crt');
    domains.set(domain, [...(domains.get(domain) ?? []), path]);
  }
  return Object.fromEntries(domains);
}

function switchFrom(name: string): boolean {
  const value = environment(name) ?? 'false';
  if (/^(true|1|false|0)$/i.test(value)) return /^(true|1)$/i.test(value);
  throw invalidArgument(`SECURECALL_${name} must be true or false`);
}

export async function identityFrom(options: CredentialOptions, logger?: Logger): Promise<Identity | undefined> {
  for (const name of ['cert', 'key', 'pkcs12'] as const) await refuseContent(options[name], `--${name}`);
  // Halves of two identities must never be mixed, so any one flag sets aside all three variables.
  const byFlags = (options.cert ?? options.key ?? options.pkcs12) !== undefined;
  const { cert, key, pkcs12 } = byFlags
    ? options
    : { cert: environment('CERT'), key: environment('KEY'), pkcs12: environment('PKCS12') };
  if ((cert ?? key ?? pkcs12) === undefined) return undefined;
  const passphrase = await secretFrom(options.passphraseFile, '--passphrase-file', 'PASSPHRASE');
  const common = { passphrase, logger, watch: logger !== undefined };
  if (pkcs12 === undefined && cert !== undefined) return loadIdentity({ cert, key, ...common });
  if (pkcs12 !== undefined && (cert ?? key) === undefined) return loadIdentity({ pkcs12, ...common });
  throw invalidArgument('give either --cert (with --key, unless it is in the same file) or --pkcs12');
}

/**
 * The token is read at once, so that a bad token file fails the command and causes no fallback to another credential.
 */
export async function tokenFrom(options: CredentialOptions): Promise<(() => Promise<string>) | undefined> {
  const file = options.tokenFile ?? environment('TOKEN_FILE');
  if (file === undefined) return tokenInEnvironment();
  if (/^eyJ[\w-]+\./.test(bareToken(file))) {
    throw invalidArgument('--token-file takes a path; put the token itself in a file or in SECURECALL_TOKEN');
  }
  const read = tokenFile(file);
  const first = await read();
  // A file is read again for renewals. A pipe can be read only once.
  return statSync(file).isFile() ? read : () => Promise.resolve(first);
}

function tokenInEnvironment(): (() => Promise<string>) | undefined {
  const text = environment('TOKEN');
  if (text === undefined) return undefined;
  try {
    const { token } = readToken(text, true);
    return () => Promise.resolve(token);
  } catch (error) {
    throw invalidArgument(`SECURECALL_TOKEN should hold one JWT. ${messageOf(error)}`);
  }
}

export async function secretFrom(
  file: string | undefined,
  flag: string,
  variable: string,
): Promise<string | undefined> {
  if (file === undefined) return environment(variable);
  return (await readText(file, `the file given as ${flag}`)).replace(/\r?\n$/, '');
}

/** Refuses a credential's content in a flag, since other users of the machine can read a process's arguments. */
export async function refuseContent(value: string | undefined, flag: string): Promise<void> {
  if (value === undefined || existsSync(value) || 'path' in (await sourceOf(value, flag))) return;
  throw invalidArgument(`${flag} takes a path; put the content in a file or in the environment`);
}
