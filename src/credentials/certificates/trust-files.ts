import { existsSync } from 'node:fs';
import type { Logger } from '../../support/logger.js';
import { type Bundle, contentsOf, readBundle } from './formats/bundle.js';
import { filesIn, type Source } from './formats/source.js';
import { checkDates } from './paths/standing.js';
import { checkCrls, type CrlSet, readCrls } from './revocation/crl-files.js';
import { TrustDomains } from './trust-domains.js';
import type { TrustContents } from './trust-store.js';
import { type Facts, isRoot, namesAsIssuer, titleOf } from './x509/facts.js';
import { KeyUsage } from './x509/identifiers.js';
import { quotedName } from './x509/names.js';
import { badCredential } from './x509/problem.js';

/** What `loadTrust` was given. */
export interface TrustSources {
  readonly cas: readonly Source[];
  readonly domains: ReadonlyMap<string, readonly Source[]>;
  readonly crls: readonly Source[];
  readonly passphrase: string | undefined;
}

const CRL_FILE = /\.(crl|r\d+)$/i;

/** Reads all the files of a trust, and refuses a set that could not be what the operator meant. */
export async function readTrust(
  sources: TrustSources,
  previous: CrlSet | undefined,
  now: number,
  logger: Logger,
): Promise<TrustContents> {
  const bundles: Bundle[] = [];
  const readRoots = async (group: readonly Source[]): Promise<Facts[]> => {
    const read = await readAll(group, 'certificates', sources.passphrase);
    const certificates = read.flatMap((bundle) => bundle.certificates);
    checkRoots(certificates, group.map(({ name }) => name).join(', '), now);
    bundles.push(...read);
    return certificates.filter(isRoot);
  };
  if (sources.cas.length > 0) await readRoots(sources.cas);
  const roots = new Map<string, Facts[]>();
  for (const [domain, group] of sources.domains) roots.set(domain, await readRoots(group));
  const all = bundles.flatMap((bundle) => bundle.certificates);

  // A CRL counts wherever it is found, since passing over a CRL would mean trusting what it revokes.
  const crls = await readCrls([...bundles, ...(await readAll(sources.crls, 'crls', sources.passphrase))], previous);
  checkCrls([...crls.values()], all, now, logger);
  const distinct = new Map(all.filter(isUseful).map((facts) => [facts.certificate.fingerprint256, facts]));
  return { certificates: [...distinct.values()], domains: new TrustDomains(roots), crls };
}

// Other leaves, such as those that lie beside their CA in a folder, could never be on a path or sign a CRL.
function isUseful(facts: Facts): boolean {
  return facts.isCa || isRoot(facts) || ((facts.keyUsage ?? 0) & KeyUsage.cRLSign) !== 0;
}

async function readAll(sources: readonly Source[], wanted: 'certificates' | 'crls', passphrase: string | undefined) {
  const [reason, what] =
    wanted === 'crls' ? (['crl-missing', 'CRL'] as const) : (['certificate-missing', 'certificate'] as const);
  const missing = (name: string, why: string): Error => badCredential(reason, `there is no ${what} in ${name}: ${why}`);
  const all: Bundle[] = [];
  for (const source of sources) {
    const files = await filesIn(source);
    const bundles: Bundle[] = [];
    for (const file of files ?? [source]) {
      // System folders collect links to roots that were removed.
      if (files && wanted === 'certificates' && 'path' in file && isRemovedRoot(file.path)) continue;
      const bundle = await readBundle(file, passphrase);
      const { certificates, keys, crls, others } = bundle;
      // In a folder, a key or a request is passed over. An empty file is refused, since it is still being written.
      if ([certificates, keys, crls, others].flat().length === 0) throw missing(file.name, contentsOf(bundle));
      bundles.push(bundle);
    }
    if (bundles.every((bundle) => bundle[wanted].length === 0)) {
      throw missing(
        source.name,
        files ? 'files there are read if named like *.pem, *.crt or *.crl' : contentsOf(bundles[0]!),
      );
    }
    all.push(...bundles);
  }
  return all;
}

function isRemovedRoot(path: string): boolean {
  return !CRL_FILE.test(path) && !existsSync(path);
}

function checkRoots(certificates: Facts[], name: string, now: number): void {
  const dates = certificates.filter(isRoot).map((root) => checkDates(root, now));
  if (dates.some(({ ok }) => ok)) return;
  if (dates[0]?.ok === false) throw badCredential(dates[0].reason, `${name}: ${dates[0].message}`);
  const top = certificates.find((facts) => !certificates.some((other) => namesAsIssuer(facts, other)));
  const hint = top ? `: ${titleOf(top)} was issued by ${quotedName(top.issuer)}` : '';
  throw badCredential('root-missing', `there is no root certificate in ${name}${hint}; add the self-signed root`);
}
