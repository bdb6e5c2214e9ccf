import type { ExchangedToken } from '../../access/login.js';
import { readToken, type TokenFacts } from '../../credentials/tokens/token-text.js';
import type { TokenVerifier, VerifiedToken } from '../../credentials/tokens/verifier.js';
import { RemoteError } from '../../errors.js';
import type { Clock } from '../../support/clock.js';
import { remember } from '../../support/remember.js';

// A token goes stale sooner than its login is renewed, so that the renewal finds a new token.
const FRESH_FRACTION = 0.6;
const RETRY_AFTER_MS = 1000;
const MAX_AUDIENCES = 64;

/** Exchanges a caller's token when a method first calls an audience in its name, and again before the result expires. */
export function exchangedTokenSource(
  verifier: TokenVerifier,
  token: string,
  verified: VerifiedToken,
  clock: Clock,
): (audience: string | undefined) => ExchangedToken {
  let sources: Map<string | undefined, ExchangedToken> | undefined;
  return (audience) => {
    const source = sources?.get(audience) ?? keptFresh(() => verifier.exchange(token, verified, audience), clock);
    remember((sources ??= new Map()), audience, source, MAX_AUDIENCES);
    return source;
  };
}

function keptFresh(request: () => Promise<string>, clock: Clock): ExchangedToken {
  let exchanged: Promise<string> | undefined;
  let lastGood: TokenFacts | undefined;
  let staleAt = 0;
  let refusedAt = -Infinity;

  async function exchange(): Promise<string> {
    staleAt = Infinity;
    try {
      lastGood = readToken(await request(), true);
      staleAt = clock.elapsed() + (lastGood.expiresAt - clock.now()) * FRESH_FRACTION;
      return lastGood.token;
    } catch (error) {
      staleAt = clock.elapsed() + RETRY_AFTER_MS;
      // The last token stays in use through an outage, but not after the issuer has refused.
      if (!(error instanceof RemoteError && error.code === 'UNAVAILABLE')) lastGood = undefined;
      if (lastGood && clock.now() < lastGood.expiresAt) return lastGood.token;
      lastGood = undefined;
      throw error;
    }
  }

  // The wait goes by `elapsed`, so that a failure noted while the date was ahead is not kept until that date comes.
  const hasExpired = (): boolean => staleAt < Infinity && lastGood !== undefined && clock.now() >= lastGood.expiresAt;
  return {
    get() {
      if (!exchanged || clock.elapsed() >= staleAt || hasExpired()) exchanged = exchange();
      return exchanged;
    },
    refused() {
      if (staleAt === Infinity || clock.elapsed() < refusedAt + RETRY_AFTER_MS) return;
      refusedAt = staleAt = clock.elapsed();
      lastGood = undefined;
    },
  };
}
