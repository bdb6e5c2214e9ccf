import { randomUUID } from 'node:crypto';
import { lstatSync } from 'node:fs';
import { mkdir, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { messageOf, RemoteError } from '../../errors.js';
import { checkOptions, checkType, invalidArgument } from '../../support/options.js';
import { printable, quoted } from '../../support/text.js';
import { loadIdentity } from '../certificates/identity.js';
import { decodeText } from '../files/text.js';
import type { Issued } from './pki-authority.js';
import * as rules from './pki-options.js';

/** What a `pki.json` file says, beside its version. */
export interface PkiDescription {
  /** An identity is issued for each name. */
  names: string[];
  /** The trust domain of the SPIFFE names. Default: `dev.test`. */
  trustDomain?: string;
  /** Default: `ecdsa`. */
  keyType?: rules.KeyType;
}

export interface DevelopmentPkiOptions extends PkiDescription {
  /** Host names and IP addresses for the identities, beside those of loopback. Default: none. */
  hosts?: string[];
  /** How long the identities are valid. Default: 90. */
  days?: number;
  /** Whether to overwrite the identities' files, and to replace a CA that cannot be used. Default: false. */
  force?: boolean;
}

/** The paths of a development PKI's files. */
export interface DevelopmentPki {
  /** `created` is false where the folder's CA was used again. */
  ca: { cert: string; key: string; created: boolean };
  identities: { name: string; spiffeId: string; cert: string; key: string; notAfter: number }[];
  written: string[];
}

const CA_DAYS = 3650;

/** Issues identities into a folder, under the folder's CA or a new CA. Without `force`, nothing is overwritten. */
export async function writeDevelopmentPki(directory: string, options: DevelopmentPkiOptions): Promise<DevelopmentPki> {
  checkOptions(options, ['names', 'trustDomain', 'keyType', 'hosts', 'days', 'force'], 'development PKI');
  const { names, trustDomain, keyType } = checkDescription(options, 'development PKI');
  const { days = 90, force = false, hosts: more = [] } = options;
  rules.checkHosts(more, 'development PKI: hosts');
  const hosts = [...new Set([...rules.LOOPBACK_HOSTS, ...more])];
  checkType(force, 'boolean', 'development PKI: force');
  if (!(typeof days === 'number' && days > 0 && days <= CA_DAYS)) {
    throw invalidArgument(`development PKI: days must be above 0 and at most ${CA_DAYS}`);
  }
  const pathsFor = (name: string) => ({ cert: join(directory, `${name}.crt`), key: join(directory, `${name}.key`) });
  const taken = names.flatMap((name) => Object.values(pathsFor(name))).filter(isTaken);
  if (taken.length > 0 && !force) throw wouldOverwrite(`${taken.map(quoted).join(', ')} would be overwritten`);

  // The import is here, so that only issuing loads node-forge.
  const { Authority } = await import('./pki-authority.js');
  const now = Math.floor(Date.now() / 1000) * 1000;
  const request = { keyType, notBefore: now - rules.BACKDATE_MS, notAfter: now + days * rules.DAY_MS };
  const existing = await readCa(pathsFor('ca'), force);
  const caRequest = { ...request, name: `${trustDomain} development CA`, notAfter: now + CA_DAYS * rules.DAY_MS };
  const ca = existing ?? (await Authority.root(caRequest));
  const authority = new Authority(ca);
  const issued = new Map<string, Issued>(existing ? [] : [['ca', ca]]);
  const identities: DevelopmentPki['identities'] = [];
  for (const name of names) {
    const spiffeId = `spiffe://${trustDomain}/${name}`;
    issued.set(name, await authority.leaf({ ...request, name, spiffeId, hosts, usage: 'both' }));
    identities.push({ name, spiffeId, ...pathsFor(name), notAfter: request.notAfter });
  }

  const written: string[] = [];
  try {
    await mkdir(directory, { recursive: true });
    for (const [name, { cert, key }] of issued) {
      written.push(
        await write(pathsFor(name).cert, cert, 0o644, force),
        await write(pathsFor(name).key, key, 0o600, force),
      );
    }
  } catch (error) {
    throw invalidArgument(`cannot write to the folder ${quoted(directory)}: ${printable(messageOf(error))}`, error);
  }
  return { ca: { ...pathsFor('ca'), created: !existing }, identities, written };
}

/** Reads a `pki.json` file, and gives what {@link writeDevelopmentPki} takes. */
export async function readPkiDescription(path: string | URL): Promise<Required<PkiDescription>> {
  const where = quoted(String(path));
  const bytes = await readFile(path).catch((error: NodeJS.ErrnoException) => {
    throw invalidArgument(`${where} cannot be read (${error.code})`);
  });
  let description: PkiDescription & { version?: unknown };
  try {
    description = JSON.parse(decodeText(bytes)) as typeof description;
  } catch {
    // The parser's message is left out, since it quotes the file, which may be a key that was named by mistake.
    throw invalidArgument(`${where} is not JSON`);
  }
  checkOptions(description, ['version', 'names', 'trustDomain', 'keyType'], where);
  if (description.version !== 1) throw invalidArgument(`${where}: this release reads only "version": 1`);
  return checkDescription(description, where);
}

function checkDescription(description: PkiDescription, where: string): Required<PkiDescription> {
  const { names, trustDomain = rules.DEFAULT_TRUST_DOMAIN, keyType = 'ecdsa' } = description;
  rules.checkFileNames(names, `${where}: names`);
  rules.checkTrustDomain(trustDomain, `${where}: trustDomain`);
  rules.checkChoice(keyType, rules.KEY_TYPES, `${where}: keyType`);
  return { names, trustDomain, keyType };
}

async function readCa(paths: { cert: string; key: string }, force: boolean): Promise<Issued | undefined> {
  if (!isTaken(paths.cert) && !isTaken(paths.key)) return undefined;
  let problem = `${quoted(paths.cert)} is not a CA's certificate`;
  try {
    const { chain, certPem, keyPem } = (await loadIdentity({ ...paths, watch: false })).current;
    if (chain[0]!.ca) return { cert: certPem, key: keyPem };
  } catch (error) {
    problem = messageOf(error);
  }
  if (force) return undefined;
  throw wouldOverwrite(`the folder's CA cannot be used (${problem})`);
}

function isTaken(path: string): boolean {
  try {
    return lstatSync(path, { throwIfNoEntry: false }) !== undefined;
  } catch {
    // Writing will fail too, and say why.
    return false;
  }
}

// Replacing by rename gives the new file its own mode, and never writes through a link.
async function write(path: string, content: string, mode: number, replace: boolean): Promise<string> {
  const fresh = replace ? `${path}.${randomUUID()}.tmp` : path;
  await writeFile(fresh, content, { mode, flag: 'wx' });
  if (replace) await rename(fresh, path).finally(() => rm(fresh, { force: true }));
  return path;
}

function wouldOverwrite(problem: string): RemoteError {
  const message = `${problem}; nothing was written. Choose another folder, or overwrite with force`;
  return new RemoteError('INVALID_ARGUMENT', message, { reason: 'file-exists' });
}
