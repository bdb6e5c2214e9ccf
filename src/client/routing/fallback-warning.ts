import type { Credential } from '../../access/outbound.js';
import { leadingName } from '../../negotiation/offer.js';
import { remember } from '../../support/remember.js';
import { warnOfProtection } from '../../support/warning.js';
import { printable } from '../../support/text.js';
import type { Failure } from '../../wire/failure.js';
import type { Settings } from '../options.js';
import type { Candidate } from './plan.js';

/** A credential that a server has refused as no longer good. */
export interface RejectedCredential {
  readonly credential: Credential;
  readonly reason: Failure['reason'];
}

const WARNING_GAP_MS = 60_000;
const MAX_WARNINGS = 1024;

/** Gives the credential if this failure is a server's judgement of that credential. */
export function rejectionOf(credential: Credential, { code, reason, thrown }: Failure): RejectedCredential | undefined {
  const wasJudged = credential.kind !== 'anonymous' && reason !== 'anonymous' && reason !== 'certificate-not-seen';
  return code === 'UNAUTHENTICATED' && !thrown && wasJudged ? { credential, reason } : undefined;
}

/**
 * Warns of a revoked or expired credential, which would otherwise go unnoticed when the call succeeds as someone else.
 */
export class FallbackWarnings {
  readonly #warnedAt = new Map<string, number>();

  constructor(private readonly settings: Pick<Settings, 'clock' | 'logger'>) {}

  warn({ credential: rejected, reason }: RejectedCredential, { credential, endpoint }: Candidate): void {
    if (rejected.principals.join() === credential.principals.join()) return;
    const [refused, next] = [rejected, credential].map(({ principals }) =>
      printable(leadingName(principals) ?? 'anonymous'),
    );
    const key = `${endpoint.url} ${refused}`;
    const now = this.settings.clock.elapsed();
    if (now < (this.#warnedAt.get(key) ?? -Infinity) + WARNING_GAP_MS) return;
    remember(this.#warnedAt, key, now, MAX_WARNINGS);
    const fields = { peer: endpoint.url, refused, next, reason };
    warnOfProtection(
      this.settings.logger,
      fields,
      reason === 'token-changed'
        ? 'a token source now gives another subject'
        : 'the server refused a credential; calls go on under another, or under none',
    );
  }
}
