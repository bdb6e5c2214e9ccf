import type { CertificateReason } from '../../../reasons.js';
import { type Facts, titleOf } from '../x509/facts.js';
import { dateOf } from '../x509/problem.js';

/** Why a chain is not accepted. */
export interface ChainRefusal {
  readonly ok: false;
  readonly reason: CertificateReason;
  readonly message: string;
}

/** The verdict on a chain. A good verdict lapses at `until`, in milliseconds since the epoch. */
export type ChainStanding = { readonly ok: true; readonly until: number } | ChainRefusal;

export function refusal(reason: CertificateReason, message: string): ChainRefusal {
  return { ok: false, reason, message };
}

/** Gives the first refusal, or else a good verdict that lasts until the first of the verdicts lapses. */
export function allOf(standings: readonly ChainStanding[]): ChainStanding {
  let until = Infinity;
  for (const standing of standings) {
    if (!standing.ok) return standing;
    until = Math.min(until, standing.until);
  }
  return { ok: true, until };
}

export function checkDates(facts: Facts, now: number): ChainStanding {
  const { notBefore, notAfter } = facts;
  if (now >= notBefore && now < notAfter) return { ok: true, until: notAfter };
  const subject = `certificate ${titleOf(facts)}`;
  return now < notBefore
    ? refusal('certificate-not-yet-valid', `${subject} is not valid until ${dateOf(notBefore)}; check the clock`)
    : refusal('certificate-expired', `${subject} expired at ${dateOf(notAfter)}; renew it`);
}
