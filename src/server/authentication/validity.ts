import { namesCarriedBy, type PeerCertificate } from '../../credentials/certificates/peer.js';
import type { Trust } from '../../credentials/certificates/trust.js';
import type { Grant } from '../../credentials/grants/grant.js';
import type { VerifiedToken } from '../../credentials/tokens/verifier.js';
import type { Reason } from '../../reasons.js';
import type { Refusal } from '../../wire/failure.js';
import type { Handshake } from './handshake.js';
import { Revocations } from './revocations.js';

/** All that a proof rests on. */
export interface Grounds {
  readonly handshake: Handshake;
  readonly token?: VerifiedToken;
  readonly grant?: Grant;
}

const REFUSAL_HOLDS_MS = 1000;

/** Decides whether credentials that were verified once still hold. */
export class Validity {
  readonly revocations = new Revocations();
  /** Grows whenever trust or revocations change, which voids every earlier answer. */
  epoch = 0;

  constructor(private readonly trust: Trust | undefined) {}

  /** Makes a proof's `lapse`, which does the work again only when its answer may have changed. */
  watch(grounds: Grounds): (now: number) => Refusal | undefined {
    let epoch = -1;
    let [from, until] = [0, 0];
    let refusal: Refusal | undefined;
    return (now) => {
      // An answer given under a clock that was ahead says nothing once the clock has been put right.
      if (now >= until || now < from || epoch !== this.epoch) {
        const verdict = this.#review(grounds, now);
        epoch = this.epoch;
        from = now;
        [until, refusal] = typeof verdict === 'number' ? [verdict, undefined] : [now + REFUSAL_HOLDS_MS, verdict];
      }
      return refusal;
    };
  }

  /** Gives the time until which all the grounds hold, or the reason why they do not hold. */
  #review({ handshake: { certificate, proxy }, token, grant }: Grounds, now: number): number | Refusal {
    let until = Infinity;
    const signers = grant?.signers ?? [];
    const certificates = [proxy, certificate, ...signers].filter((each): each is PeerCertificate => each !== undefined);
    for (const [index, each] of certificates.entries()) {
      // Only the first certificate was seen in a handshake here, and so has been judged by OpenSSL.
      const standing = index === 0 ? this.trust!.standingOf(each, now) : this.trust!.validate(each, now);
      if (standing.ok) until = Math.min(until, standing.until);
      else if (index < certificates.length - signers.length) return lapsed(standing.reason, standing.message);
      else return lapsed('grant-untrusted', `the grant's signer is no longer trusted: ${standing.message}`);
    }
    if (token) {
      const end = token.expiresAt + token.toleranceMs;
      if (now >= end)
        return lapsed('token-expired', `the token expired ${now - token.expiresAt} ms ago; get a new one`);
      until = Math.min(until, end);
    }
    if (grant) {
      if (now >= grant.notAfter) return lapsed('grant-expired', `the grant ended ${now - grant.notAfter} ms ago`);
      until = Math.min(until, grant.notAfter);
    }
    const principals = [...certificates.flatMap(namesCarriedBy), ...(token ? [token.principal, ...token.actors] : [])];
    const ids = [...(grant?.ids ?? []), ...(token?.id === undefined ? [] : [token.id])];
    return this.revocations.check(principals, ids, now) ?? until;
  }
}

function lapsed(reason: Reason, message: string): Refusal {
  return { code: 'UNAUTHENTICATED', reason, message };
}
