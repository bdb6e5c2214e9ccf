import { normalizePrincipal } from '../../constraints/principal.js';
import { foldedName, spellingsOf } from '../../constraints/refused-names.js';
import { RemoteError } from '../../errors.js';
import type { Reason } from '../../reasons.js';
import { checkOptions, invalidArgument } from '../../support/options.js';
import { printable } from '../../support/text.js';
import type { Refusal } from '../../wire/failure.js';

/** What to stop accepting. */
export type Revocation = (
  | {
      /** Any caller or actor with this exact principal. */
      principal: string;
    }
  | {
      /** The `jti` of a token or grant, as an audit event gives it in `tokenIds`. */
      tokenId: string;
    }
) & {
  /**
   * When the revocation ends, in milliseconds since the epoch. This replaces the time of an earlier revocation, so the
   * present time lifts that revocation. Default: not while this server runs.
   */
  until?: number;
};

const MAX_REVOCATIONS = 1_000_000;
// Read as milliseconds this time is in 1973, and read as seconds it is in the year 5138.
const EARLIEST_UNTIL = 1e11;

/** What one server has been told to refuse. */
export class Revocations {
  readonly #principals = new Map<string, number>();
  readonly #tokenIds = new Map<string, number>();

  add(revocation: Revocation, now: number): void {
    checkOptions(revocation, ['principal', 'tokenId', 'until'], 'revoke');
    const {
      principal,
      tokenId,
      until = Infinity,
    } = revocation as { principal?: string; tokenId?: string; until?: number };
    // A duration, or a token's `exp` as it stands, would lie in the past and revoke nothing.
    if (typeof until !== 'number' || !(until >= EARLIEST_UNTIL)) {
      throw invalidArgument('revoke: until must be a time in milliseconds since the epoch, such as claims.exp * 1000');
    }
    if (principal === undefined ? typeof tokenId !== 'string' || !tokenId : tokenId !== undefined) {
      throw invalidArgument('revoke takes either { principal } or { tokenId }, with a string');
    }
    const key = principal === undefined ? tokenId! : foldedName(exactPrincipal(principal));
    const table = principal === undefined ? this.#tokenIds : this.#principals;
    table.delete(key);
    // A revocation that seems to have ended stays until the table is full, since the clock may be ahead.
    if (table.size >= MAX_REVOCATIONS) for (const [each, end] of table) if (end <= now) table.delete(each);
    if (table.size >= MAX_REVOCATIONS) {
      throw new RemoteError(
        'LIMIT_EXCEEDED',
        `a server holds ${MAX_REVOCATIONS} revocations at most; give them an until, so that they expire`,
      );
    }
    table.set(key, until);
  }

  check(principals: readonly string[], tokenIds: readonly string[], now: number): Refusal | undefined {
    const names = this.#principals.size > 0 ? spellingsOf(principals) : [];
    const principal = names.find((name) => (this.#principals.get(name) ?? 0) > now);
    if (principal !== undefined) return revoked('principal-revoked', `${printable(principal)} has been revoked`);
    const isRevoked = tokenIds.some((id) => (this.#tokenIds.get(id) ?? 0) > now);
    return isRevoked ? revoked('token-revoked', 'the token or grant has been revoked; get a new one') : undefined;
  }
}

/** A token's subject may be any text, so a subject is taken as it stands unless it reads as a pattern. */
function exactPrincipal(text: string): string {
  const isSubject = typeof text === 'string' && /^jwt:[^#\s]+#./s.test(text) && !/[#/]\*$/.test(text);
  return isSubject ? text : normalizePrincipal(text, 'revoke');
}

function revoked(reason: Reason, message: string): Refusal {
  return { code: 'UNAUTHENTICATED', reason, message };
}
