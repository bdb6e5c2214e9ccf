// This file combines the CRLs that one key has signed: their parts, versions and deltas.
import { refusal, type ChainStanding } from '../paths/standing.js';
import { type Facts, titleOf } from '../x509/facts.js';
import { dateOf } from '../x509/problem.js';
import { type Crl, follows, isDelta } from './crl.js';
import { covers } from './scope.js';

/** An entry counts whichever list it stands in. Only a hold can end, and only a later delta CRL can end it. */
export function isListed(crls: readonly Crl[], { serial }: Facts): boolean {
  const releases = crls.filter(({ entries }) => entries.get(serial) === 'released');
  return crls.some((crl) => {
    const status = crl.entries.get(serial);
    return status === 'revoked' || (status === 'held' && !releases.some((delta) => follows(delta, crl)));
  });
}

/** Whether the complete lists among these would show any revocation of the certificate. */
export function isCovered(crls: readonly Crl[], facts: Facts): boolean {
  const scopes = crls.filter((crl) => !isDelta(crl)).map(({ scope }) => scope);
  return scopes.length > 0 && covers(scopes, facts);
}

/**
 * Each part needs a current version. A part's deltas must be current too, unless a complete list has caught up with
 * them.
 */
export function checkCurrent(crls: readonly Crl[], signer: Facts, now: number): ChainStanding {
  const isOvertaken = (delta: Crl): boolean =>
    delta.number !== undefined &&
    crls.some((crl) => !isDelta(crl) && crl.scope.key === delta.scope.key && (crl.number ?? -1n) >= delta.number!);
  const currentUntil = new Map<string, number>();
  for (const crl of crls) {
    if (isDelta(crl) && isOvertaken(crl)) continue;
    const series = `${crl.scope.key} ${isDelta(crl)}`;
    currentUntil.set(series, Math.max(currentUntil.get(series) ?? 0, crl.nextUpdate));
  }
  const until = Math.min(...currentUntil.values());
  if (crls.length === 0 || now < until) return { ok: true, until };
  return refusal('crl-expired', `the CRL of ${titleOf(signer)} ran out at ${dateOf(until)}; a current one is needed`);
}
