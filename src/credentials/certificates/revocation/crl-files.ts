import { createHash } from 'node:crypto';
import type { Logger } from '../../../support/logger.js';
import { warnOfProtection } from '../../../support/warning.js';
import type { Bundle } from '../formats/bundle.js';
import { type Facts, namesAsIssuer } from '../x509/facts.js';
import { quotedName } from '../x509/names.js';
import { badCredential, dateOf } from '../x509/problem.js';
import { type Crl, follows, isDelta, readCrl } from './crl.js';

/** CRLs by their content and file. */
export type CrlSet = ReadonlyMap<string, Crl>;

/** Reads the CRLs in these files. A list that is in `previous` is not decoded again. */
export async function readCrls(bundles: readonly Bundle[], previous: CrlSet | undefined): Promise<CrlSet> {
  const crls = new Map<string, Crl>();
  for (const { crls: lists, name } of bundles) {
    for (const der of lists) {
      const id = `${createHash('sha256').update(der).digest('hex')} ${name}`;
      crls.set(id, previous?.get(id) ?? (await readCrl(der, name)));
    }
  }
  return crls;
}

/** Refuses a CRL that cannot be applied, and warns of CRLs that will not do what the operator expects. */
export function checkCrls(crls: readonly Crl[], certificates: readonly Facts[], now: number, logger: Logger): void {
  for (const crl of crls) {
    checkSigner(crl, certificates);
    const versions = crls.filter((other) => isSameList(crl, other));
    if (isDelta(crl) && !versions.some((base) => isBaseOf(base, crl))) {
      const problem = `is a delta CRL, and needs the complete CRL number ${crl.baseNumber} or a later one beside it`;
      throw badCredential('crl-unsupported', `a CRL in ${crl.name} ${problem}`);
    }
    if (crl.announcesDeltas && !versions.some((other) => isDelta(other) || follows(other, crl))) {
      const message = `a CRL in ${crl.name} points to a delta CRL that is not given; revocations since then are missed`;
      warnOfProtection(logger, { reason: 'crl-missing' }, message);
    }
    if (crl.nextUpdate > now) continue;
    const fields = { reason: 'crl-expired', nextUpdate: dateOf(crl.nextUpdate) };
    warnOfProtection(
      logger,
      fields,
      `a CRL in ${crl.name} is stale; without a current one, its CA's certificates are refused`,
    );
  }
}

function checkSigner(crl: Crl, certificates: readonly Facts[]): void {
  const named = certificates.filter((issuer) => namesAsIssuer(crl, issuer));
  if (named.length === 0 || named.some((issuer) => crl.isSignedBy(issuer))) return;
  throw badCredential(
    'crl-signature',
    `a CRL in ${crl.name} is not signed by ${quotedName(crl.issuer)}, as it claims; fetch it again`,
  );
}

function isSameList(a: Crl, b: Crl): boolean {
  return a.issuer.key === b.issuer.key && a.authorityKeyId === b.authorityKeyId && a.scope.key === b.scope.key;
}

function isBaseOf(base: Crl, delta: Crl): boolean {
  return !isDelta(base) && base.number !== undefined && base.number >= delta.baseNumber!;
}
